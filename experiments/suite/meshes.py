"""Laws on meshes of 1,500 to 2,000 nodes.

A model gets 17 runs, and forecasts 3 others from 4 evenly spaced rows, the first of which is 8. The
error is the RMSE in each variable's standard units, so the mean has about 1.
"""

from functools import partial

import numpy as np

from experiments.suite.task import Score, Task, coverage, rms
from torchdmd.systems import meshes

SIMULATORS = {
    "spirals_on_one_mesh": partial(meshes.spirals, vary=False),
    "spirals_on_meshes": meshes.spirals,
    "waves_on_meshes": meshes.waves,
    "channel": meshes.channel,
}
GIVEN, FIRST_ROW, ORIGINS = 17, 8, 4


def steps_of(name):
    return 24 if name == "channel" else 16


def unit_of(runs):
    return np.concatenate(runs, -1).std((0, 2))[:, None]


def cases(run, steps):
    """Histories and their truths."""
    for row in np.linspace(FIRST_ROW, len(run) - steps, ORIGINS).astype(int):
        yield run[:row], run[row : row + steps]


def score(law, runs, their_meshes, steps, unit):
    found = []
    for run, mesh in zip(runs, their_meshes, strict=True):
        there = law.on(mesh=mesh) if law.lacks else law
        for history, truth in cases(run, steps):
            states = [truth, there.forecast(history, steps), *there.interval(history, steps)]
            found.append(np.array(states) / unit)
    truth, forecasts, *bounds = np.concatenate(found, -1)
    return Score(rms(forecasts - truth), coverage(bounds, truth))


def task_of(runs, their_meshes, steps):
    given = {"trajectories": runs[:GIVEN], "steps": steps, "mesh": their_meshes[:GIVEN]}
    unit = unit_of(runs[:GIVEN])
    return Task(given, lambda law: score(law, runs[GIVEN:], their_meshes[GIVEN:], steps, unit))


def on_meshes(name, folder):
    return task_of(*SIMULATORS[name](), steps_of(name))
