"""A short first training, whose forecasts fill the holes of the data for the main one.

Before any network exists, holes are filled linearly. That blurs each front that a hole hides, and
the networks would then learn the blur.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

from torch import Tensor

from torchdmd._support.module import frozen
from torchdmd.data.training_data import TrainingData
from torchdmd.io import holes
from torchdmd.learned.encoder_estimator import EncoderEstimator
from torchdmd.learned.model import LearnedModel
from torchdmd.models.mixture import Mixture
from torchdmd.search.proposals import propose
from torchdmd.search.request import Request
from torchdmd.search.search import search
from torchdmd.search.trials import Trained, Trains
from torchdmd.training.recipe import Recipe

_SHARE = 0.15  # of the main training's steps
_TRUSTS = (1.0, 0.9)  # The pilot's misses include the first fill's errors, so they may mislead.
_HARMLESS = 0.005  # of the spread. A fill that errs less over all values hardly shows in a model.


class Outcome(NamedTuple):
    filled: holes.Filled | None = None  # the runs, if it has filled them better
    interrupted: Mixture | None = None  # the pilot itself, after Ctrl-C


def run(data: TrainingData, request: Request, train: Trains) -> Outcome:
    """Train the pilot, if the data needs one.

    A local model of so few steps forecasts no better than a smooth fill.
    """
    if not _may_help(data):
        return Outcome()
    recipe = next(propose(data, request)).recipe
    if recipe.kind != "global":
        return Outcome()
    short = replace(recipe, training_steps=math.ceil(_SHARE * recipe.training_steps), members=1)
    was_interrupted = False

    def train_apart(
        name: str, recipe: Recipe, data: TrainingData, baselines: object, error_of: Any
    ) -> Trained:
        """In its own folder, and without a log."""
        nonlocal was_interrupted
        trained = train("pilot", recipe, data, None, error_of)
        was_interrupted = trained.was_interrupted
        return trained

    model = search(data, Request(short.to_dict(), fallback=False), train_apart)
    if was_interrupted:
        return Outcome(interrupted=model)
    return Outcome(filled=refilled(data, model.parts[0]))


def _may_help(data: TrainingData) -> bool:
    """As far as the data tells, without the probes that a recipe takes."""
    filling = data.runs.filling
    if filling is None or filling.is_final or data.sensors:
        return False
    return filling.overall_error > _HARMLESS


def refilled(data: TrainingData, pilot: LearnedModel) -> holes.Filled | None:
    """Unless its forecasts are no clear gain."""
    runs = data.runs
    if runs.filling is None:
        return None
    model = frozen(pilot).cpu()  # The filter takes single steps.
    estimator = cast(EncoderEstimator, model.estimator)
    stepper = estimator.stepper(model.dynamics)

    def filtered(number: int, rows: Tensor, trust: float) -> Tensor:
        controls = runs.joined_controls([runs.whole[number]])
        u = None if controls is None else controls.cpu()
        return estimator.hole_filter.filtered(stepper, rows, u, trust)

    methods = [partial(filtered, trust=trust) for trust in _TRUSTS]
    first = holes.Filled([rows.cpu() for rows in runs.read(runs.whole).runs()], runs.filling)
    return holes.refilled(first, "by a first model's forecasts", methods)
