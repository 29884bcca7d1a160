"""Cheap probes of a field on a grid: whether it needs a local model, and what that must see."""

import math
from dataclasses import replace
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdmd._support.seeds import seeded
from torchdmd.data.training_data import TrainingData
from torchdmd.evaluation.splits import Span, evenly_spaced
from torchdmd.learned.dynamics import Dynamics
from torchdmd.linalg.ridge import NormalEquations
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.places.cells import Cells
from torchdmd.training.batches import Share
from torchdmd.training.crops import Crops, CropSampler, runs_to_crop
from torchdmd.training.local_kind import LocalKind
from torchdmd.training.recipe import Recipe

_SAMPLED_ROWS = 64
_SAMPLED_VALUES = 2**23
_SEAM = 2.0  # A periodic seam jumps at most so many times as much as its neighbours, in squares.
_UNRELATED = 0.1  # Cells that correlate less show nothing of a seam.
_RELATED = 0.5  # Where neighbours correlate more, a seam is surely a wall
_WALL = 0.25  # if its ends correlate by under this share of that.
_STENCIL_CROPS = 64
_STENCIL_PATCHES = 256  # of each
_MOST_STENCIL_VALUES = 1024  # in a window
_STENCIL_RIDGE = 1e-8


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

    adjacent = Cells.of(data.layout, grid).adjacent(grid)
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


def stencil_errors(data: TrainingData, recipe: Recipe, longest: int, lead: int) -> dict[int, float]:
    """By the number of frames, how well a linear stencil gives the change over `lead` steps.

    It is scored on held-out crops, and 1 is not at all.
    """
    with seeded(0, torch.device("cpu")):
        kind = LocalKind(recipe)
    model = kind.model.to(data.runs.device)
    kind.fit_linear_stages(data)
    dimensions = len(recipe.grid)
    of_a_frame = 3**dimensions * kind.place.channels + model.dynamics.controls
    longest = min(longest, max(_MOST_STENCIL_VALUES // of_a_frame, 1))
    side = 2 + round(_STENCIL_PATCHES ** (1 / dimensions))
    cropping = replace(
        recipe, delays=longest, rollout_steps=lead, crops=_STENCIL_CROPS, crop=(side,) * dimensions
    )
    generator = torch.Generator().manual_seed(0)

    def equations_of(spans: list[Span]) -> NormalEquations:
        sampler = CropSampler(runs_to_crop(data.runs, spans, model), model, cropping)
        crops = sampler.draw(0, 1.0, generator, Share())
        return _stencil_equations(crops.to(data.runs.device), longest, model.dynamics)

    training = equations_of(data.split.training)
    validation = equations_of([span.with_earlier(longest) for span in data.split.validation])
    errors = {}
    for delays in range(1, longest + 1):
        fitted, judged = (each.leading(1 + delays * of_a_frame) for each in (training, validation))
        misses = judged.squared_error(fitted.solve(_STENCIL_RIDGE))
        errors[delays] = math.sqrt(misses / judged.squares.clamp(min=1e-300))
    return errors


def _stencil_equations(crops: Crops, delays: int, dynamics: Dynamics) -> NormalEquations:
    """A row is 1, and then the patches around one and the controls, from the newest frame back."""
    crop = crops.patches.shape[1:]
    dimensions = len(crop)

    def shifted(fields: Tensor, offsets: tuple[int, ...]) -> Tensor:
        for axis, (offset, size) in enumerate(zip(offsets, crop, strict=True), -dimensions - 1):
            fields = fields.narrow(axis, min(offset, size - 1), max(size - 2, 1))
        return fields.flatten(-dimensions - 1, -2)

    blocks = []
    middle = (1,) * dimensions
    for frames, controls, scored in zip(crops.frames, crops.controls, crops.scored, strict=True):
        around = [
            shifted(frames[:delays], offsets) for offsets in product(range(3), repeat=dimensions)
        ]
        by_site = dynamics.by_site(controls[:delays], crop).expand(-1, *crop, -1)
        rows = torch.cat([*around, shifted(by_site, middle)], -1).flip(0).transpose(0, 1).flatten(1)
        rows = torch.cat([torch.ones_like(rows[:, :1]), rows], 1)
        has_data = shifted(scored, middle).amax(1, keepdim=True)
        changes = shifted(frames[-1] - frames[delays - 1], middle)
        blocks.append((rows * has_data, changes * has_data))
    x, y = (torch.cat(side) for side in zip(*blocks, strict=True))
    return NormalEquations.of(x, y)
