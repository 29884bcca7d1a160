"""Which axes of a state are a grid, and where each feature lies on it."""

import math
from typing import NamedTuple

import numpy as np

from torchdmd.io.layout import Layout

_MOST_DIMENSIONS = 3
_FEW_VARIABLES = 4  # An axis this short numbers variables.
_MOST_VARIABLES = 8  # So does one this short, beside an axis over twice as long.


def usual_grid(layout: Layout) -> tuple[int, ...]:
    """The sizes of the axes that look like space. Those before and after them number variables."""
    sizes = [size for size in layout.grid if size > 1]
    for end in (0, -1):
        while sizes and _numbers_variables(sizes[end], max(sizes)):
            sizes.pop(end)
    while len(sizes) > _MOST_DIMENSIONS:
        sizes.pop(0 if sizes[0] <= sizes[-1] else -1)
    return tuple(sizes)


def _numbers_variables(size: int, longest: int) -> bool:
    return size <= _FEW_VARIABLES or (size <= _MOST_VARIABLES and 2 * size < longest)


def variable_count(layout: Layout, grid: tuple[int, ...]) -> int:
    return math.prod(layout.shape) // math.prod(grid)


def why_no_grid(layout: Layout) -> str | None:
    if layout.mesh is not None:
        return "a mesh has no grid to convolve"
    if not layout.is_field or not usual_grid(layout):
        return "its columns are no cells of a grid"
    return None


class Cells(NamedTuple):
    """Where the features lie."""

    coordinates: tuple[np.ndarray, ...]  # along each axis of the grid, (n,)
    variable: np.ndarray  # (n,)

    @classmethod
    def of(cls, layout: Layout, grid: tuple[int, ...]) -> "Cells":
        """`grid` gives the sizes of consecutive axes of the layout's shape."""
        sizes = tuple(size for size in layout.shape if size > 1)
        starts = [first for first in range(len(sizes)) if sizes[first:][: len(grid)] == grid]
        if not starts:
            raise ValueError(
                f"expected the recipe's grid among the axes of the data's shape {layout.shape}, "
                f"got {grid}. A masked field needs a TrajectoryDataModule, which knows its cells"
            )
        before = math.prod(sizes[: starts[0]])
        after = math.prod(sizes[starts[0] + len(grid) :])
        outer, *coordinates, inner = np.unravel_index(layout.cells, (before, *grid, after))
        return cls(tuple(coordinates), variable=outer * after + inner)

    def neighbours(self, grid: tuple[int, ...]) -> np.ndarray:
        """For each side of each feature, the next feature there, or else itself: (sides, n)."""
        own = np.arange(len(self.variable))
        features = np.full((self.variable.max() + 1, *(size + 2 for size in grid)), -1)
        places = np.stack(self.coordinates) + 1
        features[self.variable, *places] = own
        shifts = np.concatenate([np.eye(len(grid), dtype=int), -np.eye(len(grid), dtype=int)])
        found = np.stack([features[self.variable, *(places + shift[:, None])] for shift in shifts])
        return np.where(found < 0, own, found)

    def adjacent(self, grid: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of features that are neighbours along the grid's longest axis."""
        features = np.full((self.variable.max() + 1, *grid), -1)
        features[self.variable, *self.coordinates] = np.arange(len(self.variable))
        lines = np.moveaxis(features, 1 + int(np.argmax(grid)), 0)
        are_both_there = (lines[:-1] >= 0) & (lines[1:] >= 0)
        return lines[:-1][are_both_there], lines[1:][are_both_there]
