"""Which axes of a state are a grid. The nodes of a mesh count as a grid of one axis."""

import math

from torchdmd.io.layout import Layout
from torchdmd.places.cells import grid_axes

_MOST_DIMENSIONS = 3
_FEW_VARIABLES = 4  # An axis this short numbers variables.
_MOST_VARIABLES = 8  # So does one this short, beside an axis over twice as long.


def usual_grid(layout: Layout) -> tuple[int, ...]:
    """The sizes of the axes that look like space. Those before and after them number variables."""
    if layout.mesh is not None:
        return (len(layout.mesh.points),)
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
        return layout.mesh.flaw
    if not layout.is_field or not usual_grid(layout):
        return "its columns are no cells of a grid"
    return None


def of_the_grid(layout: Layout) -> Layout:
    """That of one field on its grid. A cell is kept if any of its variables is."""
    grid = usual_grid(layout)
    axes = grid_axes(layout.shape, grid)
    others = tuple(axis for axis in range(len(layout.shape)) if axis not in axes)
    kept = None if layout.kept is None else layout.mask.any(others).ravel()
    dims = layout.dims and [layout.dims[axis] for axis in axes]
    return Layout(grid, kept, dims=dims, coords=layout.coords, mesh=layout.mesh)
