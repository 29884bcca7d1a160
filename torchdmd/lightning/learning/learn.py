"""`learn`: suggest a recipe, train it, and judge the result beside the closed-form models."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from torchdmd._support import checks, memory
from torchdmd._support.progress import silenced
from torchdmd._support.seeds import TURN, seeded
from torchdmd._support.tensors import Array, Arrays, Trajectories, full_precision
from torchdmd.io.holes import Filled
from torchdmd.io.recording import Recording
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.devices import process_device
from torchdmd.lightning.learning import pilot
from torchdmd.lightning.learning.contest import Contest
from torchdmd.lightning.learning.global_suggestion import small_variant
from torchdmd.lightning.learning.recipe import Recipe, Setting
from torchdmd.lightning.learning.suggestion import suggested
from torchdmd.lightning.learning.training import Training
from torchdmd.models.calibrated import Calibrated
from torchdmd.stages.networks import Network
from torchdmd.stages.trajectories import device_of


def learn(
    trajectories: Trajectories | Recording,
    steps: int,
    inputs: Arrays | None = None,
    *,
    shape: int | Sequence[int] | None = None,
    parameters: Array | None = None,
    sensors: Array | None = None,
    dt: float = 1.0,
    effort: float = 1.0,
    fallback: bool = True,
    seed: int = 0,
    logdir: str | os.PathLike[str] | None = None,
    device: torch.device | str | None = None,
    quiet: bool = False,
    encoder: Network | None = None,
    recipe: Recipe | Mapping[str, Setting] | None = None,
    trainer: Mapping[str, Any] | None = None,
    checkpoints: str | os.PathLike[str] | None = None,
) -> Calibrated:
    """Learn a model whose dynamics are the closed-form fit on a trained dictionary.

    It is an autoencoder's small state, or one local law for a field on a grid. That kind and its
    sizes are chosen from the data, and on a part that it holds out. Ctrl-C ends the training early,
    and gives the best model so far. SIGTERM saves a checkpoint, and exits with status 143.
    Calls in several threads take turns.

    Args:
        trajectories: (T, n), (N, T, n), (N, T, *shape), a list of runs, or a recording from
            `torchdmd.read`. Sources may stay on disk. Cells that are always NaN are left out,
            and other NaN are filled.
        steps: How far ahead forecasts should be good.
        inputs: Control inputs, as in `LowRankDMD.fit`. They may act nonlinearly.
        shape: That of one state. With it, a 3-D array is one movie, and not several runs.
        parameters: (N,) or (N, p), a row for each run. `model.model(parameter)` then forecasts.
        sensors: Columns of the flattened state. Histories then need only those.
        dt: The time between snapshots, for the spectrum. A recording has its own.
        effort: Multiplies the suggested number of training steps. Below 1, it also lowers that of
            the members.
        fallback: Blend the learned forecast with `select`'s, by weights from validation.
            For a machine with inputs and few outputs, polynomial autoregressions compete too.
            `select` has no parameters or sensors, so it does not compete where there are any.
        seed: For the initial weights and the batches.
        logdir: A folder for TensorBoard's events.
        device: Where to train. By default where the tensors are, and else the CPU.
        quiet: Print neither progress nor the model's `summary()`.
        encoder: `encoder(inputs, outputs)` gives your own network, which maps rows to rows.
            The model is then of the global kind.
        recipe: Values that replace those of `Recipe.suggest`, by name; or a whole `Recipe`.
            Delays that are given by name bound the fallback's history too.
        trainer: Arguments of Lightning's `Trainer`, such as `devices` and `callbacks`.
        checkpoints: A folder for them. The same call again resumes from there, and ends with the
            weights of an unbroken run. Other data or another recipe is refused.

    Returns:
        The learned model, or its blend with a closed-form one. Both have the same methods.

    >>> t = torch.arange(300.0)[:, None]
    >>> x = torch.sin(torch.linspace(0, 6, 50) - 0.3 * t) ** 3
    >>> learn(x, steps=8, effort=0.02, fallback=False, quiet=True).forecast(x, 8).shape
    torch.Size([8, 50])
    """
    if isinstance(trajectories, str | os.PathLike):
        raise ValueError("expected trajectories, got a path: give torchdmd.read(path)")
    if isinstance(inputs, str | int):
        raise ValueError(f"expected inputs to be an array for each run, got {inputs!r}")
    if not isinstance(recipe, Recipe | Mapping | None):
        raise ValueError(f"expected recipe to be a dict of values or a Recipe, got {recipe!r}")
    if not isinstance(trainer, Mapping | None):
        raise ValueError(
            f"expected trainer to be a dict of arguments, got {type(trainer).__name__}. "
            "To use a Trainer itself, fit torchdmd.lightning.LearnedDMD with it"
        )
    device = device_of(trajectories, torch.device("cpu"), device)
    if device.type == "cuda" and trainer and "devices" in trainer:
        device = process_device(str(device), trainer["devices"])
    with TURN, silenced(quiet), torch.inference_mode(False), memory.refusing_too_much():
        data = TrajectoryDataModule(
            trajectories,
            checks.integer("steps", steps),
            seed=checks.integer("seed", seed, least=0),
            dt=None if checks.positive("dt", dt) == 1 else dt,
            inputs=inputs,
            shape=shape,
            parameters=parameters,
            sensors=sensors,
            device=device,
            test_part=False,
        )
        training = Training(
            data,
            encoder=encoder,
            trainer=trainer or {},
            checkpoints=checkpoints,
            logdir=logdir,
        )
        model = learn_by(training, recipe or {}, effort, fallback)
    if not quiet:
        print(model.summary(), file=sys.stderr)
    return model


def learn_by(
    training: Training, fixed: Recipe | Mapping[str, Setting], effort: float, fallback: bool
) -> Calibrated:
    """`learn`, from its DataModule on."""
    data = training.data
    with _learning_from(data):
        recipes = _recipes(training, fixed, checks.positive("effort", effort))
        first = pilot.run(training, recipes["full"])
        if first.interrupted is not None:
            return first.interrupted
        if first.filled is not None:
            training = replace(training, data=data.filled_as(first.filled))
            recipes = _recipes(training, fixed, effort)
        chosen = ["members"] if isinstance(fixed, Recipe) else list(fixed)
        return Contest(training, recipes, fallback, chosen).result()


def filled_by_a_pilot(
    training: Training, fixed: Mapping[str, Setting], effort: float
) -> Filled | None:
    """That part of `learn_by` alone, for a command, whose report needs the better fill too."""
    if not pilot.may_help(training.data):
        return None
    with _learning_from(training.data):
        recipes = _recipes(training, fixed, checks.positive("effort", effort))
        return pilot.run(training, recipes["full"]).filled


@contextlib.contextmanager
def _learning_from(data: TrajectoryDataModule) -> Iterator[None]:
    with (
        torch.enable_grad(),
        full_precision(data.runs.device),
        seeded(data.seed, torch.device("cpu")),
    ):
        yield


def _recipes(
    training: Training, given: Recipe | Mapping[str, Setting], effort: float
) -> dict[str, Recipe]:
    """Those to train, by the names of their folders."""
    fixed = given.to_dict() if isinstance(given, Recipe) else dict(given)
    if training.trainer.get("max_steps", -1) > 0:
        fixed["training_steps"] = training.trainer["max_steps"]
    has_own_encoder = training.encoder is not None
    if has_own_encoder:
        fixed.setdefault("kind", "global")
        if fixed.get("members", 1) != 1:
            raise ValueError("a model file holds one encoder of yours, so there can be one member")
    if "training_steps" in fixed:  # They are all that is to be spent.
        fixed.setdefault("members", 1)
    recipes = _with_a_small_variant(training.data, fixed, has_own_encoder)
    if recipes["full"].increments and "increments" not in fixed:  # The probe may be wrong.
        of_levels = _with_a_small_variant(training.data, fixed | {"increments": ()})
        recipes |= {f"{name}-levels": recipe for name, recipe in of_levels.items()}
    return {name: _with_effort(recipe, effort, fixed) for name, recipe in recipes.items()}


def _with_effort(recipe: Recipe, effort: float, fixed: Mapping[str, Setting]) -> Recipe:
    if "training_steps" not in fixed:
        recipe = replace(recipe, training_steps=math.ceil(effort * recipe.training_steps))
    if "members" not in fixed and effort < 1:
        recipe = replace(recipe, members=1 + 2 * int(effort * (recipe.members // 2)))
    return recipe


def _with_a_small_variant(
    data: TrajectoryDataModule, fixed: Mapping[str, Setting], plain: bool = False
) -> dict[str, Recipe]:
    full = suggested(data, fixed, plain)
    small = small_variant(data, full, fixed, plain)
    return {"full": full} if small is None else {"full": full, "small": small}
