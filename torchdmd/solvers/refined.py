"""The closed form, refined on the error of whole forecasts."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchdmd._support import checks
from torchdmd.linalg.cutoffs import energy
from torchdmd.linalg.delays import stretches
from torchdmd.linalg.pairs import Pairs
from torchdmd.linalg.recursion import unroll
from torchdmd.solvers import modal
from torchdmd.solvers.base import Factors, Iterative
from torchdmd.solvers.descent import minimise
from torchdmd.solvers.optimal import Optimal


@dataclass(frozen=True)
class Refined(Iterative):
    """Lower Σ ‖xₜ − Aᵗ⁻¹ x₁‖² by L-BFGS from the optimal fit, and never end above it.

    A ridge shapes the starting point only.

    Args:
        horizon: Sum over forecasts of this many steps from every snapshot. By default there is one
            forecast for each trajectory, from its first snapshot to its end.
    """

    name = "refined"
    takes_ridge = True
    needs_trajectories = True
    horizon: int | None = None
    tolerance: float = field(default=1e-3, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("horizon", checks.integer)

    def __call__(self, pairs: Pairs, rank: int, penalty: float) -> Factors:
        by_length: dict[int, list[Tensor]] = {}
        for states in modal.trajectories_of(pairs):
            length = min(len(states), (self.horizon or len(states)) + 1)
            by_length.setdefault(length, []).append(stretches(states, length))
        batches = [torch.cat(windows) for windows in by_length.values()]

        def error(R: Tensor, L: Tensor) -> Tensor:
            misses = (
                unroll(L.mT @ R, batch[:, 0] @ L, batch.shape[1] - 1) @ R.mT - batch[:, 1:]
                for batch in batches
            )
            return torch.stack([energy(miss).sum() for miss in misses]).sum()

        start = Optimal()(pairs, rank, penalty)
        if not start.R.shape[1]:
            return start
        # A change of R reaches S multiplied by L, which can be huge: measure R in units of 1 / L.
        gain = torch.linalg.matrix_norm(start.L, 2).clamp(min=1)
        point = [start.R * gain, start.L]
        R, L = minimise(lambda R, L: error(R / gain, L), point, pairs.y_floor**2, self)
        R, triangle = torch.linalg.qr(R / gain)
        L = L @ triangle.mT
        return Factors(R, L) if error(R, L) < error(start.R, start.L) else start

    def trials(self, pairs: Pairs, rank: int) -> Callable[[float], Factors]:
        return Optimal().trials(pairs, rank)
