"""One training run of any of our modules: its Trainer, its checkpoints, and its best model."""

import contextlib
import logging
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchdmd._support.atomic import replacing
from torchdmd._support.errors import DivergedError
from torchdmd.io.legacy.checkpoints import released_callback_state
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.folder import Folder, read_checkpoint, step_of
from torchdmd.lightning.stopping import Stopping
from torchdmd.lightning.training_module import TrainingModule
from torchdmd.operators.forecaster import Forecaster

T = TypeVar("T")
M = TypeVar("M", bound=Forecaster)


class Run:
    """It keeps the best weights in its folder and, if it is `resumable`, those of the last epoch.

    `options` are the arguments of its Trainer.
    """

    def __init__(
        self,
        folder: Folder,
        module: TrainingModule,
        options: Mapping[str, Any],
        resumable: bool = True,
    ) -> None:
        self.module = module
        self._last, self._best_path = folder.last, folder.best
        self._best = _RunCheckpoint(
            folder.best.parent, folder.best.stem, module.monitored, enable_version_counter=False
        )
        self._stopping = Stopping(folder.last if resumable else None)
        callbacks = [self._best, self._stopping]
        if resumable:
            last = _RunCheckpoint(
                folder.last.parent,
                folder.last.stem,
                save_on_train_epoch_end=True,
                enable_version_counter=False,
            )
            callbacks.append(last)
        arguments = {**options, "callbacks": [*callbacks, *listed(options.get("callbacks"))]}
        if _is_one_process(options):
            # Lightning would otherwise take a scheduler's other tasks for parts of this run.
            arguments["plugins"] = [LightningEnvironment()]
        try:
            self.trainer = Trainer(**arguments)
        except TypeError as error:
            raise ValueError(f"expected arguments of Lightning's Trainer: {error}") from error
        if type(self.trainer.strategy.checkpoint_io) is TorchCheckpointIO:
            self.trainer.strategy.checkpoint_io = _WholeCheckpoints()

    def fit(self, data: TrajectoryDataModule, checkpoint: str | Path | None) -> None:
        """Ctrl-C raises KeyboardInterrupt. SIGTERM saves a checkpoint and exits with 143."""
        if checkpoint is not None:  # A damaged one should stop the run before it trains.
            for path in (checkpoint, self._best_path):
                step_of(path)
        try:
            with _interrupt_handler_kept():
                self.trainer.fit(self.module, data, ckpt_path=checkpoint, weights_only=True)
        except DivergedError as error:
            kept = self._best.best_model_path
            fate = f"The best checkpoint is kept in {kept}" if kept else "No checkpoint was reached"
            raise DivergedError(f"{error}. {fate}") from error
        except SystemExit:
            if self._stopping.was_interrupted:  # Lightning turns Ctrl-C into an exit.
                raise KeyboardInterrupt from None
            raise
        self._stopping.exit_if_terminated(self.trainer)

    @property
    def steps(self) -> int:
        """How many it has taken in all. Under `ddp_spawn`, only its checkpoint knows."""
        return self.trainer.global_step or step_of(self._last)

    def best_model(
        self, to_model: Callable[[], M], error_of: Callable[[M], float] | None, device: torch.device
    ) -> M:
        """That of the best checkpoint or of the last weights, whichever has the lower error.

        `to_model` gives that of the module's present weights.
        Give no `error_of` if the last weights were validated: the checkpoint has then beaten them.
        """
        models: list[M] = []
        if not self._has_best():
            models.append(to_model().to(device))
        else:
            if error_of is not None:
                with contextlib.suppress(DivergedError):
                    models.append(to_model().to(device))
            saved = read_checkpoint(self._best.best_model_path)
            self.module.load_state_dict(saved["state_dict"])
            models.append(to_model().to(device))
        if not self._stopping.was_interrupted:  # The first process may now remove the folder.
            self.trainer.strategy.barrier()
        return models[0] if error_of is None else min(models, key=error_of)

    def _has_best(self) -> bool:
        return bool(self._best.best_model_path) and Path(self._best.best_model_path).exists()


def listed(items: T | Iterable[T] | None) -> list[T]:
    """A Trainer takes one callback or logger, or several, or none."""
    if items is None:
        return []
    return list(items) if isinstance(items, Iterable) else [items]


@contextlib.contextmanager
def hushed() -> Iterator[None]:
    """Without Lightning's notes, for a Trainer that users never see."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _is_one_process(options: Mapping[str, Any]) -> bool:
    devices = options.get("devices")
    one_device = devices in (1, "1") or (isinstance(devices, list) and len(devices) == 1)
    is_plain = options.get("strategy", "auto") == "auto" and not options.get("plugins")
    return one_device and options.get("num_nodes", 1) == 1 and is_plain


@contextlib.contextmanager
def _interrupt_handler_kept() -> Iterator[None]:
    """After one Ctrl-C, Lightning ignores all further ones."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)


class _RunCheckpoint(ModelCheckpoint):
    """Under its own name, its state cannot collide with that of a user's `ModelCheckpoint`."""

    def on_load_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        released = released_callback_state(checkpoint, self.state_key)
        if released is not None:
            self.load_state_dict(released)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """In a folder that was moved, Lightning would forget how good its best file is."""
        ours = os.path.join(str(self.dirpath), f"{self.filename}{self.FILE_EXTENSION}")
        if state_dict["best_model_path"] and os.path.exists(ours):
            score = state_dict["best_model_score"]
            state_dict = state_dict | {
                "dirpath": self.dirpath,
                "best_model_path": ours,
                "kth_best_model_path": ours,
                "best_k_models": {} if score is None else {ours: score},
            }
        super().load_state_dict(state_dict)


class _WholeCheckpoints(TorchCheckpointIO):
    """Lightning's own copies over the old file, which a full disk then leaves cut short."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: object = None
    ) -> None:
        with replacing(path) as temporary, temporary.open("wb") as file:
            torch.save(checkpoint, file)
