"""`select`: gather the candidates, weigh them, and fit the chosen ones to all of the data."""

import math
import sys
import warnings
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdmd._support import checks, memory
from torchdmd._support.errors import NumericalWarning
from torchdmd._support.labels import Labels
from torchdmd._support.module import frozen
from torchdmd._support.progress import silenced
from torchdmd._support.tensors import Array, Arrays, Trajectories, fitting
from torchdmd.evaluation.baselines import find_season
from torchdmd.evaluation.evidence import evidence
from torchdmd.evaluation.modes import amplitudes_in, shares_in
from torchdmd.evaluation.repeats import Repeats
from torchdmd.evaluation.selection import averaging, linear, nonlinear, seasonal
from torchdmd.evaluation.selection.trial import FORECASTS, Trial
from torchdmd.evaluation.splits import split_tail
from torchdmd.evaluation.weights import EXACT
from torchdmd.io.inputs import Driven, undriven
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.models.members import SEPARATE_FEATURES, Reduced, in_double
from torchdmd.models.mixture import Mixture
from torchdmd.operators.confirmation import carried_over, with_second_opinion
from torchdmd.operators.horizon import HorizonDMD
from torchdmd.spectrum import Verdict
from torchdmd.stages.observed import Observed
from torchdmd.stages.scale import check_scale, weighed

_ANALYSED_COLUMNS = 400
_COPIES, _CANDIDATES = 16, 4  # of the data; and of the forecasts, for each of those
_HALVED = 4  # From so many delays on, a fit with half of them checks the resonances.
_HELD_OUT = 0.2  # of the rows, which judge the spectrum
_MANY = 5  # So many trajectories need only be longer than the forecast.


def needed(steps: int) -> int:
    """The fewest snapshots in a row that a backtest of so many steps takes."""
    return max(2 * steps + 2, 10)


def has_room(lengths: list[int], steps: int) -> bool:
    """Whether trajectories of these lengths allow that backtest."""
    return max(lengths) >= needed(steps) or sum(steps < T for T in lengths) >= _MANY


def select(
    trajectories: Trajectories,
    steps: int,
    inputs: Arrays | None = None,
    dt: float = 1.0,
    scale: str | Array | None = "std",
    *,
    quiet: bool = False,
) -> Mixture:
    """Choose and fit a forecaster by a backtest on the given data alone.

    Args:
        trajectories: As in `LowRankDMD.fit`, like `inputs`.
        steps: How far ahead forecasts should be good.
        dt: The time between snapshots, for the spectrum. A DataArray has its own.
        scale: The unit in which each feature's error counts: "std", None or (n,).
        quiet: Print neither progress nor the model's `summary()` to standard error.

    >>> t = torch.arange(120, dtype=torch.float64)[:, None]
    >>> x = 0.05 * t + torch.sin(0.5 * t)
    >>> torch.allclose(select(x[:110], 10, quiet=True).forecast(x[:110], 10), x[110:], atol=1e-4)
    True
    """
    with silenced(quiet):
        labels = Labels.of(trajectories)
        if dt == 1 and labels.step is not None:
            dt = labels.step
        model = choose(trajectories, steps, inputs, dt, scale)
    model.labels, model.input_labels = labels, Labels.of(inputs)
    if not quiet:
        print(model.summary(), file=sys.stderr)
    return model


def choose(
    trajectories: Any,
    steps: int,
    inputs: Any,
    dt: float,
    scale: Any,
    reach: int = sys.maxsize,
    holes: list[Tensor] | None = None,
) -> Mixture:
    """`select`, among models whose context is at most `reach`. Any `holes` are not scored."""
    steps, dt, scale = (
        checks.integer("steps", steps),
        checks.positive("dt", dt),
        check_scale(scale),
    )
    observed = Observed.of(trajectories, inputs, torch.device("cpu"))
    _require_memory(states := observed.snapshots, steps)
    runs, forcing = in_double(observed)
    if not has_room([*map(len, runs)], steps):
        longest = max(map(len, runs))
        fewer = f", or ask for at most {longest // 2 - 1} steps" if longest >= needed(1) else ""
        raise ValueError(
            f"choosing a model for {steps:,} steps needs a trajectory of at least "
            f"{needed(steps):,} snapshots, got {longest:,}. Give more data{fewer}"
        )
    repeats = Repeats.of(runs, forcing, steps)
    judges_new_rows = bool(repeats) and has_room([span.length for span in repeats.distinct], steps)
    if forcing is not None and judges_new_rows:
        runs = [runs[run][start:stop] for run, start, stop in repeats.distinct]
        forcing = [forcing[run][start : stop - 1] for run, start, stop in repeats.distinct]
        holes = holes and [holes[run][start:stop] for run, start, stop in repeats.distinct]
    if not _ends_well([*map(len, runs)], steps):
        order = sorted(range(len(runs)), key=lambda index: len(runs[index]))
        runs, forcing = [runs[i] for i in order], forcing and [forcing[i] for i in order]
        holes = holes and [holes[i] for i in order]
    with fitting(states.device), warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)  # The backtest judges each candidate.
        unit = weighed(observed, scale).unit
        if unit is None:  # One unit for all, so that cutoffs stay relative.
            size = float(torch.cat(runs).std(0).mean()) or 1.0
            unit = runs[0].real.new_full((states.features,), size)
        model = _choose(Trial(runs, forcing, unit, steps, reach, holes), dt)
        model.refit(observed)
        model.record_misses(observed)
        _judge(model.shown_part, runs, forcing)
    if judges_new_rows:
        model.findings["summary"] = repeats.in_words()
    return model


def _judge(analysis: Reduced, runs: list[Tensor], inputs: list[Tensor] | None) -> None:
    """Say which eigenvalues the end of the data supports, if there is enough to hold that out."""
    operator, context = analysis.operator, analysis.context
    whole: list[Any] = []
    for index, run in enumerate(runs):
        if len(run) > context:
            rows = analysis.encode(run)  # These few coordinates are quicker to read than a field.
            whole.append(rows if inputs is None else Driven(rows, inputs[index]))
    head = split_tail(whole, _HELD_OUT, context)[0]
    if max(map(len, head), default=0) < context + operator.horizon:
        return
    states, forcing = undriven(head)
    found = evidence(frozen(operator).fit(states, inputs=forcing), head, whole)
    is_resonance = found.confirmed & ~found.is_sharp
    if context >= _HALVED and is_resonance.any():
        # A pole that the fit has bent, as it does to suit nonlinear sensors, moves with the window.
        shorter = HorizonDMD(**operator.arguments() | {"delays": context // 2})
        shorter.fit(states, inputs=forcing)
        found = with_second_opinion(found, shorter.spectrum().eigenvalues, is_resonance)
    spectrum = operator.spectrum()
    values = spectrum.eigenvalues
    shares = shares_in(operator, whole, values, amplitudes_in(operator, spectrum, whole))
    operator.take_verdict(Verdict(values, carried_over(values, found)[0], shares))


def _require_memory(states: Snapshots, steps: int) -> None:
    """For copies of the data, and for the backtested forecasts of all candidates."""
    forecasts = min(steps, states.rows) * min(FORECASTS, min(states.rows, 300) * states.features)
    memory.ensure(
        8.0 * _COPIES * (states.rows * states.features + _CANDIDATES * forecasts),
        f"Choosing a model for {steps:,} steps of {states.rows:,} × {states.features:,} values",
        "Ask for fewer steps, or reduce the features first, as learn and stages.POD do.",
        states.device,
    )


def _ends_well(lengths: list[int], steps: int) -> bool:
    """Whether a whole forecast fits into the last two fifths of the rows."""
    first = sum(lengths) * 3 // 5
    spans = zip(lengths, accumulate(lengths), strict=True)
    return any(length > steps and end - steps >= first for length, end in spans)


def _choose(trial: Trial, dt: float) -> Mixture:
    longest = max(trial.split(trial.scored, len(trial.scored)), key=len)
    seasons = seasonal.find_seasons(longest)
    baselines = seasonal.naive(trial, find_season(longest), seasons)
    candidates = [*baselines, *linear.candidates(trial, seasons)]
    if min(trial.score(candidate.forecast) for candidate in candidates) > EXACT:
        candidates += seasonal.filters(trial, seasons)
        rival = min(float(trial.squares(c.forecast)[0].mean()) for c in candidates)
        candidates += nonlinear.candidates(trial, rival)
    weights = averaging.weights_of(trial, candidates)
    order = [i for i in weights.mean(1).argsort(descending=True, stable=True) if weights[i].any()]
    chosen, weights = [candidates[i] for i in order], weights[torch.stack(order)]
    forecast = (weights[:, None, None] * torch.stack([c.forecast for c in chosen])).sum(0)
    scores = [("this model", forecast), *((c.name, c.forecast) for c in baselines)]
    analysis = _analysis(trial, max(seasons, default=0), dt)
    model = Mixture(
        [*(candidate.build() for candidate in chosen), analysis],
        shown=len(chosen),
        names=[candidate.name for candidate in chosen],
    )
    errors = {name: math.sqrt(trial.squares(values).mean()) for name, values in scores}
    model.findings["scores"] = errors
    model.weigh(pad(weights, (0, 0, 0, 1)), trial.rows.dtype)
    model.misses.calibrate(*averaging.calibrate(trial, forecast))
    return model


def _analysis(trial: Trial, season: float, dt: float) -> Reduced:
    """The fit that gives the spectrum. Its windows leave enough rows to measure the noise."""
    rows, n = trial.rows.shape
    inputs = 0 if trial.inputs is None else 2 * trial.inputs.shape[1]
    count = min(n, SEPARATE_FEATURES, rows // 8 + 1)
    most = min(rows // (3 * (count + inputs)), _ANALYSED_COLUMNS // count)
    delays = max(min(max(round(2 * season), 24), most), 2)
    delays = max(min(delays, max(trial.lengths) // 3, trial.reach), 1)
    horizon = min(max(delays, 2), max(trial.lengths) - 1)
    fit = HorizonDMD(delays, horizon, False, True, "auto", 0.0, dt)
    return Reduced(fit, trial.unit, count, trial.steps)
