"""The error against the seconds, as `effort` grows. On grids, an FNO gets the same seconds.

Run it on one thread. Results are appended to effort.jsonl, and drawn in effort.png.
"""

import time
import warnings
from functools import partial
from types import SimpleNamespace

import numpy as np
from matplotlib.ticker import LogLocator

from experiments import common, grid_peers
from experiments.suite import grids
from experiments.suite.catalogue import TASKS
from torchdmd import learn
from torchdmd.report.canvas import BLUE, ORANGE, panels, save_png

TITLES = {
    "turbulence": "turbulence, 8 steps",
    "channel": "the channel, on new meshes, 24 steps",
    "phy_kolm_flow_2d": "APEBench's Kolmogorov flow, 100 steps",
}
EFFORTS = (0.1, 1.0, 10.0)
VALIDATED = 8  # of APEBench's runs, for the FNO


def ours(name, folder, effort):
    task = TASKS[name](folder)
    start = time.process_time()
    model = learn(**task.data, effort=effort, fallback=False, quiet=True)
    seconds = time.process_time() - start
    recipe = model.describe()["recipe"]
    return {"error": task.score(model).error, "seconds": seconds, "recipe": recipe}


def fno_on_a_grid(name, folder, recipe, seconds):
    task, tuning = (grids.split(name, folder, for_tuning) for for_tuning in (False, True))
    return grid_peers.with_an_fno(task, tuning, recipe, seconds, "cpu")


def fno_on_apebench(name, folder, recipe, seconds):
    task = TASKS[name](folder)
    unit = task.data["trajectories"].std()
    given, scored = np.split(task.data["trajectories"] / unit, [-VALIDATED])
    tuning = grids.Split(given, scored, 0, given.mean((0, 1)), task.data["steps"])
    model, how = grid_peers.tuned_fno(tuning, recipe, seconds, "cpu")

    def forecast(history, steps):
        return unit * model.forecast(history[None] / unit, steps)[0]

    return {"error": task.score(SimpleNamespace(forecast=forecast)).error, **how}


FNOS = {"turbulence": fno_on_a_grid, "phy_kolm_flow_2d": fno_on_apebench}


def plot(entries, path):
    names = [name for name in TITLES if any(each["row"] == name for each in entries)]
    figure, axes = panels(1, len(names), 4.0, 3.2)
    for panel, name in zip(axes.flat, names, strict=True):
        for model, color in (("learn", BLUE), ("FNO", ORANGE)):
            line = [each for each in entries if (each["row"], each["model"]) == (name, model)]
            points = sorted((each["seconds"], each["error"]) for each in line)
            if points:
                panel.loglog(*zip(*points, strict=True), "o-", color=color, label=model)
        panel.set_title(TITLES[name], fontsize=10)
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.yaxis.set_major_formatter("{x:g}")
        panel.yaxis.set_minor_formatter("")
        panel.xaxis.set_major_formatter("{x:,g}")
        panel.set_xlabel("seconds on one thread")
    axes[0, 0].set_ylabel("error")
    axes[0, 0].legend()
    save_png(figure, path)


def main():
    parser = common.parser(__doc__, data=True)
    parser.add_argument("rows", nargs="*", default=list(TITLES))
    parser.add_argument("--efforts", type=float, nargs="*", default=EFFORTS)
    parser.add_argument("--no-fno", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    path = arguments.out / "effort.jsonl"
    for name in arguments.rows:
        for effort in arguments.efforts:
            key = {"row": name, "effort": effort}
            job = partial(ours, name, arguments.data, effort)
            found = common.record(path, key | {"model": "learn"}, job)
            if name in FNOS and not arguments.no_fno:
                job = partial(FNOS[name], name, arguments.data, found["recipe"], found["seconds"])
                common.record(path, key | {"model": "FNO"}, job)
    header = ["row", "model", "effort", "error", "seconds"]
    common.show_recorded(header, path)
    plot(common.recorded(path), arguments.out / "effort.png")


if __name__ == "__main__":
    main()
