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

SHAPES = ((173, 80_000), (400_000, 72), (2000, 2000), (1000, 400_000), (4_000_000, 100))
ROLLOUTS = ((64, 100, 40_000), (4096, 200, 256))
IN_A_ROW = 10  # rollouts, since an idle GPU is slow to wake
RIGHT = 1e-2  # of an eigenvalue
ALIKE = 1e-3  # between the forecasts of two devices
ON_A_CPU = """
import sys, torch, torchdmd
model, history = torchdmd.load(sys.argv[1]), torch.load(sys.argv[2])
torch.save(model.forecast(history, int(sys.argv[3])), sys.argv[2])
"""


def eigenvalues(data, ridge):
    return torchdmd.LowRankDMD(RANK, ridge).fit(data).spectrum().eigenvalues.cpu().numpy()


def by_an_svd(data):
    """Exact DMD, as people write it in torch (Tu et al., 2014)."""
    left, values, right = torch.linalg.svd(data[:-1].mT, full_matrices=False)
    reduced = left[:, :RANK].mT @ (data[1:].mT @ right[:RANK].mT) / values[:RANK]
    roots, vectors = torch.linalg.eig(reduced)
    return roots.cpu().numpy(), left[:, :RANK].to(vectors.dtype) @ vectors


def fits(device, folder):
    def row(shape):
        data = torch.from_numpy(make_data(*shape))
        there = data.to(device)
        jobs = {
            "default": functools.partial(eigenvalues, there, "auto"),
            "plain": functools.partial(eigenvalues, there, 0.0),
            "svd": lambda: by_an_svd(there)[0],
            "cpu": functools.partial(eigenvalues, data, "auto"),
        }
        jobs["default"]()  # The device's libraries take seconds to start.
        times, results = common.best_times(jobs, device, rounds=3, budget=1.0)
        error = max(map(eigenvalue_error, results.values()))
        if error > RIGHT:
            raise AssertionError(f"a fit of {shape} is wrong: an eigenvalue is off by {error:.2g}")
        ratios = [times[other] / times["default"] for other in ("cpu", "svd")]
        return shape, 1e3 * times["default"], *ratios, times["svd"] / times["plain"]

    header = ["snapshots, features", "ms", "× the CPU", "× an SVD", "with ridge=0, × an SVD"]
    common.show(header, map(row, SHAPES))


def rollouts(device, folder):
    """Beside the time in which the device can only write as many numbers."""

    def row(batch, steps, features, dtype):
        data = torch.from_numpy(make_data(100, features)).to(device, dtype)
        model = torchdmd.LowRankDMD(RANK).fit(data)
        starts = data[torch.arange(batch) % len(data)]
        written = data.new_empty(batch, steps, features)
        jobs = {
            "rollout": lambda: [model(starts, steps).shape for _ in range(IN_A_ROW)],
            "fill": lambda: [written.fill_(1.0) for _ in range(IN_A_ROW)],
        }
        times, _ = common.best_times(jobs, device, rounds=3)
        share = times["fill"] / times["rollout"]
        return tuple(written.shape), dtype, 1e3 * times["rollout"] / IN_A_ROW, share

    rows = (row(*sizes, dtype) for sizes in ROLLOUTS for dtype in (torch.float32, torch.float64))
    common.show(["batch, steps, features", "type", "ms", "share of the bandwidth"], rows)


def local(device, folder, steps=8):
    states = fields.spirals(10, length=24).states.astype("float32")
    recipe = {"kind": "local", "delays": 1, "training_steps": 400}
    recipe |= {"fine_width": 16, "coarse_width": 32, "crops": 2}  # the same on both devices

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
    parts = {part.__name__: part for part in (fits, rollouts, local, jet)}
    parser = common.parser(__doc__, data=True)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    parts[arguments.part](arguments.device, arguments.data)


if __name__ == "__main__":
    main()
