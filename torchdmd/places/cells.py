"""Where the features of a state lie on its grid."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from torchdmd.places.graph import Graph


class Masked(Protocol):
    """A whole state, of which some values are features."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def cells(self) -> np.ndarray:
        """For each feature, its number in a flattened whole state."""


def grid_axes(shape: Sequence[int], grid: Sequence[int]) -> list[int]:
    """The first axes with these sizes that follow each other, but for any of length 1."""
    axes = [axis for axis, size in enumerate(shape) if size > 1]
    for first in range(len(axes)):
        found = axes[first:][: len(grid)]
        if [shape[axis] for axis in found] == list(grid):
            return found
    raise ValueError(
        f"expected the recipe's grid among the axes of the data's shape {tuple(shape)}, "
        f"got {tuple(grid)}. A masked field needs a TrajectoryDataModule, which knows its cells"
    )


def patch_counts(grid: Sequence[int], patch: Sequence[int]) -> list[int]:
    return [math.ceil(cells / side) for cells, side in zip(grid, patch, strict=True)]


class Cells(NamedTuple):
    """Where the features lie."""

    coordinates: tuple[np.ndarray, ...]  # along each axis of the grid, (n,)
    variable: np.ndarray  # (n,)

    @classmethod
    def of(cls, layout: Masked, grid: tuple[int, ...]) -> "Cells":
        axes = grid_axes(layout.shape, grid)
        before = math.prod(layout.shape[: axes[0]])
        after = math.prod(layout.shape[axes[-1] + 1 :])
        outer, *coordinates, inner = np.unravel_index(layout.cells, (before, *grid, after))
        return cls(tuple(coordinates), variable=outer * after + inner)

    def among_patches(
        self, grid: Sequence[int], patch: Sequence[int], variables: int
    ) -> np.ndarray:
        """The position of each feature in a flattened array (*patches, variables, *patch)."""
        sides = list(zip(self.coordinates, patch, strict=True))
        of_the_patch = [along // side for along, side in sides]
        within_it = [along % side for along, side in sides]
        shape = [*patch_counts(grid, patch), variables, *patch]
        return np.ravel_multi_index([*of_the_patch, self.variable, *within_it], shape)

    def neighbours(self, grid: tuple[int, ...], graph: Graph | None) -> np.ndarray:
        """For each side of each feature, the next feature there, or else itself: (sides, n)."""
        own = np.arange(len(self.variable))
        if graph is not None:
            features = np.full((self.variable.max() + 1, *grid), -1)
            features[self.variable, *self.coordinates] = own
            nodes = np.minimum(self.coordinates[0], len(graph) - 1)
            found = features[self.variable, graph.neighbours()[:, nodes]]
            return np.where(found < 0, own, found)
        features = np.full((self.variable.max() + 1, *(size + 2 for size in grid)), -1)
        places = np.stack(self.coordinates) + 1
        features[self.variable, *places] = own
        shifts = np.concatenate([np.eye(len(grid), dtype=int), -np.eye(len(grid), dtype=int)])
        found = np.stack([features[self.variable, *(places + shift[:, None])] for shift in shifts])
        return np.where(found < 0, own, found)

    def adjacent(self, grid: tuple[int, ...], graph: Graph | None) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of features that are neighbours on a mesh, or along a grid's longest axis."""
        if graph is not None:
            return np.arange(len(self.variable)), self.neighbours(grid, graph)[0]
        features = np.full((self.variable.max() + 1, *grid), -1)
        features[self.variable, *self.coordinates] = np.arange(len(self.variable))
        lines = np.moveaxis(features, 1 + int(np.argmax(grid)), 0)
        are_both_there = (lines[:-1] >= 0) & (lines[1:] >= 0)
        return lines[:-1][are_both_there], lines[1:][are_both_there]
