"""The optimal low-rank fit (Theorem 1), and its error at every rank."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.linalg import subspace, theorem, truncated
from torchdmd.linalg.cutoffs import energy
from torchdmd.linalg.pairs import Pairs
from torchdmd.solvers.base import Factors, Solver

_OVERSAMPLING = 10


class Deferred(NamedTuple):
    """The errors by rank of a large problem, which take longer than its fit."""

    pairs: Pairs
    penalty: float
    factors: Factors

    def up_to_the_rank(self) -> Tensor:
        """The first of them, which follow from the fit."""
        R, L, *_ = self.factors
        return _errors_by_rank(self.pairs.y, R.conj(), self.pairs.x @ L)

    def errors(self) -> Tensor:
        errors = truncated.errors_by_rank(self.pairs, self.penalty)
        return _in_full(self.pairs, 1, self.penalty)[1] if errors is None else errors


def optimum(pairs: Pairs, rank: int, penalty: float) -> tuple[Factors, Tensor | Deferred]:
    """The best fit, and the squared training error of the best fit of rank 0, 1, 2, ..."""
    if truncated.worthwhile(pairs, rank) and (found := truncated.fit(pairs, rank, penalty)):
        bare = replace(pairs, windows=(), trajectories=None)
        return Factors(*found), Deferred(bare, penalty, Factors(*found))
    return _in_full(pairs, rank, penalty)


def _in_full(pairs: Pairs, rank: int, penalty: float) -> tuple[Factors, Tensor]:
    fit = pairs.regression(penalty)
    R, L, V = (part[0] for part in theorem.truncate(fit, min(rank, fit.Z.shape[-2])))
    explained = fit.Z[0] @ V
    real = energy(explained, 0).sqrt() > pairs.y_floor
    errors = _errors_by_rank(pairs.y, V, fit.H[0] @ explained)
    return Factors(R[:, real[:rank]], L[:, real[:rank]]), errors


def _errors_by_rank(y: Tensor, V: Tensor, forecasts: Tensor) -> Tensor:
    """With the first 0, 1, 2, … of the `forecasts` of y V.

    Only non-negative terms are summed, so a tiny error keeps its digits.
    """
    target = y @ V
    kept = energy(target - forecasts, 0)
    dropped = energy(target, 0)
    zero = kept.new_zeros(1)
    return (
        energy(y - target @ V.mH)
        + torch.cat([zero, kept.cumsum(0)])
        + torch.cat([dropped.flip(0).cumsum(0).flip(0), zero])
    )


@dataclass(frozen=True)
class Optimal(Solver):
    """Minimise ‖Y − AX‖² + penalty · ‖A‖² over all A of bounded rank."""

    name = "optimal"
    takes_ridge = True

    def __call__(self, pairs: Pairs, rank: int, penalty: float) -> Factors:
        return optimum(pairs, rank, penalty)[0]

    def trials(self, pairs: Pairs, rank: int) -> Callable[[float], Factors]:
        if pairs.large and not truncated.worthwhile(pairs, rank):
            return _TrialsOfHighRank(pairs, rank)
        return _Trials(pairs, rank)


class _Trials:
    """One SVD serves every penalty."""

    def __init__(self, pairs: Pairs, rank: int) -> None:
        u, self._sigma, self._v = pairs.rough_svd_of_x()
        self._seen = u.mH @ pairs.y
        self._rank = rank
        self._starts = subspace.WarmStarts(self._seen[: rank + _OVERSAMPLING].mH)

    def __call__(self, penalty: float) -> Factors:
        gain = (self._sigma**2 + penalty).rsqrt()
        Z = (self._sigma * gain)[:, None] * self._seen
        V, iterations = self._starts.nearest(penalty)
        if len(Z) > 2 * (self._rank + _OVERSAMPLING):
            for _ in range(iterations):
                V = subspace.iterate(Z, V)
            self._starts.keep(penalty, V)
        elif len(Z):
            V = subspace.right_singular(Z[None], min(self._rank, len(Z)))[0]
        return Factors(*theorem.project(self._v * gain, Z, V[:, : self._rank]))


class _TrialsOfHighRank:
    """So many directions hold nearly all that any penalty explains, so they are found once."""

    def __init__(self, pairs: Pairs, rank: int) -> None:
        u, self._sigma, self._v = pairs.rough_svd_of_x()
        seen = u.mH @ pairs.y
        V = seen.mH
        if len(seen):
            V = subspace.right_singular(seen[None], min(rank, len(seen)))[0, :, :rank]
        self._R = V.conj_physical()
        self._targets = seen @ V

    def __call__(self, penalty: float) -> Factors:
        gain = self._sigma / (self._sigma**2 + penalty)
        return Factors(self._R, self._v * gain @ self._targets)
