"""Shifted copies of fields on a periodic grid, where the dynamics are the same everywhere."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchdmd.linalg.ridge import NormalEquations
from torchdmd.linalg.snapshots import Snapshots

_COPIES, _MOST_ELEMENTS, _MOST_ROWS = 16, 2**26, 2**17
_SHORTEST_AXIS, _STENCIL, _REGIONS, _SAMPLED_CELLS = 16, 7, 4, 2**17


def copies(states: Snapshots) -> int:
    by_size = _MOST_ELEMENTS // (states.rows * states.features)
    return max(min(_COPIES, by_size, _MOST_ROWS // states.rows), 1)


def shifted(
    states: Snapshots, shape: Sequence[int] | None, axes: Sequence[int]
) -> Iterator[Snapshots]:
    """The runs themselves, then their copies. Shifts along the first axis are evenly spaced."""
    yield states
    if axes and shape and (count := copies(states)) > 1:
        fields = states.read(0, states.rows).unflatten(1, shape)
        for index in range(1, count):
            shifts = [index * (1 + 4 * k) * shape[axis] // count for k, axis in enumerate(axes)]
            yield states.like(fields.roll(shifts, [axis + 1 for axis in axes]).flatten(1))


def symmetric_axes(training: Snapshots, validation: Snapshots, shape: Sequence[int]) -> list[int]:
    """The axes that are periodic, and along which no place behaves unlike the others."""
    if copies(training) < 2:
        return []
    pairs = [_sampled_pairs(states, shape) for states in (training, validation)]
    axes = [axis for axis, size in enumerate(shape) if size >= 2 * _SHORTEST_AXIS]
    return [
        axis
        for axis in axes
        if _is_symmetric(
            *([side.movedim(axis + 1, -1).flatten(0, -2) for side in p] for p in pairs)
        )
    ]


def _sampled_pairs(states: Snapshots, shape: Sequence[int]) -> list[Tensor]:
    stride = states.pairs * states.features // (4 * _SAMPLED_CELLS) + 1
    sides = states.read_pairs(0, states.pairs, states.dtype, None)
    return [side[::stride].double().unflatten(1, shape) for side in sides]


def _is_symmetric(training: list[Tensor], validation: list[Tensor]) -> bool:
    """From lines (count, cells) and their successors."""
    level, size = training[0].mean(), training[0].std()
    training, validation = ([(v - level) / size for v in part] for part in (training, validation))
    lines = training[0]
    jumps, power = (lines - lines.roll(1, 1)).square().mean(0), lines.square().mean(0)
    # The ends join as smoothly as any neighbours, and every place sees about as much action.
    if not (jumps[0] < 3 * jumps[1:].max() and power.min() > 0.2 * power.max()):
        return False

    def design(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        around = torch.stack([x.roll(k, 1) for k in range(-_STENCIL, _STENCIL + 1)], -1)
        return torch.cat(
            [around, around * x[..., None], torch.ones_like(around[..., :1])], -1
        ), y - x

    def error(fitted: list[Tensor], scored: list[Tensor]) -> Tensor:
        (x, y), (new_x, new_y) = ([v.flatten(0, 1) for v in part] for part in (fitted, scored))
        weights = NormalEquations.of(x, y[:, None]).solve(1e-12)
        return (new_x @ weights - new_y[:, None]).square().sum()

    # One local rule for all places must predict as well as a rule for each region.
    fitted, scored = [*design(*training)], [*design(*validation)]
    regions = zip(*(v.tensor_split(_REGIONS, 1) for v in (*fitted, *scored)), strict=True)
    apart = sum(error([x, y], [new_x, new_y]) for x, y, new_x, new_y in regions)
    together = error(fitted, scored)
    return bool(together < 1.05 * apart + 1e-12 * math.prod(scored[1].shape))
