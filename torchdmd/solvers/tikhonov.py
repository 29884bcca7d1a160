"""Tikhonov-regularised DMD."""

from collections.abc import Callable
from dataclasses import dataclass

from torchdmd.linalg.cutoffs import identity
from torchdmd.linalg.pairs import Pairs
from torchdmd.solvers.base import Factors, Solver, from_product, least_squares


@dataclass(frozen=True)
class Tikhonov(Solver):
    """Minimise ‖Y − AX‖² + penalty · ‖A‖², with no bound on the rank."""

    name = "tikhonov"
    takes_ridge = True

    @property
    def takes_rank(self) -> bool:
        return False

    def __call__(self, pairs: Pairs, rank: int, penalty: float) -> Factors:
        return from_product(pairs, *least_squares(pairs, penalty))

    def trials(self, pairs: Pairs, rank: int) -> Callable[[float], Factors]:
        def fit(penalty: float) -> Factors:
            left, right = least_squares(pairs, penalty)
            return Factors(identity(right.shape[1], right), left @ right)

        return fit
