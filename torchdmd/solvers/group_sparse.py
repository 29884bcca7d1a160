"""DMD with a structured ℓ2,1 penalty."""

from dataclasses import dataclass

import torch

from torchdmd._support import checks
from torchdmd.linalg.pairs import Pairs
from torchdmd.solvers.base import Factors, Solver, from_product


@dataclass(frozen=True)
class GroupSparse(Solver):
    """Minimise ‖Y − AX‖² + alpha · Σⱼ ‖A uⱼ‖, where uⱼ are the POD modes of X.

    A group is one column of A in the POD basis, so the penalty chooses which POD modes drive the
    dynamics. The groups decouple, and the solution is a soft threshold.

    Args:
        alpha: In squared units of the data. By default, the least that leaves `rank` groups.
    """

    name = "group_sparse"
    alpha: float | None = None

    def __post_init__(self) -> None:
        self._check("alpha", checks.non_negative)

    @property
    def takes_rank(self) -> bool:
        return self.alpha is None

    def __call__(self, pairs: Pairs, rank: int, penalty: float) -> Factors:
        u, sigma, v = pairs.svd_of_x
        seen = u.mH @ pairs.y
        pull = 2 * sigma * torch.linalg.vector_norm(seen, dim=1)  # the alpha that ends each group
        if self.alpha is not None:
            alpha = self.alpha / pairs.scale**2
        else:
            alpha = float(pull.sort(descending=True).values[rank]) if rank < len(pull) else 0.0
        keep = pull > alpha
        gain = (1 - alpha / pull[keep]) / sigma[keep]
        return from_product(pairs, v[:, keep] * gain, seen[keep])
