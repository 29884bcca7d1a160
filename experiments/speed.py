"""Where users wait: training, the layer, learned forecasts, automatic choices and saving."""

import functools
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import psutil
import torch
from lightning import Callback, Trainer
from torch.utils._python_dispatch import TorchDispatchMode

import torchdmd
from experiments import common
from experiments.suite import grids, small_fields
from torchdmd.lightning import LearnedDMD, Recipe, TrajectoryDataModule
from torchdmd.lightning.run import hushed
from torchdmd.solvers.soap import soap
from torchdmd.systems import fields
from torchdmd.training.batches import Share
from torchdmd.training.rows import RowSampler

GOALS = {"pendulum_video": 0.15, "burgers": 0.038, "kuramoto": 0.29, "pulses": 0.013}


def ratio(ours, baseline, **options):
    times = common.best_times({"ours": ours, "baseline": baseline}, **options)[0]
    return times["ours"] / times["baseline"]


def repeated(job, count):
    return lambda: [job() for _ in range(count)]


def goals():
    torchdmd.learn(np.random.rand(60, 2), 2, effort=0.001, fallback=False, quiet=True)  # imports
    for name, goal in GOALS.items():
        split = small_fields.split(small_fields.simulated(name).states)
        for effort in (0.03, 0.06, 0.12, 0.25, 0.5):
            options = {"effort": effort, "fallback": False, "quiet": True}
            model, seconds = common.timed(torchdmd.learn, split.given, 24, **options)
            if (error := split.error(model)) <= goal:
                break
        yield f"{name} to {goal} (effort {effort}, error {error:.3g}), seconds", seconds


def share():
    """Of a whole call, with its fallback."""

    class Stopwatch(Callback):
        seconds = 0.0

        def on_train_batch_start(self, *ignored):
            self.start = time.perf_counter()

        def on_train_batch_end(self, *ignored):
            self.seconds += time.perf_counter() - self.start

    task, watch = grids.split("spirals", common.DATA), Stopwatch()
    options = {"effort": 0.25, "quiet": True, "trainer": {"callbacks": [watch]}}
    seconds = common.timed(torchdmd.learn, task.given, task.steps, **options)[1]
    yield (
        f"learn on spirals ({seconds:.0f} s), the share in training steps",
        watch.seconds / seconds,
    )


def busy():
    runs = small_fields.simulated("pulses").states
    job = functools.partial(torchdmd.learn, runs, 24, effort=0.1, quiet=True)
    torchdmd.learn(runs[:4], 2, effort=0.001, quiet=True)  # imports
    alone = common.timed(job)[1]
    others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(2)]
    try:
        beside = common.timed(job)[1]
    finally:
        for process in others:
            process.kill()
    yield f"learn on pulses ({alone:.0f} s) beside two busy processes, × alone", beside / alone


def step():
    data = TrajectoryDataModule(small_fields.simulated("pulses").states, 24)
    recipe = Recipe.suggest(data, training_steps=100, shortest_epoch=100)
    module = LearnedDMD(recipe)

    def under_lightning():
        with hushed():
            options = {"barebones": True, "limit_val_batches": 0, "accelerator": "cpu"}
            Trainer(max_steps=recipe.training_steps, **options).fit(module, data)

    under_lightning()  # It fits the linear stages, once.
    runs = module.to_model().estimator.prepared(data.runs.read(data.split.training))
    sampler, generator = RowSampler(runs.like(torch.zeros(())), recipe), torch.Generator()

    def bare():
        module.trainer = None
        optimizer = soap(module.parameters(), 1e-3, vectors=False)
        for index in range(recipe.training_steps):
            batch = sampler.draw(data.batch_size, index / recipe.training_steps, generator, Share())
            optimizer.zero_grad()
            module.training_step(batch, index).backward()
            torch.nn.utils.clip_grad_norm_(module.parameters(), 5.0)
            optimizer.step()

    yield "a fit of 100 steps under Lightning, × a bare loop", ratio(under_lightning, bare)


def bare_layer(history):
    x, y = (side.flatten(0, 1).double() for side in (history[:, :-1], history[:, 1:]))
    gram = x.mT @ x
    gram = gram + 1e-8 * gram.trace() * torch.eye(len(gram))
    A, states = (
        torch.cholesky_solve(x.mT @ y, torch.linalg.cholesky(gram)).float(),
        [history[:, -1]],
    )
    for _ in range(24):
        states.append(states[-1] @ A)
    return torch.stack(states[1:], 1)


def layer():
    for shape in ((64, 32, 32), (256, 32, 64), (16, 96, 128)):
        x = torch.randn(shape, requires_grad=True)
        models = (functools.partial(torchdmd.DMDLayer(shape[2]), steps=24), bare_layer)
        jobs = (repeated(lambda f=f, x=x: f(x).square().sum().backward(), 5) for f in models)
        yield f"the layer on {shape}, × a bare Cholesky fit", ratio(*jobs)


class Products(TorchDispatchMode):
    """Records the matrix products of some work, to repeat them alone."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, function, _, args=(), kwargs=None):
        if function.overloadpacket.__name__ in ("mm", "addmm", "addmm_", "bmm"):
            self.calls.append(args[-2:])
        return function(*args, **kwargs or {})

    def repeat(self):
        for a, b in self.calls:
            torch.matmul(a, b)


def forecasts():
    runs = small_fields.simulated("burgers").states.astype(np.float32)
    model = torchdmd.learn(runs, 24, effort=0.01, fallback=False, quiet=True)
    for count in (1, 1024):
        history = torch.tensor(runs[np.arange(count) % len(runs), : model.context])
        job = functools.partial(model.forecast, history, 24)
        with Products() as products:
            job()
        jobs = (repeated(each, 100 if count == 1 else 1) for each in (job, products.repeat))
        yield f"a learned forecast of {count:,}, × its own products", ratio(*jobs)
    job = functools.partial(model.forecast, history[:60], runs.shape[1] - 1)
    yield "60 runs of burgers, × as fast as the simulator", ratio(fields.burgers, job)


def choices():
    runs = small_fields.simulated("pendulum_video").states[:84].reshape(84, 60, -1)
    square = torch.randn(2048, 4096, dtype=torch.float64).cov()
    for settings in ((64, 1e-6), ("auto", "auto")):
        fit = functools.partial(torchdmd.DelayDMD(2, *settings, center=True).fit, runs)
        yield f"DelayDMD(2, {settings}), in eighs", ratio(fit, lambda: torch.linalg.eigh(square))
    yield (
        "select on the same runs, seconds",
        common.timed(torchdmd.select, runs, 24, quiet=True)[1],
    )
    states, forces, _ = small_fields.simulated("ball")
    job = functools.partial(torchdmd.select, states[0].reshape(-1, 625), 24, forces[0], quiet=True)
    yield "select on ball, seconds", common.timed(job)[1]


def saving():
    data = torch.randn(2000, 20).double() @ torch.randn(20, 2000).double() + torch.randn(2000, 2000)
    for ridge in (0.0, 1e-6):
        fits, saves = [], []
        for _ in range(3):
            model, seconds = common.timed(torchdmd.LowRankDMD(20, ridge).fit, data)
            fits.append(seconds)
            with tempfile.TemporaryDirectory() as folder:
                saves.append(common.timed(torchdmd.save, model, Path(folder) / "a.pt")[1])
        yield f"the first save of 2,000 × 2,000, ridge {ridge}, × the fit", min(saves) / min(fits)


def memory():
    """Run it alone: the peak is that of the process."""
    import resource

    random, runs = np.random.default_rng(0), np.empty((20, 100, 256, 256), np.float32)
    line, angles = np.linspace(-1, 1, 256), 0.1 * np.arange(100)[:, None]
    for run, (radius, phase) in zip(runs, random.uniform(0.3, 0.7, (20, 2)), strict=True):
        turned = angles / radius + 9 * phase
        across, down = (np.exp(-50 * (line - radius * f(turned)) ** 2) for f in (np.cos, np.sin))
        np.multiply(across[:, None], down[:, :, None], out=run, casting="same_kind")
    learn, before = torchdmd.learn, psutil.Process().memory_info().rss
    seconds = common.timed(learn, runs, 24, effort=0.2, quiet=True)[1]
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    yield f"learn on 20 × 100 × 256² ({seconds:.0f} s), GB beyond the data", (peak - before) / 1e9


def main():
    parts = {
        f.__name__: f for f in (memory, goals, share, busy, step, layer, forecasts, choices, saving)
    }
    parser = common.parser(__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    warnings.simplefilter("ignore")
    common.show(["work", "result"], (r for n in parser.parse_args().parts for r in parts[n]()))


if __name__ == "__main__":
    main()
