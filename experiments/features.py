"""Every public feature on a small input, and on one ten times as large. The time should follow.

Seconds are the processor's, so run it on one thread: OMP_NUM_THREADS=1.
"""

import contextlib
import io
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import torchdmd
from experiments import common
from experiments.large_mesh import jittered_tetrahedra, run_on
from torchdmd._support.progress import silenced
from torchdmd.cli.main import main as command


def states(rows, features, seed=0):
    """Six lightly damped oscillators that noise drives, and noise on the sensors."""
    random = np.random.default_rng(seed)
    poles = 0.995 * np.exp(1j * random.uniform(0.05, 1, 6))
    courses = [lfilter([1], [1, -pole], random.standard_normal(rows)) for pole in poles]
    shapes = random.standard_normal((6, features, 2)) @ [1, 1j]
    return (np.stack(courses, 1) @ shapes).real + random.normal(0, 0.3, (rows, features))


def fit_of(model, rows, features):
    return lambda scale, folder: (partial(model().fit, states(scale * rows, features)), None)


def reading_csv(scale, folder):
    pd.DataFrame(states(10_000 * scale, 12)).add_prefix("x").to_csv(folder / "a.csv", index=False)
    return (
        lambda: np.array(torchdmd.read(folder / "a.csv").trajectories[0][:]),
        partial(pd.read_csv, folder / "a.csv"),
    )


def netcdf_in(folder, scale):
    field = states(60 * scale, 64 * 96).reshape(-1, 64, 96).astype(np.float32)
    xr.DataArray(field, dims=("time", "y", "x"), name="u").to_netcdf(folder / "a.nc")
    return folder / "a.nc"


def reading_netcdf(scale, folder):
    path = netcdf_in(folder, scale)
    return (
        lambda: np.array(torchdmd.read(path).trajectories[0][:, :]),
        partial(xr.load_dataarray, path),
    )


def selecting(scale, folder):
    return partial(torchdmd.select, states(500 * scale, 5), 12), None


def backtesting(scale, folder):
    runs = states(2000 * scale, 20)
    return partial(torchdmd.backtest, torchdmd.DelayDMD(8).fit(runs), runs, 12), None


def filtering(scale, folder):
    runs = states(500, 100 * scale)
    model = torchdmd.LowRankDMD(12).fit(runs)

    def follow():
        tracker = model.filter(noise=0.3)
        return [tracker.update(reading) for reading in runs[:100]]

    return follow, None


def sampling(scale, folder):
    runs = states(500, 200)
    model, count = torchdmd.LowRankDMD(12).fit(runs), 100 * scale
    draw = partial(np.random.default_rng(0).standard_normal, (count, 50, 200))
    return partial(model.sample, runs, 50, count), draw


def brief_law(runs, **options):
    """Its cost does not depend on its training."""
    recipe = {"kind": "local", "delays": 1, "training_steps": 10}
    return torchdmd.learn(runs, 4, recipe=recipe, fallback=False, quiet=True, **options)


def ripples(count, rows, columns):
    random = np.random.default_rng(0)
    points = np.indices((rows, columns, 1)).reshape(3, -1).T / 64
    return np.array([run_on(points, random) for _ in range(count)]).reshape(count, 16, 3, rows, -1)


@cache
def law_on_grids():
    runs = ripples(6, 40, 40)
    return brief_law(runs, static=runs[:, 0, :1])


def at_a_new_place(scale):
    run = ripples(1, 64, 64 * scale)[0]
    return partial(law_on_grids().on, static=run[0, :1]), run


def moving_to_a_grid(scale, folder):
    on, run = at_a_new_place(scale)
    return lambda: on().forecast(run[:4], 8), partial(on().forecast, run[:4], 8)


def sampling_a_field(scale, folder):
    on, run = at_a_new_place(scale)
    return partial(on().sample, run[:4], 4, 8), partial(on().forecast, np.stack([run[:4]] * 8), 4)


def a_mesh(scale):
    """Its spacing is the same at any scale."""
    side = round(13 * scale ** (1 / 3))
    mesh = jittered_tetrahedra(side, np.random.default_rng(side))
    return torchdmd.Mesh(mesh.points * side / 50, mesh.cells)


@cache
def law_on_meshes():
    mesh, random = a_mesh(0.5), np.random.default_rng(0)
    return brief_law([run_on(mesh.points, random) for _ in range(6)], mesh=mesh)


def moving_to_a_mesh(scale, folder):
    mesh, law = a_mesh(scale), law_on_meshes()
    history = run_on(mesh.points, np.random.default_rng(1))[:4]

    def forecast():
        unseen = torchdmd.Mesh(mesh.points + time.process_time(), mesh.cells)  # Nothing is cached.
        return law.on(mesh=unseen).forecast(history, 8)

    return forecast, partial(law.on(mesh=mesh).forecast, history, 8)


def writing_for_paraview(scale, folder):
    mesh = a_mesh(scale)
    run = run_on(mesh.points, np.random.default_rng(1))
    return partial(torchdmd.write, folder / "a.pvd", run, like=mesh), None


def reading_for_paraview(scale, folder):
    writing_for_paraview(scale, folder)[0]()
    return lambda: np.array(torchdmd.read(folder / "a.pvd").trajectories[0][:]), None


def fit_command(scale, folder):
    return partial(
        command, ["fit", str(netcdf_in(folder, scale)), "--out", str(folder / "o")]
    ), None


def forecast_command(scale, folder):
    path = netcdf_in(folder, 1)
    command(["fit", str(path), "--out", str(folder / "o")])
    flags = ["--from", path, "--steps", 50 * scale, "--out", folder / "b.nc"]
    return partial(command, ["forecast", str(folder / "o/model.pt"), *map(str, flags)]), None


FEATURES = {  # each gives its job, and any baseline, for a scale of 1 or 10
    "LowRankDMD, 100 × 20,000": fit_of(torchdmd.LowRankDMD, 100, 20_000),
    "LowRankDMD, 20,000 × 40": fit_of(torchdmd.LowRankDMD, 20_000, 40),
    "LowRankDMD, 150 × 1,000": fit_of(torchdmd.LowRankDMD, 150, 1000),
    "DelayDMD(24), 3,000 × 8": fit_of(partial(torchdmd.DelayDMD, 24), 3000, 8),
    "KernelDMD, 150 × 4": fit_of(torchdmd.KernelDMD, 150, 4),
    "select, 500 × 5": selecting,
    "backtest, 2,000 × 20": backtesting,
    "100 updates of a linear filter of 100 features": filtering,
    "100 samples of 50 × 200": sampling,
    "on, a new grid of 64 × 64, and 8 steps": moving_to_a_grid,
    "8 samples of 4 steps there": sampling_a_field,
    "on, a new mesh of 2,200 nodes in space, and 8 steps": moving_to_a_mesh,
    "write, 16 steps on that mesh for ParaView": writing_for_paraview,
    "read, those files": reading_for_paraview,
    "read, a CSV file of 10,000 × 12": reading_csv,
    "read, a NetCDF file of 60 × 64 × 96": reading_netcdf,
    "torchdmd fit of that file, with its report": fit_command,
    "torchdmd forecast of 50 of its steps": forecast_command,
}


def seconds_of(job):
    start = time.process_time()
    job()
    first = time.process_time() - start
    if first > 2:
        return first
    start = time.process_time()  # The first call may have imported something.
    job()
    return min(first, time.process_time() - start)


def row(name):
    times, ratio = [], ""
    for scale in (1, 10):
        with (
            tempfile.TemporaryDirectory() as folder,
            silenced(),
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()),
        ):
            job, baseline = FEATURES[name](scale, Path(folder))
            times.append(seconds_of(job))
            if baseline is not None:
                ratio = times[-1] / seconds_of(baseline)
    return [name, *times, times[1] / times[0], ratio]


def start_up():
    def python(*arguments):
        return partial(
            subprocess.run, [sys.executable, *arguments], check=True, capture_output=True
        )

    jobs = {
        "import torch": python("-c", "import torch"),
        "from torchdmd import LowRankDMD": python("-c", "from torchdmd import LowRankDMD"),
        "from torchdmd import learn": python("-c", "from torchdmd import learn"),
        "torchdmd --help": python("-m", "torchdmd", "--help"),
    }
    times = common.best_times(jobs, rounds=2)[0]
    return ([name, seconds, seconds / times["import torch"]] for name, seconds in times.items())


def main():
    parser = common.parser(__doc__)
    parser.add_argument("words", nargs="*", help="only the features whose names have one of these")
    words = parser.parse_args().words
    warnings.simplefilter("ignore")
    names = [name for name in FEATURES if not words or any(word in name for word in words)]
    header = ["feature", "seconds", "at ten times the size", "their ratio", "× its baseline"]
    common.show(header, map(row, names))
    if not words:
        common.show(["start", "seconds", "× importing torch"], start_up())


if __name__ == "__main__":
    main()
