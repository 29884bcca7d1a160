"""Train on one task, and keep the result."""

import functools
import hashlib
import math
import time
import warnings
from pathlib import Path

import numpy as np
import torch

import torchdmd
from experiments.suite.catalogue import TASKS


@functools.cache
def source_digest():
    """Results of other code are neither reused nor shown."""
    digest = hashlib.sha256()
    for path in sorted(Path(torchdmd.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def yardstick():
    """The seconds of some fixed work. Times from other machines are compared in this unit.

    It allocates nothing, since the allocator's pace depends on what ran before.
    """
    generator = torch.Generator().manual_seed(0)
    rows = torch.randn(2048, 96, generator=generator)
    layer = torch.randn(96, 96, generator=generator)
    result = torch.empty_like(rows)
    times = []
    for _ in range(200):
        start = time.process_time()
        for _ in range(5):
            torch.mm(rows, layer, out=result).tanh_()
        times.append(time.process_time() - start)
    return float(np.median(times))


def learned(task, seed):
    return torchdmd.learn(**task.data, seed=seed, quiet=True)


def selected(task, seed):
    if not task.data.keys() <= {"trajectories", "steps", "inputs"}:
        raise ValueError("select takes only states and inputs")
    runs = task.data["trajectories"]
    if task.data.get("inputs") is not None:
        return torchdmd.select(**task.data, quiet=True)
    has_data = ~np.isnan(runs[0, 0])
    model = torchdmd.select(runs[..., has_data], task.data["steps"], scale=None, quiet=True)
    return _OnWholeStates(model, has_data)


MODELS = {"learn": learned, "select": selected}


def measure(name, model, seed, folder, told=None):
    """A model that fails has no error. It may be `told` values of its recipe."""
    task, pace = TASKS[name](folder), yardstick()
    if told:
        task.data["recipe"] = task.data.get("recipe", {}) | told
    with warnings.catch_warnings(action="ignore"):
        try:
            start = time.process_time()  # It does not count waiting for a busy core.
            fitted = MODELS[model](task, seed)
            seconds = time.process_time() - start
            score = task.score(fitted)
        except (ValueError, RuntimeError, IndexError) as error:
            return {"failure": f"{type(error).__name__}: {error}"[:200]}
    if not math.isfinite(score.error):
        return {"failure": "its forecast was not finite"}
    pace = math.sqrt(pace * yardstick())
    made = {"summary": fitted.summary(), "candidates": fitted.describe().get("candidates")}
    return score._asdict() | {"seconds": seconds, "yardstick": pace} | made


class _OnWholeStates:
    """A model of the cells that have data, which takes and gives states as a learned one does."""

    def __init__(self, model, has_data):
        self.context, self.summary, self.describe = model.context, model.summary, model.describe
        self._model, self._has_data = model, has_data

    def forecast(self, history, steps):
        cells = self._cells_like(history)
        return self._whole(self._model.forecast(history[..., cells], steps), cells)

    def interval(self, history, steps):
        cells = self._cells_like(history)
        bounds = self._model.interval(history[..., cells], steps)
        return [self._whole(bound, cells) for bound in bounds]

    def _cells_like(self, history):
        is_flat = history.shape[-1] == self._has_data.size
        return self._has_data.ravel() if is_flat else self._has_data

    @staticmethod
    def _whole(values, cells):
        states = values.new_full((*values.shape[:-1], *cells.shape), math.nan)
        states[..., torch.from_numpy(cells)] = values
        return states
