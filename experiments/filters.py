"""The speed of filters beside their models' own steps, and Lorenz 96 beside DAPPER.

That needs `dapper`, which you install yourself. Its filter knows the true equations, and gets our
readings. Its analysis is also set beside ours, on one ensemble.
"""

import time
import warnings

import numpy as np
import torch

import torchdmd
from experiments import common
from experiments.suite import grids, small_fields, tracking
from experiments.suite.task import rms
from torchdmd.systems import fields
from torchdmd.tracking.analysis import analysed
from torchdmd.tracking.process import MEMBERS, Belief

SETTLED = 16  # readings, after which a filter makes no new start
TIMED = 24
INFLATION = 1.01  # DAPPER's best known for this task
BRIEF = {"fallback": False, "quiet": True}


def pace(name, model, run, share):
    """Updates take turns with steps of as many states as the filter has members."""
    is_read = np.random.default_rng(0).random(run.shape[1:]) < share
    readings = np.where(is_read, tracking.with_noise(run, 0.1), np.nan)
    tracker, updates, steps = model.filter(noise=0.1), [], []
    windows = torch.tensor(run[: model.context]).expand(MEMBERS, *[-1] * run.ndim).contiguous()
    for reading in readings[: SETTLED + TIMED]:
        updates.append(common.timed(tracker.update, reading)[1])
        steps.append(common.timed(model.forecast, windows, 1)[1])
    update, step = (float(np.median(each[SETTLED:])) for each in (updates, steps))
    return [name, run[0].size, f"{share:.0%}", 1e3 * update, update / step]


def paces():
    runs = small_fields.simulated("pulses").states
    model = torchdmd.learn(runs[1:], 8, recipe={"kind": "global"}, effort=0.05, **BRIEF)
    yield from (pace("global", model, runs[0], share) for share in (0.02, 1))
    runs = fields.turbulence(4, length=SETTLED + TIMED).states
    recipe = {"kind": "local", "delays": 1, "place_channels": 0, "training_steps": 60}
    law = torchdmd.learn(runs[1:], 4, recipe=recipe, **BRIEF)
    for tiles, share in ((1, 0.02), (1, 1), (2, 0.02), (4, 0.02)):
        run = np.tile(runs[0], (tiles, tiles))
        yield pace("local", law.on(shape=run.shape[1:]), run, share)


def beside_dapper():
    from dapper.da_methods.ensemble import EnKF_analysis, post_process
    from dapper.mods import Lorenz96
    from dapper.tools.randvars import GaussRV

    given, (truth,) = np.split(grids.lorenz96_runs(11), [10])
    readings, noise = tracking.with_noise(truth, 1.0), GaussRV(C=1.0, M=40)
    model = torchdmd.learn(given, 8, quiet=True)
    ours, seconds = common.timed(tracking.filtered, model, truth, readings, 1.0)

    members, misses, start = given[0, :: 1000 // MEMBERS][:MEMBERS], [], time.perf_counter()
    for state, reading in zip(truth, readings, strict=True):
        before = Lorenz96.step(members, 0.0, 0.05)
        after = EnKF_analysis(before, before, noise, reading, "Sqrt", None, None)
        members = post_process(after, INFLATION, True)
        misses.append(rms(members.mean(0) - state))
    theirs = float(np.mean(misses[round(tracking.SETTLING * len(truth)) :]))
    rows = [["ours", ours.error, seconds], ["DAPPER", theirs, time.perf_counter() - start]]
    common.show(["Filter", "Error", "Seconds"], rows)

    process, row = torchdmd.LowRankDMD().fit(given).process(), torch.tensor(reading)[None, None]
    belief = analysed(process, Belief.of(torch.tensor(before)[None]), row, torch.ones_like(row), 0)[
        0
    ]
    covariance = (belief.deviations[0].mT @ belief.deviations[0]).numpy()
    gaps = [belief.mean.numpy() - after.mean(0), covariance - np.cov(after.T)]
    print("The mean and the covariance differ by", *(f"{abs(gap).max():.1g}" for gap in gaps))


def main():
    parser = common.parser(__doc__)
    parser.add_argument("parts", nargs="*", default=["paces", "dapper"])
    parts = parser.parse_args().parts
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    if "paces" in parts:
        common.show(["Model", "Features", "Read", "ms an update", "÷ a step"], paces())
    if "dapper" in parts:
        beside_dapper()


if __name__ == "__main__":
    main()
