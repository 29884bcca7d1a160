"""Fits and trainings on a device, beside the same on the CPU. `experiments.gpu` runs these."""

import functools
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import torch

import torchdmd
from experiments import common
from experiments.peers import RANK, eigenvalue_error, make_data
from experiments.suite import grids
from torchdmd.systems import fields

SHAPES = ((173, 80_000), (400_000, 72), (2000, 2000))
RIGHT = 1e-2  # of an eigenvalue
ALIKE = 1e-3  # between the forecasts of two devices
ON_A_CPU = """
import sys, torch, torchdmd
model, history = torchdmd.load(sys.argv[1]), torch.load(sys.argv[2])
torch.save(model.forecast(history, int(sys.argv[3])), sys.argv[2])
"""


def eigenvalues(data, ridge):
    return torchdmd.LowRankDMD(RANK, ridge).fit(data).spectrum().eigenvalues.cpu().numpy()


def fits(device, folder):
    def row(shape, ridge):
        data = torch.from_numpy(make_data(*shape))
        jobs = {
            "device": functools.partial(eigenvalues, data.to(device), ridge),
            "cpu": functools.partial(eigenvalues, data, ridge),
        }
        times, results = common.best_times(jobs, device, rounds=3)
        error = eigenvalue_error(results["device"])
        if error > RIGHT:
            raise AssertionError(
                f"the fit of {shape} is wrong: an eigenvalue is off by {error:.2g}"
            )
        return shape, ridge, times["device"], times["cpu"] / times["device"], error

    header = ["snapshots, features", "ridge", "seconds", "× as fast as the CPU", "error"]
    common.show(header, (row(shape, ridge) for shape in SHAPES for ridge in (0.0, "auto")))


def local(device, folder, steps=8):
    states = fields.spirals(10, length=24).states.astype("float32")
    recipe = {"kind": "local", "delays": 1, "training_steps": 400}

    def row(where):
        options = {"recipe": recipe, "fallback": False, "quiet": True, "device": where}
        model, seconds = common.timed(torchdmd.learn, states[:8], steps, **options)
        new = torch.as_tensor(states[8:], device=where)
        job = functools.partial(model.forecast, new[:, :-steps], steps)
        times, results = common.best_times({"forecast": job}, where)
        error = float((results["forecast"] - new[:, -steps:]).std() / new.std())
        return where, seconds, 1e3 * times["forecast"], error

    header = ["device", "seconds of training", f"ms for 2 forecasts of {steps} steps", "error"]
    common.show(header, map(row, dict.fromkeys([device, "cpu"])))


def jet(device, folder):
    """With `learn`'s defaults. A process that sees no GPU then opens its file."""
    task = grids.split("jet", folder)
    model, seconds = common.timed(torchdmd.learn, task.given, task.steps, device=device, quiet=True)
    error = task.error(lambda *given: model.forecast(*given).cpu(), model.context)
    history = torch.from_numpy(task.windows(model.context)[0][:4])
    there = model.forecast(history.to(device), task.steps).cpu()
    with tempfile.TemporaryDirectory() as scratch:
        files = [Path(scratch) / name for name in ("model.pt", "states.pt")]
        torchdmd.save(model, files[0])
        torch.save(history, files[1])
        command = [sys.executable, "-c", ON_A_CPU, *files, str(task.steps)]
        subprocess.run(command, env=os.environ | {"CUDA_VISIBLE_DEVICES": ""}, check=True)
        difference = float((torch.load(files[1]) - there).norm() / there.norm())
    header = ["device", "seconds", "error", "difference of its file's forecast on a CPU"]
    common.show(header, [(device, seconds, error, difference)])
    if not difference < ALIKE:
        raise AssertionError("the CPU's forecast differs")


def main():
    parts = {part.__name__: part for part in (fits, local, jet)}
    parser = common.parser(__doc__, data=True)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    parts[arguments.part](arguments.device, arguments.data)


if __name__ == "__main__":
    main()
