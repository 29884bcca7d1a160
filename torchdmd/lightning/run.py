"""A whole experiment through LightningCLI: train or resume, test, and save."""

import json
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchdmd._support.atomic import replacing, write_text
from torchdmd.io import model_file
from torchdmd.io.descriptions import OwnCodeError
from torchdmd.lightning.callback import SpectrumLogger
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.folder import Folder, digest
from torchdmd.lightning.metrics import evaluate, mse
from torchdmd.lightning.module import DivergedError, KoopmanAutoencoder
from torchdmd.lightning.schedule import cosine


class _WholeCheckpoints(TorchCheckpointIO):
    """Lightning's own copies over the old file, which a full disk then leaves cut short."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        with replacing(path) as temporary, temporary.open("wb") as file:
            torch.save(checkpoint, file)


class Experiment(LightningCLI):
    """Parses the arguments and builds everything. `execute` runs it."""

    def __init__(self, arguments: list[str]) -> None:
        # Batches are cut from memory, so workers would only slow them down.
        warnings.filterwarnings("ignore", ".*does not have many workers")
        warnings.filterwarnings("ignore", ".*args parameter is intended to run from within Python")
        warnings.filterwarnings("ignore", ".*exists and is not empty")
        warnings.filterwarnings("ignore", ".*is smaller than the logging interval")
        warnings.filterwarnings("ignore", ".*LeafSpec")
        warnings.filterwarnings("ignore", ".*configure_optimizers` will be overridden")
        super().__init__(
            KoopmanAutoencoder,
            TrajectoryDataModule,
            args=arguments,
            run=False,
            seed_everything_default=0,
            save_config_callback=None,
            parser_kwargs={"prog": "torchdmd train"},
            trainer_defaults={
                "max_epochs": 50,
                "num_sanity_val_steps": 0,
                "enable_model_summary": False,
                # Apple's GPUs have no double precision.
                "accelerator": "cuda" if torch.cuda.is_available() else "cpu",
                "devices": 1,
            },
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--out", type=str, required=True, help="The folder for all results.")
        parser.add_argument(
            "--ckpt_path", type=str | None, help="Resume from this, not from OUT's last checkpoint."
        )
        parser.link_arguments("data.shape", "model.shape", apply_on="instantiate")
        parser.link_arguments("data.delays", "model.delays")
        parser.link_arguments("data.controls", "model.inputs", apply_on="instantiate")

    @staticmethod
    def configure_optimizers(
        lightning_module: Any, optimizer: Any, lr_scheduler: Any = None
    ) -> Any:
        """For `--optimizer`, which keeps our schedule unless there is an `--lr_scheduler`."""
        if lr_scheduler is None:
            return cosine(optimizer, lightning_module.trainer)
        return LightningCLI.configure_optimizers(lightning_module, optimizer, lr_scheduler)

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        self.out = Path(self.config["out"])
        folder, settings = self.out / "checkpoints", self.config["trainer"]
        self.best = ModelCheckpoint(folder, "best", "val_mse", enable_version_counter=False)
        last = ModelCheckpoint(
            folder, "last", save_on_train_epoch_end=True, enable_version_counter=False
        )
        callbacks: list[Any] = [self.best, last]
        if settings["logger"] in (None, True):
            kwargs["logger"] = TensorBoardLogger(
                self.out, "tensorboard", "", default_hp_metric=False
            )
        if settings["logger"] is not False:
            callbacks.append(SpectrumLogger())
        if settings["enable_progress_bar"] is not False:
            callbacks.append(TQDMProgressBar(refresh_rate=50))
        if settings["max_epochs"] and settings["max_epochs"] > 0:
            every = settings["check_val_every_n_epoch"]
            kwargs["check_val_every_n_epoch"] = every and min(every, settings["max_epochs"])
        self.trainer_defaults["callbacks"] = callbacks
        trainer = super().instantiate_trainer(**kwargs)
        if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
            trainer.strategy.checkpoint_io = _WholeCheckpoints()
        return trainer

    def execute(self) -> None:
        if self.trainer.is_global_zero:
            for note in self.datamodule.notes:
                print(note)
        folder, trainer = Folder(self.out), self.trainer
        self._settings = self.parser.dump(self.config, skip_none=False)
        checkpoint = self._start(folder)
        # A run may have been ended by a callback or by its time, which a Trainer would not recall.
        if self.config["ckpt_path"] is None and (metrics := folder.metrics_with(self._settings)):
            return self._show_finished(metrics)
        if trainer.is_global_zero:
            others = f" and {trainer.world_size - 1} more" * (trainer.world_size > 1)
            print(
                f"Training on {trainer.strategy.root_device}{others} (--trainer.devices changes it)"
            )
        try:
            trainer.fit(self.model, self.datamodule, ckpt_path=checkpoint, weights_only=True)
        except DivergedError as error:
            kept = self.best.best_model_path
            fate = f"The best checkpoint is kept in {kept}" if kept else "No checkpoint was reached"
            raise DivergedError(f"{error}. {fate}") from error
        trained = self.model.last_batch is not None
        if not trained:  # A checkpoint's operator may be an estimate.
            pairs = self.datamodule.training_pairs(trainer.global_rank, trainer.world_size)
            self.model.fit_operator(pairs)
        if not trainer.is_global_zero:
            return
        if not trained and (metrics := folder.metrics_at(trainer.global_step)):
            self._show_finished(metrics)
        else:
            self._finish()

    def _show_finished(self, metrics: dict[str, Any]) -> None:
        if self.trainer.is_global_zero:
            print("This run is finished, so its model stays. Raise --trainer.max_epochs to go on.")
            self._show(metrics)

    def _start(self, folder: Folder) -> str | None:
        """Record the settings, and find the checkpoint to resume from."""
        settings, checkpoint = self._settings, self.config["ckpt_path"]
        if checkpoint is None:
            defaults = self.parser.dump(
                self.parser.get_defaults(), skip_none=False, skip_validation=True
            )
            folder.check(settings, defaults, self.datamodule)
            if folder.last.exists():
                checkpoint = str(folder.last)
                print(f"Resuming from {checkpoint}")
        if self.trainer.is_global_zero:
            folder.record(settings, self.datamodule)
        return checkpoint

    def _finish(self) -> None:
        """Save the better of the final and the best weights, with their test metrics."""
        data, models = self.datamodule, [self.model.to_model().cpu()]
        if (best := self.out / "checkpoints" / "best.ckpt").exists() and self.best.best_model_path:
            saved = torch.load(best, map_location="cpu", weights_only=True)
            self.model.load_state_dict(saved["state_dict"])
            models.append(self.model.to_model().cpu())
        errors = [mse(model, data, data.val, data.val) for model in models]
        model = models[errors.index(min(errors))]
        try:
            model_file.write(model, self.out / "model.pt", data.about)
            saved_as = "model.pt"
        except OwnCodeError:
            saved_as = "state_dict.pt"
            with replacing(self.out / saved_as) as temporary:
                torch.save(model.state_dict(), temporary)
            print("A model file cannot hold your own network, so its state dict is saved instead.")
        metrics = {"val_mse": min(errors), **evaluate(model, data)}
        metrics["training_steps"] = self.trainer.global_step
        metrics["settings_sha256"] = digest(self._settings)
        write_text(self.out / "metrics.json", json.dumps(metrics, indent=2) + "\n")
        self._show(metrics)
        print(f"Wrote {saved_as}, metrics.json and checkpoints to {self.out}")
        print(f"See the spectra with: tensorboard --logdir {self.out}")

    @staticmethod
    def _show(metrics: dict[str, Any]) -> None:
        print(f"\nTest MSE over {metrics['steps']} steps, in the data's units")
        for label, key in (
            ("this model" + ", re-lifted" * metrics["relift"], "test_mse"),
            (f"linear DMD of rank {metrics['linear_dmd_rank']}", "linear_dmd_mse"),
            ("torchdmd.select", "select_mse"),
            ("repeating the last state", "persistence_mse"),
        ):
            print(
                f"  {label:28}"
                + ("too few snapshots" if metrics[key] is None else f"{metrics[key]:.3g}")
            )
