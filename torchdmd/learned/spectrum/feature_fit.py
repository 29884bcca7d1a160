"""Theorem 1 on learned features: which of them to use, over how many delays, and at what rank.

The features were trained to step a small state. Most of their variance is of no use to a linear
operator, which would spend its rank on it. So a first fit by the theorem keeps the combinations
that tell most of the coming states. The operator then advances windows of those.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdmd.learned.spectrum.series import Series
from torchdmd.learned.spectrum.window_fit import (
    MOST_RANK,
    Optimum,
    WindowFit,
    Windows,
    affine_map,
    centred,
    diagonalised,
)
from torchdmd.linalg.cutoffs import energy, reciprocal
from torchdmd.linalg.delays import spread_over, stretches_at
from torchdmd.linalg.recursion import unroll
from torchdmd.linalg.ridge import NormalEquations
from torchdmd.operators.confirmation import (
    Evidence,
    Variance,
    carried_over,
    judge,
    judge_simulated,
    steps_support,
    with_second_opinion,
)
from torchdmd.operators.courses import Courses
from torchdmd.spectrum import Verdict

_COMING_STATES = 8
_FEATURE_RIDGE = 1e-9
_CONSTANT = 1e-6  # A feature that varies less, against the one that varies most, is constant.
_DELAYS = (1, 4, 16, 64)
_FEWEST_WINDOWS = 4
_RANKS = (2, 4, 6, 8, 12, 16, 24, 32, 48, MOST_RANK)
_FORECAST_STEPS = 32
_FORECASTS = 128
_GAIN = 0.99  # A higher rank must bring the squared error below this share,
_MOST_IN_VAIN = 3  # within so many tries.
_AS_MUCH = 0.01  # Fits whose sharp modes' shares lie this close count as equal.
_AS_GOOD = 1.1  # So do those whose squared errors are within this factor,
_EXACT = 1e-9  # or below this share of the variance.
_NEARLY_AS_GOOD = 4.0
_DROWNED = 0.01  # A forecast may miss by this share of the noise's variance more, for sharp modes.


class FeatureFit(NamedTuple):
    """The latent state is ψ `estimator`. S advances it, and `output` takes it to the next ψ."""

    R: Tensor
    S: Tensor
    L: Tensor
    estimator: Tensor  # (size, k). It gives the deviation from the equilibrium.
    output: Tensor  # (size, k)
    equilibrium: Tensor  # (size,)
    delays: int
    errors: Tensor  # the squared error, and then that at each rank
    verdict: Verdict | None  # None if no row was held out


def fit_features(series: Series, rank: int | None, forecasts: bool = False) -> FeatureFit:
    """Held-out rows choose the delays, and the rank unless it is given. All rows give the fit.

    If a model `forecasts` by this fit, the error of that comes first in the choice.
    """
    projection = _predictive_projection(series)
    coordinates = series.features @ projection
    chosen = _chosen(series, coordinates, rank, forecasts) if series.is_held_out.any() else None
    delays = 1 if chosen is None else chosen.delays
    wanted = rank or (MOST_RANK if chosen is None else chosen.rank)

    windows = Windows(series, coordinates, delays, rank, sees_all=True)
    fit = windows.at_rank(wanted)
    verdict = None
    if chosen is not None:
        confirmed = carried_over(fit.eigenvalues, chosen.evidence)[0]
        verdict = Verdict(fit.eigenvalues, confirmed, fit.shares)
    R, L, explained = windows.optimum
    k = len(fit.S)
    errors = (windows.squares - pad(explained.cumsum(0), (1, 0))).clamp(min=0)
    # A simulation follows from its first row, and only those rows are states of the data.
    rows = windows.newest - (delays - 1 if series.is_simulated else 0)
    readout = affine_map(fit.before, series.features[rows + 1])
    return FeatureFit(
        R=R[:, :k],
        S=fit.S,
        L=L[:, :k],
        estimator=NormalEquations.of(series.features[rows], fit.before).solve(_FEATURE_RIDGE),
        output=readout[1:].mT,
        equilibrium=readout[0],
        delays=delays,
        errors=torch.cat([errors[k, None], errors]),
        verdict=verdict,
    )


def checked_on_steps(
    fit: FeatureFit, before: Tensor, after: Tensor, expected: Tensor
) -> FeatureFit:
    """Of a fit to a model's own free response, keep confirmed only what the data supports too.

    Each is ψ, (pairs, size): of held-out states, of their successors, and of the model's forecasts
    of those. The forecasts show what the inputs did.
    """
    if fit.verdict is None:
        return fit
    eigenvalues, to_modes = diagonalised(fit.S)
    now, later, forecast = (
        (features @ fit.estimator).to(to_modes.dtype) @ to_modes
        for features in (before, after, expected)
    )
    courses = Courses(
        before=now,
        after=later,
        forced=forecast - eigenvalues * now,
        news=later,
        rows_left=torch.zeros(len(now), dtype=torch.long),
        is_held_out=torch.ones(len(now), dtype=torch.bool),
    )
    is_supported = steps_support(eigenvalues, courses)
    verdict = fit.verdict._replace(confirmed=fit.verdict.confirmed & is_supported)
    return fit._replace(verdict=verdict)


def _predictive_projection(series: Series) -> Tensor:
    """From ψ to its combinations that tell most of the coming states, the best first."""
    steps = min(_COMING_STATES, int(series.rows_left.max()) // 4 + 1)
    starts = (series.rows_left >= steps).nonzero()[:, 0]
    is_seen = ~series.is_held_out[starts + steps]
    starts = starts[is_seen] if is_seen.any() else starts
    features = series.features[starts]
    sizes = features.std(0, correction=0)
    gains = reciprocal(sizes, sizes > _CONSTANT * sizes.max())
    coming = stretches_at(series.states, starts + 1, steps).flatten(1)
    return gains[:, None] * Optimum.of(centred(features * gains, coming), _FEATURE_RIDGE).L


class _Trial(NamedTuple):
    """The forecasts that all fits make."""

    origins: Tensor  # the rows that they follow
    truth: Tensor  # (origins, steps, n)


class _Candidate(NamedTuple):
    delays: int
    evidence: Evidence
    shares: Tensor
    error: float

    @property
    def rank(self) -> int:
        return len(self.shares)

    @property
    def sharp_share(self) -> float:
        is_counted = self.evidence.is_sharp & (self.evidence.eigenvalues.imag >= 0)
        return float(self.shares[is_counted].sum())


def _chosen(series: Series, coordinates: Tensor, rank: int | None, forecasts: bool) -> _Candidate:
    """Of the fits with the most variance in sharp modes, the smallest that forecasts best."""
    expected, unexplained = _expected_states(series)
    candidates = list(_candidates(series, coordinates, rank, expected, unexplained))
    if not series.is_simulated:
        candidates = _cross_checked(candidates)
    if rank is not None:  # A short window may have fewer columns.
        reached = max(each.rank for each in candidates)
        candidates = [each for each in candidates if each.rank == reached]
    if forecasts:
        candidates = _best_forecasting(candidates, slack=_DROWNED * unexplained)
    if series.is_simulated:  # The very best may have split a mode, to follow the model's quirks.
        good = _best_forecasting(candidates, factor=_NEARLY_AS_GOOD)
        candidates = [each for each in good if each.evidence.confirmed.any()] or candidates
    else:
        most = max(each.sharp_share for each in candidates)
        candidates = [each for each in candidates if each.sharp_share >= most - _AS_MUCH]
    return min(_best_forecasting(candidates), key=lambda each: (each.rank, each.delays))


def _best_forecasting(
    candidates: list[_Candidate], factor: float = _AS_GOOD, slack: float = 0.0
) -> list[_Candidate]:
    least = min(each.error for each in candidates)
    return [each for each in candidates if each.error <= factor * least + _EXACT + slack]


def _cross_checked(candidates: list[_Candidate]) -> list[_Candidate]:
    """Of so many fits, one may confirm a false decay by chance. Other delays must confirm it too.

    Lines need no such check, and may need the longest of the windows.
    """
    checked = []
    for each in candidates:
        others = [other.evidence for other in candidates if other.delays != each.delays]
        evidence = each.evidence
        if others:
            confirmed = torch.cat([other.eigenvalues[other.confirmed] for other in others])
            evidence = with_second_opinion(evidence, confirmed, evidence.is_an_inexact_decay)
        checked.append(each._replace(evidence=evidence))
    return checked


def _candidates(
    series: Series, coordinates: Tensor, rank: int | None, expected: Tensor, unexplained: float
) -> Iterator[_Candidate]:
    all_delays = _possible_delays(series)
    trial = _trial(series, all_delays[-1], expected)
    for delays in all_delays:
        windows = Windows(series, coordinates, delays, rank, sees_all=False)
        for fit, error in _gaining_fits(windows, trial, rank):
            if series.is_simulated:
                evidence = judge_simulated(fit.eigenvalues, fit.courses, fit.shares)
            else:
                variance = Variance(fit.shares, unexplained)
                evidence = judge(fit.eigenvalues, fit.courses, variance, delays)
            yield _Candidate(delays, evidence, fit.shares, error)


def _gaining_fits(
    windows: Windows, trial: _Trial, rank: int | None
) -> Iterator[tuple[WindowFit, float]]:
    """Those that forecast better than all of lower rank, with their errors."""
    available = windows.before.shape[1]
    least, in_vain = None, 0
    for k in sorted({min(each, available) for each in ([rank] if rank else _RANKS)}):
        fit = windows.at_rank(k)
        error = _forecast_error(windows, fit, trial)
        in_vain += 1
        if least is None or error < _GAIN * least:
            least, in_vain = error, 0
            yield fit, error
        if in_vain == _MOST_IN_VAIN:
            return


def _forecast_error(windows: Windows, fit: WindowFit, trial: _Trial) -> float:
    """As a share of the variance."""
    starts = fit.before[torch.searchsorted(windows.newest, trial.origins)]
    paths = unroll(fit.S, starts, trial.truth.shape[1])
    misses = paths @ fit.readout[1:] + fit.readout[0] - trial.truth
    error = energy(misses, -1).mean() / windows.series.states.var(0).sum()
    return float(error.nan_to_num(math.inf, math.inf))


def _possible_delays(series: Series) -> list[int]:
    """Those that leave windows to fit and to hold out, even where runs differ much in length."""
    longest = int(series.rows_left.max()) + 1
    possible = {1}
    for delays in (max(min(each, longest // 4), 1) for each in _DELAYS):
        is_held_out = series.is_held_out[(series.rows_left >= delays).nonzero()[:, 0] + delays]
        if min(is_held_out.sum(), (~is_held_out).sum()) >= _FEWEST_WINDOWS:
            possible.add(delays)
    return sorted(possible)


def _expected_states(series: Series) -> tuple[Tensor, float]:
    """What ψ itself tells of the next state at each row, and the share of variance that it leaves.

    Forecasts are scored against that, since noise would drown their differences.
    """
    starts = series.rows_left.nonzero()[:, 0]
    equations = centred(series.features[starts], series.states[starts + 1])
    slopes = equations.solve()
    left = equations.squared_error(slopes) * reciprocal(equations.squares, equations.squares > 0)
    deviations = series.features - series.features[starts].mean(0)
    return deviations @ slopes + series.states[starts + 1].mean(0), float(left)


def _trial(series: Series, delays: int, expected: Tensor) -> _Trial:
    """Its forecasts start after so many delays.

    Half of them are of held-out rows. Those alone are too few to choose by, in a short record.
    """
    newest = (series.rows_left >= delays).nonzero()[:, 0] + delays - 1
    is_held_out = series.is_held_out[newest + 1]
    steps = min(_FORECAST_STEPS, int(series.rows_left[newest[is_held_out]].max()) // 2 + 1)
    has_room = series.rows_left[newest] >= steps
    held_out = spread_over(newest[has_room & is_held_out], _FORECASTS)
    origins = torch.cat([held_out, spread_over(newest[has_room & ~is_held_out], len(held_out))])
    return _Trial(origins, stretches_at(expected, origins, steps))
