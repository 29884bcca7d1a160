"""A place as users give it: the shape of its states, its mask and its static fields."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdmd.places.cells import Cells, grid_axes
from torchdmd.places.graph import Graph


class Scene(NamedTuple):
    kept: Tensor  # whether each value of a whole state is a feature, in that shape
    static: Tensor  # (fields, *grid), in the data's units. There may be no fields.
    graph: Graph | None = None  # of a mesh, whose grid has one axis

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.kept.shape)

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(self.static.shape[1:])

    @property
    def cells(self) -> np.ndarray:
        return np.flatnonzero(self.kept.numpy(force=True))

    @property
    def variables(self) -> int:
        return math.prod(self.shape) // math.prod(self.grid)

    @property
    def inside(self) -> Tensor:
        """Whether each cell of the grid has any feature."""
        axes = grid_axes(self.shape, self.grid)
        by_cell = self.kept.movedim(axes, list(range(len(axes))))
        return by_cell.reshape(*self.grid, -1).any(-1)

    def shape_on(self, grid: Sequence[int]) -> tuple[int, ...]:
        """That of a whole state on another grid."""
        sizes = dict(zip(grid_axes(self.shape, self.grid), grid, strict=True))
        return tuple(sizes.get(axis, size) for axis, size in enumerate(self.shape))

    def of_features(self) -> Cells:
        return Cells.of(self, self.grid)

    def is_at(self, other: "Scene") -> bool:
        """Whether both have the same grid or mesh."""
        return self.grid == other.grid and (self.graph is None or self.graph.is_like(other.graph))

    def of_fields(self, count: int) -> Cells:
        """Of so many values for each cell inside, which lie side by side, cell after cell."""
        coordinates = self.inside.numpy(force=True).nonzero()
        field = np.tile(np.arange(count), len(coordinates[0]))
        return Cells(tuple(along.repeat(count) for along in coordinates), field)

    def require_static(self, where: str = "") -> None:
        """Outside, they may hold anything."""
        is_missing = ~self.static.isfinite() & self.inside
        if is_missing.any():
            field, *cell = is_missing.nonzero()[0].tolist()
            raise ValueError(
                f"static field {field}{where} is NaN or infinite at the cell {tuple(cell)}, which "
                "lies inside the place. Give it a value there, or mask that cell"
            )


class Cutout(NamedTuple):
    """The scene of one run, and its part of the columns that all runs share."""

    run: int
    scene: Scene
    features: Tensor
    controls: Tensor


def as_fields(values: Tensor, grid: tuple[int, ...], name: str) -> Tensor:
    """(fields, *grid). A single field may lack that first axis."""
    fields = values[None] if values.ndim == len(grid) else values
    if fields.shape[1:] != grid or fields.is_complex():
        sizes = ", ".join(map(str, grid))
        raise ValueError(
            f"expected {name} to be real, of shape (fields, {sizes}), got {tuple(values.shape)}"
        )
    return fields.to(torch.float64)
