"""The result of a search: its mixture, with intervals and findings, fitted to all of the data."""

import math
from typing import Any

from torch import Tensor
from torch.nn.functional import pad

from torchdmd._support.module import frozen
from torchdmd._support.tensors import fitting
from torchdmd.data.training_data import TrainingData
from torchdmd.evaluation.cases import LastState
from torchdmd.linalg.cutoffs import identity
from torchdmd.models.calibrated import Calibrated
from torchdmd.models.mixture import Mixture
from torchdmd.operators.forecaster import Forecaster
from torchdmd.search import summary
from torchdmd.search.closed_forms import ClosedForms
from torchdmd.search.growth import training_range
from torchdmd.search.members import Members
from torchdmd.search.trials import Judged, Trials
from torchdmd.search.validation import Validation

_LABELS = ("learned", "select", "polynomial")  # of the parts, in their order
_LEAST_WEIGHT = 0.1  # A smaller share gains about 1%, and costs a further forecast.
_RUNAWAY = 4.0  # times the largest training value. A polynomial that goes further has run away.
_CLEARLY = 0.1  # of the variance, that the confirmed modes of a spectrum hold


def mixed(
    members: Members,
    closed_forms: list[Judged],
    rivals: ClosedForms,
    validation: Validation,
    trials: Trials,
) -> Mixture:
    """The weights and the intervals are those of the parts that have not seen the validation."""
    data, entrants = trials.data, [members.judged, *closed_forms]
    backtests = dict(zip(_LABELS, (each.backtest for each in entrants), strict=False))
    backtests["last state"] = validation.backtest(LastState())
    weights = _weights(entrants, rivals.compete, validation)
    entrants = entrants[: len(weights)]
    validated = _mixture([each.model for each in entrants], weights, data, rivals)
    weighted = weights.any(1).nonzero()[:, 0].tolist()
    if len(weighted) > 1:
        backtests["blend"] = validation.backtest(validated)
    validation.calibrate(validated, backtests.get("blend", entrants[weighted[0]].backtest))

    if 0 in weighted:
        members.train_the_rest()
    learned = members.together()
    with fitting(data.runs.device):
        learned.fit_observed(data.runs.read(data.runs.whole))
    if weighted == [0] and not rivals.must_follow_growth:
        entrants, weights = entrants[:1], weights[:1]
    refitted = [rivals.refitted(each.name) for each in entrants[1:]]
    model = _mixture([learned, *refitted], weights, data, rivals)
    model.misses = validated.misses
    if weighted == [1] and isinstance(refitted[0], Mixture):  # Its own backtest had more data.
        model.misses = frozen(refitted[0].misses)
    if refitted and _has_the_better_spectrum(refitted[0], learned, weights):
        model.shown = 1
    model.fitted_rows = sum(data.runs.lengths)
    model.labels, model.input_labels = data.runs.labels, data.runs.input_labels

    shares = weights.mean(1).tolist()
    lines = [
        members.models[0].findings["summary"],
        *summary.candidates(trials.table),
        *summary.members(len(members.models)),
        *summary.weights([each.name for each in entrants], shares),
        *summary.growth(rivals.must_follow_growth),
        *summary.errors(backtests, data.steps, validation.free_runs.steps),
        *summary.of_the_data(data),
        *rivals.remarks,
        *trials.remarks,
        *summary.of_select(model),
    ]
    model.findings = members.models[0].findings | {
        "summary": "\n".join(lines),
        "scores": {name: backtest.error for name, backtest in backtests.items()},
        "weights": {label: round(share, 2) for label, share in zip(_LABELS, shares, strict=False)},
        "candidates": trials.table,
    }
    return model.eval().requires_grad_(False)


def _weights(entrants: list[Judged], all_compete: bool, validation: Validation) -> Tensor:
    """A row for each, but for a polynomial of no weight, which was the best of many."""
    backtests = [each.backtest for each in entrants[: None if all_compete else 1]]
    if not any(math.isfinite(backtest.error) for backtest in backtests):
        raise ValueError("training diverged: no forecast was finite. Try another seed")
    searched = [label == "polynomial" for label in _LABELS[: len(backtests)]]
    weights = validation.weights_of(backtests, searched, _LEAST_WEIGHT)
    weights = pad(weights, (0, 0, 0, len(entrants) - len(backtests)))
    return weights[:-1] if len(weights) == len(_LABELS) and not weights[-1].any() else weights


def _mixture(parts: list[Any], weights: Tensor, data: TrainingData, rivals: ClosedForms) -> Mixture:
    """Networks cannot follow growth, and a polynomial can run away just outside its data."""
    model = Mixture(parts, shape=parts[0].shape).to(data.runs.device)
    model.weigh(weights, data.runs.dtype)
    alone = identity(len(parts), weights)[..., None]
    if rivals.must_follow_growth:
        model.switch_beyond(training_range(data), alone[_LABELS.index("select")])
    elif len(parts) == len(_LABELS):
        model.switch_beyond(training_range(data, _RUNAWAY), alone[_LABELS.index("learned")])
    return model


def _has_the_better_spectrum(selected: Forecaster, learned: Calibrated, weights: Tensor) -> bool:
    """It confirms clearly more of the variance, or leads where the networks confirm little.

    A rank that the user gave is to be seen. With inputs, a linear fit bends its poles to suit them.
    """
    theirs, networks_lead = selected.spectrum(), bool(weights[0].mean() >= 0.5)
    if learned.rank is not None or theirs.confirmed is None or (learned.controls and networks_lead):
        return False
    ours = learned.spectrum().confirmed_share
    return theirs.confirmed_share > ours + _CLEARLY or (not networks_lead and ours < _CLEARLY)
