"""The points at which a field on a mesh has its values, and which of them are neighbours.

Nothing here depends on how they are numbered, or on where the origin lies.
"""

import hashlib
from functools import cached_property
from typing import Any

import numpy as np

from torchdmd._support.lazy import scipy

_NEAREST = {1: 2, 2: 8, 3: 18}  # neighbours of a point without cells, by the dimensions
_AT_A_BOUNDARY = 0.25  # The lean is 0.3 to 0.5 on a flat one, and mostly under 0.2 inside.
_TIED = 1e-6  # Distances that differ by a smaller share count as equal.


class Graph:
    """It is never changed, so places share it.

    Args:
        points: (nodes, dimensions).
        edges: (2, ·), each in both directions, in the order of their first nodes.
        sizes: The length, area or volume that each node stands for. By default, by its spacing.
        kinds: An integer for each, of which some may have `kind_names`.
        couplings: For each edge, the weight that linear finite elements give it in the Laplacian.
            Only values on the nodes of triangles or tetrahedra have them.
    """

    def __init__(
        self,
        points: np.ndarray,
        edges: np.ndarray,
        sizes: np.ndarray | None,
        kinds: np.ndarray,
        kind_names: dict[int, str] | None = None,
        couplings: np.ndarray | None = None,
    ) -> None:
        self.points = points
        self.edges = edges
        self.sizes = self.spacing**self.dimensions if sizes is None else sizes
        self.kinds = kinds
        self.kind_names = kind_names or {}
        self.couplings = np.zeros(0, np.float32) if couplings is None else couplings
        self.levels: dict[float, Any] = {}  # that laws have built on it, by their units

    def __len__(self) -> int:
        return len(self.points)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"levels": {}}

    @property
    def dimensions(self) -> int:
        return self.points.shape[1]

    @property
    def offsets(self) -> np.ndarray:
        """Along each edge."""
        return self.points[self.edges[1]] - self.points[self.edges[0]]

    @cached_property
    def adjacency(self) -> Any:
        return matrix_of(np.ones(self.edges.shape[1]), self.edges, (len(self), len(self)))

    @cached_property
    def tree(self) -> Any:
        return scipy.spatial.KDTree(self.points)

    @cached_property
    def spacing(self) -> np.ndarray:
        """The mean distance to each one's neighbours. One that has none gets the largest."""
        means = self.mean_over_edges(np.linalg.norm(self.offsets, axis=1))
        return np.where(means > 0, means, means.max() or 1.0)

    @cached_property
    def usual_spacing(self) -> float:
        return float(np.median(self.spacing))

    @cached_property
    def lean(self) -> np.ndarray:
        """Which way its neighbours lie. At a boundary, that is inwards."""
        offsets = self.offsets
        directions = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
        return np.stack([self.mean_over_edges(along) for along in directions.T], 1)

    def layers(self, most: int) -> np.ndarray:
        """How many edges lie between each node and a boundary, but no more than so many."""
        is_near = np.linalg.norm(self.lean, axis=1) > _AT_A_BOUNDARY
        layers = np.zeros(len(self), np.int64)
        for _ in range(most):
            layers += ~is_near
            is_near = is_near | (self.adjacency @ is_near > 0)
        return layers

    def mean_over_edges(self, values: np.ndarray) -> np.ndarray:
        counts = np.bincount(self.edges[0], minlength=len(self))
        return np.bincount(self.edges[0], values, len(self)) / counts.clip(1)

    def neighbours(self) -> np.ndarray:
        """(most, nodes). One that has fewer is listed as its own."""
        starts = self.adjacency.indptr
        found = np.tile(np.arange(len(self)), (max(np.diff(starts).max(), 1), 1))
        found[np.arange(self.edges.shape[1]) - starts[self.edges[0]], self.edges[0]] = self.edges[1]
        return found

    @cached_property
    def digest(self) -> bytes:
        parts = (self.points, self.edges.astype(np.int32), self.sizes, self.kinds, self.couplings)
        return hashlib.sha256(b"".join(each.tobytes() for each in parts)).digest()

    def is_like(self, other: "Graph | None") -> bool:
        return other is not None and other.digest == self.digest


def matrix_of(values: np.ndarray, positions: Any, shape: tuple[int, ...]) -> Any:
    """Sparse, from rows and columns. Entries at one position add up."""
    rows, columns = (np.asarray(each, np.int32) for each in positions)
    return scipy.sparse.csr_array((values, (rows, columns)), shape=shape)


def edges_of(linked: Any) -> np.ndarray:
    """Where a sparse matrix or its transpose is not zero, off the diagonal."""
    pairs = np.stack(scipy.sparse.csr_array(linked + linked.T).nonzero())
    return pairs[:, pairs[0] != pairs[1]]


def edges_to_the_nearest(points: np.ndarray) -> np.ndarray:
    """Those as far as the first one beyond are left out too, so that no numbering breaks a tie."""
    count = min(_NEAREST[points.shape[1]] + 2, len(points))
    distances, others = scipy.spatial.KDTree(points).query(points, count)
    is_near = distances < (1 - _TIED) * distances[:, -1:]
    rows = is_near.nonzero()[0]
    return edges_of(matrix_of(np.ones(len(rows)), (rows, others[is_near]), (len(points),) * 2))
