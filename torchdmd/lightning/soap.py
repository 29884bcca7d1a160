"""SOAP (Vyas et al.): Adam in the eigenbasis of each weight matrix's gradient covariances.

Small networks that are trained to many digits are limited by conditioning, which Adam's diagonal
scaling cannot mend.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_LARGEST_SIDE = 512  # Longer sides of a matrix are not rotated.
_REFRESH = 20


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr, "betas": (0.95, 0.99)})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    gradient = weight.grad.reshape(len(weight) if weight.ndim else 1, -1)
                    direction = _direction(self.state[weight], gradient, *group["betas"])
                    weight.sub_(direction.view_as(weight), alpha=group["lr"])
        return loss


def _direction(state: dict[str, Any], gradient: Tensor, beta1: float, beta2: float) -> Tensor:
    if not state:
        state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        for side, size in enumerate(gradient.shape):
            if 1 < size <= _LARGEST_SIDE:
                state[f"covariance{side}"] = gradient.new_zeros(size, size)
                state[f"basis{side}"] = torch.eye(
                    size, dtype=gradient.dtype, device=gradient.device
                )
    count = state["count"] = state["count"] + 1
    for side, lines in enumerate((gradient, gradient.mT)):
        if f"basis{side}" in state:
            covariance = state[f"covariance{side}"].addmm_(lines, lines.mT, beta=beta2)
            if count % _REFRESH == 0:
                _refresh(state, side, covariance)
    mean = state["mean"].lerp_(gradient, 1 - beta1)
    square = state["square"].lerp_(_rotate(state, gradient).square(), 1 - beta2)
    scaled = _rotate(state, mean) / (square.sqrt() + 1e-12)
    scaled *= (1 - beta2**count) ** 0.5 / (1 - beta1**count)
    return _rotate(state, scaled.clamp_(-3, 3), back=True)


def _refresh(state: dict[str, Any], side: int, covariance: Tensor) -> None:
    """Move to the new eigenbasis, and carry the second moments over to it."""
    if covariance.isfinite().all():
        basis = torch.linalg.eigh(covariance.double()).eigenvectors.to(covariance.dtype)
        overlap = (basis.mT @ state[f"basis{side}"]).square()
        square = state["square"]
        state["square"] = square @ overlap.mT if side else overlap @ square
        state[f"basis{side}"] = basis


def _rotate(state: dict[str, Any], matrix: Tensor, back: bool = False) -> Tensor:
    if "basis0" in state:
        matrix = (state["basis0"] if back else state["basis0"].mT) @ matrix
    if "basis1" in state:
        matrix = matrix @ (state["basis1"].mT if back else state["basis1"])
    return matrix
