"""The naive forecasts, and filters of level, slope and season."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdmd.evaluation.baselines import find_season
from torchdmd.evaluation.selection.trial import LONGEST_WINDOW, Candidate, Trial
from torchdmd.linalg.cutoffs import median, reciprocal
from torchdmd.models.members import SEPARATE_FEATURES, Naive, Reduced, Smoother

_CALENDAR = (4, 7, 12, 24, 48, 52.18, 168, 365.25)
_FILTER_WINDOW, _FILTER_HORIZON = 160, 200
_NAIVE_PRIOR = 0.6


def find_seasons(rows: Tensor) -> list[float]:
    """Up to three periods, by how far their harmonics stand above the spectrum around them."""
    rows = rows[-8192:, :: rows.shape[1] // 64 + 1]
    changes = rows.diff(dim=0)
    changes = changes - changes.mean(0)
    length, fine = len(changes), 16
    taper = (
        torch.hann_window(length + 2, False, dtype=torch.float64, device=rows.device)[1:-1] ** 0.5
    )
    power = torch.fft.fft(changes * taper[:, None], fine * length, dim=0).abs() ** 2
    coarse = power[::fine]
    around = torch.arange(length, device=rows.device)[:, None] + torch.arange(
        -7, 8, device=rows.device
    )
    floor = median(coarse[around % length], 1)[:, 0].repeat_interleave(fine, 0)
    excess = (power * reciprocal(floor, floor > 0)).clamp(min=1).log().mean(1)

    def strength(period: float) -> float:
        harmonics = [
            round(k * fine * length / period) for k in range(1, min(int(period / 2), 4) + 1)
        ]
        return float((excess[harmonics] - 0.7).sum()) / len(harmonics) ** 0.5

    longest = min(length / 1.7, LONGEST_WINDOW)
    periods = [float(p) for p in (*_CALENDAR, find_season(rows)) if 2 <= p <= longest]
    low = round(fine * length / max(longest, 2))
    if len(band := excess[low : fine * length // 2]):
        periods.append(fine * length / (low + int(band.argmax())))
    found: list[float] = []
    # A calendar's period wins over an estimate that is nearly it.
    for period in sorted(periods, key=lambda p: -strength(p) - 0.5 * (p in _CALENDAR)):
        if strength(period) > 0.3 and all(abs(1 / period - 1 / p) * length > 0.5 for p in found):
            found.append(period)
    return found[:3]


def naive(trial: Trial, season: int, seasons: list[float]) -> list[Candidate]:
    """The last state, the mean, and the season that repeats best."""

    def enter(name: str, lag: int) -> Candidate:
        return trial.enter("naive", name, lambda _: Naive(lag), _NAIVE_PRIOR)[0]

    lags = sorted(lag for lag in {season, *map(round, seasons)} if 1 < lag < trial.reach)
    repeats = [enter(f"last season of {lag}", lag) for lag in lags]
    repeats.sort(key=lambda candidate: trial.score(candidate.forecast))
    return [enter("last state", 1), enter("mean", 0), *repeats[:1]]


def filters(trial: Trial, seasons: list[float]) -> list[Candidate]:
    longest = min(max(_FILTER_WINDOW, round(2.1 * max(seasons, default=0))), LONGEST_WINDOW)
    horizon, rows = min(trial.steps, _FILTER_HORIZON), trial.rows

    def build(log: bool, reduce: bool, reach: int) -> Any:
        model = Smoother(min(reach, longest), horizon, seasons, log)
        return Reduced(model, trial.unit, SEPARATE_FEATURES, trial.steps) if reduce else model

    kinds = {"": (False, False)}
    if rows.shape[1] > SEPARATE_FEATURES:
        kinds[" of the leading coordinates"] = (False, True)
    if not rows.is_complex() and ((rows.amin(0) > 0) & (rows.amax(0) > 1.5 * rows.amin(0))).any():
        kinds[" of the logarithm"] = (True, False)
    prior = 3 ** min(150 / len(rows), 1) ** 0.5  # Few parameters are worth most on few rows.
    season = f" and a season of {' or '.join(f'{s:.4g}' for s in seasons)}" if seasons else ""
    return [
        candidate
        for name, options in kinds.items()
        if trial.reach > 2
        for candidate in trial.enter(
            "filter",
            f"a filter{name}, with a slope{season}",
            partial(build, *options),
            prior,
        )
    ]
