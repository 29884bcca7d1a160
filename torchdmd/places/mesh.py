"""A mesh as users give it, checked."""

import math
import zlib
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from torch import Tensor

from torchdmd._support.lazy import scipy
from torchdmd._support.tensors import Array
from torchdmd.places.graph import Graph, edges_of, edges_to_the_nearest, matrix_of

_ROUNDING = 1e-10  # of the mesh's extent
_FEWEST_POINTS = 9
# A solid with so many corners, in VTK's order, as tetrahedra.
_TETRAHEDRA = {
    4: [(0, 1, 2, 3)],
    5: [(0, 1, 2, 4), (0, 2, 3, 4)],
    6: [(0, 1, 2, 3), (1, 2, 3, 4), (2, 3, 4, 5)],
    8: [(0, 1, 2, 6), (0, 2, 3, 6), (0, 3, 7, 6), (0, 7, 4, 6), (0, 4, 5, 6), (0, 5, 1, 6)],
}


class Mesh:
    """Where the values of a field lie: on the nodes of a mesh, or on its cells.

    Args:
        points: (nodes, 2) or (nodes, 3).
        cells: The numbers of each cell's nodes, (cells, corners), in VTK's order. Mixed cells are
            a list of such arrays, or of lists. In a plane they are polygons. In space they are
            triangles, tetrahedra, pyramids, wedges or hexahedra. Without cells, near points are
            neighbours.
        kinds: An integer or a name for each node, such as a wall or an inlet; or for each cell, if
            the values lie on those.

    >>> x, y = np.random.default_rng(0).random((2, 50))
    >>> Mesh(np.c_[x, y], kinds=np.where(x < 0.1, "inlet", "inside"))
    Mesh(50 nodes, 0 cells)
    """

    def __init__(self, points: Array, cells: Any = None, kinds: Array | None = None) -> None:
        self.points = _checked_points(_plain(points))
        self.cells = _blocks_of(cells, len(self.points))
        self.kinds = None if kinds is None else _plain(kinds).squeeze()
        shapes = [(len(self.points),), (self.cell_count,)]
        given = self.kinds
        if given is not None and (given.dtype.kind not in "biuUSO" or given.shape not in shapes):
            raise ValueError(
                f"expected kinds to be an integer or a name for each node or each cell of {self}, "
                f"got {given.dtype} values of shape {given.shape}"
            )

    def __repr__(self) -> str:
        return f"Mesh({len(self.points):,} nodes, {self.cell_count:,} cells)"

    @property
    def cell_count(self) -> int:
        return sum(map(len, self.cells))

    @property
    def centres(self) -> np.ndarray:
        if not self.cells:
            raise ValueError("the values lie on cells, but this mesh has none")
        return np.concatenate([self.points[block].mean(1) for block in self.cells])

    def are_on_cells(self, shape: tuple[int, ...]) -> bool:
        """For states of this shape."""
        if len(self.points) not in shape and self.cell_count not in shape:
            raise ValueError(
                f"the values do not fit their {self}: expected states of shape (variables, nodes) "
                f"or (variables, cells), got {shape}"
            )
        return len(self.points) not in shape

    def graph(self, on_cells: bool) -> Graph:
        return self._of_its_cells if on_cells else self._of_its_nodes

    @cached_property
    def _of_its_nodes(self) -> Graph:
        return graph_of(self.points, self._corners, False, self.kinds)

    @cached_property
    def _of_its_cells(self) -> Graph:
        return graph_of(self.centres, self._corners, True, self.kinds)

    @property
    def _corners(self) -> "Corners | None":
        if not self.cells:
            return None
        points = without_flat_axes(self.points)
        counts = np.concatenate([np.full(len(block), block.shape[1]) for block in self.cells])
        nodes = np.concatenate([block.ravel() for block in self.cells])
        sizes = np.concatenate([_sizes(points[block]) for block in self.cells])
        return Corners(nodes, counts, sizes)


@runtime_checkable
class OnAMesh(Protocol):
    """A recording, which knows where its values lie."""

    def mesh_graph(self, on_cells: bool) -> Graph: ...


class Corners(NamedTuple):
    """The cells of a mesh."""

    nodes: np.ndarray  # of one cell after another
    counts: np.ndarray  # how many each has
    sizes: np.ndarray


def graph_of(
    points: np.ndarray, corners: Corners | None, on_cells: bool, kinds: np.ndarray | None
) -> Graph:
    """`points` are those of the values. Nodes are neighbours if they share a cell.

    Cells are if they share a node; but in space, where that would be too many, an edge.
    """
    points = without_flat_axes(_checked_points(points))
    numbers, names = _numbered(kinds, len(points), "cell" if on_cells else "node")
    if corners is None:
        return Graph(points, edges_to_the_nearest(points), None, numbers, names)
    cells = np.repeat(np.arange(len(corners.counts)), corners.counts)
    shape = (len(corners.counts), corners.nodes.max() + 1 if on_cells else len(points))
    has_node = matrix_of(np.ones(len(cells), np.float32), (cells, corners.nodes), shape)
    if on_cells:
        linked = has_node @ has_node.T >= (2 if points.shape[1] == 3 else 1)
        sizes = corners.sizes
    else:
        linked = has_node.T @ has_node
        sizes = has_node.T @ (corners.sizes / corners.counts)
    if not sizes.any():
        raise ValueError("the cells of the mesh have no size: check the order of their corners")
    edges, couplings = edges_of(linked), None
    if not on_cells and (corners.counts == points.shape[1] + 1).all():
        couplings = _couplings(points, corners.nodes.reshape(len(corners.counts), -1), edges)
    return Graph(points, edges, sizes.clip(sizes[sizes > 0].min()), numbers, names, couplings)


def _couplings(points: np.ndarray, simplices: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Minus the entries of the stiffness matrix. Flat cells add nothing."""
    spokes = points[simplices[:, 1:]] - points[simplices[:, :1]]
    sizes = np.abs(np.linalg.det(spokes)) / math.factorial(points.shape[1])
    is_solid = sizes > _ROUNDING * sizes.max()
    simplices, slopes = simplices[is_solid], np.linalg.inv(spokes[is_solid])
    slopes = np.concatenate([-slopes.sum(2, keepdims=True), slopes], 2)  # of each corner's hat
    stiffness: Any = 0
    for a, b in combinations(range(simplices.shape[1]), 2):
        entries = sizes[is_solid] * (slopes[..., a] * slopes[..., b]).sum(1)
        stiffness = stiffness + matrix_of(entries, simplices[:, [a, b]].T, (len(points),) * 2)
    return -(stiffness + stiffness.T)[*edges].astype(np.float32)


def without_flat_axes(points: np.ndarray) -> np.ndarray:
    """Files give a plane three coordinates too."""
    extents = np.ptp(points, axis=0)
    return np.ascontiguousarray(points[:, extents > _ROUNDING**0.5 * extents.max()])


def _plain(values: Any) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)


def _checked_points(points: np.ndarray) -> np.ndarray:
    if points.ndim == 3:
        raise ValueError(
            f"expected points of shape (nodes, 2 or 3), got {points.shape}: a law holds only on a "
            "mesh that does not move"
        )
    is_real = points.dtype.kind in "iuf"
    if not is_real or points.shape[1:] not in ((2,), (3,)) or len(points) < _FEWEST_POINTS:
        raise ValueError(
            f"expected points of shape (nodes, 2 or 3), with {_FEWEST_POINTS} nodes at least; got "
            f"{points.dtype} values of shape {points.shape}"
        )
    points = points.astype(float)
    if not np.isfinite(points).all():
        raise ValueError(f"point {np.argwhere(~np.isfinite(points))[0, 0]} is NaN or infinite")
    distances, others = scipy.spatial.KDTree(points).query(points, 2)
    closest = distances[:, 1].argmin()
    if distances[closest, 1] <= _ROUNDING * np.ptp(points, axis=0).max():
        first, second = sorted(others[closest])
        raise ValueError(f"the points {first} and {second} coincide: merge them")
    return points


def _blocks_of(cells: Any, nodes: int) -> list[np.ndarray]:
    """Runs of cells with as many corners, in their order."""
    if cells is None:
        return []
    parts = cells if isinstance(cells, list | tuple) else [cells]
    parts = [np.atleast_2d(_plain(part)) for part in parts]
    if not all(part.ndim == 2 and part.dtype.kind in "iu" and part.shape[1] > 2 for part in parts):
        raise ValueError("expected cells to be integers, (cells, corners), with 3 corners at least")
    ends = np.flatnonzero(np.diff([part.shape[1] for part in parts], append=0)) + 1
    blocks = [np.concatenate(parts[a:b]) for a, b in zip([0, *ends], ends, strict=False)]
    before = 0
    for block in blocks:
        if len(wrong := np.argwhere((block < 0) | (block >= nodes))):
            raise ValueError(
                f"cell {before + wrong[0, 0]} names the node {block[*wrong[0]]}, but the nodes are "
                f"numbered from 0 to {nodes - 1}"
            )
        before += len(block)
    return [block.astype(np.int64) for block in blocks]


def _sizes(corners: np.ndarray) -> np.ndarray:
    """Of cells with these, (cells, corners, dimensions)."""
    _, count, dimensions = corners.shape
    if dimensions < 3 or count == 3:
        spokes = np.pad(corners[:, 1:] - corners[:, :1], ((0, 0), (0, 0), (0, 3 - dimensions)))
        return np.linalg.norm(np.cross(spokes[:, :-1], spokes[:, 1:]).sum(1), axis=1) / 2
    if count not in _TETRAHEDRA:
        raise ValueError(f"expected cells in space to have 3, 4, 5, 6 or 8 corners, got {count}")
    parts = (corners[:, rest] - corners[:, [first]] for first, *rest in _TETRAHEDRA[count])
    return np.sum([np.abs(np.linalg.det(spokes)) for spokes in parts], 0) / 6


def _numbered(kinds: np.ndarray | None, count: int, noun: str) -> tuple[np.ndarray, dict[int, str]]:
    """A name has the same number on every mesh."""
    if kinds is None:
        return np.zeros(count, np.int64), {}
    if len(kinds) != count:
        raise ValueError(
            f"the values lie on {count:,} {noun}s, but the mesh has kinds for {len(kinds):,}"
        )
    if kinds.dtype.kind in "biu":
        return kinds.astype(np.int64), {}
    names, which = np.unique(kinds.astype(str), return_inverse=True)
    numbers = [zlib.crc32(name.encode()) for name in names.tolist()]
    return np.array(numbers)[which], dict(zip(numbers, names.tolist(), strict=True))
