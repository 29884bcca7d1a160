"""A whole experiment from a config: train or resume, test, and save."""

import math
import warnings
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger

from torchdmd._support.atomic import replacing
from torchdmd.io import model_file
from torchdmd.io.descriptions import OwnCodeError
from torchdmd.io.outputs import Outputs
from torchdmd.learned.model import LearnedModel
from torchdmd.lightning.callback import SpectrumLogger, writers_of
from torchdmd.lightning.command_line import CommandLine
from torchdmd.lightning.folder import Folder, step_of
from torchdmd.lightning.learned_module import LearnedDMD
from torchdmd.lightning.metrics import HeldOut, evaluate
from torchdmd.lightning.module import KoopmanAutoencoder
from torchdmd.lightning.run import Run, listed
from torchdmd.models.chain import Chain
from torchdmd.report.tensorboard import write_scores

_MODELS = ("model.pt", "state_dict.pt")
FILES = (*_MODELS, "config.yaml", "metrics.json", "checkpoints/best.ckpt", "checkpoints/last.ckpt")
_DEFAULT_EPOCHS = 50  # of a module that has no recipe
# The sections of the settings that a resumed run cannot change.
_DECISIVE = ("seed_everything", "model", "recipe", "data", "optimizer")
_IGNORED_WARNINGS = (
    ".*does not have many workers",  # Batches are cut from memory, so they would only be slower.
    ".*exists and is not empty",
    ".*is smaller than the logging interval",
    ".*callbacks used to create the checkpoint",
    ".*LeafSpec",
)


class Experiment:
    """Builds everything that the command line describes. `execute` runs it."""

    def __init__(self, command: CommandLine) -> None:
        for message in _IGNORED_WARNINGS:
            warnings.filterwarnings("ignore", message)
        self.command = command
        self.folder = Folder(Path(command.config["out"]))
        self.data = command.build_data()
        self.module = command.build_module(self.data)
        self._set_the_length()
        self.run = Run(self.folder, self.module, self._trainer_options())
        self.trainer = self.run.trainer

    def execute(self) -> None:
        self._say(*self.data.notes)
        checkpoint = self.command.config["ckpt_path"]
        settings = self.command.settings()
        if checkpoint is None:
            finished = self._check_the_folder(settings)
            if finished is not None:
                self._show_finished(finished)
                return
            if self.folder.last.exists():
                checkpoint = self.folder.last
                self._say(f"Resuming from {checkpoint}")
        if self.trainer.is_global_zero:
            self.folder.record(yaml.safe_dump(settings, sort_keys=False), self.data)

        where = str(self.trainer.strategy.root_device)
        if self.trainer.world_size > 1:
            where += f" and {self.trainer.world_size - 1} more"
        self._say(f"Training on {where} (--trainer.devices changes it)")
        first_step = step_of(checkpoint)
        self.run.fit(self.data, checkpoint)
        if self.run.steps == first_step:  # There was nothing left to train.
            finished = self.folder.metrics_at(first_step)
            if finished is not None:
                self._show_finished(finished)
                return
            if isinstance(self.module, KoopmanAutoencoder):  # Its checkpoint may hold an estimate.
                pairs = self.data.training_pairs(self.trainer.global_rank, self.trainer.world_size)
                self.module.fit_operator(pairs)
        model = self.run.best_model(
            self.module.to_model, self._validation_mse, self.data.runs.device
        )
        if self.trainer.is_global_zero:
            self._save(model)

    def _set_the_length(self) -> None:
        """Unless the user has, so that the recorded settings show it."""
        trainer = self.command.config["trainer"]
        if trainer["max_epochs"] is not None:
            return
        if not isinstance(self.module, LearnedDMD):
            trainer["max_epochs"] = _DEFAULT_EPOCHS
        elif trainer["max_steps"] < 0:
            trainer["max_steps"] = self.module.recipe.training_steps

    def _trainer_options(self) -> dict[str, Any]:
        options = self.command.trainer_options()
        options["callbacks"] = listed(options["callbacks"])
        if options["logger"] in (None, True):
            options["logger"] = TensorBoardLogger(
                self.folder.path, "tensorboard", version="", default_hp_metric=False
            )
        if options["logger"] is not False:
            options["callbacks"].append(SpectrumLogger())
        if options["enable_progress_bar"] is not False:
            options["callbacks"].append(TQDMProgressBar(refresh_rate=50))
        epochs, interval = options["max_epochs"], options["check_val_every_n_epoch"]
        if interval and epochs and epochs > 0:  # A short run is validated too.
            options["check_val_every_n_epoch"] = min(interval, epochs)
        return options

    def _check_the_folder(self, settings: dict[str, Any]) -> dict[str, Any] | None:
        """Refuse another run's. Gives the metrics, if this very run was finished there.

        A callback or its time may have ended it, which a Trainer would not recall.
        """
        way_out = "choose another --out"
        if self.folder.last.exists():
            way_out += f", or pass --ckpt_path {self.folder.last} to go on from it all the same"
        defaults = self.command.settings(self.command.parser.get_defaults())
        decisive = {section: settings[section] for section in _DECISIVE}
        self.folder.require_same(decisive, self.data, way_out, defaults)
        return self.folder.metrics_with(decisive | {"trainer": settings["trainer"]}, defaults)

    def _validation_mse(self, model: Chain | LearnedModel) -> float:
        held_out = HeldOut(self.data, self.data.split.validation, model.context)
        error = held_out.mse(model, truth=self.data.runs)
        return math.inf if math.isnan(error) else error

    def _save(self, model: Chain | LearnedModel) -> None:
        out = self.folder.path
        with Outputs(out, _MODELS).staging() as folder:
            try:
                saved_as = "model.pt"
                model_file.write(model, folder / saved_as, self.data.about)
            except OwnCodeError:
                saved_as = "state_dict.pt"
                with replacing(folder / saved_as) as temporary:
                    torch.save(model.state_dict(), temporary)
                print(
                    "A model file cannot hold your own network, so its state dict is saved instead."
                )
        metrics = {"val_mse": self._validation_mse(model), **evaluate(model, self.data)}
        self.folder.record_metrics(metrics, self.run.steps)
        for writer in writers_of(self.trainer):
            write_scores(writer, metrics["scores"], self.run.steps)
            writer.flush()
        self._show(metrics)
        print(f"Wrote {saved_as}, metrics.json and checkpoints to {out}")
        print(f"See the spectra with: tensorboard --logdir {out}")

    def _show_finished(self, metrics: dict[str, Any]) -> None:
        limit = "max_steps" if isinstance(self.module, LearnedDMD) else "max_epochs"
        self._say(f"This run is finished, so its model stays. Raise --trainer.{limit} to go on.")
        self._show(metrics)

    def _show(self, metrics: dict[str, Any]) -> None:
        ours = "this model, re-lifted" if metrics["relift"] else "this model"
        errors = {
            ours: metrics["test_mse"],
            f"linear DMD of rank {metrics['linear_dmd_rank']}": metrics["linear_dmd_mse"],
            "torchdmd.select": metrics["select_mse"],
            "repeating the last state": metrics["persistence_mse"],
        }
        part = "Test" if self.data.split.test else "Validation"
        self._say(f"\n{part} MSE over {metrics['steps']} steps, in the data's units")
        for label, error in errors.items():
            shown = "too few snapshots" if error is None else f"{error:.3g}"
            self._say(f"  {label:28}{shown}")

    def _say(self, *lines: str) -> None:
        if self.trainer.is_global_zero:
            for line in lines:
                print(line)
