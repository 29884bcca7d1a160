"""Fields (batch, *grid, channels) on grids of one to three dimensions, with their edges.

`wraps` says for each axis of the grid whether it is periodic. Any other ends in a wall, beyond
which the last cell repeats.
"""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

_CONVOLUTIONS = {1: functional.conv1d, 2: functional.conv2d, 3: functional.conv3d}
_POOLS = {1: functional.avg_pool1d, 2: functional.avg_pool2d, 3: functional.avg_pool3d}


def with_ghost_cells(fields: Tensor, wraps: Sequence[bool]) -> Tensor:
    """One more cell at both ends of each axis."""
    for axis, is_periodic in enumerate(wraps, 1):
        fields = _with_ghosts_along(axis, fields, is_periodic)
    return fields


def _with_ghosts_along(axis: int, fields: Tensor, is_periodic: bool) -> Tensor:
    first, last = fields.narrow(axis, 0, 1), fields.narrow(axis, -1, 1)
    return torch.cat([last, fields, first] if is_periodic else [first, fields, last], axis)


class GhostCells(torch.autograd.Function):
    """`with_ghost_cells` for training. It copies the fields once, and their gradient not at all.

    It writes into the gradient that it is given, so only a convolution may take its result.
    """

    @staticmethod
    def forward(ctx: Any, fields: Tensor, wraps: Sequence[bool]) -> Tensor:
        ctx.wraps = wraps
        batch, *grid, channels = fields.shape
        padded = fields.new_empty(batch, *(size + 2 for size in grid), channels)
        padded[_inner(wraps)] = fields
        for axis, is_periodic in enumerate(wraps, 1):
            for ghost, source in _ghosts(is_periodic):
                padded.select(axis, ghost).copy_(padded.select(axis, source))
        return padded

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        (gradient,) = gradients
        for axis, is_periodic in reversed(list(enumerate(ctx.wraps, 1))):
            for ghost, source in _ghosts(is_periodic):
                gradient.select(axis, source).add_(gradient.select(axis, ghost))
        return gradient[_inner(ctx.wraps)], None


def _inner(wraps: Sequence[bool]) -> tuple[slice, ...]:
    return (slice(None), *[slice(1, -1)] * len(wraps))


def _ghosts(is_periodic: bool) -> list[tuple[int, int]]:
    """Each ghost cell of a padded axis, and the cell that it repeats."""
    return [(0, -2), (-1, 1)] if is_periodic else [(0, 1), (-1, -2)]


def convolved(fields: Tensor, kernel: Tensor, bias: Tensor, zeros: int | list[int] = 0) -> Tensor:
    """`kernel` is (outputs, 3, …, inputs). Each axis has its ghost cells, or gets `zeros`."""
    convolution = _CONVOLUTIONS[fields.ndim - 2]
    found = convolution(fields.movedim(-1, 1), kernel.movedim(-1, 1), bias, padding=zeros)
    return found.movedim(1, -1)


def convolved_with_zeros(
    fields: Tensor, wraps: Sequence[bool], kernel: Tensor, bias: Tensor
) -> Tensor:
    """The same of fields without ghost cells, which are 0 beyond a wall."""
    for axis, is_periodic in enumerate(wraps, 1):
        if is_periodic:
            fields = _with_ghosts_along(axis, fields, is_periodic)
    return convolved(fields, kernel, bias, [int(not is_periodic) for is_periodic in wraps])


def coarsened(fields: Tensor) -> Tensor:
    """The means of blocks of two cells along each axis."""
    block = [min(size, 2) for size in fields.shape[1:-1]]
    return _POOLS[len(block)](fields.movedim(-1, 1), block, ceil_mode=True).movedim(1, -1)


def refined(fields: Tensor, grid: Sequence[int]) -> Tensor:
    """Back to the `grid` that was coarsened, by repeating each cell."""
    doubled = functional.interpolate(fields.movedim(-1, 1), scale_factor=2.0).movedim(1, -1)
    return doubled[(slice(None), *(slice(size) for size in grid))]


def smoothed(fields: Tensor, wraps: Sequence[bool]) -> Tensor:
    """By [1, 2, 1] / 4 along each axis."""
    smooth = with_ghost_cells(fields, wraps)
    for axis, size in enumerate(fields.shape[1:-1], 1):
        before, middle, after = (smooth.narrow(axis, start, size) for start in range(3))
        smooth = (before + after).add(middle, alpha=2) / 4
    return smooth


def filled_up(fields: Tensor, patch: Sequence[int]) -> Tensor:
    """With zeros after the last cells, so that they make whole patches."""
    missing = [-size % side for size, side in zip(fields.shape[1:-1], patch, strict=True)]
    return functional.pad(fields, [0, 0, *chain(*((0, count) for count in reversed(missing)))])


def in_cells(fields: Tensor, patch: Sequence[int]) -> Tensor:
    """From patches with the channels (variables, *patch), to cells with their variables."""
    batch, *grid, _ = fields.shape
    dimensions = len(grid)
    apart = fields.reshape(batch, *grid, -1, *patch)
    interleaved = [
        axis for each in range(1, dimensions + 1) for axis in (each, each + dimensions + 1)
    ]
    cells = [count * side for count, side in zip(grid, patch, strict=True)]
    return apart.permute(0, *interleaved, dimensions + 1).reshape(batch, *cells, -1)


def in_patches(fields: Tensor, patch: Sequence[int]) -> Tensor:
    """The reverse of `in_cells`."""
    batch, *cells, variables = fields.shape
    grid = [count // side for count, side in zip(cells, patch, strict=True)]
    apart = fields.reshape(batch, *chain(*zip(grid, patch, strict=True)), variables)
    last = apart.ndim - 1
    return apart.permute(0, *range(1, last, 2), last, *range(2, last, 2)).reshape(batch, *grid, -1)
