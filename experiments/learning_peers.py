"""`learn` at equal time beside its networks with a trained operator, and beside other libraries.

Install the peers first: pip install dlkoopman deepSI pyshred. Results are appended to peers.jsonl.
Each rival first runs briefly, to find how many of its steps fit into the time.
"""

import contextlib
import io
import tempfile
import warnings
from functools import partial

import numpy as np
import torch

import torchdmd
from experiments import common
from experiments.suite import machines, small_fields
from experiments.suite.task import rms
from experiments.trained_map import trained_map

EFFORT = 0.25  # of the forecasts' comparison
GEARING = 10  # A trained map learns so much more slowly than the networks.
MODES, DELAYS = 96, 2  # Peers that take vectors get leading coordinates, as our networks do.


def ours(split, effort):
    recipe = {"kind": "global", "members": 1}
    options = {"effort": effort, "recipe": recipe, "fallback": False, "quiet": True}
    model, seconds = common.timed(torchdmd.learn, split.given, split.steps, **options)
    return {"error": split.error(model), "seconds": seconds}


def with_a_trained_operator(split, effort):
    with trained_map(GEARING):
        return ours(split, effort)


def within(seconds, train, trial):
    """`train(count)` for the count that takes so long, judged by two short runs."""
    short, longer = (common.timed(train, count)[1] for count in (trial, 3 * trial))
    each = max(longer - short, longer / 4) / (2 * trial)
    return common.timed(train, max(round(3 * trial + (seconds - longer) / each), trial))


def leading(rows, count):
    mean = rows.mean(0)
    return mean, torchdmd.Chain(torchdmd.stages.POD(count)).fit(rows).stages[0].basis.numpy()


def dlkoopman(split, seconds):
    from dlkoopman.config import Config
    from dlkoopman.traj_pred import TrajPred, TrajPredDataHandler

    runs = split.given.reshape(*split.given.shape[:2], -1)
    mean, basis = leading(runs.reshape(-1, runs.shape[2]), min(MODES, runs.shape[2]))
    z = torch.tensor((runs - mean) @ basis).float().unfold(1, DELAYS, 1).mT.flatten(2)
    cut = round(len(z) * 0.82)
    parts = [part.unfold(1, split.steps + 1, 4).mT.flatten(0, 1) for part in (z[:cut], z[cut:])]

    def train(epochs):
        data = TrajPredDataHandler(*parts, cfg=Config(torch_compile_backend=None, use_cuda=False))
        model = TrajPred(data, 32, [128, 128])
        model.train_net(epochs, batch_size=32, lr=1e-3, decoder_loss_weight=1.0, clip_grad_norm=5.0)
        return model

    model, took = within(seconds, train, 1)
    history, truth = split.windows(DELAYS)
    starts = ((history - mean) @ basis).reshape(-1, DELAYS * basis.shape[1])
    forecast = model.predict_new(starts).numpy()[:, 1:, -basis.shape[1] :] @ basis.T + mean
    return {"error": split.relative(forecast.reshape(truth.shape) - truth), "seconds": took}


def subnet(training, validation, test, seconds, states, window):
    """deepSI's free run on the test part. Each part is (u, y)."""
    import deepSI

    parts = [deepSI.Input_output_data(u=u, y=y) for u, y in (training, validation, test)]
    inputs, outputs, norm = deepSI.get_nu_ny_and_auto_norm(parts[0])

    def train(count):
        model = deepSI.SUBNET(inputs, outputs, norm, nx=states, nb=window, na=window)
        deepSI.fit(model, *parts[:2], count, T=30, val_freq=max(count // 10, 1))
        return model

    model, took = within(seconds, train, 10)
    return model.simulate(parts[2]).y, took


def deepsi_tanks(folder, seconds):
    u, y, new_u, new_y = machines.tanks_data(folder)
    run, took = subnet((u[:870], y[:870]), (u[870:], y[870:]), (new_u, new_y), seconds, 2, 10)
    return {"error": rms((run - new_y)[50:]), "seconds": took}


def deepsi_ball(folder, seconds):
    frames, forces = small_fields.ball_data(0.0)
    mean, basis = leading(frames[0], MODES)
    parts = [(u, (y - mean) @ basis) for u, y in zip(forces, frames, strict=True)]
    run, took = subnet(*parts, seconds, 6, 5)
    miss = (run @ basis.T + mean - frames[2])[5:]
    return {"error": rms(miss) / float(frames[2].std()), "seconds": took}


def shred(name, folder, seconds):
    from pyshred import SHRED
    from pyshred.objects.dataset import TimeSeriesDataset

    split = small_fields.split(small_fields.simulated(name).states)
    low, span, cut = split.given.min(), np.ptp(split.given), round(0.82 * len(split.given))

    def scaled(runs):
        examples = small_fields.sensor_examples((runs - low) / span, small_fields.SENSORS[name])
        return [torch.tensor(each).float() for each in examples]

    parts = [TimeSeriesDataset(*scaled(runs)) for runs in np.split(split.given, [cut])]

    def train(epochs):
        (model := SHRED("LSTM", "MLP")).fit(*parts, num_epochs=epochs, patience=epochs + 1)
        return model.eval()

    model, took = within(seconds, train, 1)
    seen, truth = scaled(split.truth)
    return {"error": split.relative(span * (model(seen) - truth).detach()), "seconds": took}


def quietly(job, *arguments):
    """The peers print, and write logs to the working folder."""
    torch.manual_seed(0)
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        return job(*arguments)


def main():
    others = {f"{name}_sensors": ("pyshred", partial(shred, name)) for name in small_fields.SENSORS}
    others |= {"tanks": ("deepSI", deepsi_tanks), "ball": ("deepSI", deepsi_ball)}
    parser = common.parser(__doc__, data=True)
    parser.add_argument("rows", nargs="*", default=[*small_fields.SIMULATED, *others])
    arguments, header = parser.parse_args(), ["row", "model", "error", "seconds"]
    warnings.simplefilter("ignore")
    path = arguments.out / "peers.jsonl"

    def measured(row, model, *job):
        key = {"row": row, "model": model}
        return common.record(path, key, partial(quietly, *job))["seconds"]

    for row in arguments.rows:
        if row in others:  # in the time that the suite last recorded for us
            entries = common.recorded(arguments.out / "suite.jsonl")
            ours_there = [e for e in entries if (e["task"], e["model"]) == (row, "learn")]
            seconds = ours_there[-1]["seconds"]
            measured(row, *others[row], arguments.data.resolve(), seconds)
        else:
            split = small_fields.split(small_fields.simulated(row).states)
            seconds = measured(row, "closed form", ours, split, EFFORT)
            # Its steps are cheaper, so it gets more of them.
            measured(row, "trained operator", with_a_trained_operator, split, 1.5 * EFFORT)
            measured(row, "dlkoopman", dlkoopman, split, seconds)
    common.show_recorded(header, path)


if __name__ == "__main__":
    main()
