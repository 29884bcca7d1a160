"""SOAP (Vyas et al.): Adam in the eigenbasis of each weight matrix's gradient covariances.

Small networks that are trained to many digits are limited by conditioning, which Adam's diagonal
scaling cannot mend.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

_LARGEST_SIDE = 512  # Longer sides of a matrix are not rotated.
_REFRESH = 20


def soap(parameters: Iterable[Tensor], lr: float, vectors: bool = True) -> torch.optim.Optimizer:
    """Without `vectors`, biases get plain Adam, which saves time."""
    # They are slow to import, and most programs train nothing.
    from pytorch_optimizer import SOAP

    from torchdmd.solvers.replayed_soap import ReplayedSOAP

    weights = list(parameters)
    return (ReplayedSOAP if weights[0].is_cuda else SOAP)(
        weights,
        lr,
        betas=(0.95, 0.99),
        weight_decay=0.0,
        precondition_frequency=_REFRESH,
        max_precondition_dim=_LARGEST_SIDE,
        precondition_1d=vectors,
    )


def zero_bad_gradients(weights: Iterable[Tensor]) -> None:
    """One batch with a singular fit must not end the run. Validation judges the weights."""
    for weight in weights:
        if weight.grad is not None:
            weight.grad.nan_to_num_(nan=0.0, posinf=0.0, neginf=0.0)
