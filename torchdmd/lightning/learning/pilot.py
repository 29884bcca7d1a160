"""A short first training, whose forecasts fill the holes of the data for the main one.

Before any network exists, holes are filled linearly. That blurs each front that a hole hides, and
the networks would then learn the blur.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torchdmd._support.module import frozen
from torchdmd.io import holes
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.learning.contest import Contest
from torchdmd.lightning.learning.recipe import Recipe
from torchdmd.lightning.learning.training import Training
from torchdmd.models.learned import LearnedModel
from torchdmd.models.validated import Validated

_SHARE = 0.15  # of the main training's steps
_TRUSTS = (1.0, 0.9)  # The pilot's misses include the first fill's errors, so they may mislead.
_HARMLESS = 0.005  # of the spread. A fill that errs less over all values hardly shows in a model.


class Outcome(NamedTuple):
    filled: holes.Filled | None = None  # the runs, if it has filled them better
    interrupted: Validated | None = None  # the pilot itself, after Ctrl-C


def run(training: Training, recipe: Recipe) -> Outcome:
    """Train the pilot of this recipe, if the data needs one.

    A local model of so few steps forecasts no better than a smooth fill.
    """
    if not may_help(training.data) or recipe.kind != "global":
        return Outcome()
    contest = _contest(training, recipe)
    model = contest.result()
    if contest.was_interrupted:
        return Outcome(interrupted=model)
    return Outcome(filled=refilled(training.data, model))


def may_help(data: TrajectoryDataModule) -> bool:
    """As far as the data tells, without the probes that a recipe takes."""
    filling = data.runs.filling
    if filling is None or filling.is_final or data.sensors:
        return False
    return filling.overall_error > _HARMLESS


def _contest(training: Training, recipe: Recipe) -> Contest:
    """Its one entrant is the pilot of this recipe."""
    steps = math.ceil(_SHARE * recipe.training_steps)
    short = replace(training, trainer={**training.trainer, "max_steps": steps}, logdir=None)
    recipes = {"pilot": replace(recipe, training_steps=steps, members=1)}
    return Contest(short, recipes, fallback=False, fixed=[])


def refilled(data: TrajectoryDataModule, pilot: Validated) -> holes.Filled | None:
    """Unless its forecasts are no clear gain."""
    runs = data.runs
    if runs.filling is None or not isinstance(pilot, LearnedModel):
        return None
    model = frozen(pilot).cpu()  # The filter takes single steps.

    def filtered(number: int, rows: Tensor, trust: float) -> Tensor:
        controls = runs.joined_controls([runs.whole[number]])
        return model.filtered(rows, None if controls is None else controls.cpu(), trust)

    methods = [partial(filtered, trust=trust) for trust in _TRUSTS]
    first = holes.Filled([rows.cpu() for rows in runs.read(runs.whole).runs()], runs.filling)
    return holes.refilled(first, "by a first model's forecasts", methods)
