"""Where the values of a field lie, if that is not on a grid."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchdmd._support.cell_sizes import measures_of, starts_of_cells
from torchdmd.places.graph import Graph
from torchdmd.places.mesh import Corners, Mesh, graph_of


@dataclass(frozen=True, eq=False)
class Locations:
    points: np.ndarray  # of the values, (N, 3)
    dataset: Any = None  # the pyvista grid, if a file has cells
    on_cells: bool = False
    moves: bool = False  # The points are then those of the first snapshot.
    kinds: np.ndarray | None = None  # of the values, as the file names them
    given: Mesh | None = None  # if they come from no file

    @classmethod
    def of(cls, mesh: Mesh, on_cells: bool) -> "Locations":
        points = mesh.centres if on_cells else mesh.points
        are_of_the_values = mesh.kinds is not None and len(mesh.kinds) == len(points)
        kinds = mesh.kinds if are_of_the_values else None
        return cls(in_space(points), on_cells=on_cells, kinds=kinds, given=mesh)

    @cached_property
    def graph(self) -> Graph:
        if self.given is not None:
            return self.given.graph(self.on_cells)
        if self.moves:
            raise ValueError("the mesh moves, and a law holds only on one that does not")
        return graph_of(self.points, self._corners(), self.on_cells, self.kinds)

    @cached_property
    def flaw(self) -> str | None:
        """Why it has no `graph`."""
        try:
            _ = self.graph
        except ValueError as error:
            return str(error)
        return None

    def _corners(self) -> Corners | None:
        sizes = None if self.dataset is None else measures_of(self.dataset)
        if sizes is None:
            return None
        grid = self.dataset.cast_to_unstructured_grid()
        return Corners(np.asarray(grid.cell_connectivity), np.diff(starts_of_cells(grid)), sizes)


def in_space(points: np.ndarray) -> np.ndarray:
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
