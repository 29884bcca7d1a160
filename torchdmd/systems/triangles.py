"""Triangle meshes of a plate with a round hole, and linear finite elements on them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay

_GROWTH = 0.15  # of the edges, with the distance from the hole
_SWEEPS = 61
_SWEEPS_A_TRIANGULATION = 4


class Plate(NamedTuple):
    """Its edges are `fine` at the hole, and grow to `coarse`."""

    size: np.ndarray
    centre: np.ndarray
    radius: float
    fine: float
    coarse: float

    def meshed(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its points, its triangles, and which points lie on its boundary.

        Edges push like springs until they have their lengths (Persson and Strang).
        """
        boundary, inner = self._boundary(), self._scattered(random)
        for sweep in range(_SWEEPS):
            points = np.concatenate([boundary, inner])
            if sweep % _SWEEPS_A_TRIANGULATION == 0:
                triangles = self._triangles(points)
                sides = np.stack([triangles, np.roll(triangles, -1, 1)], -1).reshape(-1, 2)
                edges = np.unique(np.sort(sides), axis=0).T
            moved = inner + 0.2 * self._forces(points, edges)[len(boundary) :]
            stays_inside = self._clearance(moved) > 0.55
            inner[stays_inside] = moved[stays_inside]
        return points, triangles, np.arange(len(points)) < len(boundary)

    def _from_the_hole(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(points - self.centre, axis=-1) - self.radius

    def _spacing(self, points: np.ndarray) -> np.ndarray:
        return (self.fine + _GROWTH * abs(self._from_the_hole(points))).clip(max=self.coarse)

    def _clearance(self, points: np.ndarray) -> np.ndarray:
        """From any boundary, in edges."""
        distances = np.c_[self._from_the_hole(points), points, self.size - points]
        return distances.min(1) / self._spacing(points)

    def _boundary(self) -> np.ndarray:
        count = int(2 * np.pi * self.radius / self.fine)
        angles = 2 * np.pi * np.arange(count) / count
        parts = [self.centre + self.radius * np.c_[np.cos(angles), np.sin(angles)]]
        corners = self.size * [[0, 0], [1, 0], [1, 1], [0, 1]]
        for start, end in zip(corners, np.roll(corners, -1, 0), strict=True):
            side = np.linspace(start, end, 400)
            in_edges = (np.linalg.norm(end - start) / len(side) / self._spacing(side)).cumsum()
            marks = np.linspace(0, in_edges[-1], round(in_edges[-1]), endpoint=False)
            parts.append(side[(in_edges - in_edges[0]).searchsorted(marks)])
        return np.concatenate(parts)

    def _scattered(self, random: np.random.Generator) -> np.ndarray:
        count = int(1.15 * self.size.prod() / self.fine**2)
        points = self.size * random.random((count, 2))
        is_kept = random.random(count) < (self.fine / self._spacing(points)) ** 2
        return points[is_kept & (self._clearance(points) > 0.6)]

    def _triangles(self, points: np.ndarray) -> np.ndarray:
        triangles = Delaunay(points).simplices
        is_of_the_plate = self._from_the_hole(points[triangles].mean(1)) > 0
        return triangles[is_of_the_plate & (_areas(points[triangles]) > 1e-3 * self.fine**2)]

    def _forces(self, points: np.ndarray, edges: np.ndarray) -> np.ndarray:
        starts, ends = points[edges]
        lengths, wanted = np.linalg.norm(ends - starts, axis=1), self._spacing((starts + ends) / 2)
        at_rest = 1.2 * wanted * np.linalg.norm(lengths) / np.linalg.norm(wanted)
        pushes = (at_rest / lengths - 1).clip(0)[:, None] * (ends - starts)
        forces = np.zeros_like(points)
        np.add.at(forces, edges[1], pushes)
        np.subtract.at(forces, edges[0], pushes)
        return forces


class Elements(NamedTuple):
    mass: np.ndarray  # lumped
    stiffness: Any
    divergence: list[Any]  # the weak derivative along each axis

    @classmethod
    def of(cls, points: np.ndarray, triangles: np.ndarray) -> "Elements":
        corners = points[triangles]
        areas = _areas(corners)
        slopes = np.linalg.inv(np.pad(corners, ((0, 0), (0, 0), (1, 0)), constant_values=1))[:, 1:]
        rows, columns = np.broadcast_arrays(triangles[:, :, None], triangles[:, None])

        def assembled(integrands: np.ndarray) -> Any:
            entries = np.broadcast_to(areas[:, None, None] * integrands, rows.shape)
            return sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())))

        return cls(
            mass=np.bincount(triangles.ravel(), areas.repeat(3) / 3),
            stiffness=assembled(slopes.swapaxes(1, 2) @ slopes),
            divergence=[assembled(slopes[:, [axis]] / 3) for axis in (0, 1)],
        )


def _areas(corners: np.ndarray) -> np.ndarray:
    return abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
