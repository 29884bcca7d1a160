"""The whole small problem: choose the rank and the ridge, solve, and measure."""

from typing import NamedTuple

from torch import Tensor

from torchdmd.linalg.pairs import Pairs
from torchdmd.linalg.team import Team
from torchdmd.solvers.base import Factors, Solver, input_matrix, squared_error
from torchdmd.solvers.optimal import Optimal, optimum
from torchdmd.solvers.rank import choose_rank
from torchdmd.solvers.ridge import choose_ridge


class Solution(NamedTuple):
    """In the coordinates of the pairs, and the units of the data."""

    factors: Factors
    B: Tensor
    ridge: float
    squared_error: Tensor
    squared_error_by_rank: Tensor

    def agreed(self, team: Team) -> "Solution":
        """The same solution in every process, whatever their rounding."""
        R, L, start = self.factors
        first = None if start is None else team.first(start)
        factors = Factors(team.first(R.mT).mT, team.first(L.mT).mT, first)
        return self._replace(factors=factors, B=team.first(self.B), ridge=team.poll(self.ridge)[0])


def solve(
    pairs: Pairs, solver: Solver, rank: int | float | str | None, ridge: float | str
) -> Solution:
    free = pairs.unforced
    bound = choose_rank(free, rank if solver.takes_rank else None)
    chosen = choose_ridge(pairs, bound, solver) if isinstance(ridge, str) else ridge
    penalty = pairs.penalty(chosen)
    factors, by_rank = optimum(free, bound, penalty)
    if not isinstance(solver, Optimal):
        factors = solver(free, bound, penalty)
    if not (factors.R.isfinite().all() and factors.L.isfinite().all()):
        raise ValueError(f"method {solver.name!r} broke down on this data: try method='optimal'")
    if factors.start is not None:
        factors = factors._replace(start=factors.start * pairs.scale)
    B = input_matrix(pairs, factors)
    error, by_rank = (
        v * pairs.scale * pairs.scale for v in (squared_error(pairs, factors, B), by_rank)
    )
    return Solution(factors, B, chosen, error, by_rank)
