"""The scenarios of APEBench (Koehler et al., 2024), by its own protocol and on its own data.

A model gets the 50 training runs of 50 steps, and one delay. It forecasts 100 steps from the first
frame of each of the 30 test runs. At each step, the relative L2 errors of the variables are summed,
and averaged over the runs. The score is their geometric mean over the steps.
"""

import numpy as np

from experiments import common
from experiments.suite.task import Score, Task

FOLDER = common.ROOT / "runs" / "apebench"


def scenario(name, folder):
    if not (FOLDER / f"{name}_test.npy").exists():
        raise FileNotFoundError(f"{FOLDER} lacks {name}: see experiments/apebench_data.py")
    test = np.load(FOLDER / f"{name}_test.npy", mmap_mode="r")

    def as_given(states):
        """One variable on one axis needs no axis of its own, and commit 4be9881 takes none."""
        return states.squeeze(-2) if name.endswith("_1d") else states

    def errors_by_step(model, run):
        start, truth = np.split(np.array(run), [1])
        miss = model.forecast(as_given(start), len(truth)).numpy().reshape(truth.shape) - truth
        by_variable = (each.reshape(*truth.shape[:2], -1).astype(float) for each in (miss, truth))
        misses, sizes = (np.linalg.norm(each, axis=-1) for each in by_variable)
        return (misses / sizes).sum(1)

    def score(model):
        errors = np.mean([errors_by_step(model, run) for run in test], 0)
        return Score(float(np.exp(np.log(errors).mean())))

    runs = as_given(np.load(FOLDER / f"{name}_train.npy"))
    return Task({"trajectories": runs, "steps": 10, "recipe": {"delays": 1}}, score)
