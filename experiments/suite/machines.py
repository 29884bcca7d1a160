"""Measured machines, by the protocols of their benchmarks.

Unless a task says otherwise, its error is the RMSE of a free run over each test record, averaged
over the outputs and the records. A record is its outputs y and its inputs u.
"""

import numpy as np
from scipy.io import loadmat

from experiments.suite.task import Score, Task, coverage

STEPS = 48
ORIGINS = 64


def free_run(model, y, u, given):
    """The RMSE of each output after the first `given` rows.

    A model that needs more rows is told that the machine had rested in its first state.
    """
    rest = max(model.context - given, 0)
    history = np.pad(y[:given], ((rest, 0), (0, 0)), "edge")
    forecast = model.forecast(history, len(y) - given, np.pad(u, ((rest, 0), (0, 0)), "edge"))
    return np.sqrt(np.mean((forecast.numpy() - y[given:]) ** 2, 0))


def windows(y, u, context, steps, first):
    """Histories, their inputs and their truths, along a record."""
    origins = np.linspace(max(first, context), len(y) - steps, ORIGINS).astype(int)[:, None]
    history, truth = y[origins + np.arange(-context, 0)], y[origins + np.arange(steps)]
    return history, u[origins + np.arange(-context, steps - 1)], truth


def machine(training, tests, steps=STEPS, given=50, unit=1.0):
    def score(model):
        error = unit * float(np.mean([free_run(model, y, u, given) for y, u in tests]))
        y, u = tests[0]
        if len(y) < model.context + steps:
            return Score(error)
        history, inputs, truth = windows(y, u, model.context, steps, first=0)
        return Score(error, coverage(model.interval(history, steps, inputs), truth))

    return Task({"trajectories": training[0], "steps": steps, "inputs": training[1]}, score)


def from_a_file(name, folder, **protocol):
    data = np.load(folder / f"machines/{name}.npz")
    y, u = data["y_test"], data["u_test"]
    tests = list(zip(y, u, strict=True)) if y.ndim == 3 else [(y, u)]
    return machine((data["y_train"], data["u_train"]), tests, **protocol)


def tanks_data(folder):
    """u and y for training, then for the test."""
    table = np.genfromtxt(folder / "tanks/dataBenchmark.csv", delimiter=",", skip_header=1)
    return table[:, [0, 2, 1, 3]].T[..., None]


def tanks(folder):
    u, y, new_u, new_y = tanks_data(folder)
    return machine((y, u), [(new_y, new_u)])


def silverbox(test, folder):
    """In mV. The arrow grows beyond the amplitudes of the training."""
    content = loadmat(folder / "silverbox/SNLS80mV.mat")
    u, y = (content[name].reshape(-1, 1) for name in ("V1", "V2"))
    u = np.roll(u, -1, 0)  # The output at t may use the input at t.
    trained = slice(40650, 105712)
    tested = {"multisine": slice(105712, 127400), "arrow": slice(100, 40575)}[test]
    return machine((y[trained], u[trained]), [(y[tested], u[tested])], unit=1e3)


def walking(folder):
    """The MSE of 297 frames from 3. A model gets the 16 runs for training and 3 for validation."""
    given, test = np.split(np.load(folder / "machines/walking.npz")["x"], [19])
    history, truth = np.split(test, [3], 1)

    def score(model):
        miss = model.forecast(history, truth.shape[1]).numpy() - truth
        return Score(float(np.mean(miss**2)))

    return Task({"trajectories": given, "steps": STEPS, "recipe": {"delays": 3}}, score)


def drone(folder):
    """The mean distance in metres from the true position after 50 steps, from row 1,000 on."""
    data, steps = np.load(folder / "machines/drone.npz"), 50

    def score(model):
        distances = []
        for y, u in zip(data["x_melon"], data["u_melon"], strict=True):
            history, inputs, truth = windows(y, u, model.context, steps, first=1000)
            miss = model.forecast(history, steps, inputs).numpy() - truth
            distances.append(np.linalg.norm(miss[:, -1, :3], axis=1))
        return Score(float(np.mean(distances)))

    return Task({"trajectories": data["x"], "steps": steps, "inputs": data["u"]}, score)
