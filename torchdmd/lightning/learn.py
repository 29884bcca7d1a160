"""`learn`: the search of `torchdmd.search`, with its trainings under Lightning."""

import contextlib
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from torchdmd._support import checks, datasets, memory
from torchdmd._support.progress import in_one_bar, silenced
from torchdmd._support.seeds import TURN, seeded
from torchdmd._support.tensors import Array, Arrays, Trajectories, full_precision
from torchdmd._support.threads import one_thread
from torchdmd.data.meshes import Meshes
from torchdmd.io.recording import Recording
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.devices import process_device
from torchdmd.lightning.training import Training
from torchdmd.models.directed import Directed
from torchdmd.models.mixture import Mixture
from torchdmd.networks.building import Network
from torchdmd.search.dates import search_with_dates
from torchdmd.search.request import Request
from torchdmd.stages.trajectories import device_of
from torchdmd.training.recipe import Recipe, Setting

_LARGE_DATA = 2**25  # values. The probes and the fits of more are large products.


def learn(
    trajectories: Trajectories | Recording,
    steps: int,
    inputs: str | Arrays | None = None,
    *,
    shape: int | Sequence[int] | None = None,
    parameters: Array | None = None,
    static: str | Arrays | None = None,
    mesh: Meshes | None = None,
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
) -> Mixture | Directed:
    """Learn a model whose dynamics are the closed-form fit on a trained dictionary.

    It is an autoencoder's small state, or one local law for a field on a grid or a mesh. Candidates
    are trained briefly, and compared on a part that it holds out. Ctrl-C ends the training early,
    and gives the best model so far. SIGTERM saves a checkpoint, and exits with status 143. Calls in
    several threads take turns.

    Args:
        trajectories: (T, n), (N, T, n), (N, T, *shape), a list of runs, or a recording from
            `torchdmd.read`. Sources may stay on disk. A cell that is NaN throughout a run lies
            outside that run, and other NaN are filled. Fields in a list may differ in size.
            Of an xarray Dataset, `inputs` and `static` may name variables, and the state is
            every other one that has a time.
        steps: How far ahead forecasts should be good.
        inputs: Control inputs, as in `LowRankDMD.fit`. They may act nonlinearly, and may be
            fields on the grid, (N, T, c, *grid).
        shape: That of one state. With it, a 3-D array is one movie, and not several runs.
        parameters: (N,) or (N, p), a row for each run. `model.model(parameter)` then forecasts.
        static: Fields that do not change in time, (s, *grid); or (N, s, *grid) or a list, if they
            differ by run. `model.on(static=...)` then forecasts at any place.
        mesh: A `Mesh`, or one for each run. States are then (variables, nodes), and
            `model.on(mesh=...)` forecasts on any mesh. A recording brings its own.
        sensors: Columns of the flattened state. Histories then need only those.
        dt: The time between snapshots, for the spectrum. A recording has its own.
        effort: About multiplies the time of the training. Below 1, there are also fewer members
            and candidates. Above 1, a local law also gets a wider network and more crops.
        fallback: Mix the learned forecast with `select`'s, by weights from validation.
            For a machine with inputs and few outputs, polynomial autoregressions compete too.
            `select` has no parameters or sensors, so it does not compete where there are any.
        seed: For the initial weights and the batches.
        logdir: A folder for TensorBoard's events.
        device: Where to train. By default where the tensors are, and else the CPU.
        quiet: Print neither progress nor the model's `summary()`.
        encoder: `encoder(inputs, outputs)` gives your own network, which maps rows to rows.
            The model is then of the global kind.
        recipe: Values that every candidate must have, by name; or a whole `Recipe`.
            Delays that are given by name bound the fallback's history too.
        trainer: Arguments of Lightning's `Trainer`, such as `devices` and `callbacks`.
        checkpoints: A folder for them. The same call again resumes from there, and ends with the
            weights of an unbroken run. Other data or another recipe is refused.

    Returns:
        A mixture of the learned model and any closed-form ones.

    >>> t = torch.arange(300.0)[:, None]
    >>> x = torch.sin(torch.linspace(0, 6, 50) - 0.3 * t) ** 3
    >>> learn(x, steps=8, effort=0.02, fallback=False, quiet=True).forecast(x, 8).shape
    torch.Size([8, 50])
    """
    if isinstance(trajectories, str | os.PathLike):
        raise ValueError("expected trajectories, got a path: give torchdmd.read(path)")
    if isinstance(inputs, str | int) and not datasets.holds_datasets(trajectories):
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
    with (
        TURN,
        silenced(quiet),
        _one_bar(trainer or {}),
        torch.inference_mode(False),
        memory.refusing_too_much(),
    ):
        data = TrajectoryDataModule(
            trajectories,
            checks.integer("steps", steps),
            seed=checks.integer("seed", seed, least=0),
            dt=None if checks.positive("dt", dt) == 1 else dt,
            inputs=inputs,
            shape=shape,
            parameters=parameters,
            static=static,
            mesh=mesh,
            sensors=sensors,
            device=device,
            test_part=False,
            directions=not _fixes_the_sizes(recipe, encoder),
        )
        training = Training(
            encoder=encoder,
            trainer=trainer or {},
            checkpoints=checkpoints,
            logdir=logdir,
        )
        model = learn_by(training, data, recipe or {}, effort, fallback)
    if not quiet:
        print(model.summary(), file=sys.stderr)
    return model


def learn_by(
    training: Training,
    data: TrajectoryDataModule,
    given: Recipe | Mapping[str, Setting],
    effort: float,
    fallback: bool,
) -> Mixture | Directed:
    """`learn`, from its DataModule on."""
    request = _request(training, given, effort, fallback)
    with _learning_from(data), _one_bar(training.trainer):
        model = search_with_dates(data, request, training.run)
    training.log_scores(model)
    if data.runs.directions is None:
        return model
    return Directed.around(model, data.runs.directions.compass, data.layout.shape)


@contextlib.contextmanager
def _learning_from(data: TrajectoryDataModule) -> Iterator[None]:
    with (
        torch.enable_grad(),
        one_thread(sum(data.runs.lengths) * data.runs.features < _LARGE_DATA),
        full_precision(data.runs.device),
        seeded(data.seed, torch.device("cpu")),
    ):
        yield


def _one_bar(trainer: Mapping[str, Any]) -> contextlib.AbstractContextManager[None]:
    """Unless the user has asked for Lightning's."""
    return contextlib.nullcontext() if trainer.get("enable_progress_bar") else in_one_bar()


def _fixes_the_sizes(
    recipe: Recipe | Mapping[str, Setting] | None, encoder: Network | None
) -> bool:
    return isinstance(recipe, Recipe) or "shape" in (recipe or {}) or isinstance(encoder, nn.Module)


def _request(
    training: Training, given: Recipe | Mapping[str, Setting], effort: float, fallback: bool
) -> Request:
    return Request(
        fixed=training.fixed_values(given),
        effort=checks.positive("effort", effort),
        fallback=fallback,
        has_fixed_sizes=isinstance(training.encoder, nn.Module),
        has_own_encoder=training.encoder is not None,
    )
