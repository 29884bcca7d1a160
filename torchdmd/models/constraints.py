"""What the training data obeys, and so every forecast: bounds, and conserved sums."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd._support.module import Model, frozen
from torchdmd._support.tensors import converted
from torchdmd.places.scene import Scene

_ROUNDING = 1e-6  # of a bound, by which a history in another type may pass it
_BLOCK_VALUES = 2**21  # of one forecast, that are summed at once


class Sizes(NamedTuple):
    """By which cells count in a sum. Either is empty where all count alike."""

    of_features: Tensor
    of_cells: Tensor  # those inside the place, for fields of inputs

    @classmethod
    def on_the_mesh_of(cls, scene: Scene) -> "Sizes | None":
        if scene.graph is None:
            return None
        sizes = torch.as_tensor(scene.graph.sizes).to(scene.kept.device)
        nodes = torch.as_tensor(scene.of_features().coordinates[0], device=sizes.device)
        return cls(sizes[nodes], sizes[scene.inside])


class Constraints(Model):
    """They act on a finished forecast, which they move only towards any state that obeys them.

    A history that passes a bound shows that it is none, and its forecast is free of it.
    """

    variable: Tensor  # the number of each feature's, (n,). All are empty if nothing is obeyed.
    bounds: Tensor  # of each variable, which may be infinite, (2, variables); or empty
    conserved: Tensor  # the numbers of the variables whose sums are, (k,)
    gains: Tensor  # what the sum of each input adds to those in a step, (k, inputs)
    sizes: Tensor  # These two are the `Sizes`.
    input_sizes: Tensor
    _exact = ("variable", "bounds", "conserved", "gains", "sizes", "input_sizes")

    def __init__(self) -> None:
        super().__init__()
        self._declare(*self._exact)

    @property
    def are_any(self) -> bool:
        return bool(self.bounds.numel() or self.conserved.numel())

    def adopt(self, variable: Tensor, sizes: Sizes | None) -> None:
        sizes = sizes or Sizes(self.sizes.new_empty(0), self.sizes.new_empty(0))
        self._store(variable=variable, sizes=sizes.of_features, input_sizes=sizes.of_cells)

    def bound(self, bounds: Tensor) -> None:
        self._store(bounds=bounds if bounds.isfinite().any() else bounds.new_empty(0))

    def conserve(self, variables: Tensor, gains: Tensor) -> None:
        self._store(conserved=variables, gains=gains)

    def elsewhere(self, ours: Tensor, theirs: Tensor, sizes: Sizes | None) -> "Constraints":
        """For other features. Both say which of a law's variables each feature is of."""
        other = frozen(self)
        if self.are_any:
            by_law = ours.new_zeros(int(ours.max()) + 1).scatter(0, ours, self.variable)
            other.adopt(by_law[theirs], sizes)
        if self.sizes.numel() and sizes is None:  # Those of the other cells are not known.
            other.conserve(self.conserved[:0], self.gains[:0])
        return other

    def obeyed(
        self, forecast: Tensor, window: Tensor, u: Tensor | None, sensors: list[int] | None
    ) -> Tensor:
        """`u` has the inputs of its steps. The window may have only the columns of `sensors`."""
        if not self.are_any or forecast.is_complex():
            return forecast
        if not self.bounds.numel():
            return self._conserving(forecast, window, u, None)
        low, high = self._bounds_after(window, sensors, forecast.dtype)
        return self._conserving(forecast.clamp(low, high), window, u, (low, high))

    def within_bounds(self, states: Tensor, window: Tensor, sensors: list[int] | None) -> Tensor:
        if not self.bounds.numel():
            return states
        return states.clamp(*self._bounds_after(window, sensors, states.dtype))

    def _bounds_after(
        self, window: Tensor, sensors: list[int] | None, dtype: torch.dtype
    ) -> tuple[Tensor, Tensor]:
        """Each is (..., 1, n)."""
        seen = self.variable[sensors] if sensors else self.variable
        found = []
        for bound, sign in zip(self.bounds, (-1, 1), strict=True):
            beyond = (sign * (window - bound[seen]) > _ROUNDING * bound[seen].abs()).any(-2)
            passes = bound.new_zeros(*beyond.shape[:-1], len(bound))
            passes = passes.index_add(-1, seen, beyond.to(bound.dtype))
            by_variable = torch.where(passes > 0, sign * math.inf, bound).to(dtype)
            found.append(by_variable.index_select(-1, self.variable).unsqueeze(-2))
        return found[0], found[1]

    def _conserving(
        self,
        forecast: Tensor,
        window: Tensor,
        u: Tensor | None,
        bounds: tuple[Tensor, Tensor] | None,
    ) -> Tensor:
        """What a sum lacks is shared among its cells, by the room that they have to any bound."""
        last = converted(window[..., -1:, :], forecast.dtype)
        for variable, gains in zip(self.conserved, self.gains, strict=True):
            is_part = (self.variable == variable).to(forecast.dtype)
            weights = is_part * self.sizes.to(is_part) if self.sizes.numel() else is_part
            lacks = [((last - rows) * weights).sum(-1) for rows in _in_blocks(forecast)]
            lack = torch.cat(lacks, -1)[..., None]
            if u is not None and len(gains):
                added = input_sums(u, len(gains), self.input_sizes) @ gains
                lack = lack + added.cumsum(-1)[..., None].to(lack.dtype)
            room = is_part
            if bounds is not None:
                room = (torch.where(lack > 0, bounds[1], bounds[0]) - forecast).abs()
                room = room.nan_to_num(posinf=1.0) * is_part
            total = (room * weights).sum(-1, keepdim=True)
            share = lack / total.masked_fill(total == 0, math.inf)
            forecast = torch.addcmul(forecast, share, room)
        if bounds is not None and self.conserved.numel():  # Inputs may take more than there is.
            return forecast.clamp(*bounds)
        return forecast


def input_sums(u: Tensor, inputs: int, sizes: Tensor) -> Tensor:
    """Over the cells, where they are fields: (..., cells × inputs) → (..., inputs)."""
    by_cell = (rows.unflatten(-1, (-1, inputs)) for rows in _in_blocks(u))
    if u.shape[-1] == len(sizes) * inputs:
        by_cell = (rows * sizes[:, None] for rows in by_cell)
    return torch.cat([rows.sum(-2, dtype=torch.float64) for rows in by_cell], -2)


def _in_blocks(rows: Tensor) -> tuple[Tensor, ...]:
    return rows.split(_BLOCK_VALUES // rows.shape[-1] + 1, -2)
