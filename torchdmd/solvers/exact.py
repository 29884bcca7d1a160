"""Exact DMD (Tu et al.)."""

from dataclasses import dataclass

from torchdmd.linalg.pairs import Pairs
from torchdmd.solvers.base import Factors, Solver, from_product, least_squares


@dataclass(frozen=True)
class Exact(Solver):
    """A = Y Xₖ⁺, with X cut to its k leading singular values."""

    name = "exact"
    takes_ridge = True

    def __call__(self, pairs: Pairs, rank: int, penalty: float) -> Factors:
        return from_product(pairs, *least_squares(pairs, penalty, rank))
