"""Laws at new places: each run has its own static field, its own obstacles and its own forcing.

A model gets 25 runs, and forecasts 16 steps of 5 others from rows 12, 28 and 44. The error is the
RMSE inside the place, over the spread there.
"""

import numpy as np

from experiments.suite.task import Score, Task, coverage, rms
from torchdmd.systems.planes import basins
from torchdmd.systems.plates import plates

SIMULATORS = {"basins": basins, "plates": plates}
STEPS, GIVEN, ORIGINS = 16, 25, (12, 28, 44)


def cases(runs):
    """Of each forecast: the history, the static field, the inputs, and the truth."""
    for states, static, inputs in zip(*runs, strict=True):
        for row in ORIGINS:
            yield states[:row], static, inputs[: row - 1 + STEPS], states[row : row + STEPS]


def error(forecasts, runs):
    truth = np.array([case[-1] for case in cases(runs)])
    is_inside = ~np.isnan(truth)
    return rms((np.array(forecasts) - truth)[is_inside]) / float(truth[is_inside].std())


def score(law, runs):
    found = []
    for history, static, inputs, truth in cases(runs):
        there = law.on(static=static, mask=~np.isnan(truth[0]))
        found.append(
            [truth, there.forecast(history, STEPS, inputs), *there.interval(history, STEPS, inputs)]
        )
    truth, forecasts, *bounds = np.array(found).swapaxes(0, 1)
    return Score(error(forecasts, runs), coverage(bounds, truth))


def new_places(name, folder):
    runs = SIMULATORS[name]()
    states, static, inputs = (each[:GIVEN] for each in runs)
    given = {"trajectories": states, "steps": STEPS, "inputs": inputs, "static": static}
    return Task(given, lambda law: score(law, [each[GIVEN:] for each in runs]))
