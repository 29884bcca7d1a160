"""How much length, area or volume each place of a grid or a mesh stands for."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchdmd._support.coordinates import LATITUDE, LONGITUDE

_DISTANCE = re.compile(
    r"[xyzr](_?[ctuvw\d])?|depth\w*|height|alt(itude)?|radius|p?lev(el)?s?|pressure(_level)?",
    re.IGNORECASE,
)
_ALIKE = 1.05  # Rounded coordinates make equal cells differ by up to this factor.


def on_a_grid(
    dims: Sequence[str], coordinates: Mapping[str, Any], shape: Sequence[int]
) -> np.ndarray | None:
    """In that shape, from the axes that are named like space; or None if all are alike."""
    sizes = np.ones([1] * len(shape))
    for axis, dim in enumerate(dims):
        widths = _widths(dim, np.asarray(coordinates.get(dim, ())))
        if widths is not None and are_unequal(widths):
            sizes = sizes * widths.reshape(-1, *[1] * (len(shape) - axis - 1))
    return np.broadcast_to(sizes, shape) if sizes.size > 1 else None


def measures_of(dataset: Any) -> np.ndarray | None:
    """Of the cells of a pyvista grid: their volumes, or else areas, or else lengths."""
    measures = dataset.compute_cell_sizes().cell_data
    by_dimension = (np.abs(measures[name]) for name in ("Volume", "Area", "Length"))
    return next((np.asarray(each) for each in by_dimension if each.any()), None)


def starts_of_cells(grid: Any) -> np.ndarray:
    """In its `cell_connectivity`, and then the end of that. pyvista has renamed its own."""
    return np.asarray(grid.GetCells().GetOffsetsArray())


def on_a_mesh(dataset: Any, on_cells: bool) -> np.ndarray | None:
    """Of a pyvista grid. Each cell gives equal shares of its size to its points."""
    sizes = measures_of(dataset)
    if sizes is None:
        return None
    if not on_cells:
        grid = dataset.cast_to_unstructured_grid()
        corners = np.diff(starts_of_cells(grid))
        shares = np.repeat(sizes / corners.clip(1), corners)
        sizes = np.bincount(grid.cell_connectivity, shares, grid.n_points)
    sizes = np.maximum(sizes, sizes[sizes > 0].min())  # A boundary's faces have no volume.
    return np.asarray(sizes) if are_unequal(sizes) else None


def is_spatial(name: str) -> bool:
    return any(kind.fullmatch(name) for kind in (LATITUDE, LONGITUDE, _DISTANCE))


def are_unequal(sizes: np.ndarray) -> bool:
    return bool(sizes.max() > _ALIKE * sizes.min())


def _widths(name: str, centres: np.ndarray) -> np.ndarray | None:
    is_latitude, is_longitude = LATITUDE.fullmatch(name), LONGITUDE.fullmatch(name)
    if len(centres) < 2 or centres.dtype.kind not in "iuf" or not is_spatial(name):
        return None
    centres = np.unwrap(centres, period=360) if is_longitude else centres.astype(float)
    steps = np.diff(centres)
    if not ((steps > 0).all() or (steps < 0).all()):
        return None
    ends = centres[[0, -1]] + steps[[0, -1]] * [-0.5, 0.5]
    edges = np.concatenate([ends[:1], centres[:-1] + steps / 2, ends[1:]])
    if is_latitude and np.abs(centres).max() <= 90:
        edges = np.sin(np.deg2rad(edges.clip(-90, 90)))
    return np.abs(np.diff(edges))
