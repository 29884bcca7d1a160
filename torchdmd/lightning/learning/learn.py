"""`learn`: build a model that suits the data, train it, and judge it beside `select`'s."""

import os
import sys
from typing import Any

import torch

from torchdmd._support import checks
from torchdmd._support.errors import warn
from torchdmd._support.progress import progress, silenced
from torchdmd._support.tensors import fitting
from torchdmd.evaluation.selection.choice import has_room
from torchdmd.lightning.learning import rival, trainer
from torchdmd.lightning.learning.building import Encoder, build
from torchdmd.lightning.learning.module import Training
from torchdmd.lightning.learning.task import Task
from torchdmd.lightning.learning.validation import Validation
from torchdmd.models.ensemble import Ensemble
from torchdmd.models.learned import LearnedModel


def learn(
    trajectories: Any,
    steps: int,
    inputs: Any = None,
    *,
    shape: Any = None,
    parameters: Any = None,
    sensors: Any = None,
    dt: float = 1.0,
    effort: float = 1.0,
    fallback: bool = True,
    seed: int = 0,
    logdir: str | os.PathLike[str] | None = None,
    device: torch.device | str | None = None,
    quiet: bool = False,
    encoder: Encoder | None = None,
) -> Any:
    """Learn a reduced model: an autoencoder, and the closed-form fit on a trained dictionary.

    Its sizes are chosen from the data, and on a part that it holds out. Ctrl-C ends the training
    early, and gives the best model so far.

    Args:
        trajectories: (T, n), (N, T, n), (N, T, *shape), a list of runs, or a recording from
            `torchdmd.read`. Sources on disk are read in passes.
        steps: How far ahead forecasts should be good.
        inputs: Control inputs, as in `LowRankDMD.fit`. They may act nonlinearly.
        shape: That of one state. With it, a 3-D array is one movie, and not several runs.
        parameters: (N,) or (N, p), a row for each run. `model.model(parameter)` then forecasts.
        sensors: Columns of the flattened state. Histories then need only those.
        dt: The time between snapshots, for the spectrum. A recording has its own.
        effort: Multiplies the number of training steps.
        fallback: Give `select`'s model unless validation clearly prefers the learned one.
            For a machine with inputs and few outputs, polynomial autoregressions compete too.
            `select` has no parameters or sensors, so it does not compete where there are any.
        seed: For the initial weights and the batches.
        logdir: A folder for TensorBoard's events.
        device: Where to train. By default where the tensors are, and else the CPU.
        quiet: Print neither progress nor the model's `summary()`.
        encoder: `encoder(inputs, outputs)` gives your own network, which maps rows to rows.

    >>> t = torch.arange(300.0)[:, None]
    >>> x = torch.sin(torch.linspace(0, 6, 50) - 0.3 * t) ** 3
    >>> learn(x, steps=8, effort=0.02, fallback=False, quiet=True).forecast(x, 8).shape
    torch.Size([8, 50])
    """
    effort, seed = checks.positive("effort", effort), checks.integer("seed", seed, least=0)
    with silenced(quiet), torch.inference_mode(False), torch.enable_grad():
        task = Task.of(trajectories, steps, inputs, shape, parameters, sensors, dt, device)
        on_gpu = task.device.type == "cuda" and torch.cuda.is_available()
        with torch.random.fork_rng(devices=[task.device] * on_gpu):
            torch.manual_seed(seed)
            model = _learn(task, effort, fallback, logdir, encoder)
    if not quiet:
        print(model.summary(), file=sys.stderr)
    return model


def _learn(task: Task, effort: float, fallback: bool, logdir: Any, encoder: Encoder | None) -> Any:
    candidates = build(task, encoder)
    model, remarks, rivals = candidates[0].model, [], []
    if fallback and (task.sensors or task.parameters.shape[1]):
        remarks.append("select takes no parameters or sensors, so there was no fallback.")
    elif fallback and not has_room([cut for cut in task.cuts if cut], task.steps):
        remarks.append("The runs are too short for select, so there was no fallback.")
    elif fallback:
        rivals = [rival.selection(task, model), *rival.polynomials(task, model)]
    fitted = [each.fit(False) for each in progress(rivals, "Fitting closed-form models")]
    context = max(each.context for each in (*fitted, *(built.model for built in candidates)))
    validation = Validation(task, context, model.stages[0].mean, model.stages[0].unit)
    backtests = [validation.backtest(each) for each in fitted]
    del fitted
    scores = {"last state": validation.backtest(None).error}
    scores |= {"select": backtests[0].error} if rivals else {}

    trained = []
    for built in candidates:
        training = trainer.prepared(built, task, effort)
        finished = trainer.train(training, task, logdir, scores.get("select"))
        trained.append((validation.backtest(built.model), training))
        if not finished:
            step = training.global_step
            remarks.append(f"Training was interrupted at step {step:,}; this is the best so far.")
            warn(remarks[-1])
            break
    backtest, training = min(trained, key=lambda each: each[0].error)
    scores = {"learned": backtest.error, **scores}
    best = min(range(len(rivals)), key=lambda index: backtests[index].error, default=None)
    scores |= {"polynomial": backtests[best].error} if best else {}
    findings = {"scores": scores, "curve": [*map(list, training.curve)]}
    errors = ", ".join(f"{name} {error:.3g}" for name, error in scores.items())
    lines = [f"Validation error over {task.steps} steps, where the mean has 1: {errors}.", *remarks]

    if best is None or validation.clearly_lower(backtest.error, backtests[best].error):
        model = training.model
        with fitting(task.device):
            model.solve(model.encode_runs(task.observed(task.whole())))
        lines.insert(0, _description(model, training))
    else:
        chosen = rivals[best].name if best else "select's"
        lines.insert(
            0, f"Validation did not clearly prefer the learned model, so this is {chosen}."
        )
        other, backtest = rivals[best].fit(True), backtests[best]
        if isinstance(other, Ensemble):  # It has its own intervals.
            other.remark = " ".join(lines)
            return other
        model = other
        lines += [] if best else [other.operator.summary()]
    model.calibrate(*validation.intervals(backtest.misses))
    model.findings = findings | {"summary": "\n".join(lines)}
    return model.eval().requires_grad_(False)


def _description(model: LearnedModel, training: Training) -> str:
    modes = f"{model.stages[1].basis.shape[1]} POD modes, " if len(model.stages) > 2 else ""
    source = f" of {len(model.sensors)} sensors" if model.sensors else ""
    return (
        f"Learned a model of {modes}{model.context} delay{'s' * (model.context > 1)}{source} and "
        f"{model.operator.features} latent variables, {'re-lifted' if model.relift else 'linear'} "
        f"on {len(model.S)} features, in {training.global_step:,} steps on {model.device}."
        + " The field looks the same everywhere, so shifted copies were used too."
        * bool(model.shift_axes)
    )
