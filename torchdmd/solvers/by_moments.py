"""Trial fits of large, tall pairs, from Gram matrices: a Cholesky factor for each ridge."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchdmd.linalg import krylov, truncated
from torchdmd.linalg.cutoffs import pseudo_inverse
from torchdmd.linalg.pairs import RESOLVED, Pairs
from torchdmd.solvers import ridge_grids
from torchdmd.solvers.base import Factors

_OVERSAMPLING = 8
_NEARLY_EXACT = 1e-5  # above the rounding of single precision


def ridges(pairs: Pairs, rank: int) -> list[float]:
    """Rising powers of ten, from one that changes nothing. None, if this route does not suit."""
    if not truncated.worthwhile(pairs, rank) or pairs.count < 2 * pairs.x.shape[1]:
        return []
    lower = truncated.cholesky(pairs.moments[0].clone(), 0.0)
    weakest = krylov.extremes(lower)[0] / pairs.penalty(1.0)
    if weakest <= RESOLVED or _may_be_exact(pairs):
        return []
    return [ridge for ridge in ridge_grids.LARGE if ridge > 0.1 * weakest]


def _may_be_exact(pairs: Pairs) -> bool:
    """By the regression of a few mixtures of y's columns on x and u."""
    mixtures = pairs.y @ krylov.random_rows(_OVERSAMPLING, pairs.y.shape[1], pairs.y).mH
    x, u, inverse = pairs.x, pairs.u, pairs.input_inverse
    of_x = pairs.on_inputs[0]
    lower = truncated.cholesky(pairs.moments[0] - (u.mH @ x).mH @ of_x, 0.0)
    unforced = mixtures - u @ (inverse @ mixtures)
    weights = krylov.solve(lower, unforced.mH @ x).mH
    misses = unforced - x @ weights + u @ (of_x @ weights)
    return bool(misses.norm() < _NEARLY_EXACT * unforced.norm())


def path(
    pairs: Pairs, fold: int, rank: int, ridges: Sequence[float]
) -> Iterator[tuple[Factors, Tensor]]:
    """The factors and B for each ridge, without one block of time."""
    xx, xy = (a - b for a, b in zip(pairs.moments, pairs.moments_by_fold[fold], strict=True))
    u = pairs.u.clone()
    u.split(pairs.folds)[fold].zero_()
    inverse = pseudo_inverse(u, 1e-10)
    of_x, of_y = inverse @ pairs.x, inverse @ pairs.y
    if u.shape[1]:
        seen = (u.mH @ pairs.x).mH
        xx, xy = xx.addmm_(seen, of_x, alpha=-1), xy.addmm_(seen, of_y, alpha=-1)
    V, lower = krylov.random_rows(rank + _OVERSAMPLING, xy.shape[1], xy).mH, torch.empty_like(xx)
    for index, ridge in enumerate(ridges):
        penalty = pairs.penalty(ridge) * (1 - 1 / len(pairs.folds))
        if not truncated.cholesky(lower.copy_(xx), penalty)[-1, -1].isfinite():
            lower.nan_to_num_(1.0)
        for _ in range(1 if index else 3):  # Each subspace starts from the one before.
            frame = torch.linalg.qr(torch.linalg.solve_triangular(lower, xy @ V, upper=False)).Q
            weights = torch.linalg.solve_triangular(lower.mH, frame, upper=True)
            V, sigma, mix = torch.linalg.svd((weights.mH @ xy).mH, full_matrices=False)
        R, L = V[:, :rank].conj_physical(), weights @ (mix[:rank].mH * sigma[:rank])
        yield Factors(R, L), (of_y - of_x @ L @ R.mT).mT
