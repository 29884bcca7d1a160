"""A global model for a fast loop, with the constant linear maps beside its networks folded."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from torchdmd._support.tensors import converted, fitting
from torchdmd.learned.dynamics import Dynamics
from torchdmd.learned.encoder_estimator import EncoderEstimator
from torchdmd.learned.estimator import Estimator
from torchdmd.linalg.cutoffs import identity
from torchdmd.linalg.delays import last_rows
from torchdmd.networks.two_layers import TwoLayers
from torchdmd.stages import POD, Scale

_SMALL = 2**17  # With so few values, a product costs less than the calls that it saves.
_LARGE = 2**22  # With more, those calls do not count, and the copy does.
_MOST_GROWTH = 2  # of the arithmetic, between the two


class Folded(nn.Module):
    """`forward(history, steps, inputs)` is the model's `forecast`, and checks nothing.

    The data's units stay outside the products, since single precision may not hold them.
    """

    _buffers: dict[str, Tensor]  # type: ignore[assignment]

    def __init__(self, estimator: EncoderEstimator, dynamics: Dynamics, dtype: torch.dtype) -> None:
        """`dtype` is that of the states."""
        super().__init__()
        self.estimator = estimator
        self.dynamics = dynamics
        self.autoencoder = estimator.autoencoder
        self.context = estimator.context
        with fitting(dynamics.device):
            maps = _around_the_encoder(estimator, dtype) | _of_one_step(dynamics)
            for name, value in (maps | _out_of_the_decoder(estimator, dtype)).items():
                self.register_buffer(name, value.clone(memory_format=torch.contiguous_format))

    @staticmethod
    def suits(estimator: Estimator[Any], dynamics: Dynamics) -> bool:
        """With few modes of a large field, the separate products are the cheaper ones."""
        if not isinstance(estimator, EncoderEstimator) or estimator.increments is not None:
            return False
        if not dynamics.relift or estimator.pod is None:
            return dynamics.relift
        autoencoder = estimator.autoencoder
        n, modes = estimator.pod.basis.shape
        rows = 0 if estimator.sensors else estimator.context
        folded = n * (rows * autoencoder.projection.shape[1] + len(autoencoder.last_layer))
        separate = n * (rows + 1) * modes
        return folded <= min(max(_MOST_GROWTH * separate, _SMALL), _LARGE)

    def forward(self, history: Tensor, steps: int = 1, *, inputs: Tensor | None = None) -> Tensor:
        maps = self._buffers  # A module's attribute takes a fifth as long as a product.
        autoencoder, dynamics, context = self.autoencoder, self.dynamics, self.context
        scaled = torch.addcmul(maps["offset"], last_rows(history, context), maps["gain"])
        seen = converted(scaled, dynamics.dtype).flatten(-2) @ maps["to_components"]
        u = None
        if dynamics.controls:
            controls = self._controls(inputs, history.shape[-2], steps)
            conditions = self.estimator.conditions(controls[..., :context, :])[..., 0, :]
            seen = autoencoder.beside_conditions(seen, conditions)
            u = controls[..., context - 1 :, :]
        z = torch.addcmul(maps["latent_offset"], autoencoder.raw_latent(seen), maps["latent_gain"])
        if steps == 1 and u is None and isinstance(dynamics.network, TwoLayers):
            features = torch.cat([z, *dynamics.network(z, None)], -1)
            after = linear(features, maps["step_weight"], maps["step_bias"])
            paths = after.clamp(maps["lowest"], maps["highest"]).unsqueeze(-2)
        else:
            paths = dynamics.rollout(z.unsqueeze(-2), steps, u)
        features = torch.cat([autoencoder.hidden_features(paths), paths], -1)
        states = linear(features, maps["decoder_weight"], maps["decoder_bias"])
        return torch.addcmul(maps["origin"], states, maps["unit"])

    def _controls(self, inputs: Tensor | None, length: int, steps: int) -> Tensor:
        """From the window on, which ends a history of this length."""
        acting = slice(length - self.context, length - 1 + steps)
        u = None if inputs is None else inputs[..., acting, :]
        controls = self.estimator.forcing.scaled(u, self.context - 1 + steps)
        return converted(controls, self.dynamics.dtype)


class _Coordinates(NamedTuple):
    """A row has the coordinates (row − origin) / unit @ basis. All is in double precision."""

    origin: Tensor
    unit: Tensor
    basis: Tensor

    @classmethod
    def of(cls, scale: Scale, pod: POD | None, columns: list[int] | None = None) -> "_Coordinates":
        """Of whole states, or of only these `columns`, which are then not reduced."""
        origin, unit = scale.mean.double(), scale.unit.double()
        if columns:
            return cls(origin[columns], unit[columns], identity(len(columns), unit))
        if pod is None:
            return cls(origin, unit, identity(len(unit), unit))
        return cls(origin + unit * pod.origin, unit, pod.basis.double())


def _around_the_encoder(estimator: EncoderEstimator, dtype: torch.dtype) -> dict[str, Tensor]:
    origin, unit, basis = _Coordinates.of(estimator.scale, estimator.pod, estimator.sensors)
    autoencoder = estimator.autoencoder
    by_row = autoencoder.projection.double().unflatten(0, (autoencoder.context, -1))
    to_components = (basis[:, : by_row.shape[1]] @ by_row).flatten(0, 1)
    return {
        "gain": (1 / unit).to(dtype),
        "offset": (-origin / unit).to(dtype),
        "to_components": to_components.to(autoencoder.projection),
        "latent_gain": 1 / autoencoder.scale,
        "latent_offset": -autoencoder.shift / autoencoder.scale,
    }


def _of_one_step(dynamics: Dynamics) -> dict[str, Tensor]:
    weight = dynamics.change[1:].mT.clone()
    weight.diagonal().add_(1)
    return {
        "step_weight": weight.to(dynamics.dtype),
        "step_bias": dynamics.change[0].to(dynamics.dtype),
        "lowest": -dynamics.extremes,
        "highest": dynamics.extremes,
    }


def _out_of_the_decoder(estimator: EncoderEstimator, dtype: torch.dtype) -> dict[str, Tensor]:
    origin, unit, basis = _Coordinates.of(estimator.scale, estimator.pod)
    last_layer = estimator.autoencoder.last_layer
    to_states = (basis @ last_layer.double().mT).to(last_layer)
    return {
        "decoder_weight": to_states[:, :-1],
        "decoder_bias": to_states[:, -1],
        "unit": unit.to(dtype),
        "origin": origin.to(dtype),
    }
