"""One grid from the blocks that a VTK reader gives, and the kinds of its nodes or cells."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torchdmd._support.cell_sizes import starts_of_cells
from torchdmd._support.errors import require
from torchdmd._support.lazy import scipy
from torchdmd._support.progress import progress
from torchdmd.io.locations import Locations

_INTERNAL = ("internal", "internalMesh")
_KINDS = re.compile(
    r"(node|point|cell)?[ _]?kinds?|node[ _]?types?|boundary([ _]?(id|marker|tag|type)s?)?",
    re.IGNORECASE,
)
_ROUNDING = 1e-6  # of the mesh's extent


class Blocks(NamedTuple):
    grid: Any
    boundaries: dict[str, Any]  # by their names

    @classmethod
    def of(cls, data: Any) -> "Blocks":
        """OpenFOAM's boundary patches only repeat its internal mesh."""
        pyvista = require("pyvista", "Reading VTK files", extra=True)
        if isinstance(data, pyvista.PartitionedDataSet):
            data = pyvista.MultiBlock(list(data))
        if not isinstance(data, pyvista.MultiBlock):
            return cls(data, {})
        inner = next((name for name in _INTERNAL if name in data.keys()), None)  # noqa: SIM118
        if inner is not None:
            patches = {name: block for name, block in _leaves(data) if name != inner}
            return cls(cls.of(data[inner]).grid, patches)
        return cls.of(data[0]) if len(data) == 1 else cls(data.combine(merge_points=False), {})

    @classmethod
    def of_parts(cls, data: Any) -> "Blocks":
        """Those of the most dimensions are the mesh, and any others its boundaries."""
        pyvista = require("pyvista", "Reading VTK files", extra=True)
        if not isinstance(data, pyvista.MultiBlock):
            return cls(data, {})
        parts = [(name, part, part.GetMaxSpatialDimension()) for name, part in _leaves(data)]
        most = max(dimensions for *_, dimensions in parts)
        inner = [part for _, part, dimensions in parts if dimensions == most]
        grid = inner[0] if len(inner) == 1 else pyvista.MultiBlock(inner).combine(merge_points=True)
        return cls(grid, {name: part for name, part, dimensions in parts if dimensions < most})

    def locations(self, on_cells: bool) -> Locations:
        bare = self.grid.copy(deep=False)
        bare.clear_data()
        points = np.array(bare.cell_centers().points if on_cells else bare.points, float)
        return Locations(points, bare, on_cells, kinds=self._kinds(on_cells))

    def _kinds(self, on_cells: bool) -> np.ndarray | None:
        """Where boundaries meet, the first name in the alphabet counts."""
        arrays = self.grid.cell_data if on_cells else self.grid.point_data
        for name in filter(_KINDS.fullmatch, arrays):
            if arrays[name].dtype.kind in "iuU" and arrays[name].ndim == 1:
                return np.array(arrays[name])
        if not self.boundaries:
            return None
        grid = self.grid.cast_to_unstructured_grid()
        tree = scipy.spatial.KDTree(grid.points)
        kinds = np.full(grid.n_cells if on_cells else grid.n_points, "inside", object)
        for name in sorted(self.boundaries, reverse=True):
            distances, nodes = tree.query(self.boundaries[name].points)
            is_on_it = np.zeros(grid.n_points, bool)
            is_on_it[nodes[distances <= _ROUNDING * grid.length]] = True
            if not is_on_it.all():  # The front and the back of a plane case are no boundary.
                kinds[_have_a_side_among(grid, is_on_it) if on_cells else is_on_it] = name
        return kinds if (kinds != "inside").any() else None


def at_each_time(reader: Any) -> Iterator[tuple[float, Any]]:
    """What a reader of pyvista gives. VTK only logs its errors."""
    pyvista = require("pyvista", "Reading VTK files", extra=True)
    for index, time in enumerate(progress(reader.time_values or [0.0], "Reading")):
        with (caught := pyvista.VtkErrorCatcher(send_to_logging=False)):
            if reader.time_values:
                reader.set_active_time_point(index)
            data = reader.read()
        if caught.error_events:
            raise OSError(caught.error_events[0].alert)
        yield time, data


def _have_a_side_among(grid: Any, is_marked: np.ndarray) -> np.ndarray:
    by_corner = is_marked[grid.cell_connectivity].astype(int)
    corners = np.add.reduceat(by_corner, starts_of_cells(grid)[:-1])
    return corners >= grid.GetMaxSpatialDimension()


def _leaves(data: Any) -> Iterator[tuple[str, Any]]:
    return data.recursive_iterator("items", skip_none=True, skip_empty=True)
