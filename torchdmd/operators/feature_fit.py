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

from torchdmd.linalg import theorem
from torchdmd.linalg.cutoffs import energy, identity, reciprocal
from torchdmd.linalg.delays import spread_over, stretches_at
from torchdmd.linalg.recursion import unroll
from torchdmd.linalg.ridge import NormalEquations, ridge_factor
from torchdmd.operators.confirmation import (
    Courses,
    Evidence,
    Variance,
    carried_over,
    judge,
    judge_simulated,
    shares_of_variance,
    steps_support,
    with_decays_seen_in,
)
from torchdmd.operators.series import Series
from torchdmd.spectrum import Verdict, eigensystem

_COMING_STATES = 8
_FEATURE_RIDGE = 1e-9
_RIDGE = 1e-13
_WEAKEST = 1e-12  # of the strongest direction's energy
_DELAYS = (1, 4, 16, 64)
_WINDOW_COLUMNS = 384
_MOST_COLUMNS = 24  # of each snapshot, where there are delays
_RANKS = (2, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_FORECAST_STEPS = 32
_FORECASTS = 128
_GAIN = 0.99  # A higher rank must bring the squared error below this share,
_MOST_IN_VAIN = 3  # within so many tries.
_AS_MUCH = 0.01  # Fits whose sharp modes' shares lie this close count as equal.
_AS_GOOD = 1.1  # So do those whose squared errors are within this factor,
_EXACT = 1e-9  # or below this share of the variance.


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


class _Optimum(NamedTuple):
    """Theorem 1's fit at every rank: take the first columns of R and L."""

    R: Tensor
    L: Tensor
    explained: Tensor  # by each

    @classmethod
    def of(cls, equations: NormalEquations, ridge: float) -> "_Optimum":
        lower = ridge_factor(equations.gram, ridge)
        W = torch.linalg.solve_triangular(lower.mT, identity(len(lower), lower), upper=True)
        Z = W.mT @ equations.cross
        squares, directions = torch.linalg.eigh(Z.mT @ Z)
        count = max(int((squares > _WEAKEST * squares[-1]).sum()), 1)
        R, L = theorem.project(W, Z, directions.flip(1)[:, :count])
        return cls(R, L, squares.flip(0)[:count].clamp(min=0))


def fit_features(series: Series, rank: int | None) -> FeatureFit:
    """Held-out rows choose the delays, and the rank unless it is given. All rows give the fit."""
    projection = _predictive_projection(series)
    coordinates = series.features @ projection
    chosen = _chosen(series, coordinates, rank) if series.is_held_out.any() else None
    delays = 1 if chosen is None else chosen.delays
    wanted = rank or (max(_RANKS) if chosen is None else len(chosen.evidence.eigenvalues))

    windows = _Windows(series, coordinates, delays, rank, sees_all=True)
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
    readout = _affine_map(fit.before, series.features[rows + 1])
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
    eigenvalues, to_modes = _diagonalised(fit.S)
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
    return fit._replace(
        verdict=fit.verdict._replace(confirmed=fit.verdict.confirmed & is_supported)
    )


def _diagonalised(S: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues, and the map from latent states as rows to the modes' amplitudes."""
    eigenvalues, _, vectors = eigensystem(S, None)
    return eigenvalues, torch.linalg.pinv(vectors, rtol=1e-15).mT


def _centred(x: Tensor, y: Tensor) -> NormalEquations:
    return NormalEquations.of(x - x.mean(0), y - y.mean(0))


def _affine_map(x: Tensor, y: Tensor) -> Tensor:
    """The least-squares map from [1, x] to y."""
    sizes = x.std(0, correction=0)
    gains = reciprocal(sizes, sizes > 0)
    slopes = gains[:, None] * _centred(x * gains, y).solve(_RIDGE)
    return torch.cat([y.mean(0, keepdim=True) - x.mean(0) @ slopes, slopes])


def _predictive_projection(series: Series) -> Tensor:
    """From ψ to its combinations that tell most of the coming states, the best first."""
    steps = min(_COMING_STATES, int(series.rows_left.max()) // 4 + 1)
    starts = (series.rows_left >= steps).nonzero()[:, 0]
    is_seen = ~series.is_held_out[starts + steps]
    starts = starts[is_seen] if is_seen.any() else starts
    features = series.features[starts]
    sizes = features.std(0, correction=0)
    gains = reciprocal(sizes, sizes > _WEAKEST**0.5 * sizes.max())
    coming = stretches_at(series.states, starts + 1, steps).flatten(1)
    return gains[:, None] * _Optimum.of(_centred(features * gains, coming), _FEATURE_RIDGE).L


class _Fit(NamedTuple):
    S: Tensor
    before: Tensor  # the latent state of each window, from the equilibrium
    readout: Tensor  # from [1, that] to the next state
    eigenvalues: Tensor
    courses: Courses
    shares: Tensor


class _Trial(NamedTuple):
    """The forecasts that all fits make."""

    origins: Tensor  # the rows that they follow
    truth: Tensor  # (origins, steps, n)


class _Windows:
    """Pairs of consecutive windows of the coordinates, and the fit to those that it may see."""

    def __init__(
        self, series: Series, coordinates: Tensor, delays: int, rank: int | None, sees_all: bool
    ) -> None:
        starts = (series.rows_left >= delays).nonzero()[:, 0]
        self.series = series
        self.newest = starts + delays - 1
        self.rows_left = series.rows_left[starts] - delays
        self.is_held_out = series.is_held_out[self.newest + 1]
        self.is_seen = ~self.is_held_out | sees_all

        most = max(_RANKS) if delays == 1 else min(_WINDOW_COLUMNS // delays, _MOST_COLUMNS)
        leading = coordinates[:, : max(most, math.ceil((rank or 0) / delays))]
        x = stretches_at(leading, starts, delays).flatten(1)
        y = stretches_at(leading, starts + 1, delays).flatten(1)
        equations = _centred(x[self.is_seen], y[self.is_seen])
        self.squares = equations.squares
        self.optimum = _Optimum.of(equations, _RIDGE)
        L = self.optimum.L[:, : rank or max(_RANKS)]
        self.before = x @ L
        self.after = y @ L

    def at_rank(self, rank: int) -> _Fit:
        R, L, _ = self.optimum
        S = L[:, :rank].mT @ R[:, :rank]
        before, after = self.before[:, :rank], self.after[:, :rank]
        offset = (after - before @ S.mT)[self.is_seen].mean(0)
        equilibrium = torch.linalg.pinv(identity(len(S), S) - S, atol=_EXACT) @ offset
        before, after = before - equilibrium, after - equilibrium

        eigenvalues, to_modes = _diagonalised(S)
        states = self.series.states[self.newest + 1]
        readout = _affine_map(before[self.is_seen], states[self.is_seen])
        modes = torch.linalg.pinv(to_modes, rtol=1e-15) @ readout[1:].to(to_modes.dtype)
        amplitudes = before.to(to_modes.dtype) @ to_modes
        courses = Courses(
            before=amplitudes,
            after=after.to(to_modes.dtype) @ to_modes,
            forced=torch.zeros_like(amplitudes),
            news=states.to(modes.dtype) @ modes.mH * eigenvalues,
            rows_left=self.rows_left,
            is_held_out=self.is_held_out,
        )
        moments = _centred(before, states)
        shares = shares_of_variance(
            eigenvalues,
            gram=to_modes.mH @ moments.gram.to(to_modes.dtype) @ to_modes,
            cross=to_modes.mH @ moments.cross.to(to_modes.dtype),
            total=float(moments.squares),
        )
        return _Fit(S, before, readout, eigenvalues, courses, shares)

    def gaining_fits(self, trial: _Trial, rank: int | None) -> Iterator[tuple[_Fit, float]]:
        """Those that forecast better than all of lower rank, with their errors."""
        available = self.before.shape[1]
        least, in_vain = None, 0
        for k in sorted({min(each, available) for each in ([rank] if rank else _RANKS)}):
            fit = self.at_rank(k)
            error = self._forecast_error(fit, trial)
            if least is None or error < _GAIN * least:
                least, in_vain = error, 0
                yield fit, error
            elif (in_vain := in_vain + 1) == _MOST_IN_VAIN:
                return

    def _forecast_error(self, fit: _Fit, trial: _Trial) -> float:
        """As a share of the variance."""
        starts = fit.before[torch.searchsorted(self.newest, trial.origins)]
        paths = unroll(fit.S, starts, trial.truth.shape[1])
        misses = paths @ fit.readout[1:] + fit.readout[0] - trial.truth
        error = energy(misses, -1).mean() / self.series.states.var(0).sum()
        return float(error.nan_to_num(math.inf, math.inf))


class _Candidate(NamedTuple):
    delays: int
    evidence: Evidence
    shares: Tensor
    error: float

    @property
    def sharp_share(self) -> float:
        is_counted = self.evidence.is_sharp & (self.evidence.eigenvalues.imag >= 0)
        return float(self.shares[is_counted].sum())


def _chosen(series: Series, coordinates: Tensor, rank: int | None) -> _Candidate:
    """Of the fits with the most variance in sharp modes, the smallest that forecasts best."""
    candidates = list(_candidates(series, coordinates, rank))
    if not series.is_simulated:
        candidates = _cross_checked(candidates)
        most = max(each.sharp_share for each in candidates)
        candidates = [each for each in candidates if each.sharp_share >= most - _AS_MUCH]
    least = min(each.error for each in candidates)
    candidates = [each for each in candidates if each.error <= _AS_GOOD * least + _EXACT]
    return min(candidates, key=lambda each: (len(each.evidence.eigenvalues), each.delays))


def _cross_checked(candidates: list[_Candidate]) -> list[_Candidate]:
    """Of so many fits, one may confirm a false decay by chance. Other delays must show it too."""
    by_falling_error = sorted(candidates, key=lambda each: -each.error)
    best = {each.delays: each.evidence.eigenvalues for each in by_falling_error}
    checked = []
    for each in candidates:
        others = [values for delays, values in best.items() if delays != each.delays]
        checked.append(each._replace(evidence=with_decays_seen_in(each.evidence, others)))
    return checked


def _candidates(series: Series, coordinates: Tensor, rank: int | None) -> Iterator[_Candidate]:
    longest = int(series.rows_left.max()) + 1
    all_delays = sorted({max(min(delays, longest // 4), 1) for delays in _DELAYS})
    expected, unexplained = _expected_states(series)
    trial = _trial(series, all_delays[-1], expected)
    for delays in all_delays:
        windows = _Windows(series, coordinates, delays, rank, sees_all=False)
        for fit, error in windows.gaining_fits(trial, rank):
            if series.is_simulated:
                evidence = judge_simulated(fit.eigenvalues, fit.courses, fit.shares)
            else:
                evidence = judge(
                    fit.eigenvalues, fit.courses, Variance(fit.shares, unexplained), delays
                )
            yield _Candidate(delays, evidence, fit.shares, error)


def _expected_states(series: Series) -> tuple[Tensor, float]:
    """What ψ itself tells of the next state at each row, and the share of variance that it leaves.

    Forecasts are scored against that, since noise would drown their differences.
    """
    starts = series.rows_left.nonzero()[:, 0]
    equations = _centred(series.features[starts], series.states[starts + 1])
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
