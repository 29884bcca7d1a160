"""The LightningCLI of `torchdmd train`: its settings, and the objects that they describe."""

import importlib
import warnings
from typing import Any

import torch
import yaml
from jsonargparse import Namespace
from lightning import LightningModule, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, LRSchedulerTypeUnion
from lightning.pytorch.utilities.types import OptimizerLRScheduler

from torchdmd.lightning.data import HOLDOUT, TrajectoryDataModule
from torchdmd.lightning.devices import process_device
from torchdmd.lightning.learned_module import LearnedDMD
from torchdmd.lightning.schedule import cosine
from torchdmd.lightning.training_module import TrainingModule
from torchdmd.training.recipe import Recipe

_KOOPMAN = "torchdmd.lightning.KoopmanAutoencoder"
_LEARNED = "torchdmd.lightning.LearnedDMD"
_FROM_THE_DATA = {"shape", "delays", "inputs", "recipe"}  # of the modules' arguments

# The DataModule takes arrays and tensors for these as well, which no config can hold.
_DATA_OPTIONS: dict[str, tuple[Any, str]] = {
    "source": (Any, "Files, or the name of a simulation."),
    "holdout": (float | None, "The share for validation, and the same again for the test."),
    "inputs": (str | int | None, "The columns that are control inputs."),
    "parameters": (str | None, "A table with a row for each run."),
    "sensors": (list[int] | None, "The only columns that LearnedDMD's encoder sees."),
    "device": (str | None, "Where the data is reduced."),
}
_LEARN_OPTIONS: dict[str, Any] = {
    "steps": int,
    "sensors": list[int | str],
    "effort": float,
    "seed": int,
    "device": str,
    "fallback": bool,
}


class CommandLine(LightningCLI):
    """It only parses. Its methods build what a run needs, since the model follows from the data."""

    def __init__(self, arguments: list[str]) -> None:
        warnings.filterwarnings("ignore", ".*args parameter is intended to run from within Python")
        warnings.filterwarnings("ignore", ".*configure_optimizers` will be overridden")
        super().__init__(
            TrainingModule,
            TrajectoryDataModule,
            args=arguments,
            run=False,
            subclass_mode_model=True,
            seed_everything_default=0,
            save_config_callback=None,
            load_from_checkpoint_support=False,
            parser_kwargs={"prog": "torchdmd train"},
        )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_class_arguments(Trainer, "trainer", fail_untyped=False, instantiate=False)
        parser.set_defaults(
            {
                "trainer.num_sanity_val_steps": 0,
                "trainer.enable_model_summary": False,
                # Apple's GPUs have no double precision.
                "trainer.accelerator": "cuda" if torch.cuda.is_available() else "cpu",
                "trainer.devices": 1,
            }
        )
        parser.add_subclass_arguments(
            TrainingModule,
            "model",
            skip=_FROM_THE_DATA,
            default={"class_path": _KOOPMAN},
            help="KoopmanAutoencoder (the default), LearnedDMD, or a subclass of yours",
        )
        parser.add_class_arguments(
            TrajectoryDataModule, "data", skip=set(_DATA_OPTIONS), instantiate=False
        )
        for name, (kind, purpose) in _DATA_OPTIONS.items():
            parser.add_argument(
                f"--data.{name}", type=kind, help=purpose, required=name == "source"
            )

        parser.set_defaults({"data.holdout": HOLDOUT})

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--out", type=str, required=True, help="The folder for all results.")
        parser.add_argument(
            "--ckpt_path", type=str | None, help="Resume from this, not from OUT's last checkpoint."
        )
        parser.add_argument(
            "--recipe",
            type=dict[str, Any] | None,
            help="Values that replace those of Recipe.suggest, as in --recipe.latent 12.",
        )
        learn = parser.add_argument_group(
            "With any of these, LearnedDMD is trained as by torchdmd fit --learn, with its report"
        )
        for name, kind in _LEARN_OPTIONS.items():
            learn.add_argument(f"--learn.{name}", type=kind | None, help="As in torchdmd.learn.")

    def before_instantiate_classes(self) -> None:
        """A `recipe` or a `learn` section asks for LearnedDMD, so that need not be named."""
        if self.config["trainer.accelerator"] == "auto":
            self.config["trainer.accelerator"] = process_device("auto", 1).partition(":")[0]
        if self.config["recipe"] is None and not self.changed("learn"):
            return
        if self.config["model"] == self.parser.get_defaults()["model"]:
            self.config["model"] = Namespace(class_path=_LEARNED)
        if not self.is_learned_dmd:
            raise ValueError("the sections recipe and learn are for LearnedDMD, not for this model")

    def instantiate_classes(self) -> None:
        """See `build_data`, `build_module` and `trainer_options`."""

    @property
    def is_learned_dmd(self) -> bool:
        return issubclass(self._module_class, LearnedDMD)

    @property
    def is_plain_learned_dmd(self) -> bool:
        """Without a subclass, or networks of the user's."""
        arguments = self.config["model"].get("init_args") or Namespace()
        return self._module_class is LearnedDMD and not any(vars(arguments).values())

    def changed(self, section: str) -> dict[str, Any]:
        """The settings of a section that are not at their defaults."""
        defaults = self.parser.get_defaults()[section]
        given = vars(self.config[section])
        return {name: value for name, value in given.items() if value != defaults.get(name)}

    def build_data(self) -> TrajectoryDataModule:
        given = {name: value for name, value in self.changed("data").items() if value is not None}
        return TrajectoryDataModule(**given)

    def build_module(self, data: TrajectoryDataModule) -> TrainingModule:
        from_the_data: dict[str, Any]
        if self.is_learned_dmd:
            from_the_data = {"recipe": Recipe.suggest(data, **self.config["recipe"] or {})}
        else:
            from_the_data = {"shape": data.shape, "delays": data.delays, "inputs": data.controls}
        config = self.config.clone()
        config["model.dict_kwargs"] = from_the_data | (config.get("model.dict_kwargs") or {})
        self.config_init = self.parser.instantiate_classes(config)
        self.model = self.config_init["model"]
        self._add_configure_optimizers_method_to_model(None)
        return self.model

    def trainer_options(self, changed_only: bool = False) -> dict[str, Any]:
        """Its arguments, with any callbacks, loggers and plugins built."""
        section = Namespace(trainer=self.config["trainer"])
        built = vars(self.parser.instantiate_classes(section)["trainer"])
        return {name: built[name] for name in (self.changed("trainer") if changed_only else built)}

    def settings(self, config: Namespace | None = None) -> dict[str, Any]:
        """As plain values, in the layout of a config."""
        text = self.parser.dump(config or self.config, skip_none=False, skip_validation=True)
        settings = yaml.safe_load(text)
        if settings["model"]["class_path"] == _KOOPMAN:  # As the default, it need not be named.
            settings["model"] = settings["model"]["init_args"]
        return settings

    @property
    def _module_class(self) -> type:
        module, _, name = self.config["model.class_path"].rpartition(".")
        return getattr(importlib.import_module(module), name)

    @staticmethod
    def configure_optimizers(
        lightning_module: LightningModule,
        optimizer: torch.optim.Optimizer,
        lr_scheduler: LRSchedulerTypeUnion | None = None,
    ) -> OptimizerLRScheduler:
        """For `--optimizer`, which keeps our schedule unless there is an `--lr_scheduler`."""
        if lr_scheduler is None:
            return cosine(optimizer, lightning_module.trainer)
        return LightningCLI.configure_optimizers(lightning_module, optimizer, lr_scheduler)
