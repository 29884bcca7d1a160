"""Fields, videos and tables whose state a few numbers can hold.

Runs are split 70, 15, 15 in order, and a single run by time. A model gets the first two parts, and
makes its own choices on them. It forecasts 24 steps from 8 evenly spaced origins in each test run
(80 in a single one), the first after 8 rows. The error is the RMSE over all steps and features,
divided by the RMS of the test data about the training mean. Noisy runs are scored against the
clean truth.
"""

import functools
import statistics
from typing import NamedTuple

import numpy as np
import torch

import torchdmd
from experiments.suite.task import Score, Task, coverage, rms
from torchdmd.systems import fields

STEPS = 24
SIMULATED = ("pendulum_video", "burgers", "kuramoto", "pulses")
SENSORS = {"pulses": [20, 100, 190], "burgers": [130, 230, 330], "kuramoto": [5, 24, 47]}
FIVE_SENSORS = [50, 150, 250, 350, 450]
WINDOW = 16  # rows of the sensors
NOISE = 0.1
HIDDEN = 0.2  # of the values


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

    def score(self, model):
        history, truth = self.windows(model.context)
        return Score(self.error(model), coverage(model.interval(history, self.steps), truth))

    def task(self, score=None, **more):
        data = {"trajectories": self.given, "steps": self.steps}
        return Task(data | more, score or self.score)


@functools.cache
def simulated(name):
    return fields.FIELDS[name]()


def split(runs, noise=0.0, steps=STEPS):
    seen = runs
    if noise:
        seen = runs + noise * runs.std() * np.random.default_rng(0).standard_normal(runs.shape)
    axis = 0 if len(runs) > 1 else 1
    cut = round(0.85 * runs.shape[axis])
    flat, truth = (each.reshape(*runs.shape[:2], -1) for each in (seen, runs))
    if axis:
        return Split(seen[:, :cut], flat, truth, cut, steps)
    return Split(seen[:cut], flat[cut:], truth[cut:], 0, steps)


def clean(name, folder):
    return split(simulated(name).states).task()


def noisy(name, folder):
    runs = split(simulated(name).states, NOISE)
    return runs.task(lambda model: Score(runs.error(model)))


def apple(folder):
    """Grey, every second frame, in blocks of 10 × 10 pixels."""
    recording = torchdmd.read(folder / "video/redapple_480p.mov")
    source, shape = recording.trajectories[0], recording.layout.shape
    frames = []
    for row in range(0, len(source), 2):
        frame = torch.tensor(np.asarray(source[row : row + 1, :])).view(*shape[:2], -1).mean(2)
        frames.append(torch.nn.functional.avg_pool2d(frame[None], 10)[0].numpy())
    return split(np.stack(frames)[None].astype(float)).task()


def wake(folder):
    return split(torchdmd.systems.simulate_wake().vorticity.double().numpy()[None]).task()


def transformer(folder):
    table = _rows(folder / "ett/ETTh1.csv")
    unit = table[: len(table) * 7 // 10].std(0)
    return split((table / unit)[None]).task()


def sea(folder):
    return split(_rows(folder / "sst/ostia_monthly.nc")[None], steps=6).task()


def viscous(folder):
    """Each run has its own viscosity and speed, which the model is told."""
    states, _, parameters = simulated("viscous")
    runs = split(states)
    given, new = np.split(parameters, [len(runs.given)])
    return runs.task(lambda model: Score(runs.error(model.model(new[:, None]))), parameters=given)


def lasdi(folder):
    """The error is the largest relative one of any snapshot of 441 runs."""
    steps, side = 1000, np.linspace(0, 0.2, 21)

    def score(model):
        worst = 0.0
        for height in 0.7 + side:
            points = np.column_stack([np.full(len(side), height), 0.9 + side])
            start, truth = np.split(fields.lasdi_flow(points), [1], 1)
            miss = model.model(points).forecast(start, steps).numpy() - truth
            errors = np.linalg.norm(miss, axis=-1) / np.linalg.norm(truth, axis=-1)
            worst = max(worst, float(errors.max()))
        return Score(worst)

    runs = fields.lasdi_burgers(25)
    return Task({"trajectories": runs.states, "steps": steps, "parameters": runs.parameters}, score)


def ball_data(noise):
    """The frames and forces for training, for validation and for the test, which has no noise."""
    parts = [fields.ball(count, seed) for seed, count in enumerate((30_000, 5_000, 5_000))]
    frames = [part.states[0].reshape(-1, 625).astype(np.float32) for part in parts]
    random, size = np.random.default_rng(0), noise * frames[2].std()
    for each in frames[:2]:
        each += size * random.standard_normal(each.shape, np.float32)
    return frames, [part.inputs[0].astype(np.float32) for part in parts]


def ball(noise, folder):
    """The error is that of one free run."""
    (*frames, test), (*forces, test_forces) = ball_data(noise)

    def score(model):
        history, truth = np.split(test, [model.context])
        miss = model.forecast(history, len(truth), test_forces).numpy() - truth
        return Score(rms(miss) / float(test.std()))

    data = {"trajectories": frames, "steps": STEPS, "inputs": forces, "shape": (25, 25)}
    return Task(data, score)


def sensor_examples(runs, sensors):
    """Every window of the sensors, (count, WINDOW, sensors), and the state at its end."""
    rows = np.arange(WINDOW, runs.shape[1] + 1)[:, None] + np.arange(-WINDOW, 0)
    seen = runs[..., sensors][:, rows]
    return seen.reshape(-1, WINDOW, len(sensors)), runs[:, WINDOW - 1 :].reshape(-1, runs.shape[2])


def from_sensors(name, folder):
    """The error is that of the present state."""
    runs = split(simulated(name).states)
    seen, truth = sensor_examples(runs.truth, SENSORS[name])

    def score(model):
        return Score(runs.relative(model.estimate(seen).numpy() - truth))

    return runs.task(score, sensors=SENSORS[name])


def failed_sensor(folder):
    """The error of the present state, as the mean over which of five sensors fails."""
    runs = split(simulated("burgers").states)
    seen, truth = sensor_examples(runs.truth, FIVE_SENSORS)

    def score(model):
        histories = (np.where(has_failed, np.nan, seen) for has_failed in np.eye(5, dtype=bool))
        errors = [runs.relative(model.estimate(each).numpy() - truth) for each in histories]
        return Score(statistics.mean(errors))

    return runs.task(score, sensors=FIVE_SENSORS)


def with_holes(runs, rows, cells, seed):
    """A fifth of (N, T, n) is NaN, in stretches of so many rows and cells at random places."""
    count, length, width = runs.shape
    chance = -np.log(1 - HIDDEN) / (rows * cells)
    draws = np.random.default_rng(seed).random((count, 1, length + rows - 1, width + cells - 1))
    covered = torch.nn.functional.max_pool2d(torch.tensor(draws < chance).float(), (rows, cells), 1)
    return np.where(covered[:, 0].numpy() > 0, np.nan, runs)


def holes(rows, cells, folder):
    """The histories of the test have such holes too, and 8 rows."""
    runs = split(simulated("burgers").states)
    holed = runs._replace(seen=with_holes(runs.seen, rows, cells, seed=100))
    given = with_holes(runs.given, rows, cells, seed=0)
    return runs.task(lambda model: Score(holed.error(model, rows=8)), trajectories=given)


def _rows(path):
    return np.asarray(torchdmd.read(path).trajectories[0], float)
