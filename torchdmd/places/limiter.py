"""What keeps the forecast of a local model from blowing up."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.linalg import grids

_RANGE_MARGIN = 0.25  # of the range of the values seen, by which a forecast may pass it
_ROUGHNESS_MARGIN = 1.1
_SHARPNESS = 20  # A cell that is a fifth too rough is smoothed in full.
_SMOOTHINGS = 2
_TINY = 1e-6  # keeps zero out of a quotient


class Extremes(NamedTuple):
    """Of each variable of some fields, each (batch, 1, …, variables)."""

    low: Tensor
    high: Tensor
    roughness: Tensor

    def with_room_for(self, other: "Extremes") -> "Extremes":
        """Bounds that lie a little beyond both."""
        low = torch.minimum(self.low, other.low)
        high = torch.maximum(self.high, other.high)
        return Extremes(
            low=low - _RANGE_MARGIN * (high - low),
            high=high + _RANGE_MARGIN * (high - low),
            roughness=_ROUGHNESS_MARGIN * torch.maximum(self.roughness, other.roughness),
        )


class Limiter:
    """For fields in patches, (batch, *grid, channels). It leaves those within bounds alone.

    A network errs most at an extreme that it has seldom seen, and that error can then grow from
    cell to cell. As in a solver for shocks, smoothing just there ends it.
    """

    def __init__(
        self, present: Tensor, patch: list[int], smoothed: Callable[[Tensor], Tensor]
    ) -> None:
        """`present` is 1 for a value of the data, and 0 for a masked one, (*grid, channels)."""
        self._patch = patch
        self._smoothed = smoothed
        self._present = grids.in_cells(present[None], patch)
        self._weights = smoothed(self._present).clamp(min=_TINY)

    def extremes(self, fields: Tensor) -> Extremes:
        cells = grids.in_cells(fields, self._patch)
        axes = list(range(1, cells.ndim - 1))
        return Extremes(
            low=cells.amin(axes, keepdim=True),
            high=cells.amax(axes, keepdim=True),
            roughness=self._roughness(cells).abs().amax(axes, keepdim=True),
        )

    def limited(self, fields: Tensor, bounds: Extremes) -> Tensor:
        cells = grids.in_cells(fields, self._patch).clamp(bounds.low, bounds.high) * self._present
        ratio = self._roughness(cells).abs() / bounds.roughness.clamp(min=_TINY)
        # Taking off only the excess would leave a disturbance at the bound, where it lives on.
        excess_nearby = self._smoothed((ratio - 1).clamp(0, 1))
        strength = (_SHARPNESS * excess_nearby).clamp(max=1)
        for _ in range(_SMOOTHINGS):
            cells = cells - strength * self._roughness(cells)
        return grids.in_patches(cells, self._patch)

    def _roughness(self, cells: Tensor) -> Tensor:
        """How far each cell lies from the mean of those around it that hold data."""
        return (cells - self._smoothed(cells) / self._weights) * self._present


class ZonedLimiter(Limiter):
    """On one axis of nodes. Its extremes are (batch, zones, variables).

    A boundary layer is far rougher than the rest of a flow, which one bound would leave unguarded.
    """

    def __init__(
        self, present: Tensor, smoothed: Callable[[Tensor], Tensor], zones: Tensor, count: int
    ) -> None:
        """`zones` has the number of each node's, of which there are `count`."""
        super().__init__(present, [1], smoothed)
        self._zones = zones
        self._count = count

    def extremes(self, fields: Tensor) -> Extremes:
        rough = self._roughness(fields).abs()
        by_zone = [(rough * (self._zones == zone)[:, None]).amax(1) for zone in range(self._count)]
        low, high = fields.amin(1, keepdim=True), fields.amax(1, keepdim=True)
        return Extremes(*torch.broadcast_tensors(low, high, torch.stack(by_zone, 1)))

    def limited(self, fields: Tensor, bounds: Extremes) -> Tensor:
        low, high, roughness = bounds
        return super().limited(fields, Extremes(low[:, :1], high[:, :1], roughness[:, self._zones]))
