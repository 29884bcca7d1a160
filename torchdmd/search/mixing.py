"""The result of a search: its mixture, with intervals and findings, fitted to all of the data."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdmd._support.module import frozen
from torchdmd._support.tensors import fitting
from torchdmd.data.training_data import TrainingData
from torchdmd.evaluation.cases import LastState
from torchdmd.models.calibrated import Calibrated
from torchdmd.models.mixture import Mixture
from torchdmd.operators.forecaster import Forecaster
from torchdmd.search import obeying, summary
from torchdmd.search.beyond import largest_amplitude
from torchdmd.search.closed_forms import ClosedForms
from torchdmd.search.members import Members
from torchdmd.search.trials import Judged, Trials
from torchdmd.search.validation import Validation

_LABELS = ("learned", "select", "polynomial")  # of the parts, in their order
_LEARNED, _SELECT, _POLYNOMIAL = range(len(_LABELS))
_LEAST_WEIGHT = 0.1  # A smaller share gains about 1%, and costs a further forecast.
_RUNAWAY = 4.0  # times the largest training value. A polynomial that goes further has run away.
_CLEARLY = 0.1  # of the variance, that the confirmed modes of a spectrum hold


class _Handover(NamedTuple):
    """Beyond some amplitude, in standard units, one part goes on alone."""

    amplitude: float
    part: int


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
    weighted = weights.any(1).nonzero()[:, 0].tolist()
    beyond = _part_that_holds_beyond(entrants, rivals, validation.margin)
    count = 1 + max(*weighted, beyond or 0)
    entrants, weights = entrants[:count], weights[:count]
    handovers = _handovers(beyond, weights, data)
    validated = _mixture([each.model for each in entrants], weights, handovers, data)
    if len(weighted) > 1:
        backtests["blend"] = validation.backtest(validated)
    validation.calibrate(validated, backtests.get("blend", entrants[weighted[0]].backtest))

    if _LEARNED in weighted:
        members.train_the_rest()
    learned = members.together()
    with fitting(data.runs.device):
        learned.fit_observed(data.runs.read(data.runs.whole))
        held_out = [span.with_earlier(learned.context + 1) for span in data.split.validation]
        learned.record_misses(data.runs.read(held_out))
    if members.judged.backtest.activity is not None and count > 1:  # It may go on to other places.
        validation.calibrate(learned, members.judged.backtest)
        learned.misses = learned.misses.at_any_place()
    refitted = [rivals.refitted(each.name) for each in entrants[1:]]
    with fitting(data.runs.device):
        for part in refitted:
            if not part.variation.is_taken:
                part.record_misses(data.runs.read(data.runs.whole))
    model = _mixture([learned, *refitted], weights, handovers, data)
    model.misses = validated.misses
    if weighted == [_SELECT] and isinstance(refitted[0], Mixture):  # Its backtest had more data.
        model.misses = frozen(refitted[0].misses)
    if refitted and _has_the_better_spectrum(refitted[0], learned, weights):
        model.shown = _SELECT
    model.constraints = obeying.constraints_of(data, members.recipe)
    model.fitted_rows = sum(data.runs.lengths)
    model.labels, model.input_labels = data.runs.labels, data.runs.input_labels

    shares = weights.mean(1).tolist()
    lines = [
        members.models[0].findings["summary"],
        *summary.candidates(trials.table),
        *summary.ties(members.models[0]),
        *summary.members(len(members.models)),
        *summary.weights([each.name for each in entrants], shares),
        *summary.beyond(None if beyond is None else entrants[beyond].name),
        *summary.errors(backtests, data.steps, validation.free_runs.steps),
        *obeying.in_words(model.constraints, data),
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
    """A row for each. The polynomial was the best of many, and so is partly lucky."""
    backtests = [each.backtest for each in entrants[: None if all_compete else 1]]
    if not any(math.isfinite(backtest.error) for backtest in backtests):
        raise ValueError("training diverged: no forecast was finite. Try another seed")
    searched = [label == "polynomial" for label in _LABELS[: len(backtests)]]
    weights = validation.weights_of(backtests, searched, _LEAST_WEIGHT)
    return pad(weights, (0, 0, 0, len(entrants) - len(backtests)))


def _part_that_holds_beyond(
    entrants: list[Judged], rivals: ClosedForms, margin: float
) -> int | None:
    """A linear model follows growth, and a polynomial that beats it may be a machine's true law."""
    if rivals.must_follow_growth:
        return _SELECT
    if len(entrants) <= _POLYNOMIAL:
        return None
    polynomial = entrants[_POLYNOMIAL]
    is_better = polynomial.backtest.score < margin * entrants[_SELECT].backtest.score
    return _POLYNOMIAL if is_better and rivals.extrapolates(polynomial) else None


def _handovers(beyond: int | None, weights: Tensor, data: TrainingData) -> list[_Handover]:
    """Where a polynomial runs away, the better of the others takes over."""
    factors = {} if beyond is None else {beyond: 1.0}
    if len(weights) > _POLYNOMIAL:
        factors[int(weights[:_POLYNOMIAL].mean(1).argmax())] = _RUNAWAY
    largest = largest_amplitude(data) if factors else math.inf
    return [_Handover(factor * largest, part) for part, factor in factors.items()]


def _mixture(
    parts: list[Any], weights: Tensor, handovers: list[_Handover], data: TrainingData
) -> Mixture:
    model = Mixture(parts, shape=parts[0].shape).to(data.runs.device)
    model.weigh(weights, data.runs.dtype)
    scale = data.reduction.scale
    for amplitude, part in handovers:
        reach = amplitude * scale.unit
        model.hand_over(torch.stack([scale.mean - reach, scale.mean + reach]), part)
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
