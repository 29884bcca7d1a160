"""Candidates from the theorem over a horizon. Their moments are shared between settings."""

import math
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdmd._support.progress import progress
from torchdmd.evaluation.selection.trial import Candidate, Trial
from torchdmd.evaluation.weights import EXACT
from torchdmd.linalg.cutoffs import identity
from torchdmd.linalg.recursion import feed_back
from torchdmd.linalg.windows import Moments, Run, level
from torchdmd.models.members import SEPARATE_FEATURES, Naive, Reduced
from torchdmd.operators.horizon import HorizonDMD
from torchdmd.solvers import ridge_grids
from torchdmd.solvers.horizon import Regression

_DELAYS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 72, 96, 168, 240, 360, 504, 720)
_CENTERS = (True, "last", "window")
_WIDEST = 730  # columns of X
_MANY_SERIES = 32
_SHARED_ELEMENTS = 2**19  # One filter for all series needs only a sample of them.
_FED_BACK = 64  # Up to so many steps, one-step fits are tried too.


class Setting(NamedTuple):
    delays: int
    horizon: int
    shared: bool
    center: bool | str
    ridge: float = 0.0
    rank: int | None = None

    def __str__(self) -> str:
        center = "an offset" if self.center is True else f"centred on the {self.center}"
        if self.center == "last":
            center += " state"
        rank = f", rank {self.rank}" if self.rank else ""
        delays = "1 delay" if self.delays == 1 else f"{self.delays} delays"
        shared = ", shared" if self.shared else ""
        return (
            f"DMD from {delays} over a horizon of {self.horizon}{shared}, {center}{rank}, "
            f"ridge {self.ridge:.0g}"
        )


class _View:
    """One fold's data, as a shared or a joint fit sees it."""

    def __init__(self, trial: Trial, fold: int, shared: bool) -> None:
        self.trial, self.shared = trial, shared
        cut, self.origins, _ = trial.folds[fold]
        self.reduction = None
        if shared or trial.rows.shape[1] <= SEPARATE_FEATURES:
            self.origin = trial.scored[:cut].mean(0)
            self.rows = trial.scored - self.origin
        else:
            self.reduction = Reduced(Naive(0), trial.unit, SEPARATE_FEATURES, trial.steps)
            self.rows = self.reduction.fit(trial.split(trial.rows, cut)).encode(trial.rows)
            self.back = self.reduction.stages[1].basis[trial.columns].mT
            self.origin = trial.standard(self.reduction.stages[0].mean)
            rest = trial.scored - self.origin - self.rows @ self.back
            self.origin = (
                self.origin + self.reduction.persistence[:, None] * rest[self.origins - 1, None]
            )
        self.inputs = self.rows[:, :0] if trial.inputs is None else trial.inputs.to(self.rows.dtype)
        some = slice(None, None, self._sampling())
        self.runs = [
            Run(x.mT[some, :, None].contiguous() if shared else x[None], u[:-1])
            for x, u in zip(trial.split(self.rows, cut), trial.split(self.inputs, cut), strict=True)
        ]

    def _sampling(self) -> int:
        """The stride among the series that a shared fit sees. Few may all differ in kind."""
        return min(self.rows.numel() // _SHARED_ELEMENTS, self.rows.shape[1] // _MANY_SERIES) or 1

    def windows(self, width: int) -> int:
        return sum(max(run.length - width + 1, 0) for run in self.runs)

    def forecast(self, setting: Setting, theta: Sequence[Tensor], B: Tensor) -> Tensor:
        """`theta` is in factors."""
        d, h, steps = setting.delays, setting.horizon, self.trial.steps
        blocks = math.ceil(steps / h)
        past = self.trial.around(self.rows, self.origins, d, 0)
        past = past.mT[..., None] if self.shared else past[:, None]
        u = self.trial.around(self.inputs, self.origins, d, blocks * h - 1)[:, None]
        offset, B = B.tensor_split([int(setting.center is True)])

        def continued(past: Tensor, forced: bool = True) -> Tensor:
            many = past.shape[:2].numel() * blocks > len(theta[0])
            factors = [reduce(torch.mm, theta)] if many else theta

            def block(past: Tensor, start: int) -> Tensor:
                base = level(past, setting.center)
                ahead = reduce(torch.matmul, factors, (past - base).flatten(2))
                if forced:
                    ahead = ahead + offset.sum(0)
                if forced and len(B):
                    ahead += u[:, :, start : start + d + h - 1].flatten(2) @ B
                return ahead.unflatten(2, (h, -1)).add_(base)

            return feed_back(past, steps, block, checked=False)

        if self.shared and blocks > 1 and past.shape[1] > _MANY_SERIES:
            # The forecast is linear, so the response to each lag serves every series.
            responses = continued(identity(d, past)[None, ..., None], forced=False)[0, ..., 0]
            whole = continued(0 * past[:, :1]) + (past[..., 0] @ responses)[..., None]
        else:
            whole = continued(past)
        states = whole[..., 0].mT if self.shared else whole[:, 0]
        return (states if self.reduction is None else states @ self.back) + self.origin


class _Entry(NamedTuple):
    score: float
    setting: Setting
    forecast: Tensor
    fits: list[Regression]


def _try(views: list[_View], fits: list[Regression], setting: Setting) -> _Entry:
    parts = []
    for view, fit in zip(views, fits, strict=True):
        theta = fit.factors(setting.rank, setting.ridge)
        parts.append(view.forecast(setting, theta, fit.gains(*theta)))
    forecast = torch.cat(parts)
    return _Entry(views[0].trial.score(forecast), setting, forecast, fits)


def _best_ridge(views: list[_View], fits: list[Regression], setting: Setting, start: int) -> _Entry:
    """Walk downhill along the ridges. A smaller one has to earn its place."""
    best = _try(views, fits, setting._replace(ridge=ridge_grids.BACKTESTED[start]))
    for ridges, gain in (
        (ridge_grids.BACKTESTED[start + 1 :], 0.999),
        (ridge_grids.BACKTESTED[:start][::-1], 1.0),
    ):
        for ridge in ridges:
            entry = _try(views, fits, setting._replace(ridge=ridge))
            if not entry.score <= gain * best.score:
                break
            best = entry
        if best.setting.ridge != ridge_grids.BACKTESTED[start]:
            break
    return best


def _windows(trial: Trial, view: _View, seasons: list[float]) -> Iterator[tuple[int, int]]:
    """The delays and horizons that the first fold has enough windows for."""
    steps, p, c = trial.steps, view.runs[0].states.shape[2], view.inputs.shape[1]
    horizons = {steps, max(min(steps, view.runs[0].length // 4), 1)}
    horizons |= {1} if steps <= _FED_BACK else set()
    seasonal = {round(k * season) + 1 for season in seasons[:1] for k in (1, 2)}
    for d, h in product(sorted({*_DELAYS, *seasonal}), sorted(horizons, reverse=True)):
        enough = max(4, view.windows(2) // 6, 2 * c * (d + h))
        fits = d <= trial.reach and d * p <= _WIDEST and c * (d + h) <= 2 * _WIDEST
        if fits and view.windows(d + h) >= enough and (h > 1 or d <= 100 or steps == 1):
            yield d, h


def _shortlist(entries: list[_Entry]) -> list[_Entry]:
    """The best two, and the best of each centring: a backtest tells those apart least well."""
    ranked = sorted(entries, key=lambda entry: entry.score)
    firsts = {entry.setting.center: entry.setting for entry in reversed(ranked)}
    return [e for place, e in enumerate(ranked) if place < 2 or e.setting in firsts.values()]


def _build(setting: Setting, unit: Tensor, steps: int) -> Any:
    d, h, shared, center, ridge, rank = setting
    reduced = not shared and len(unit) > SEPARATE_FEATURES
    model = HorizonDMD(d, h, shared, center, rank, ridge, scale=None if reduced else unit)
    return Reduced(model, unit, SEPARATE_FEATURES, steps) if reduced else model


def candidates(trial: Trial, seasons: list[float]) -> list[Candidate]:
    """The best few shared fits, and the best few joint ones."""
    found = []
    for shared in (False, True) if trial.rows.shape[1] > 1 else (False,):
        views = [_View(trial, fold, shared) for fold in range(len(trial.folds))]
        best: list[_Entry] = []
        starts: dict[Any, int] = {}
        label = f"Trying {'shared' if shared else 'joint'} fits"
        for d, h in progress(list(_windows(trial, views[0], seasons)), label):
            moments = [Moments(view.runs, d, h) for view in views]
            for center in _CENTERS if d > 2 else _CENTERS[:d]:
                fits = [Regression(each.normal(center), center is True) for each in moments]
                entry = _best_ridge(
                    views, fits, Setting(d, h, shared, center), starts.get((h, center), 5)
                )
                starts[h, center] = min(ridge_grids.BACKTESTED.index(entry.setting.ridge), 7)
                best = _shortlist([*best, entry])
            if best[0].score <= EXACT:
                break
        for entry in best:
            rank = entry.fits[0].rank(None)
            while (rank := rank // 2) and entry.score > EXACT:
                lower = _try(views, entry.fits, entry.setting._replace(rank=rank))
                if not lower.score < 1.005 * entry.score:
                    break
                entry = lower if lower.score < entry.score else entry
            build = partial(_build, entry.setting, trial.unit, trial.steps)
            kind = "shared" if shared else "joint"
            found.append(Candidate(kind, str(entry.setting), build, entry.forecast, searched=True))
    return found
