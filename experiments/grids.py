"""`learn` with its defaults on fields on grids, beside `select`.

Each result is appended to grids.jsonl, and one that is there already is not measured again. Long
forecasts of the first seed are kept beside it, for `experiments.grid_spectra`.
"""

import functools
import statistics
import warnings

import numpy as np

import torchdmd
from experiments import common, grid_tasks
from experiments.learning import learned, record, recorded, timed

LONG_RUNS = ("turbulence", "spirals")
LONG_STEPS = 1000


def ours(name, arguments, seed):
    task = grid_tasks.task(name, arguments.data)
    options = {"effort": arguments.effort, "fallback": arguments.effort == 1}
    model, found = learned(task.given, task.steps, seed=seed, **options)
    made = model.describe()
    networks = getattr(model, "learned", model)
    found |= {
        "error": task.error(model.forecast, model.context),
        "alone": task.error(networks.forecast, networks.context),
        "weight": made["weights"]["learned"],
        "coverage": task.coverage(model),
        "recipe": made["recipe"],
    }
    if name in LONG_RUNS and arguments.effort == 1:
        far = model.forecast(task.scored[:, : max(8, model.context)], LONG_STEPS).numpy()
        found["spread"] = float(far[:, LONG_STEPS // 2 :].std() / task.given.std())
        if seed == 0:
            arguments.out.mkdir(parents=True, exist_ok=True)
            np.save(arguments.out / f"long_{name}.npy", far)
    return found


def selected(name, arguments):
    task = grid_tasks.task(name, arguments.data)
    rows = task.given[..., task.has_data]
    model, seconds = timed(torchdmd.select, rows, task.steps, scale=None, quiet=True)

    def forecast(history, steps):
        fields = np.full((len(history), steps, *task.mean.shape), np.nan)
        fields[..., task.has_data] = model.forecast(history[..., task.has_data], steps)
        return fields

    return {"error": task.error(forecast, model.context), "seconds": seconds}


def table(entries, effort):
    for name in grid_tasks.STEPS:
        of_the_task = [entry for entry in entries if entry["row"] == name]
        seeds = [entry for entry in of_the_task if entry.get("effort") == effort]
        if seeds:
            found = {key: [entry.get(key, 0.0) for entry in seeds] for key in seeds[0]}
            yield [
                name,
                next((entry["error"] for entry in of_the_task if entry["seed"] is None), ""),
                statistics.median(found["error"]),
                max(found["error"]),
                statistics.median(found["alone"]),
                *(listed(found.get(key, [])) for key in ("weight", "coverage", "spread")),
                round(statistics.median(found["seconds"])),
            ]


def listed(values):
    return ", ".join(f"{value:.3g}" for value in values)


def main():
    parser = common.parser(__doc__, data=True)
    parser.add_argument("rows", nargs="*", default=list(grid_tasks.STEPS))
    parser.add_argument("--seeds", type=int, nargs="*", default=[0, 1, 2])
    parser.add_argument("--effort", type=float, default=1.0, help="any but 1 has no fallback")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    path = arguments.out / "grids.jsonl"
    for name in arguments.rows:
        for seed in arguments.seeds:
            key = {"row": name, "seed": seed, "effort": arguments.effort}
            record(path, key, functools.partial(ours, name, arguments, seed))
        if 0 in arguments.seeds and arguments.effort == 1:
            record(path, {"row": name, "seed": None}, functools.partial(selected, name, arguments))
    header = ["task", "select", "median", "worst", "the networks alone"]
    header += ["their weights", "coverage", "spread of long runs", "seconds"]
    common.show(header, table(recorded(path), arguments.effort))


if __name__ == "__main__":
    main()
