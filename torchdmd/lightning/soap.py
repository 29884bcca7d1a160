"""SOAP (Vyas et al.): Adam in the eigenbasis of each weight matrix's gradient covariances.

Small networks that are trained to many digits are limited by conditioning, which Adam's diagonal
scaling cannot mend.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from pytorch_optimizer import SOAP
from torch import Tensor

_LARGEST_SIDE = 512  # Longer sides of a matrix are not rotated.
_REFRESH = 20


def soap(parameters: Iterable[Tensor], lr: float) -> torch.optim.Optimizer:
    return SOAP(
        parameters,
        lr,
        betas=(0.95, 0.99),
        weight_decay=0.0,
        precondition_frequency=_REFRESH,
        max_precondition_dim=_LARGEST_SIDE,
        precondition_1d=True,
    )


def migrated(saved: dict[str, Any], weights: Sequence[Tensor]) -> dict[str, Any]:
    """The optimizer's state from a checkpoint of format 1, which holds each weight as a matrix."""
    (group,) = saved["param_groups"]
    if not saved["state"] or "count" not in next(iter(saved["state"].values())):
        return saved
    step = max(old["count"] for old in saved["state"].values())
    group = soap(weights, 1.0).defaults | group | {"step": step + 1}
    states = {i: _state(old, weights[i].shape) for i, old in saved["state"].items()}
    return {"state": states, "param_groups": [group]}


def _state(old: dict[str, Any], shape: torch.Size) -> dict[str, Any]:
    square, covariances, bases = old["square"], [], []
    for side, size in enumerate(shape):
        rotated = f"basis{side}" in old and (side == 0 or len(shape) == 2)
        eye: Any = torch.eye(size).to(square) if size <= _LARGEST_SIDE else []
        covariances.append(0.01 * old[f"covariance{side}"] if rotated else eye * 0)
        bases.append(old[f"basis{side}"] if rotated else eye)
    if len(shape) > 2 and "basis1" in old:
        square = square @ old["basis1"].square().mT
    return {
        "exp_avg": old["mean"].view(shape),
        "exp_avg_sq": square.view(shape),
        "GG": covariances,
        "Q": bases,
        "precondition_frequency": _REFRESH,
        "shampoo_beta": 0.99,
    }
