"""The learning rate over a run."""

import math
from typing import Any

import torch
from lightning import Trainer


def cosine(optimizer: torch.optim.Optimizer, trainer: Trainer) -> Any:
    """The optimizer with a short warm-up and a cosine decay, for `configure_optimizers`."""
    total = trainer.estimated_stepping_batches
    total = total if total > 0 else math.inf

    def factor(step: int) -> float:
        warm = min((step + 1) / min(50, 1 + total / 20), 1)
        return warm * (1 + math.cos(math.pi * min(step / total, 1))) / 2

    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
