"""How `learn` trains one recipe: its Trainer, its folder, and the best model that results."""

import contextlib
import copy
import math
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import torch
import yaml
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import TensorBoardLogger
from torch import nn
from torch.utils.tensorboard import SummaryWriter

from torchdmd._support.progress import overall
from torchdmd._support.threads import one_thread
from torchdmd.data.training_data import TrainingData
from torchdmd.distributed.launch import is_first_process
from torchdmd.learned.model import LearnedModel
from torchdmd.lightning.callback import SpectrumLogger
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.folder import Folder
from torchdmd.lightning.learned_module import LearnedDMD
from torchdmd.lightning.run import Run, hushed, listed
from torchdmd.models.mixture import Mixture
from torchdmd.networks.building import Network
from torchdmd.report.tensorboard import SUFFIX, last_step, write_scores
from torchdmd.search.summary import description
from torchdmd.search.trials import Trained
from torchdmd.training.recipe import Recipe, Setting

_LARGE_STEP = 2**23  # sites × width². From about there, a convolution gains from further threads.


@dataclass(frozen=True)
class Training:
    """The arguments of `learn` that concern its trainings. See there."""

    encoder: Network | None
    trainer: Mapping[str, Any]
    checkpoints: str | os.PathLike[str] | None
    logdir: str | os.PathLike[str] | None
    survives_ctrl_c: bool = True  # It then gives the best model so far.

    def fixed_values(self, given: Recipe | Mapping[str, Setting]) -> dict[str, Setting]:
        """Those of a user's `recipe`, and those that the other arguments decide."""
        fixed = given.to_dict() if isinstance(given, Recipe) else dict(given)
        if self.trainer.get("max_steps", -1) > 0:
            fixed["training_steps"] = self.trainer["max_steps"]
        if self.encoder is not None:
            fixed.setdefault("kind", "global")
            if fixed.setdefault("members", 1) != 1:
                raise ValueError(
                    "a model file holds one encoder of yours, so there can be one member"
                )
        if "training_steps" in fixed:  # Further members would take as many again.
            fixed.setdefault("members", 1)
        return fixed

    def run(
        self,
        name: str,
        recipe: Recipe,
        data: TrainingData,
        baselines: Mapping[str, float] | None,
        error_of: Callable[[LearnedModel], float],
    ) -> Trained:
        """See `Trains`."""
        shared = cast(TrajectoryDataModule, data)
        # A module that was given is trained as a copy, since another recipe may need it too.
        module = LearnedDMD(recipe, _fresh(self.encoder))
        module.checkpoints_its_spectrum = False
        with self._folder(name) as folder, hushed(), _callbacks_reset(self.trainer):
            options = self._trainer_options(recipe, data.runs.device, baselines)
            run = Run(folder, module, options, resumable=self.checkpoints is not None)
            ours = _share_of(shared, run.trainer)
            if self.checkpoints is not None:
                settings = {"model": recipe.to_dict(), "networks": str(module.networks)}
                settings["data"] = {"steps": data.steps, "seed": data.seed}
                folder.require_same(settings, ours, way_out="choose another folder")
                if run.trainer.is_global_zero:
                    folder.record(yaml.safe_dump(settings), ours)
            was_interrupted = False
            try:
                with one_thread(self.encoder is None and _has_small_steps(recipe)):
                    run.fit(ours, folder.last if folder.last.exists() else None)
            except KeyboardInterrupt:
                if not self.survives_ctrl_c:
                    raise
                was_interrupted = True
            finally:
                if self.logdir is not None and baselines is not None:
                    run.trainer.loggers[0].experiment.close()  # type: ignore[attr-defined]
            curve = list(module.curve)
            last_validated = curve[-1][0] if curve else 0
            steps = max(run.steps, last_validated)
            judge = None if last_validated == steps else error_of
            model = run.best_model(module.to_provisional_model, judge, data.runs.device)
        model.findings["curve"] = [list(point) for point in curve]
        model.findings["summary"] = description(model, recipe, steps)
        return Trained(model, steps, was_interrupted)

    def log_scores(self, model: Mixture) -> None:
        """Those of the search's result, for TensorBoard's table of runs."""
        if self.logdir is not None and is_first_process():
            with SummaryWriter(str(self.logdir), filename_suffix=SUFFIX) as writer:
                write_scores(writer, model.findings["scores"], last_step(model.findings))

    @contextlib.contextmanager
    def _folder(self, name: str) -> Iterator[Folder]:
        if self.checkpoints is not None:
            yield Folder(Path(self.checkpoints) / name)
            return
        with tempfile.TemporaryDirectory(prefix="torchdmd-") as path:  # for the best weights
            yield Folder(Path(path))

    def _trainer_options(
        self, recipe: Recipe, device: torch.device, baselines: Mapping[str, float] | None
    ) -> dict[str, Any]:
        options: dict[str, Any] = {
            "logger": False,
            "num_sanity_val_steps": 0,
            "inference_mode": False,
            "enable_progress_bar": False,
            "enable_model_summary": False,
            "accelerator": device.type,
            "devices": 1,
        }
        if device.type == "cuda" and "accelerator" not in self.trainer:
            options["devices"] = [device.index]
        options.update(self.trainer, max_steps=recipe.training_steps)
        options["callbacks"] = listed(self.trainer.get("callbacks"))
        options["callbacks"].append(_Progress())
        if not options.pop("enable_checkpointing", True) and self.checkpoints is not None:
            raise ValueError("checkpoints= cannot go with the Trainer's enable_checkpointing=False")
        if options.get("barebones"):
            raise ValueError("learn keeps the best weights by a callback, which barebones forbids")
        if self.logdir is not None and baselines is not None:
            ours = TensorBoardLogger(
                Path(self.logdir),
                name="",
                version="",
                default_hp_metric=False,
                filename_suffix=SUFFIX,
            )
            theirs = [] if isinstance(options["logger"], bool) else listed(options["logger"])
            options["logger"] = [ours, *theirs]
            if not any(isinstance(each, SpectrumLogger) for each in options["callbacks"]):
                options["callbacks"].append(SpectrumLogger(baselines=baselines))
        return options


def _has_small_steps(recipe: Recipe) -> bool:
    if recipe.kind == "global":
        return True
    return recipe.crops * math.prod(recipe.crop) * recipe.fine_width**2 < _LARGE_STEP


def _share_of(data: TrajectoryDataModule, trainer: Trainer) -> TrajectoryDataModule:
    """The processes share one batch, so that their number does not change the model."""
    share = copy.copy(data)
    share.batch_size = math.ceil(data.batch_size / trainer.world_size)
    return share


def _fresh(network: Network | None) -> Network | None:
    return copy.deepcopy(network) if isinstance(network, nn.Module) else network


@contextlib.contextmanager
def _callbacks_reset(options: Mapping[str, Any]) -> Iterator[None]:
    """`EarlyStopping` must not judge a second recipe by the errors of the first."""
    stoppers = [
        each for each in listed(options.get("callbacks")) if isinstance(each, EarlyStopping)
    ]
    states = [stopper.state_dict() for stopper in stoppers]
    yield
    for stopper, state in zip(stoppers, states, strict=True):
        stopper.wait_count = state["wait_count"]
        stopper.best_score = state["best_score"]


class _Progress(Callback):
    """Moves the bar of the whole search."""

    def on_before_optimizer_step(self, *ignored: object) -> None:
        overall().doing("training")
        overall().advance()

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        overall().reached(float(trainer.callback_metrics.get("val_error", math.inf)))
