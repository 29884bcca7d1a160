"""What a U-Net needs of a mesh: derivatives at each level of detail, and the maps between those."""

import math
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from torchdmd._support.lazy import scipy
from torchdmd.linalg.sparse import SparseMap, with_unit_rows
from torchdmd.places.graph import Graph, edges_of, matrix_of

_RIDGES = (1e-6, 1e-2)  # of first and second derivatives. Few neighbours hardly decide the latter.
_PHYSICAL = 0.25  # Derivatives are in units this far from the local spacing towards the level's.
_STRONGEST = 16.0  # of a derivative's weights together. Thin cells would give far more.
_NODES_A_BLOCK = 4096  # Their derivatives stay in the cache.
_BOX_OFFSET = 1 / math.pi  # It keeps the points of a regular mesh off the sides of the boxes.
_IN_USE: WeakValueDictionary[tuple[bytes, float], "Level"] = WeakValueDictionary()


def stencil_size(dimensions: int) -> int:
    """The value, the gradient and the second derivatives."""
    return math.comb(dimensions + 2, 2)


class Level:
    """A graph whose spacing is about `unit`. The next has its means in boxes of twice that size."""

    def __init__(self, graph: Graph, unit: float) -> None:
        self.graph = graph
        self.unit = unit

    @classmethod
    def of(cls, graph: Graph, unit: float) -> "Level":
        """Equal graphs share one, as those of a model and of its checkpoint do."""
        if unit not in graph.levels:
            graph.levels[unit] = _IN_USE.setdefault((graph.digest, unit), cls(graph, unit))
        return graph.levels[unit]

    @property
    def sizes(self) -> np.ndarray:
        return self.graph.sizes

    @cached_property
    def derivatives(self) -> list[SparseMap]:
        """To `stencil_size` rows for one node after another, in blocks."""
        matrix, rows = self.stencils, _NODES_A_BLOCK * stencil_size(self.graph.dimensions)
        return [
            SparseMap(matrix[start : start + rows]) for start in range(0, matrix.shape[0], rows)
        ]

    @cached_property
    def smoothing(self) -> SparseMap:
        """Half of a node's own value, and half of the mean of its neighbours'."""
        adjacency = self.graph.adjacency
        own = scipy.sparse.diags_array(adjacency.sum(1).clip(1))
        return SparseMap(with_unit_rows(adjacency + own))

    @cached_property
    def down(self) -> SparseMap:
        return SparseMap(with_unit_rows(self.kernel.T.multiply(self.sizes)))

    @cached_property
    def up(self) -> SparseMap:
        return SparseMap(with_unit_rows(self.kernel))

    @cached_property
    def stencils(self) -> Any:
        return _quadratic_fits(self.graph, self.unit)

    @cached_property
    def coarser(self) -> "Level":
        return Level(_in_boxes(self.graph, 2 * self.unit), 2 * self.unit)

    @cached_property
    def kernel(self) -> Any:
        """How near each node lies to each of the coarser ones. It reaches across a box."""
        fine, coarse = self.graph, self.coarser.graph
        reach = self.coarser.unit * math.sqrt(fine.dimensions)
        pairs = fine.tree.sparse_distance_matrix(coarse.tree, reach, output_type="ndarray")
        weights = (1 - (pairs["v"] / reach) ** 2) ** 4
        return matrix_of(weights, (pairs["i"], pairs["j"]), (len(fine), len(coarse)))


class Cut(Level):
    """Some nodes of a level. One that lies beyond counts as having its neighbour's value."""

    def __init__(self, whole: Level, nodes: np.ndarray) -> None:
        super().__init__(whole.graph, whole.unit)
        self._whole = whole
        self._nodes = nodes  # rising

    @property
    def sizes(self) -> np.ndarray:
        return self._whole.sizes[self._nodes]

    @cached_property
    def stencils(self) -> Any:
        size, nodes = stencil_size(self.graph.dimensions), self._nodes
        rows = self._whole.stencils[(size * nodes[:, None] + np.arange(size)).ravel()]
        own = np.repeat(np.arange(rows.shape[0]) // size, np.diff(rows.indptr))
        found, is_among = positions_in(nodes, rows.indices)
        return _renumbered(rows, np.where(is_among, found, own), len(nodes))

    @cached_property
    def coarser(self) -> Level:
        return Cut(self._whole.coarser, self._reached)

    @cached_property
    def kernel(self) -> Any:
        rows = self._whole.kernel[self._nodes]
        return _renumbered(rows, self._reached.searchsorted(rows.indices), len(self._reached))

    @cached_property
    def _reached(self) -> np.ndarray:
        return np.unique(self._whole.kernel[self._nodes].indices)


def positions_in(rising: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And whether each is there at all."""
    found = rising.searchsorted(wanted).clip(max=len(rising) - 1)
    return found, rising[found] == wanted


def _renumbered(rows: Any, columns: np.ndarray, count: int) -> Any:
    return scipy.sparse.csr_array((rows.data, columns, rows.indptr), shape=(rows.shape[0], count))


def _quadratic_fits(graph: Graph, unit: float) -> Any:
    """Each node's value, and the terms of a weighted quadratic fit to its neighbours.

    Where there are finite elements, the Laplacian is theirs, which conserves what diffuses.
    """
    nodes, first = len(graph), graph.edges[0]
    offsets = (graph.offsets / graph.spacing[first, None]).T
    pairs = list(combinations_with_replacement(range(graph.dimensions), 2))
    terms = [*offsets, *(offsets[a] * offsets[b] / (2 if a == b else 2**0.5) for a, b in pairs)]
    orders = 1 + (np.arange(len(terms)) >= graph.dimensions)
    closeness = 1 / np.square(offsets).sum(0)

    gram = np.tile(np.diag(np.take(_RIDGES, orders - 1)), (nodes, 1, 1))
    for a, b in combinations_with_replacement(range(len(terms)), 2):
        gram[:, a, b] += np.bincount(first, closeness * terms[a] * terms[b], nodes)
        gram[:, b, a] = gram[:, a, b]
    gains = (unit / graph.spacing[:, None]) ** (_PHYSICAL * orders)
    inverse = gains[..., None] * np.linalg.inv(gram)

    blocks = [scipy.sparse.eye_array(nodes, format="csr", dtype=np.float32)]

    def weights_of(row: np.ndarray) -> np.ndarray:
        return closeness * sum(row[first, b] * term for b, term in enumerate(terms))

    pure = [graph.dimensions + number for number, (a, b) in enumerate(pairs) if a == b]
    to_the_elements = 0
    if len(graph.couplings):
        laplacian = graph.couplings * (graph.spacing**2 * gains[:, -1] / graph.sizes)[first]
        to_the_elements = (laplacian - weights_of(inverse[:, pure].sum(1))) / len(pure)
    for number, row in enumerate(inverse.swapaxes(0, 1)):
        weights = weights_of(row) + (to_the_elements if number in pure else 0)
        weights /= (np.bincount(first, abs(weights), nodes) / _STRONGEST).clip(1)[first]
        others = matrix_of(weights, graph.edges, (nodes, nodes))
        blocks.append((others - scipy.sparse.diags_array(others.sum(1))).astype(np.float32))
    node_by_node = np.arange(len(blocks) * nodes).reshape(-1, nodes).T.ravel()
    return scipy.sparse.vstack(blocks, format="csr")[node_by_node]


def _in_boxes(graph: Graph, side: float) -> Graph:
    """Boxes are neighbours where any of their nodes are."""
    corners = np.floor((graph.points - graph.points.min(0)) / side + _BOX_OFFSET)
    box = np.unique(corners, axis=0, return_inverse=True)[1].ravel()
    members = matrix_of(graph.sizes, (box, np.arange(len(graph))), (box.max() + 1, len(graph)))
    sizes = members.sum(1)
    linked = matrix_of(np.ones(graph.edges.shape[1]), box[graph.edges], (len(sizes),) * 2)
    centres = members @ graph.points / sizes[:, None]
    return Graph(centres, edges_of(linked), sizes, np.zeros(len(sizes), np.int64))
