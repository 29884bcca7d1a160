"""A global learned model's forecast, with all constant linear maps between its networks folded.

They follow from other buffers, so no file holds them. The networks stay the model's own, so their
gradients and any later training count.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from torchdmd._support.tensors import allow_work_in_place, converted, fitting, is_ordinary
from torchdmd.linalg.cutoffs import identity
from torchdmd.linalg.delays import last_rows
from torchdmd.operators.lifted_dynamics import LiftedDynamics
from torchdmd.stages import POD, Scale
from torchdmd.stages.autoencoder import Autoencoder

_REAL = (torch.float32, torch.float64)
_SMALL = 2**17  # With so few values, a product costs less than the calls that it saves.
_LARGE = 2**22  # With more, those calls do not count, and the copy does.
_MOST_GROWTH = 2  # of the arithmetic, between the two


class Parts(NamedTuple):
    scale: Scale
    pod: POD | None
    autoencoder: Autoencoder
    operator: LiftedDynamics

    @property
    def are_worth_folding(self) -> bool:
        """With few modes of a large field, the separate products are the cheaper ones."""
        if self.pod is None:
            return True
        n, modes = self.pod.basis.shape
        context, (_, components) = self.autoencoder.context, self.autoencoder.projection.shape
        folded = n * (context * components + len(self.autoencoder.last_layer))
        separate = n * (context + 1) * modes
        return folded <= min(max(_MOST_GROWTH * separate, _SMALL), _LARGE)


class Folded(nn.Module):
    """The data's units stay outside the products, since single precision may not hold them.

    Its methods read `_buffers` directly: a module's attribute takes a fifth as long as a product.
    """

    _buffers: dict[str, Tensor]  # type: ignore[assignment]

    def __init__(self, parts: Parts, familiar: Tensor, dtype: torch.dtype) -> None:
        """`familiar` holds the bounds of an ordinary history, if any. `dtype` is that of states."""
        super().__init__()
        self.context = parts.autoencoder.context
        self.dtype = dtype
        self._change = parts.operator.change
        with fitting(parts.scale.unit.device):
            buffers = _around_the_networks(parts, dtype) | _of_a_step(parts.operator)
            if familiar.numel():
                largest = torch.finfo(dtype).max
                low, high = familiar.clamp(-largest, largest).to(dtype)
                buffers |= {"lowest_state": low, "highest_state": high}
            for name, value in buffers.items():
                own = value.clone(memory_format=torch.contiguous_format)
                self.register_buffer(name, own, persistent=False)

    def ordinary_window(self, history: Tensor) -> Tensor | None:
        """The end of a history (..., T, n), unless it needs a conversion, a warning or an error.

        One look suffices, since values within the bounds are finite too.
        """
        low = self._buffers.get("lowest_state")
        if low is None or not low.is_cpu or history.dtype not in _REAL or not is_ordinary(history):
            return None
        shape = history.shape
        if len(shape) < 2 or shape[-2] < self.context or shape[-1] != low.shape[0]:
            return None
        window = last_rows(history, self.context)
        return window if window.clamp(low, self._buffers["highest_state"]).equal(window) else None

    def latent(self, window: Tensor, conditions: Tensor | None, autoencoder: Autoencoder) -> Tensor:
        """(..., context, n) → z, (..., m)."""
        maps = self._buffers
        scaled = torch.addcmul(maps["offset"], window, maps["gain"])
        components = converted(scaled, maps["to_components"].dtype).flatten(-2)
        components = components @ maps["to_components"]
        raw = autoencoder.raw_latent(autoencoder.beside_conditions(components, conditions))
        return torch.addcmul(maps["latent_offset"], raw, maps["latent_gain"])

    def has_the_step_of(self, operator: LiftedDynamics) -> bool:
        """Not if a user's chain shares the operator, and has fitted it again."""
        return operator.change is self._change or torch.compiler.is_compiling()

    def step(self, z: Tensor, u: Tensor | None, operator: LiftedDynamics) -> Tensor:
        """One re-lifted step. `u` must broadcast to z."""
        maps = self._buffers
        features = torch.cat(operator.features_of(z, u), -1)
        after = linear(features, maps["step_weight"], maps["step_bias"])
        return after.clamp(maps["lowest_latent"], maps["highest_latent"])

    def states(self, z: Tensor, autoencoder: Autoencoder) -> Tensor:
        maps = self._buffers
        features = torch.cat([autoencoder.hidden_features(z), z], -1)
        scaled = linear(features, maps["decoder_weight"], maps["decoder_bias"])
        if z.ndim > 2 and scaled.dtype == self.dtype and allow_work_in_place(scaled):  # a rollout
            return torch.addcmul(maps["origin"], scaled, maps["unit"], out=scaled)
        return torch.addcmul(maps["origin"], scaled, maps["unit"])


def _around_the_networks(parts: Parts, dtype: torch.dtype) -> dict[str, Tensor]:
    scale, pod, autoencoder, _ = parts
    unit, origin = scale.unit.double(), scale.mean.double()
    if pod is None:
        basis = identity(len(unit), unit)
    else:
        basis, origin = pod.basis.double(), origin + unit * pod.origin
    projection, last_layer = autoencoder.projection, autoencoder.last_layer
    by_row = projection.double().unflatten(0, (autoencoder.context, -1))
    to_components = (basis[:, : by_row.shape[1]] @ by_row).flatten(0, 1)
    to_states = (basis @ last_layer.double().mT).to(last_layer)
    return {
        "gain": (1 / unit).to(dtype),
        "offset": (-origin / unit).to(dtype),
        "to_components": to_components.to(projection),
        "latent_gain": 1 / autoencoder.scale,
        "latent_offset": -autoencoder.shift / autoencoder.scale,
        "decoder_weight": to_states[:, :-1],
        "decoder_bias": to_states[:, -1],
        "unit": unit.to(dtype),
        "origin": origin.to(dtype),
    }


def _of_a_step(operator: LiftedDynamics) -> dict[str, Tensor]:
    weight = operator.change[1:].mT.clone()
    weight.diagonal().add_(1)
    return {
        "step_weight": weight.to(operator.bound),
        "step_bias": operator.change[0].to(operator.bound),
        "lowest_latent": -operator.bound,
        "highest_latent": operator.bound,
    }
