"""The local model on a large field on disk, and on a three-dimensional one; and its step's profile.

Run each row in a process of its own, since the large ones measure that process's memory.
"""

import tempfile
import threading
import time
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import torch
from lightning import Callback

import torchdmd
from experiments import common
from experiments.suite import grids
from experiments.suite.task import rms

STEPS = 8
PRODUCTS = ("mkldnn_convolution", "convolution_backward", "slow_conv", "mm", "addmm", "bmm")


def spiral_frames(grid, count, seed=0):
    """The equation of `fields.spirals` on any grid, after the same transient."""
    generator = torch.Generator().manual_seed(seed)
    a = 0.1 * torch.view_as_complex(torch.randn(*grid, 2, generator=generator))
    for frame in range(60 + count):
        if frame >= 60:
            yield torch.stack([a.real, a.imag]).numpy()
        for _ in range(10):
            rate = a - (1 + 1.4j) * (a.real.square() + a.imag.square()) * a
            for axis in range(a.ndim):
                ends = {"prepend": a.narrow(axis, 0, 1), "append": a.narrow(axis, -1, 1)}
                rate += a.diff(2, axis, **ends)
            a = a + 0.05 * rate


def error_on_a_new_run(model, grid):
    """Over the spread of that run."""
    run = np.stack(list(spiral_frames(grid, model.context + STEPS, seed=99)))
    history, truth = np.split(run, [model.context])
    return rms(model.forecast(history, STEPS).numpy() - truth) / rms(truth)


class PeakMemory:
    """Of this process, without the pages of files that it has mapped."""

    def __init__(self):
        self.bytes = 0
        threading.Thread(target=self._watch, daemon=True).start()

    def _watch(self):
        process = psutil.Process()
        while True:
            memory = process.memory_info()
            self.bytes = max(self.bytes, memory.rss - memory.shared)
            time.sleep(0.005)


def large(runs, folder):
    """500 frames in all. One long run settles into spirals that repeat, so its state is small."""
    grid = (512, 512)
    with tempfile.TemporaryDirectory() as temporary:
        path = Path(temporary) / "runs.npy"
        states = np.lib.format.open_memmap(path, "w+", np.float32, (runs, 500 // runs, 2, *grid))
        for seed, run in enumerate(states):
            for row, frame in enumerate(spiral_frames(grid, len(run), seed)):
                run[row] = frame
        states.flush()
        peak = PeakMemory()
        runs = np.load(path, mmap_mode="r")
        model, seconds = common.timed(torchdmd.learn, runs, STEPS, quiet=True)
        gigabytes = peak.bytes / 1e9
    return {"seconds": seconds, "error": error_on_a_new_run(model, grid), "peak GB": gigabytes}


def three_dimensions(folder):
    grid = (32, 32, 32)
    runs = np.stack([np.stack(list(spiral_frames(grid, 40, seed))) for seed in range(8)])
    model, seconds = common.timed(torchdmd.learn, runs, STEPS, quiet=True)
    return {"seconds": seconds, "error": error_on_a_new_run(model, grid)}


class Profile(Callback):
    """Times some whole steps with their batches, and then profiles as many."""

    FIRST, COUNT = 20, 25

    def on_train_batch_end(self, trainer, *ignored):
        done = trainer.global_step - self.FIRST
        if done == 0:
            self.start = time.perf_counter()
        elif done == self.COUNT:
            self.seconds = time.perf_counter() - self.start
            self.profiler = torch.profiler.profile()
            self.profiler.start()
        elif done == 2 * self.COUNT:
            self.profiler.stop()

    def results(self):
        events = self.profiler.key_averages()
        ours = [each for each in events if each.key.removeprefix("aten::").startswith(PRODUCTS)]
        seconds = sum(each.self_cpu_time_total for each in ours) / 1e6
        return {"ms a step": 1e3 * self.seconds / self.COUNT, "share": seconds / self.seconds}


def profile(folder):
    """With rollouts at their full length."""
    found = {}
    for name, delays in (("turbulence", 1), ("jet", 3)):
        task, callback = grids.split(name, folder), Profile()
        recipe = {"training_steps": 80, "shortest_epoch": 80, "kind": "local", "delays": delays}
        options = {"recipe": recipe, "trainer": {"callbacks": [callback]}, "quiet": True}
        with mock.patch("torchdmd.training.crops._GROWTH", 0.01):
            torchdmd.learn(task.given, task.steps, fallback=False, **options)
        found |= {f"{name}: {key}": value for key, value in callback.results().items()}
    return found


ROWS = {
    "large": partial(large, 5),
    "large-repeating": partial(large, 1),
    "3-D": three_dimensions,
    "profile": profile,
}


def main():
    parser = common.parser(__doc__, data=True)
    parser.add_argument("row", choices=ROWS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    common.show([arguments.row, ""], ROWS[arguments.row](arguments.data).items())


if __name__ == "__main__":
    main()
