"""The trained stage of a learned model."""

from collections.abc import Iterable
from contextlib import AbstractContextManager

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from torchdmd._support.module import NetworkSize, evaluating
from torchdmd._support.tensors import common_batch, converted, no_autocast, working_dtype
from torchdmd.linalg.delays import windows
from torchdmd.linalg.ridge import NormalEquations
from torchdmd.networks.building import amplified, on_rows
from torchdmd.networks.mlp import MLP
from torchdmd.stages.observed import Observed
from torchdmd.stages.stage import Stage


class Autoencoder(Stage, name="Autoencoder"):
    """From a window of rows to a small, standardised state z; and from z to the newest row.

    The encoder sees the window's principal components, beside the inputs that acted within it and
    any parameters. The decoder's first layer is of sines, which learn sharp fronts sooner than
    smooth ramps do. Its last layer is a least-squares fit, and never a parameter.

    Only training changes it. In another chain, it encodes and decodes as it learned to.

    Args:
        encoder: Any module (rows, `seen`) → (rows, `latent`). A linear path runs beside it.
        context: The rows in a window.
        seen: How many numbers the encoder takes.
        latent: The size of z.
        width: How many features the last layer combines.
        sine_count: The size of the decoder's first layer.
        reads_sensors: Whether it encodes sensors, and so other rows than it decodes to.
    """

    projection: Tensor  # from a window's leading columns to its scaled principal components
    shift: Tensor  # the mean of z before it is standardised
    scale: Tensor  # and its standard deviation
    last_layer: Tensor
    _arguments = ("encoder", "context", "seen", "latent", "width", "sine_count", "reads_sensors")

    def __init__(
        self,
        encoder: nn.Module,
        context: int,
        seen: int,
        latent: int,
        width: int,
        sine_count: int = 64,
        reads_sensors: bool = False,
    ) -> None:
        super().__init__()
        self.encoder = encoder
        self.context = context
        self.seen = seen
        self.latent = latent
        self.width = width
        self.sine_count = sine_count
        self.reads_sensors = reads_sensors
        self.linear_path = nn.Linear(seen, latent, bias=False)
        self.sines = amplified(nn.Linear(latent, sine_count))
        self.hidden = amplified(nn.Linear(sine_count, width))
        self._declare("projection", "shift", "scale", "last_layer")

    def users_networks(self) -> dict[str, NetworkSize]:
        return {"encoder": NetworkSize(inputs=self.seen, outputs=self.latent)}

    @torch.no_grad()
    def start_from(self, projection: Tensor, sizes: Tensor) -> None:
        """Begin with z as the leading principal components, which have these `sizes`."""
        weight = self.linear_path.weight
        self._store(projection=projection.to(weight))
        count = min(self.latent, len(sizes))
        weight[:count] = 0
        weight.diagonal()[:count] = 1 / sizes[:count].to(weight)

    def encoder_inputs(self, x: Tensor, conditions: Tensor | None = None) -> Tensor:
        """(..., T, m) → (..., T − context + 1, seen).

        `conditions` are each window's inputs and parameters. Without them, those stand at their
        means.
        """
        columns = len(self.projection) // self.context
        leading = x[..., :columns].to(self.projection.dtype)
        with no_autocast(x.device):
            components = windows(leading, self.context) @ self.projection
        return self.beside_conditions(components, conditions)

    def beside_conditions(self, components: Tensor, conditions: Tensor | None) -> Tensor:
        """`encoder_inputs`, from the principal components of the windows."""
        count = self.seen - components.shape[-1]
        if not count and conditions is None:
            return components
        if conditions is None:
            return nn.functional.pad(components, (0, count))
        batch = common_batch(components.shape[:-1], conditions.shape[:-1])
        components = components.expand(*batch, -1)
        conditions = converted(conditions, components.dtype).expand(*batch, -1)
        return torch.cat([components, conditions], -1)

    def evaluating_the_encoder(self) -> AbstractContextManager[None]:
        """The default one has no dropout or batch statistics to switch off."""
        encoder = self.encoder
        return evaluating(None if type(encoder) is MLP else encoder)

    def raw_latent(self, encoder_inputs: Tensor) -> Tensor:
        """z before it is standardised."""
        z = on_rows(self.encoder, encoder_inputs)
        if z.shape != (*encoder_inputs.shape[:-1], self.latent):
            raise ValueError(
                f"expected the encoder to map (rows, {self.seen}) to (rows, {self.latent}), "
                f"but it gave {tuple(z.shape[-1:])} for each row"
            )
        return z + linear(encoder_inputs, self.linear_path.weight)

    def latent_of(self, encoder_inputs: Tensor) -> Tensor:
        """z, in the networks' type."""
        self._require_fit(self.scale)
        with no_autocast(encoder_inputs.device):
            return (self.raw_latent(encoder_inputs) - self.shift) / self.scale

    def standardise_on(self, blocks: Iterable[Tensor]) -> Tensor:
        """Take the mean and the spread of z from blocks of encoder inputs, and give their z."""
        z = torch.cat([self.raw_latent(block) for block in blocks])
        spread = z.std(0).clamp(min=torch.finfo(z.dtype).tiny)
        self._store(shift=z.mean(0), scale=spread)
        return (z - self.shift) / self.scale

    def decoder_features(self, z: Tensor) -> Tensor:
        """What the last layer combines."""
        return torch.cat([self.hidden_features(z), z, torch.ones_like(z[..., :1])], -1)

    def hidden_features(self, z: Tensor) -> Tensor:
        sines, hidden = self.sines, self.hidden  # A module's call takes as long as its product.
        waves = linear(z, sines.weight, sines.bias).sin()
        return silu(linear(waves, hidden.weight, hidden.bias))

    def fit_last_layer(self, blocks: Iterable[tuple[Tensor, Tensor]]) -> None:
        """From blocks of z and the rows that they stand for."""
        equations = NormalEquations.of_blocks(
            (self.decoder_features(z), rows) for z, rows in blocks
        )
        self._store(last_layer=equations.solve().to(self.scale.dtype))

    def encode(self, x: Tensor) -> Tensor:
        self._require_fit(self.scale)
        return self.latent_of(self.encoder_inputs(x)).to(working_dtype(x.dtype))

    def decode(self, z: Tensor) -> Tensor:
        self._require_fit(self.last_layer)
        with no_autocast(z.device):
            features = self.decoder_features(converted(z, self.last_layer.dtype))
            return converted(features @ self.last_layer, working_dtype(z.dtype))

    def fit_encode(self, observed: Observed) -> Observed:
        self._require_fit(self.last_layer)
        if self.reads_sensors:
            raise ValueError(
                "this stage was trained to encode sensors, which the stages before it do not give. "
                "Put the whole model into your chain instead, as its operator="
            )
        states = observed.snapshots
        trained_on = self.last_layer.shape[1]
        if states.features != trained_on or states.dtype.is_complex:
            raise ValueError(
                f"this stage was trained on {trained_on} real features, got {states.features} of "
                f"type {states.dtype}. Keep the learned model's earlier stages before it"
            )
        return super().fit_encode(observed)
