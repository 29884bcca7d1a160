"""Cheap probes of a field on a grid: whether it needs a local model, and which axes wrap."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdmd.data.training_data import TrainingData
from torchdmd.evaluation.splits import Span, evenly_spaced
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.places.cells import Cells

_SAMPLED_ROWS = 64
_SAMPLED_VALUES = 2**23
_SEAM = 2.0  # A periodic seam jumps at most so many times as much as its neighbours, in squares.
_UNRELATED = 0.1  # Cells that correlate less show nothing of a seam.
_RELATED = 0.5  # Where neighbours correlate more, a seam is surely a wall
_WALL = 0.25  # if its ends correlate by under this share of that.


class Likeness(NamedTuple):
    """In standard units, about the training mean."""

    of_neighbours: float  # the correlation of adjacent cells
    novelty: float  # from a held-out state to the nearest training state, where the mean has 1


def likeness(data: TrainingData, grid: tuple[int, ...]) -> Likeness:
    """Sizes are products of adjacent cells, in which white noise cancels."""
    scale, device = data.reduction.scale, data.runs.device
    validation = [span.with_earlier(1) for span in data.split.validation]
    held_out = scale.encode(_evenly_spaced_rows(data.runs.read(validation).snapshots))
    training = data.runs.read(data.split.training).snapshots

    def distances_of(block: Tensor) -> Tensor:
        """Squared, to each held-out state, less that one's own square."""
        rows = scale.encode(block)
        return rows.square().sum(1, keepdim=True) - 2 * rows @ held_out.mT

    distances = training.mapped("Comparing", distances_of)
    nearest = [training.read(row, row + 1) for row in distances.argmin(0).tolist()]
    misses = held_out - scale.encode(torch.cat(nearest))

    adjacent = Cells.of(data.layout, grid).adjacent(grid, data.layout.graph)
    ones, others = (torch.as_tensor(side, device=device) for side in adjacent)

    def size(rows: Tensor) -> float:
        return float((rows[:, ones] * rows[:, others]).double().sum(1).mean())

    usual = scale.encode(_evenly_spaced_rows(training))
    # A held-out part that lies far to one side must not make its misses look small.
    spread = min(size(held_out), size(usual))
    if spread <= 0:
        return Likeness(of_neighbours=0.0, novelty=math.inf)
    squares = float(usual[:, ones].double().square().sum(1).mean())
    return Likeness(size(usual) / squares, novelty=math.sqrt(max(size(misses), 0) / spread))


def _evenly_spaced_rows(states: Snapshots) -> Tensor:
    rows = evenly_spaced(range(states.rows), _affordable_rows(states))
    return torch.cat([states.read(row, row + 1) for row in rows])


def _affordable_rows(states: Snapshots) -> int:
    return min(math.ceil(_SAMPLED_VALUES / states.features), _SAMPLED_ROWS)


def possible_wraps(data: TrainingData, grid: tuple[int, ...]) -> list[list[bool]]:
    """For each axis, whether it is periodic: the likelier answer, and the other unless it is sure.

    The two ends of a periodic axis change together, as closely as the cells next to them do.
    """
    found, changes_in = [], cache(lambda spans: _changes(data, list(spans), grid))
    for axis, size in enumerate(grid):
        spans = data.split.training
        if data.runs.cutouts is not None:  # Smaller runs end before the grid does.
            sizes = [cutout.scene.grid[axis] for cutout in data.runs.cutouts]
            size = max(sizes[span.run] for span in spans)
            spans = [span for span in spans if sizes[span.run] == size]
        found.append(_possible_wraps(changes_in(tuple(spans)).movedim(axis + 2, 0)[:size]))
    return found


def _changes(data: TrainingData, spans: list[Span], grid: tuple[int, ...]) -> Tensor:
    """Of some pairs, (pairs, variables, *grid)."""
    states = data.runs.read(spans).snapshots
    unit, changes = data.reduction.unit_by_variable, []
    for pair in evenly_spaced(range(states.pairs), _affordable_rows(states)):
        before, after = states.read_pairs(pair, pair + 1, states.dtype, None)
        changes.append(((after - before) / unit).to(states.dtype))

    cells = Cells.of(data.layout, grid)
    shape = (int(cells.variable.max()) + 1, *grid)
    places = np.ravel_multi_index([cells.variable, *cells.coordinates], shape)
    fields = changes[0].new_zeros(len(changes), math.prod(shape))
    fields[:, torch.as_tensor(places, device=states.device)] = torch.cat(changes)
    return fields.unflatten(1, shape)


def _possible_wraps(lines: Tensor) -> list[bool]:
    if len(lines) < 4:
        return [False]
    first, second, last_but_one, last = lines[[0, 1, -2, -1]].double()
    seam = _correlation(first, last)
    beside_it = (_correlation(first, second) + _correlation(last, last_but_one)) / 2
    # The first test tells rough fields apart, and the second smooth ones.
    is_related = beside_it > _UNRELATED and seam > beside_it / 2
    if is_related and 1 - seam <= _SEAM * (1 - beside_it):
        return [True] if beside_it > _RELATED else [True, False]
    if not (first.any() or last.any()) or (beside_it > _RELATED and seam < _WALL * beside_it):
        return [False]
    return [False, True]


def _correlation(a: Tensor, b: Tensor) -> float:
    """It is 1 only where they are equal, and 0 where they are zero."""
    return float(2 * (a * b).sum() / (a.square().sum() + b.square().sum()).clamp(min=1e-300))
