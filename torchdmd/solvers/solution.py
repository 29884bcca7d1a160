"""The whole small problem: choose the rank and the ridge, solve, and measure."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.linalg import affine
from torchdmd.linalg.pairs import Pairs
from torchdmd.solvers import forcing, modal, stable
from torchdmd.solvers.base import Factors, Solver, input_matrix, squared_error
from torchdmd.solvers.optimal import Deferred, Optimal, optimum
from torchdmd.solvers.rank import choose_rank
from torchdmd.solvers.ridge import choose_ridge


class Solution(NamedTuple):
    """In the coordinates of the pairs, and the units of the data."""

    factors: Factors
    B: Tensor  # a column for each one of the pairs' u, so the offset comes first if centred
    recall: Tensor  # see `forcing.recall`
    ridge: float
    squared_error: Tensor
    squared_error_by_rank: Tensor | Deferred  # in the units of the pairs


def solve(
    pairs: Pairs,
    solver: Solver,
    rank: int | float | str | None,
    ridge: float | str,
    max_radius: float | None,
    dtype: torch.dtype,
) -> Solution:
    """`dtype` is that in which the model will hold the factors."""
    free = pairs.unforced
    bound = choose_rank(free, rank if solver.takes_rank else None)
    forcing.warn_of_feedback(pairs, bound)
    chosen = choose_ridge(pairs, bound, solver) if isinstance(ridge, str) else ridge
    penalty = pairs.penalty(chosen)
    factors, by_rank = optimum(free, bound, penalty)
    B = None
    # If the inputs explain all of X, every method's A is zero.
    if not isinstance(solver, Optimal) and torch.linalg.matrix_norm(free.x) > 2 * free.x_floor:
        if pairs.centred and solver.needs_trajectories:
            factors, B = _about_rest(pairs, factors, solver, bound, penalty)
        else:
            factors = solver(free, bound, penalty)
    if not (factors.R.isfinite().all() and factors.L.isfinite().all()):
        raise ValueError(f"method {solver.name!r} broke down on this data: try method='optimal'")
    if max_radius is not None:
        free_fit, factors = factors, stable.bounded(free, factors, penalty, max_radius, dtype)
        B = B if factors is free_fit else None
    if factors.start is not None:
        factors = factors._replace(start=factors.start * pairs.scale)
    B = input_matrix(pairs, factors) if B is None else B
    error = squared_error(pairs, factors, B) * pairs.scale * pairs.scale
    return Solution(factors, B, forcing.recall(pairs), chosen, error, by_rank)


def _about_rest(
    pairs: Pairs, best: Factors, solver: Solver, rank: int, penalty: float
) -> tuple[Factors, Tensor]:
    """Trajectories are sums of modes only about the equilibrium, which the optimum locates."""
    offset = input_matrix(pairs, best)[:, 0] / pairs.scale
    point, drift = affine.rest(best.R, best.L, offset, 1e-10)
    data = modal.trajectories_of(pairs)
    times = modal.step_times(pairs, data)
    moved = [x - point - t[:, None] * drift for x, t in zip(data, times, strict=True)]
    factors = solver(
        replace(pairs.unforced, trajectories=lambda: moved, offset=True), rank, penalty
    )
    if factors.rest is not None:
        point = point + factors.rest
    offset = point + drift - point @ factors.L @ factors.R.mT
    start = None if factors.start is None else factors.start + point
    return factors._replace(start=start), offset[:, None] * pairs.scale
