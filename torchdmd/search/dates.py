"""The candidate for data with dates: the same search, with the calendar among the inputs."""

import copy
from dataclasses import replace
from typing import Any

import torch

from torchdmd._support.labels import Labels
from torchdmd._support.time_units import SECONDS, name_of
from torchdmd.data.reduction import Reduction
from torchdmd.data.training_data import TrainingData
from torchdmd.models.calendar import DAY, YEAR, Calendar, waves
from torchdmd.models.mixture import Mixture
from torchdmd.search.beyond import shows_growth
from torchdmd.search.request import Request
from torchdmd.search.search import search
from torchdmd.search.trials import Trained, Trains
from torchdmd.search.validation import Validation

_CYCLES = {"hour of the day": (DAY, 3), "season": (YEAR, 2)}  # and the most harmonics of each
_FEWEST_CYCLES = 2  # in the training part. One cannot be told from a trend.
_FEWEST_STEPS = 3  # in the period of a harmonic
_LEAST_EXPLAINED = 0.05  # of the squared misses. With less, the calendar cannot gain much.
_BETTER = 0.97
_AGAINST_INPUTS = {"inputs", "relift", "stride"}  # values of a recipe
_MONTH = YEAR / 12


class _Watched:
    """`Trains`, which remembers a Ctrl-C."""

    def __init__(self, train: Trains) -> None:
        self.was_interrupted = False
        self._train = train

    def __call__(self, *arguments: Any, **options: Any) -> Trained:
        trained = self._train(*arguments, **options)
        self.was_interrupted |= trained.was_interrupted
        return trained

    def apart(
        self, name: str, recipe: Any, data: TrainingData, baselines: Any, error_of: Any
    ) -> Trained:
        """In its own folder, and without a log."""
        return self(f"dated-{name}", recipe, data, None, error_of)


def search_with_dates(data: TrainingData, request: Request, train: Trains) -> Mixture:
    """The model without the calendar stays, for histories that have no dates."""
    watched = _Watched(train)
    model, harmonics = search(data, request, watched), _harmonics(data, request)
    # With inputs, no closed-form model would follow growth.
    if watched.was_interrupted or not any(harmonics) or shows_growth(data):
        return model
    dated = _with_waves(data, harmonics)
    if _explained_share(model, data, dated) < _LEAST_EXPLAINED:
        return model
    recipe = model.findings["recipe"]
    alike = {name: recipe[name] for name in ("kind", "training_steps")} | {"members": 1}
    other = search(dated, request._replace(fixed=alike | dict(request.fixed)), watched.apart)
    ours, theirs = (_error(each) for each in (model, other))
    cycles = " and the ".join(name for name, count in zip(_CYCLES, harmonics, strict=True) if count)
    remark = (
        f"With the {cycles} as inputs, the validation error is {theirs:.3g}, against {ours:.3g}"
    )
    if theirs < _BETTER * ours:
        other.input_labels = Labels()
        model.calendar = Calendar(other, harmonics)
        remark += ". So a second model, with those, forecasts any history that has dates"
    model.findings["summary"] += f"\n{remark}."
    return model


def _harmonics(data: TrainingData, request: Request) -> list[int]:
    """Of each cycle, as many as the data resolves."""
    runs, step = data.runs, data.runs.labels.time_step
    is_plain = runs.places is None and not runs.parameter_count and not data.sensors
    has_room = not request.has_own_encoder and not _AGAINST_INPUTS & set(request.fixed)
    if runs.dates is None or step is None or not (is_plain and has_room):
        return []
    unit = name_of(step.unit) or "day"
    seconds = step.size * {"month": _MONTH, "year": YEAR}.get(unit, SECONDS.get(unit, DAY))
    length = seconds * sum(span.length for span in data.split.training)
    return [
        min(int(period / seconds / _FEWEST_STEPS), most) * (length >= _FEWEST_CYCLES * period)
        for period, most in _CYCLES.values()
    ]


def _with_waves(data: TrainingData, harmonics: list[int]) -> TrainingData:
    runs, other = data.runs, copy.copy(data)
    inputs = [waves(dates, harmonics).to(runs.device) for dates in runs.dates or []]
    if runs.inputs is not None:
        inputs = [torch.cat(each, 1) for each in zip(runs.inputs, inputs, strict=True)]
    other.runs = replace(runs, inputs=inputs)
    other.controls = other.runs.input_count
    other.reduction = Reduction(other.runs, data.split, data.sensors)
    return other


def _explained_share(model: Mixture, data: TrainingData, dated: TrainingData) -> float:
    """Of the misses in the training part, by a linear fit to the waves at each step ahead."""
    split = data.split._replace(validation=data.split.training)
    misses = Validation(data.with_split(split, data.seed), model.context).backtest(model).misses
    controls = Validation(dated.with_split(split, data.seed), model.context).controls_at_origins()
    known = controls[:, data.controls :].double()
    basis = torch.linalg.svd(known - known.mean(0), full_matrices=False).U
    misses = misses.flatten(1).double().nan_to_num(0, 0, 0)
    by_chance = basis.shape[1] / len(basis)
    return float((basis.mT @ misses).square().sum() / misses.square().sum()) - by_chance


def _error(model: Mixture) -> float:
    scores, weights = model.findings["scores"], model.findings["weights"]
    return scores.get("blend", scores[max(weights, key=weights.get)])
