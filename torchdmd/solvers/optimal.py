"""The optimal low-rank fit (Theorem 1), and its error at every rank."""

from collections.abc import Iterator, Sequence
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

    def errors(self) -> Tensor:
        errors = truncated.errors_by_rank(self.pairs, self.penalty)
        return _in_full(self.pairs, 1, self.penalty)[1] if errors is None else errors


def optimum(pairs: Pairs, rank: int, penalty: float) -> tuple[Factors, Tensor | Deferred]:
    """The best fit, and the squared training error of the best fit of rank 0, 1, 2, ..."""
    if truncated.worthwhile(pairs, rank) and (found := truncated.fit(pairs, rank, penalty)):
        bare = replace(pairs, windows=(), trajectories=None)
        return Factors(*found), Deferred(bare, penalty)
    return _in_full(pairs, rank, penalty)


def _in_full(pairs: Pairs, rank: int, penalty: float) -> tuple[Factors, Tensor]:
    fit = pairs.regression(penalty)
    R, L, V = (part[0] for part in theorem.truncate(fit, min(rank, fit.Z.shape[-2])))
    explained, target = fit.Z[0] @ V, pairs.y @ V
    real = energy(explained, 0).sqrt() > pairs.y_floor
    # Only non-negative terms are summed, so a tiny error keeps its digits.
    kept, dropped = energy(target - fit.H[0] @ explained, 0), energy(target, 0)
    zero = kept.new_zeros(1)
    errors = (
        energy(pairs.y - target @ V.mH)
        + torch.cat([zero, kept.cumsum(0)])
        + torch.cat([dropped.flip(0).cumsum(0).flip(0), zero])
    )
    return Factors(R[:, real[:rank]], L[:, real[:rank]]), errors


@dataclass(frozen=True)
class Optimal(Solver):
    """Minimise ‖Y − AX‖² + penalty · ‖A‖² over all A of bounded rank."""

    name = "optimal"
    takes_ridge = True

    def __call__(self, pairs: Pairs, rank: int, penalty: float) -> Factors:
        return optimum(pairs, rank, penalty)[0]

    def path(self, pairs: Pairs, rank: int, penalties: Sequence[float]) -> Iterator[Factors]:
        """One SVD serves every penalty, and each subspace starts from the one before."""
        u, sigma, v = pairs.rough_svd_of_x()
        seen = u.mH @ pairs.y
        tracked = rank + _OVERSAMPLING
        V = seen[:tracked].mH
        for penalty in penalties:
            gain = (sigma**2 + penalty).rsqrt()
            Z = (sigma * gain)[:, None] * seen
            if len(Z) > 2 * tracked:
                V = subspace.iterate(Z, V)
            elif len(Z):
                V = subspace.right_singular(Z[None], min(rank, len(Z)))[0]
            yield Factors(*theorem.project(v * gain, Z, V[:, :rank]))
