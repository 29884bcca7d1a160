"""The candidate that holds on any grid: a trained law, without its values for each place."""

import time

from torchdmd._support.module import frozen
from torchdmd._support.tensors import fitting
from torchdmd.data.training_data import TrainingData
from torchdmd.learned.model import LearnedModel
from torchdmd.search.request import Request
from torchdmd.search.trials import Judged, Trials
from torchdmd.search.validation import Validation
from torchdmd.training.recipe import Recipe

_NEEDED = 0.97  # Both have one network and one validation, so a small gain is no chance.


def untied_if_as_good(
    trained: Judged, recipe: Recipe, request: Request, validation: Validation, trials: Trials
) -> Judged:
    """Values that a user's recipe asks for stay."""
    if not trained.model.is_tied or not trained.model.dynamics.place.zones:
        return trained
    if "place_channels" in request.fixed:
        return trained
    start = time.perf_counter()
    model = untied(trained.model, recipe, trials.data)
    free = Judged(f"{trained.name}, for any grid", model, validation.backtest(model))
    trials.record(free, steps=0, seconds=time.perf_counter() - start)
    return trained if trained.backtest.score < _NEEDED * free.backtest.score else free


def untied(model: LearnedModel, recipe: Recipe, data: TrainingData) -> LearnedModel:
    other = frozen(model)
    other.dynamics.untie()
    with fitting(data.runs.device):
        other.solve(data.runs.read(data.split.training), recipe.refitted_pairs)
    return other
