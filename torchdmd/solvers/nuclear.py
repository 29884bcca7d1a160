"""The nuclear-norm relaxation of the rank bound."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdmd._support import checks
from torchdmd.linalg.pairs import Pairs
from torchdmd.solvers.admm import admm
from torchdmd.solvers.base import Factors, Iterative, from_product


@dataclass(frozen=True)
class Nuclear(Iterative):
    """Minimise ‖Y − AX‖² + alpha · ‖A‖_* by ADMM.

    Args:
        alpha: In squared units of the data. By default, the least that gives `rank`.
    """

    name = "nuclear"
    alpha: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("alpha", checks.non_negative)

    @property
    def takes_rank(self) -> bool:
        return self.alpha is None

    def __call__(self, pairs: Pairs, rank: int, penalty: float) -> Factors:
        u, sigma, v = pairs.svd_of_x
        seen, sigma = u.mH @ pairs.y, sigma[:, None]
        if self.alpha == 0 or (self.alpha is None and rank >= len(sigma)):
            return from_product(pairs, v, seen / sigma)

        def fit(target: Tensor, rho: float) -> Tensor:
            return (2 * sigma * seen + rho * target) / (2 * sigma**2 + rho)

        def shrink(target: Tensor, rho: float) -> Tensor:
            left, values, right = torch.linalg.svd(target, full_matrices=False)
            # Shrinking by the first unwanted value searches alpha and solves in the same run:
            # at the fixed point, ρ times that value is the alpha sought.
            cut = values[rank] if self.alpha is None else self.alpha / pairs.scale**2 / rho
            return (left * (values - cut).clamp(min=0)) @ right

        rho = 2 * float(sigma[min(rank, len(sigma) - 1) if self.alpha is None else 0]) ** 2
        start = torch.zeros_like(seen)
        solution = admm(fit, shrink, start, rho, self.tolerance, self.iterations())
        left, values, right = torch.linalg.svd(solution, full_matrices=False)
        kept = int((values > 1e-12 * values[0]).sum())
        return from_product(pairs, v @ (left * values)[:, :kept], right[:kept])
