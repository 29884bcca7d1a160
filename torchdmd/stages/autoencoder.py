"""The trained stage of a learned model."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchdmd._support.tensors import no_autocast
from torchdmd.linalg.delays import windows
from torchdmd.linalg.ridge import NormalEquations
from torchdmd.stages.features import on_rows
from torchdmd.stages.networks import amplified
from torchdmd.stages.stage import Stage

_DECODER_HIDDEN = 64


class Autoencoder(Stage, name="Autoencoder"):
    """From a window of rows to a small, standardised state z; and from z to the newest row.

    The encoder sees the window's principal components, beside the inputs that acted within it and
    any parameters. The decoder's first layer is of sines, which learn sharp fronts sooner than
    smooth ramps do. Its last layer is a least-squares fit, and never a parameter.

    Args:
        encoder: Any module (rows, `seen`) → (rows, `latent`). A linear path runs beside it.
        context: The rows in a window.
        seen: How many numbers the encoder takes.
        latent: The size of z.
        width: How many features the last layer combines.
    """

    projection: Tensor  # from a window's leading columns to its scaled principal components
    shift: Tensor
    scale: Tensor
    last_layer: Tensor
    _arguments = ("encoder", "context", "seen", "latent", "width")

    def __init__(
        self, encoder: nn.Module, context: int, seen: int, latent: int, width: int
    ) -> None:
        super().__init__()
        self.encoder, self.context, self.seen = encoder, context, seen
        self.latent, self.width = latent, width
        self.linear_path = nn.Linear(seen, latent, bias=False)
        self.sines = amplified(nn.Linear(latent, _DECODER_HIDDEN))
        self.hidden = amplified(nn.Linear(_DECODER_HIDDEN, width))
        self._declare("projection", "shift", "scale", "last_layer")

    @torch.no_grad()
    def start_from(self, projection: Tensor, sizes: Tensor) -> None:
        """Begin with z as the leading principal components, which have these `sizes`."""
        self._store(projection=projection)
        count = min(self.latent, len(sizes))
        self.linear_path.weight[:count] = 0
        self.linear_path.weight.diagonal()[:count] = 1 / sizes[:count]

    def view(self, x: Tensor, conditions: Tensor | None = None) -> Tensor:
        """What the encoder takes. Inputs and parameters that are not given stand at their means."""
        leading = x[..., : len(self.projection) // self.context].to(self.projection.dtype)
        with no_autocast(x.device):
            components = windows(leading, self.context) @ self.projection
        if conditions is None:
            return nn.functional.pad(components, (0, self.seen - components.shape[-1]))
        batch = torch.broadcast_shapes(components.shape[:-1], conditions.shape[:-1])
        parts = (components, conditions.to(components.dtype))
        return torch.cat([part.expand(*batch, -1) for part in parts], -1)

    def unscaled(self, view: Tensor) -> Tensor:
        """z before it is standardised."""
        z = on_rows(self.encoder, view)
        if z.shape != (*view.shape[:-1], self.latent):
            raise ValueError(
                f"expected the encoder to map (rows, {self.seen}) to (rows, {self.latent}), "
                f"but it gave {tuple(z.shape[-1:])} for each row"
            )
        return z + self.linear_path(view)

    def standardise_on(self, views: Iterable[Tensor]) -> Tensor:
        """Take the mean and the spread of z from these, and give their z."""
        z = torch.cat([self.unscaled(view) for view in views])
        self._store(shift=z.mean(0), scale=z.std(0).clamp(min=torch.finfo(z.dtype).tiny))
        return (z - self.shift) / self.scale

    def encode(self, x: Tensor, conditions: Tensor | None = None) -> Tensor:
        self._require_fit(self.scale)
        return (self.unscaled(self.view(x, conditions)) - self.shift) / self.scale

    def features(self, z: Tensor) -> Tensor:
        """What the last layer combines."""
        hidden = silu(self.hidden(self.sines(z).sin()))
        return torch.cat([hidden, z, torch.ones_like(z[..., :1])], -1)

    def solve(self, blocks: Iterable[tuple[Tensor, Tensor]]) -> None:
        """Fit the last layer to blocks of z and their rows."""
        pairs = ((self.features(z), rows) for z, rows in blocks)
        self._store(last_layer=NormalEquations.of_blocks(pairs).solve().to(self.scale.dtype))

    def decode(self, z: Tensor) -> Tensor:
        self._require_fit(self.last_layer)
        with no_autocast(z.device):
            return self.features(z.to(self.last_layer.dtype)) @ self.last_layer

    def fit_encode(self, observed: Any) -> Any:
        raise ValueError("an Autoencoder is trained by torchdmd.learn, and fits in no other chain")
