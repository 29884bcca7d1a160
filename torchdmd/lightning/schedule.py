"""The learning rate over a run."""

import math

import torch
from lightning import Trainer
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig

from torchdmd.solvers.warm_cosine import warm_cosine

_WARMUP_STEPS = 50
_LONGEST_WARMUP = 1 / 20  # of a run


def cosine(
    optimizer: torch.optim.Optimizer,
    trainer: Trainer,
    may_hurry: bool = True,
) -> OptimizerLRSchedulerConfig:
    """The optimizer with a warm-up and a cosine decay, for `configure_optimizers`.

    If it `may_hurry`, a short run has a shorter warm-up.
    """
    total = trainer.estimated_stepping_batches
    if total <= 0:  # The run has no end.
        total = math.inf
    warmup = min(_WARMUP_STEPS, 1 + _LONGEST_WARMUP * total) if may_hurry else _WARMUP_STEPS
    schedule = warm_cosine(optimizer, total, warmup)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
