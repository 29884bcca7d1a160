"""A whole experiment through LightningCLI: train or resume, test, and save."""

import json
import warnings
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger

from torchdmd._support.atomic import replacing, write_text
from torchdmd.io import model_file
from torchdmd.lightning.callback import SpectrumLogger
from torchdmd.lightning.data import TrajectoryDataModule, Windows
from torchdmd.lightning.module import DivergedError, KoopmanAutoencoder
from torchdmd.modules.extended import ExtendedDMD
from torchdmd.modules.low_rank import LowRankDMD


class Experiment(LightningCLI):
    """Parses the arguments and builds everything. `execute` runs it."""

    def __init__(self, arguments: list[str]) -> None:
        # Batches are cut from memory, so workers would only slow them down.
        warnings.filterwarnings("ignore", ".*does not have many workers")
        warnings.filterwarnings("ignore", ".*args parameter is intended to run from within Python")
        warnings.filterwarnings("ignore", ".*exists and is not empty")
        warnings.filterwarnings("ignore", ".*is smaller than the logging interval")
        warnings.filterwarnings("ignore", ".*LeafSpec")
        super().__init__(
            KoopmanAutoencoder,
            TrajectoryDataModule,
            args=arguments,
            run=False,
            seed_everything_default=0,
            save_config_callback=None,
            auto_configure_optimizers=False,
            parser_kwargs={"prog": "torchdmd train"},
            trainer_defaults={
                "max_epochs": 50,
                "num_sanity_val_steps": 0,
                "enable_model_summary": False,
                # Apple's GPUs have no double precision.
                "accelerator": "auto" if torch.cuda.is_available() else "cpu",
            },
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--out", type=str, required=True, help="The folder for all results.")
        parser.add_argument(
            "--ckpt_path", type=str | None, help="Resume from this, not from OUT's last checkpoint."
        )
        parser.link_arguments("data.shape", "model.shape", apply_on="instantiate")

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
        return super().instantiate_trainer(**kwargs)

    def execute(self) -> None:
        if self.trainer.is_global_zero:
            for note in self.datamodule.notes:
                print(note)
        try:
            self.trainer.fit(
                self.model, self.datamodule, ckpt_path=self._start(), weights_only=True
            )
        except DivergedError as error:
            kept = self.best.best_model_path
            fate = f"The best checkpoint is kept in {kept}" if kept else "No checkpoint was reached"
            raise DivergedError(f"{error}. {fate}") from error
        self.trainer.validate(self.model, self.datamodule, verbose=False)
        if self.trainer.is_global_zero:
            self._finish()

    def _start(self) -> str | None:
        """Record the settings, and find the checkpoint to resume from."""
        record, last = self.out / "config.yaml", self.out / "checkpoints" / "last.ckpt"
        settings = self.parser.dump(self.config, skip_none=False)
        checkpoint = self.config["ckpt_path"]
        if checkpoint is None and last.exists():
            before = yaml.safe_load(record.read_text()) if record.exists() else None
            now = yaml.safe_load(settings)
            for part in ("seed_everything", "model", "data"):
                if before is not None and before[part] != now[part]:
                    raise ValueError(
                        f"{self.out} holds a run with other {part} settings: choose another "
                        f"--out, or pass --ckpt_path {last} to go on from it all the same"
                    )
            checkpoint = str(last)
            print(f"Resuming from {checkpoint}")
        if self.trainer.is_global_zero:
            write_text(record, settings)
        return checkpoint

    def _finish(self) -> None:
        """Save the better of the final and the best weights, with their test metrics."""
        val_mse = float(self.trainer.callback_metrics["val_mse"])
        if self.best.best_model_score is not None and self.best.best_model_score < val_mse:
            val_mse = float(self.best.best_model_score)
            saved = torch.load(self.best.best_model_path, map_location="cpu", weights_only=True)
            self.model.load_state_dict(saved["state_dict"])
        model = self.model.to_model().cpu()
        try:
            model_file.write(model, self.out / "model.pt", self.datamodule._about)
            saved_as = "model.pt"
        except model_file.OwnCodeError:
            saved_as = "state_dict.pt"
            with replacing(self.out / saved_as) as temporary:
                torch.save(model.state_dict(), temporary)
            print("A model file cannot hold your own network, so its state dict is saved instead.")
        metrics = {"val_mse": val_mse, **evaluate(model, self.datamodule)}
        write_text(self.out / "metrics.json", json.dumps(metrics, indent=2) + "\n")
        print(f"\nTest MSE over {self.datamodule.steps} steps, in the data's units")
        for label, key in (
            ("this model", "test_mse"),
            (f"linear DMD of rank {metrics['linear_dmd_rank']}", "linear_dmd_mse"),
            ("repeating the last state", "persistence_mse"),
        ):
            print(f"  {label:28}{metrics[key]:.3g}")
        print(f"Wrote {saved_as}, metrics.json and checkpoints to {self.out}")
        print(f"See the spectra with: tensorboard --logdir {self.out}")


def evaluate(model: ExtendedDMD, data: TrajectoryDataModule) -> dict[str, Any]:
    """The rollout error on the test part, beside two baselines that see the same training part."""
    linear = LowRankDMD(len(model.S), "auto")
    linear.fit([(states - data.shift) / data.scale for states in data.train])
    forecasters: dict[str, Any] = {
        "test_mse": model,
        "linear_dmd_mse": lambda x, steps: (
            linear((x - data.shift) / data.scale, steps) * data.scale + data.shift
        ),
        "persistence_mse": lambda x, steps: x[:, None],
    }
    windows = Windows(data.test, data.steps + 1)
    metrics: dict[str, Any] = dict.fromkeys(forecasters, 0.0)
    for index in torch.arange(len(windows)).split(data.batch_size):
        batch = windows[index].double()
        for name, forecaster in forecasters.items():
            error = (forecaster(batch[:, 0], data.steps) - batch[:, 1:]).square().mean()
            metrics[name] += float(error) * len(index) / len(windows)
    spectrum = model.spectrum()
    return metrics | {
        "rank": len(spectrum),
        "linear_dmd_rank": len(linear.S),
        "steps": data.steps,
        "frequency": spectrum.frequency.tolist(),
        "growth_rate": spectrum.growth_rate.tolist(),
    }
