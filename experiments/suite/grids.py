"""Fields on grids, with many degrees of freedom.

Runs are split 70, 15, 15 in order, and a single run by time. Each variable is standardised on the
first part, and cells that are ever missing are left out. A model gets the first two parts. It
forecasts from 32 evenly spaced origins, shared among the test runs, the first after 8 rows or the
model's context. The error is the RMSE over all steps and cells, divided by that of each cell's
training mean.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from experiments.suite.task import Score, Task, coverage, rms
from torchdmd.systems import fields

STEPS = {"spirals": 16, "ripples": 16, "turbulence": 8, "jet": 4, "rain": 6, "flag": 4, "air": 6}
STEPS |= {"pinball": 8, "boiling": 4, "fire": 4, "radar": 3}
ORIGINS = 32


class Split(NamedTuple):
    given: np.ndarray  # (N, T, variables, *grid), with NaN in the cells that are left out
    scored: np.ndarray  # the test runs. A single run has its past too.
    first: int  # the row at which the test starts
    mean: np.ndarray
    steps: int

    @property
    def has_data(self):
        return ~np.isnan(self.mean)

    def windows(self, context):
        """Histories and the truths that follow them."""
        count = math.ceil(ORIGINS / len(self.scored))
        first = max(self.first or 8, context)
        origins = np.linspace(first, self.scored.shape[1] - self.steps, count).astype(int)[:, None]
        history = self.scored[:, origins + np.arange(-context, 0)]
        truth = self.scored[:, origins + np.arange(self.steps)]
        return np.concatenate(history), np.concatenate(truth)

    def error(self, forecast, context):
        """`forecast(history, steps)` takes and gives whole grids."""
        history, truth = self.windows(context)
        misses = np.asarray(forecast(history, self.steps)) - truth
        return rms(misses[..., self.has_data]) / rms((truth - self.mean)[..., self.has_data])

    def score(self, model):
        history, truth = self.windows(model.context)
        held = coverage(model.interval(history, self.steps), truth)
        return Score(self.error(model.forecast, model.context), held)

    def task(self):
        return Task({"trajectories": self.given, "steps": self.steps}, self.score)


@functools.lru_cache(1)
def runs_of(name, folder):
    if name in fields.FIELDS:
        return fields.FIELDS[name]().states
    runs = np.load(folder / f"grids/{name}.npz")["x"].astype(np.float32)
    runs[..., np.isnan(runs).any((0, 1, 2))] = np.nan
    return runs


def split(name, folder, for_tuning=False):
    """`for_tuning` gives a model the first part alone, and scores it on the second."""
    runs = runs_of(name, folder)
    axis = 0 if len(runs) > 1 else 1
    trained, validated = (round(share * runs.shape[axis]) for share in (0.7, 0.85))
    training = runs.take(range(trained), axis)
    over_cells = {"axis": (0, 1, 3, 4), "keepdims": True, "dtype": float}
    level, unit = np.nanmean(training, **over_cells), np.nanstd(training, **over_cells)
    runs = ((runs - level) / unit).astype(np.float32)
    mean = runs.take(range(trained), axis).mean((0, 1), dtype=float)
    cut, end = (trained, validated) if for_tuning else (validated, runs.shape[axis])
    if axis:
        return Split(runs[:, :cut], runs[:, :end], cut, mean, STEPS[name])
    return Split(runs[:cut], runs[cut:end], 0, mean, STEPS[name])


def grid(name, folder):
    return split(name, folder).task()


def lorenz96_runs(count, length=1000, seed=0, forcing=8.0, cells=40, dt=0.05, settling=200):
    """A chaotic ring whose neighbours hardly correlate, by classical Runge–Kutta steps."""

    def rate(x):
        ahead, behind, far_behind = (np.roll(x, shift, -1) for shift in (-1, 1, 2))
        return (ahead - far_behind) * behind - x + forcing

    states = [np.random.default_rng(seed).normal(2, 3, (count, cells))]
    while len(states) < settling + length:
        slopes = [rate(states[-1])]
        for share in (0.5, 0.5, 1.0):
            slopes.append(rate(states[-1] + share * dt * slopes[-1]))
        states.append(states[-1] + dt * np.average(slopes, 0, weights=(1, 2, 2, 1)))
    return np.stack(states[settling:], 1)


def lorenz96(folder):
    """A model gets ten runs as they are, and forecasts 8 steps of an eleventh."""
    given, scored = np.split(lorenz96_runs(11), [10])
    return Split(given, scored, 0, given.mean((0, 1)), 8).task()
