"""Run one training under Lightning, and keep the weights that validated best."""

import contextlib
import logging
import math
import signal
import threading
import warnings
from collections.abc import Iterator
from typing import Any

from lightning import Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from torchdmd._support.tensors import fitting
from torchdmd.lightning.learning import monitor
from torchdmd.lightning.learning.building import Built
from torchdmd.lightning.learning.module import Training
from torchdmd.lightning.learning.task import Task
from torchdmd.lightning.learning.validation import MARGIN
from torchdmd.report.tensorboard import SUFFIX

_FEWEST_STEPS, _MOST_STEPS = 600, 2400  # Between these, there is a step for each training row.
_VALIDATIONS, _SHORTEST_ROUND = 10, 40


def prepared(built: Built, task: Task, effort: float, kind: type[Training] = Training) -> Training:
    with fitting(task.device):
        rows = built.model.encode_runs(task.observed(task.training()))
        held_out = built.model.encode_runs(
            task.observed(task.validation(built.model.context)), shifts=False
        )
    total = math.ceil(effort * min(max(len(rows.encoder_inputs), _FEWEST_STEPS), _MOST_STEPS))
    return kind(built, rows, held_out, task.steps, total)


def train(
    training: Training, task: Task, logdir: Any = None, rival_error: float | None = None
) -> bool:
    """Whether it ran to its end."""
    finished = fit(training, task, logdir, rival_error)
    _take_the_best(training, may_stay_linear=task.inputs is None)
    return finished


def fit(
    training: Training, task: Task, logdir: Any = None, rival_error: float | None = None
) -> bool:
    callbacks: list[Any] = [monitor.Progress()]
    logger: Any = False
    if logdir is not None:
        logger = TensorBoardLogger(
            logdir,
            training.built.capacity.name,
            "",
            default_hp_metric=False,
            filename_suffix=SUFFIX,
        )
        monitor.layout_of_errors(logger.experiment)
        callbacks.append(monitor.Board(task.layout, rival_error))
    rounds = min(math.ceil(training.total / _SHORTEST_ROUND), _VALIDATIONS)
    with _lightning_hushed():
        trainer = Trainer(
            accelerator=task.device.type,
            devices=[task.device.index] if task.device.type == "cuda" else 1,
            max_steps=training.total,
            val_check_interval=math.ceil(training.total / rounds),
            gradient_clip_val=5.0,
            logger=logger,
            callbacks=callbacks,
            num_sanity_val_steps=0,
            inference_mode=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        try:
            # The module draws its own batches on the device, so a loader has only to count.
            trainer.fit(training, range(training.total), range(1))
        except (KeyboardInterrupt, SystemExit):
            if not trainer.interrupted:
                raise
        finally:
            if logger:
                logger.experiment.close()
    training.to(task.device)  # Lightning has moved it to the CPU.
    return not trainer.interrupted


@contextlib.contextmanager
def _lightning_hushed() -> Iterator[None]:
    """Its notes concern a Trainer that users never see. And after Ctrl-C it ignores the next."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels, handler = [each.level for each in loggers], signal.getsignal(signal.SIGINT)
    try:
        for each in loggers:
            each.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for each, level in zip(loggers, levels, strict=True):
            each.setLevel(level)
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)


def _take_the_best(training: Training, may_stay_linear: bool) -> None:
    """The weights that validated best, and the better way to roll them out."""
    if not training.curve or training.curve[-1][0] != training.global_step:
        training.validate()
    if training.best is None:
        raise ValueError(
            "training diverged: no validation gave a finite forecast. Try another seed"
        )
    training.model.load_state_dict(training.best)
    if may_stay_linear:
        relifted = training.error()
        training.model.relift = False
        training.model.relift = not training.error() < MARGIN * relifted
