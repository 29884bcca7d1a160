"""The tasks of learned models, and their protocols.

Runs are split 70, 15, 15 in order, and a single run by time. A model gets the first two parts, and
makes its own choices on them. It forecasts 24 steps from 8 evenly spaced origins in each test run
(80 in a single one), the first after 8 rows. The error is the RMSE over all steps and features,
divided by the RMS of the test data about the training mean.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch

import torchdmd
from torchdmd.systems import fields

STEPS = 24
SIMULATED = ("pendulum_video", "burgers", "kuramoto", "pulses")
SENSORS = {"pulses": [20, 100, 190], "burgers": [130, 230, 330], "kuramoto": [5, 24, 47]}


class Split(NamedTuple):
    given: np.ndarray  # (N, T, *shape)
    seen: np.ndarray  # the test runs as a model sees them, flat. A single run has its past too.
    truth: np.ndarray
    first: int  # the row at which the test part starts
    steps: int = STEPS

    def origins(self, context):
        count = 8 if len(self.seen) > 2 else 80
        first = max(self.first or 8, context)
        return np.unique(np.linspace(first, self.seen.shape[1] - self.steps, count).astype(int))

    def windows(self, context):
        """Histories and the truths that follow them."""
        origins = self.origins(context)[:, None]
        history = self.seen[:, origins + np.arange(-context, 0)]
        return history, self.truth[:, origins + np.arange(self.steps)]

    def relative(self, miss):
        mean = self.given.mean((0, 1)).ravel()
        return rms(miss) / rms(self.truth[:, self.first :] - mean)

    def error(self, model, rows=1):
        """A history has so many `rows`, or the model's context if that is longer."""
        history, truth = self.windows(max(rows, model.context))
        return self.relative(model.forecast(history, self.steps).numpy() - truth)

    def coverage(self, model):
        history, truth = self.windows(model.context)
        low, high = (bound.numpy() for bound in model.interval(history, self.steps))
        return float(np.mean((low <= truth) & (truth <= high)))


def rms(values):
    return float(np.sqrt(np.mean(np.square(np.asarray(values), dtype=float))))


@functools.cache
def simulated(name):
    return fields.FIELDS[name]()


def split(runs, noise=0.0, steps=STEPS, shares=(0.85, 1.0)):
    """`shares` (0.7, 0.85) scores on the validation part, for work on the recipe."""
    seen = (
        runs + noise * runs.std() * np.random.default_rng(0).standard_normal(runs.shape)
        if noise
        else runs
    )
    axis = 0 if len(runs) > 1 else 1
    cut, end = (round(share * runs.shape[axis]) for share in shares)
    flat, truth = (each.reshape(*runs.shape[:2], -1) for each in (seen, runs))
    if axis:
        return Split(seen[:, :cut], flat[:, :end], truth[:, :end], cut, steps)
    return Split(seen[:cut], flat[cut:end], truth[cut:end], 0, steps)


@functools.cache
def real(name, folder):
    """One run, (1, T, *shape), and how many steps to forecast."""

    def rows(path):
        return np.asarray(torchdmd.read(folder / path).trajectories[0], float)

    if name == "video":  # grey, every second frame, blocks of 10 × 10 pixels
        recording = torchdmd.read(folder / "video/redapple_480p.mov")
        source, shape = recording.trajectories[0], recording.layout.shape
        frames = []
        for row in range(0, len(source), 2):
            frame = torch.tensor(np.asarray(source[row : row + 1, :])).view(*shape[:2], -1).mean(2)
            frames.append(torch.nn.functional.avg_pool2d(frame[None], 10)[0].numpy())
        return np.stack(frames)[None].astype(float), STEPS
    if name == "wake":
        return torchdmd.systems.simulate_wake().vorticity.double().numpy()[None], STEPS
    if name == "ETTh1":
        table = rows("ett/ETTh1.csv")
        return (table / table[: len(table) * 7 // 10].std(0))[None], STEPS
    return rows("sst/ostia_monthly.nc")[None], 6
