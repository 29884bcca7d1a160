"""The alternating direction method of multipliers, for f(a) + g(b) subject to a = b."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

Prox = Callable[[Tensor, float], Tensor]  # (v, ρ) → argmin h(a) + ρ/2 · ‖a − v‖²
_RELAXATION = 1.6


def admm(
    smooth: Prox,
    rough: Prox,
    start: Tensor,
    rho: float,
    tolerance: float,
    iterations: Iterable[int],
) -> Tensor:
    """Return b. ρ adapts to balance the relative primal and dual residuals."""
    b, dual = start, torch.zeros_like(start)
    for iteration in iterations:
        a = smooth(b - dual, rho)
        mixed = _RELAXATION * a + (1 - _RELAXATION) * b + dual
        previous, b = b, rough(mixed, rho)
        dual = mixed - b
        if iteration % 10 == 9:
            parts = torch.stack([a - b, b - previous, a, dual]).flatten(1)
            gap, move, size, pull = torch.linalg.vector_norm(parts, dim=1).tolist()
            size = max(size, 1e-6 * pull, 1e-300)
            gap, move = gap / size, move / max(pull, 1e-6 * size)
            if max(gap, move) < tolerance:
                break
            if iteration < 2000 and not 0.1 * move < gap < 10 * move:
                factor = 2 if gap > move else 0.5
                rho, dual = rho * factor, dual / factor
    return b
