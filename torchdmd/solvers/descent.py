"""L-BFGS that reports convergence, and returns the best point that it saw."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchdmd.solvers.base import Iterative

_PATIENCE = 10


def minimise(
    error: Callable[..., Tensor], start: list[Tensor], floor: float, solver: Iterative
) -> list[Tensor]:
    """Lower a squared error, until it is at `floor` or ten steps gain less than the tolerance."""
    point = [part.clone(memory_format=torch.contiguous_format).requires_grad_() for part in start]
    best, lowest = start, math.inf

    def objective() -> Tensor:
        nonlocal best, lowest
        optimizer.zero_grad()
        # The logarithm keeps the line search sane where powers of an unstable S explode.
        value = (error(*point) + floor).log()
        if value.isfinite():
            value.backward()
        if not all(p.grad is not None and p.grad.isfinite().all() for p in point):
            optimizer.zero_grad()
            return value.new_tensor(1e3)
        if value < lowest:
            best, lowest = [part.detach().clone() for part in point], value.item()
        return value.detach()

    optimizer = torch.optim.LBFGS(
        point,
        max_iter=1,
        max_eval=30,
        history_size=20,
        tolerance_grad=1e-14,
        tolerance_change=1e-15,
        line_search_fn="strong_wolfe",
    )
    earlier = math.inf
    for iteration in solver.iterations():
        optimizer.step(objective)
        if iteration % _PATIENCE == _PATIENCE - 1:
            if not earlier - lowest > solver.tolerance or lowest < math.log(2 * floor):
                break
            earlier = lowest
    return best
