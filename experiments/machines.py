"""`learn` with its defaults on measured machines, on walking, and on a field with holes.

Each result is appended to machines.jsonl, and one that is there already is not measured again.
"""

import functools
import statistics
import warnings

import numpy as np
import torch

from experiments import common
from experiments import learning_tasks as tasks
from experiments.learning import (
    learned,
    record,
    recorded,
    rows_and_seeds,
    silverbox_data,
    tanks_data,
)

STEPS = 48
HIDDEN = 0.2
SENSORS = [50, 150, 250, 350, 450]
WINDOW = 16


def free_run(model, y, u, given):
    """The RMSE of each output after the first `given` rows.

    A model that needs more rows is told that the machine had rested in its first state.
    """
    rest = max(model.context - given, 0)
    history = np.pad(y[:given], ((rest, 0), (0, 0)), "edge")
    forecast = model.forecast(history, len(y) - given, np.pad(u, ((rest, 0), (0, 0)), "edge"))
    return np.sqrt(np.mean((forecast.numpy() - y[given:]) ** 2, 0))


def coverage(model, y, u, steps):
    """Of 90% intervals, from 64 origins along the record."""
    origins = np.linspace(model.context, len(y) - steps, 64).astype(int)[:, None]
    history, truth = y[origins + np.arange(-model.context, 0)], y[origins + np.arange(steps)]
    low, high = model.interval(history, steps, u[origins + np.arange(-model.context, steps - 1)])
    return float(np.mean((low.numpy() <= truth) & (truth <= high.numpy())))


def machine(training, tests, seed, steps=STEPS, given=50, unit=1.0):
    """Each record is (y, u). The error is that of the first test."""
    model, found = learned(training[0], steps, training[1], seed=seed)
    errors = [unit * free_run(model, y, u, given) for y, u in tests]
    return found | {
        "error": float(errors[0].mean()),
        "each": np.concatenate(errors).tolist(),
        "coverage": coverage(model, *tests[0], steps),
        "weight": model.describe()["weights"]["learned"],
        "context": model.context,
    }


def from_a_file(name, folder, seed, **protocol):
    data = np.load(folder / f"machines/{name}.npz")
    training, test = ((data[f"y_{part}"], data[f"u_{part}"]) for part in ("train", "test"))
    return machine(training, [test], seed, **protocol)


def tanks(folder, seed):
    u, y, new_u, new_y = tanks_data(folder)
    return machine((y, u), [(new_y, new_u)], seed)


def silverbox(folder, seed):
    training, *tests = silverbox_data(folder)
    return machine(training, tests, seed, unit=1e3)


def walking(folder, seed):
    """The model gets the 16 runs for training and the 3 for validation."""
    given, test = np.split(np.load(folder / "machines/walking.npz")["x"], [19])
    model, found = learned(given, STEPS, recipe={"delays": 3}, seed=seed)
    miss = model.forecast(test[:, :3], 297).numpy() - test[:, 3:]
    return found | {
        "error": float(np.mean(miss**2)),
        "weight": model.describe()["weights"]["learned"],
    }


def with_holes(runs, rows, cells, seed):
    """A fifth of (N, T, n) is NaN, in stretches of so many rows and cells at random places."""
    random = np.random.default_rng(seed)
    count, length, width = runs.shape
    chance = -np.log(1 - HIDDEN) / (rows * cells)
    corners = random.random((count, 1, length + rows - 1, width + cells - 1)) < chance
    covered = torch.nn.functional.max_pool2d(torch.tensor(corners).float(), (rows, cells), 1)
    return np.where(covered[:, 0].numpy() > 0, np.nan, runs)


def holes(rows, cells, folder, seed):
    """The histories of the test have such holes too, and the 8 rows that precede the first origin.

    "each" has the errors from whole histories, and from holed ones of only the model's context.
    """
    split = tasks.split(tasks.simulated("burgers").states)
    given = with_holes(split.given, rows, cells, seed)
    model, found = learned(given, split.steps, seed=seed)
    holed = split._replace(seen=with_holes(split.seen, rows, cells, seed + 100))
    return found | {
        "error": holed.error(model, rows=8),
        "each": [split.error(model), holed.error(model)],
    }


def failed_sensor(folder, seed):
    """The error is the mean over which one fails. The first of "each" is with all working."""
    split = tasks.split(tasks.simulated("burgers").states)
    model, found = learned(split.given, split.steps, sensors=SENSORS, seed=seed)
    rows = np.arange(WINDOW, split.truth.shape[1] + 1)[:, None] + np.arange(-WINDOW, 0)
    seen, truth = split.truth[..., SENSORS][:, rows], split.truth[:, WINDOW - 1 :]
    errors = []
    for failed in [None, *SENSORS]:
        history = np.where([sensor == failed for sensor in SENSORS], np.nan, seen)
        errors.append(split.relative(model.estimate(history).numpy() - truth))
    return found | {"error": statistics.mean(errors[1:]), "each": errors}


ROWS = {
    "tanks": tanks,
    "wiener_hammerstein": functools.partial(from_a_file, "wiener_hammerstein", unit=1e3),
    "emps": functools.partial(from_a_file, "emps", steps=200, given=20, unit=1e3),
    "f16": functools.partial(from_a_file, "f16", given=250),
    "silverbox": silverbox,
    "walking": walking,
    "holes in time": functools.partial(holes, 10, 1),
    "holes in space": functools.partial(holes, 1, 25),
    "holes in both": functools.partial(holes, 5, 20),
    "failed sensor": failed_sensor,
}


def table(entries):
    for row in ROWS:
        ours = sorted((e for e in entries if e["row"] == row), key=lambda each: each["error"])
        if ours:
            middle = ours[len(ours) // 2]
            yield [
                row,
                middle["error"],
                ours[0]["error"],
                ours[-1]["error"],
                *(middle.get(name, "") for name in ("weight", "coverage", "context")),
                round(statistics.median(each["seconds"] for each in ours)),
                ", ".join(f"{error:.3g}" for error in middle.get("each", [])),
            ]


def main():
    arguments = rows_and_seeds(__doc__, ROWS)
    warnings.simplefilter("ignore")
    path = arguments.out / "machines.jsonl"
    for row in arguments.rows or ROWS:
        for seed in arguments.seeds:
            record(
                path, {"row": row, "seed": seed}, functools.partial(ROWS[row], arguments.data, seed)
            )
    header = ["task", "median", "best", "worst", "learned weight", "coverage", "context"]
    common.show([*header, "seconds", "parts"], table(recorded(path)))


if __name__ == "__main__":
    main()
