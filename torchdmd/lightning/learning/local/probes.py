"""Cheap probes of a field on a grid: whether it needs a local model, and what that must see."""

import math
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdmd._support.seeds import seeded
from torchdmd.distributed.team import Team
from torchdmd.evaluation.splits import Span, evenly_spaced
from torchdmd.io.grid import Cells
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.learning.epochs import Share
from torchdmd.lightning.learning.local import building
from torchdmd.lightning.learning.local.crops import Crops, CropSampler
from torchdmd.lightning.learning.local.loss import Loss, Recent
from torchdmd.lightning.learning.local.runs import runs_to_crop
from torchdmd.lightning.learning.recipe import Recipe
from torchdmd.lightning.schedule import WARMUP_STEPS
from torchdmd.linalg.ridge import NormalEquations
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.solvers.soap import soap, zero_bad_gradients
from torchdmd.solvers.warm_cosine import warm_cosine

_SAMPLED_ROWS = 64
_SAMPLED_VALUES = 2**23
_SEAM = 2.0  # A periodic seam jumps at most so many times as much as its neighbours, in squares.
_UNRELATED = 0.1  # Cells that correlate less show nothing of a seam.
_TRIAL_STEPS = 250
_TRIAL_RATE = 1e-2
_JUDGING_BATCHES = 8
_STENCIL_CROPS = 64
_STENCIL_PATCHES = 256  # of each
_MOST_STENCIL_VALUES = 1024  # in a window
_STENCIL_RIDGE = 1e-8


class Likeness(NamedTuple):
    """In standard units, about the training mean."""

    of_neighbours: float  # the correlation of adjacent cells
    novelty: float  # from a held-out state to the nearest training state, where the mean has 1


def likeness(data: TrajectoryDataModule, grid: tuple[int, ...]) -> Likeness:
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


def periodic_axes(data: TrajectoryDataModule, grid: tuple[int, ...]) -> list[int]:
    """Those whose two ends change together, as closely as the cells next to them do."""
    states = data.runs.read(data.split.training).snapshots
    unit, changes = data.reduction.unit_by_variable, []
    for pair in evenly_spaced(range(states.pairs), _affordable_rows(states)):
        before, after = states.read_pairs(pair, pair + 1, states.dtype, None)
        changes.append(((after - before) / unit).to(states.dtype))

    cells = Cells.of(data.layout, grid)
    shape = (int(cells.variable.max()) + 1, *grid)
    places = np.ravel_multi_index([cells.variable, *cells.coordinates], shape)
    fields = changes[0].new_zeros(len(changes), math.prod(shape))
    fields[:, torch.as_tensor(places, device=states.device)] = torch.cat(changes)
    fields = fields.unflatten(1, shape)
    return [
        axis for axis, size in enumerate(grid) if size > 3 and _wraps(fields.movedim(axis + 2, 0))
    ]


def _wraps(lines: Tensor) -> bool:
    first, second, last_but_one, last = lines[[0, 1, -2, -1]].double()
    seam = _correlation(first, last)
    beside_it = (_correlation(first, second) + _correlation(last, last_but_one)) / 2
    # The first test tells rough fields apart, and the second smooth ones.
    is_related = beside_it > _UNRELATED and seam > beside_it / 2
    return is_related and 1 - seam <= _SEAM * (1 - beside_it)


def _correlation(a: Tensor, b: Tensor) -> float:
    """It is 1 only where they are equal, and 0 where they are zero."""
    return float(2 * (a * b).sum() / (a.square().sum() + b.square().sum()).clamp(min=1e-300))


class DelayProbes:
    """How well the next change follows from some frames, on held-out crops; 1 is not at all."""

    def __init__(self, data: TrajectoryDataModule, recipe: Recipe, longest: int) -> None:
        """`longest` is the most delays that the data has room for."""
        self._recipe = replace(recipe, delays=1, rollout_steps=1)
        self._longest = longest
        with seeded(0, torch.device("cpu")):
            self._model = building.untrained_model(self._recipe).to(data.runs.device)
        building.fit_linear_stages(self._model, self._recipe, data)
        self._device = data.runs.device
        validation: list[Span] = [span.with_earlier(longest) for span in data.split.validation]
        self._training = runs_to_crop(data.runs, data.split.training, self._model)
        self._validation = runs_to_crop(data.runs, validation, self._model)
        self._generator = torch.Generator().manual_seed(0)

    def from_one_frame(self) -> float:
        """By a very short training of the network, since the law may be far from linear."""
        operator = self._model.operator
        loss = Loss(operator, self._recipe, Recent(self._device), Team())
        optimizer = soap(operator.parameters(), _TRIAL_RATE, vectors=False)
        sampler = CropSampler(self._training, self._model, self._recipe)
        schedule = warm_cosine(optimizer, _TRIAL_STEPS, WARMUP_STEPS)
        for _ in range(_TRIAL_STEPS):
            with torch.enable_grad():
                crops = self._drawn(sampler)
                fit = loss.fit_operator(loss.lift(crops), crops)
                optimizer.zero_grad()
                loss.logarithm(loss.errors(fit, fit.misses[:, None], crops)).backward()
            zero_bad_gradients(operator.parameters())
            optimizer.step()
            schedule.step()

        sampler = CropSampler(self._validation, self._model, self._recipe)
        misses = changes = 0.0
        for _ in range(_JUDGING_BATCHES):
            crops = self._drawn(sampler)
            true = (crops.frames[:, 1] - crops.frames[:, 0]) * crops.scored
            found = loss.lift(crops).features @ fit.change * crops.scored
            misses += float((found - true).square().sum())
            changes += float(true.square().sum())
        return math.sqrt(misses / changes) if changes else 0.0

    def by_delays(self, lead: int) -> dict[int, float]:
        """Over `lead` steps, by a linear stencil on each number of frames."""
        dimensions = len(self._recipe.grid)
        of_a_frame = 3**dimensions * self._model.operator.channels + self._model.controls
        longest = min(self._longest, max(_MOST_STENCIL_VALUES // of_a_frame, 1))
        side = 2 + round(_STENCIL_PATCHES ** (1 / dimensions))
        recipe = replace(
            self._recipe,
            delays=longest,
            first_rollout_steps=lead,
            rollout_steps=lead,
            crops=_STENCIL_CROPS,
            crop=(side,) * dimensions,
            crop_margin=0,
        )
        training, validation = (
            _stencil_equations(self._drawn(CropSampler(runs, self._model, recipe)), longest)
            for runs in (self._training, self._validation)
        )
        errors = {}
        for delays in range(1, longest + 1):
            fitted, judged = (
                each.leading(1 + delays * of_a_frame) for each in (training, validation)
            )
            misses = judged.squared_error(fitted.solve(_STENCIL_RIDGE))
            errors[delays] = math.sqrt(misses / judged.squares.clamp(min=1e-300))
        return errors

    def _drawn(self, sampler: CropSampler) -> Crops:
        return sampler.draw(0, 1.0, self._generator, Share()).to(self._device)


def _stencil_equations(crops: Crops, delays: int) -> NormalEquations:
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
        everywhere = controls[:delays, None].expand(-1, around[0].shape[1], -1)
        rows = torch.cat([*around, everywhere], -1).flip(0).transpose(0, 1).flatten(1)
        rows = torch.cat([torch.ones_like(rows[:, :1]), rows], 1)
        has_data = shifted(scored, middle).amax(1, keepdim=True)
        blocks.append((rows * has_data, shifted(frames[-1] - frames[delays - 1], middle)))
    x, y = (torch.cat(side) for side in zip(*blocks, strict=True))
    return NormalEquations.of(x, y)
