"""What one step of a forecast costs, beside the bare arithmetic that it needs."""

import functools
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch._inductor import aoti_compile_and_package, aoti_load_package

import torchdmd
from experiments import common
from experiments.peers import RANK, make_data
from experiments.suite import small_fields
from torchdmd.lightning import Recipe
from torchdmd.systems import fields

CALLS = 500
LONG = 1000  # steps


def microseconds(jobs, calls=CALLS):
    def repeated(job):
        for _ in range(calls):
            job()

    times = common.best_times({name: functools.partial(repeated, jobs[name]) for name in jobs})[0]
    return {name: 1e6 * seconds / calls for name, seconds in times.items()}


def row(work, ours, baseline, calls=CALLS):
    times = microseconds({"ours": ours, "baseline": baseline}, calls)
    return work, times["ours"], times["baseline"], times["ours"] / times["baseline"]


def linear():
    for features, center in ((64, False), (512, False), (512, True), (8192, False)):
        data = torch.from_numpy(make_data(200, features))
        dmd, x = torchdmd.LowRankDMD(RANK, center=center).fit(data), data[-1]
        work = f"LowRankDMD of {features:,} features{', centred' * center}, and its two products"
        yield row(work, lambda dmd=dmd, x=x: dmd(x), lambda L=dmd.L, R=dmd.R, x=x: R @ (x @ L))


@functools.cache
def burgers(sensors=None, members=1):
    """A model and a history. How long it was trained does not change its speed."""
    runs = small_fields.simulated("burgers").states.astype(np.float32)
    options = {"sensors": sensors, "recipe": {"kind": "global", "members": members, "relift": True}}
    model = torchdmd.learn(runs, 24, effort=0.01, fallback=False, quiet=True, **options)
    return model, torch.tensor(runs[:1, : model.context, model.sensors or slice(None)])


def sequential(model):
    """A layer for each product of a step, with the constant maps folded, and no other work."""
    recipe = Recipe.from_dict(model.describe()["recipe"])
    seen, latent = model.estimator.autoencoder.seen, recipe.latent

    def network(inputs, first, second, outputs):
        layers = nn.Linear(inputs, first), nn.Linear(first, second), nn.Linear(second, outputs)
        return layers[0], nn.SiLU(), layers[1], nn.SiLU(), layers[2]

    return nn.Sequential(
        nn.Flatten(),
        nn.Linear(model.context * len(model.sensors or range(model.features)), seen),
        *network(seen, recipe.encoder_width, recipe.encoder_width, latent),
        *network(latent, recipe.dictionary_width, recipe.dictionary_width, latent),
        *network(latent, recipe.decoder_sines, recipe.decoder_width, model.features),
    ).requires_grad_(False)


def exported(model, history):
    batch = {0: torch.export.Dim("batch")}
    return torch.export.export(model, (history.repeat(2, 1, 1),), dynamic_shapes=(batch,))


def learned():
    model, history = burgers()
    plain = sequential(model)
    folded = model.folded()
    yield row("a learned step, and nn.Sequential", lambda: model(history), lambda: plain(history))
    yield row("the same, folded", lambda: folded(history), lambda: plain(history))
    step, plain_step = (exported(each, history).module() for each in (folded, plain))
    torch.testing.assert_close(step(history), folded(history))
    yield row("the same, exported", lambda: step(history), lambda: plain(history))
    yield row("the same, both exported", lambda: step(history), lambda: plain_step(history))


def variants():
    model, history = burgers(sensors=tuple(small_fields.SENSORS["burgers"]))
    jobs = (functools.partial(each, history) for each in (model.folded(), sequential(model)))
    yield row("a step from three sensors, folded", *jobs)
    model, history = burgers(members=3)
    plain = [sequential(model) for _ in range(3)]
    jobs = (lambda: model(history), lambda: [each(history) for each in plain])
    yield row("a step of three members, and three of nn.Sequential", *jobs)


def compiled():
    """It needs a C++ compiler."""
    model, history = burgers()
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "step.pt2")
        aoti_compile_and_package(exported(model.folded(), history), package_path=path)
        step = aoti_load_package(path)
        torch.testing.assert_close(step(history), model(history), atol=1e-3, rtol=0)
        plain = functools.partial(sequential(model), history)
        yield row("the same by AOTInductor", lambda: step(history), plain)


def long():
    model, history = burgers()
    snapshots = fields.burgers(1).states.shape[1]
    jobs = {"ours": lambda: model(history, LONG), "simulator": lambda: fields.burgers(1)}
    times = microseconds(jobs, calls=3)
    ours, simulator = times["ours"] / LONG, times["simulator"] / snapshots
    yield f"each of {LONG:,} steps, and the simulator", ours, simulator, ours / simulator


def main():
    parts = {part.__name__: part for part in (linear, learned, variants, compiled, long)}
    parser = common.parser(__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    warnings.simplefilter("ignore")
    rows = (row for name in parser.parse_args().parts for row in parts[name]())
    common.show(["one step", "µs", "the baseline's µs", "× the baseline"], rows)


if __name__ == "__main__":
    main()
