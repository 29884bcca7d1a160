"""A global learned model's forecast, with all constant linear maps between its networks folded.

They follow from other buffers, so no file holds them. The networks stay the model's own, so their
gradients and any later training count.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from torchdmd._support.tensors import allow_work_in_place, converted, fitting, is_ordinary
from torchdmd.linalg.cutoffs import identity
from torchdmd.linalg.delays import last_rows
from torchdmd.models.member import Member
from torchdmd.operators.lifted_dynamics import LiftedDynamics
from torchdmd.stages import POD, Scale
from torchdmd.stages.autoencoder import Autoencoder
from torchdmd.stages.increments import Increments

_REAL = (torch.float32, torch.float64)
_SMALL = 2**17  # With so few values, a product costs less than the calls that it saves.
_LARGE = 2**22  # With more, those calls do not count, and the copy does.
_MOST_GROWTH = 2  # of the arithmetic, between the two


class Parts(NamedTuple):
    scale: Scale
    pod: POD | None
    increments: Increments | None
    sensors: list[int] | None
    members: list[Member]  # its own first

    @property
    def context(self) -> int:
        """An increment takes one row more."""
        return self.members[0].autoencoder.context + (self.increments is not None)

    @property
    def ends_in_states(self) -> bool:
        """Otherwise members are combined, or increments added up, before the last linear maps."""
        return len(self.members) == 1 and self.increments is None

    @property
    def are_worth_folding(self) -> bool:
        """With few modes of a large field, the separate products are the cheaper ones."""
        if self.pod is None:
            return True
        autoencoder = self.members[0].autoencoder
        n, modes = self.pod.basis.shape
        rows = 0 if self.sensors else self.context
        folded = n * (rows * autoencoder.projection.shape[1] + len(autoencoder.last_layer))
        separate = n * (rows + 1) * modes
        return folded <= min(max(_MOST_GROWTH * separate, _SMALL), _LARGE)


class _Maps(nn.Module):
    """Methods read `_buffers` directly: a module's attribute takes a fifth as long as a product."""

    _buffers: dict[str, Tensor]  # type: ignore[assignment]

    def _hold(self, maps: dict[str, Tensor]) -> None:
        for name, value in maps.items():
            own = value.clone(memory_format=torch.contiguous_format)
            self.register_buffer(name, own, persistent=False)


class FoldedMember(_Maps):
    """The maps between one member's encoder and its decoder."""

    def __init__(self, member: Member) -> None:
        super().__init__()
        autoencoder, operator = member.autoencoder, member.operator
        self._change = operator.change
        weight = operator.change[1:].mT.clone()
        weight.diagonal().add_(1)
        self._hold(
            {
                "latent_gain": 1 / autoencoder.scale,
                "latent_offset": -autoencoder.shift / autoencoder.scale,
                "step_weight": weight.to(operator.bound),
                "step_bias": operator.change[0].to(operator.bound),
                "lowest_latent": -operator.bound,
                "highest_latent": operator.bound,
            }
        )

    def latent(self, encoder_inputs: Tensor, autoencoder: Autoencoder) -> Tensor:
        maps = self._buffers
        raw = autoencoder.raw_latent(encoder_inputs)
        return torch.addcmul(maps["latent_offset"], raw, maps["latent_gain"])

    def forecast(
        self,
        z: Tensor,
        steps: int,
        controls: Tensor | None,
        operator: LiftedDynamics,
        decode: Callable[[Tensor], Tensor],
    ) -> Tensor:
        """From z (..., m), (..., steps, ·). The batch of the controls must broadcast to its own."""
        if steps > 1 or not self._has_the_step_of(operator):
            return decode(operator.rollout(z.unsqueeze(-2), steps, controls, relift=True))
        maps = self._buffers
        u = None if controls is None else controls[..., 0, :]
        features = torch.cat(operator.features_of(z, u), -1)
        after = linear(features, maps["step_weight"], maps["step_bias"])
        return decode(after.clamp(maps["lowest_latent"], maps["highest_latent"])).unsqueeze(-2)

    def _has_the_step_of(self, operator: LiftedDynamics) -> bool:
        """Not with a user's dictionary, nor if a user's chain has fitted the operator again."""
        is_current = operator.change is self._change or torch.compiler.is_compiling()
        return is_current and operator.dictionary is None


class Folded(_Maps):
    """The maps before the encoders, and after a single decoder.

    The data's units stay outside the products, since single precision may not hold them.
    """

    members: Iterable[FoldedMember]

    def __init__(self, parts: Parts, familiar: Tensor, dtype: torch.dtype) -> None:
        """`familiar` holds the bounds of an ordinary history, if any. `dtype` is that of states."""
        super().__init__()
        self.context = parts.context
        self.features = len(parts.scale.unit)
        self.member_count = len(parts.members)
        self.dtype = dtype
        self.ends_in_states = parts.ends_in_states
        with fitting(parts.scale.unit.device):
            self.members = nn.ModuleList(map(FoldedMember, parts.members))  # type: ignore[assignment]
            self._hold(_into_the_encoder(parts, dtype))
            if parts.ends_in_states:
                self._hold(_out_of_the_decoder(parts, dtype))
            if familiar.numel():
                largest = torch.finfo(dtype).max
                seen = familiar[:, parts.sensors] if parts.sensors else familiar
                low, high = seen.clamp(-largest, largest).to(dtype)
                self._hold({"lowest_state": low, "highest_state": high})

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

    def components(self, window: Tensor) -> Tensor:
        """The principal components of a window (..., context, ·) of states or of sensors."""
        maps = self._buffers
        scaled = torch.addcmul(maps["offset"], window, maps["gain"])
        rows = converted(scaled, maps["to_components"].dtype).flatten(-2)
        components = rows @ maps["to_components"]
        if "component_offset" not in maps:
            return components
        return converted(components, maps["component_offset"].dtype) + maps["component_offset"]

    def states(self, autoencoder: Autoencoder, z: Tensor) -> Tensor:
        maps = self._buffers
        features = torch.cat([autoencoder.hidden_features(z), z], -1)
        scaled = linear(features, maps["decoder_weight"], maps["decoder_bias"])
        if z.ndim > 2 and scaled.dtype == self.dtype and allow_work_in_place(scaled):  # a rollout
            return torch.addcmul(maps["origin"], scaled, maps["unit"], out=scaled)
        return torch.addcmul(maps["origin"], scaled, maps["unit"])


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


def _into_the_encoder(parts: Parts, dtype: torch.dtype) -> dict[str, Tensor]:
    origin, unit, basis = _Coordinates.of(parts.scale, parts.pod, parts.sensors)
    autoencoder = parts.members[0].autoencoder
    projection = autoencoder.projection
    by_row = projection.double().unflatten(0, (autoencoder.context, -1))
    columns = by_row.shape[1]
    maps = {"gain": (1 / unit).to(dtype), "offset": (-origin / unit).to(dtype)}
    precision = projection.dtype

    increments = parts.increments
    if increments is not None:
        by_row = by_row / increments.unit[:columns, None]
        maps["component_offset"] = -(increments.mean[:columns] @ by_row).sum(0).to(projection)
        of_the_row_before = by_row * increments.is_level[:columns, None]
        by_row = pad(by_row, (0, 0, 0, 0, 1, 0)) - pad(of_the_row_before, (0, 0, 0, 0, 0, 1))
        precision = torch.float64  # The levels must cancel in the product.
    return maps | {"to_components": (basis[:, :columns] @ by_row).flatten(0, 1).to(precision)}


def _out_of_the_decoder(parts: Parts, dtype: torch.dtype) -> dict[str, Tensor]:
    origin, unit, basis = _Coordinates.of(parts.scale, parts.pod)
    last_layer = parts.members[0].autoencoder.last_layer
    to_states = (basis @ last_layer.double().mT).to(last_layer)
    return {
        "decoder_weight": to_states[:, :-1],
        "decoder_bias": to_states[:, -1],
        "unit": unit.to(dtype),
        "origin": origin.to(dtype),
    }
