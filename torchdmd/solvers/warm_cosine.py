"""The learning rate of every training: a linear rise, times a cosine decay."""

import math

import torch
from torch.optim.lr_scheduler import LambdaLR


def warm_cosine(optimizer: torch.optim.Optimizer, total: float, warmup: float) -> LambdaLR:
    def factor(step: int) -> float:
        rise = min((step + 1) / warmup, 1)
        fall = (1 + math.cos(math.pi * min(step / total, 1))) / 2
        return rise * fall

    return LambdaLR(optimizer, factor)
