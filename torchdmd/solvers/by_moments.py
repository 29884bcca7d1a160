"""Trial fits of large pairs, from a Gram matrix: a Cholesky factor for each ridge."""

import torch
from torch import Tensor

from torchdmd.linalg import krylov, truncated
from torchdmd.linalg.cutoffs import pseudo_inverse, reciprocal
from torchdmd.linalg.gram import Panels
from torchdmd.linalg.pairs import Pairs
from torchdmd.linalg.subspace import WarmStarts
from torchdmd.solvers.base import Factors

_OVERSAMPLING = 8
_NEARLY_EXACT = 1e-5  # above the rounding of single precision
_ROUNDING = 1e-14  # of a Gram matrix


def suits(pairs: Pairs, rank: int) -> bool:
    """Only an SVD tells clean data, which must get no ridge."""
    return truncated.worthwhile(pairs, rank) and not _may_be_exact(pairs)


def _may_be_exact(pairs: Pairs) -> bool:
    """Without spare pairs, if the rows of x are dependent. Else by a regression on x and u."""
    x, u = pairs.x, pairs.u
    if min(pairs.count, len(x)) <= x.shape[1] + u.shape[1]:
        lower = truncated.cholesky(Panels(torch.cat([x, u], 1).mH).gram(), 0.0)
        return not lower[-1, -1].isfinite()
    mixtures = pairs.y @ krylov.random_rows(_OVERSAMPLING, pairs.y.shape[1], pairs.y).mH
    of_x = pairs.on_inputs[0]
    gram = pairs.moments[0] - (u.mH @ x).mH @ of_x
    lower = truncated.cholesky(gram, pairs.penalty(_ROUNDING))
    unforced = mixtures - u @ (pairs.input_inverse @ mixtures)
    weights = krylov.solve(lower, unforced.mH @ x).mH
    misses = unforced - x @ weights + u @ (of_x @ weights)
    return not misses.norm() > _NEARLY_EXACT * unforced.norm()


class _Tall:
    """The regression by xᴴx, which is that of all blocks less that of one."""

    def __init__(self, pairs: Pairs, fold: int, u: Tensor, of_x: Tensor, of_y: Tensor) -> None:
        seen = (u.mH @ pairs.x).mH
        xx, xy = pairs.moments
        held_xx, held_xy = pairs.moments_by_fold[fold]
        self.gram = (xx - held_xx).addmm_(seen, of_x, alpha=-1)
        self._xy = (xy - held_xy).addmm_(seen, of_y, alpha=-1)

    def regress(self, V: Tensor, lower: Tensor, penalty: float) -> tuple[Tensor, Tensor]:
        """The weights of x that best give y V, and yᴴ times what they give."""
        weights = krylov.solve(lower, (self._xy @ V).mH)
        return weights.mH, (weights @ self._xy).mH


class _Wide:
    """The same by x xᴴ."""

    def __init__(self, pairs: Pairs, fold: int) -> None:
        train = pairs.without(fold).unforced
        self._x = Panels(train.x)
        self._y = Panels(train.y)
        self.gram = Panels(train.x.mH).gram()

    def regress(self, V: Tensor, lower: Tensor, penalty: float) -> tuple[Tensor, Tensor]:
        targets = self._y.adjoint_times(V.mH)
        duals = krylov.solve(lower, targets)
        return self._x.times(duals).mH, self._y.times(targets - penalty * duals).mH


class Trials:
    """The fits without one block of time."""

    def __init__(self, pairs: Pairs, fold: int, rank: int) -> None:
        self._pairs = pairs
        self._rank = rank
        u = pairs.u.clone()
        u.split(pairs.folds)[fold].zero_()
        inverse = pseudo_inverse(u, 1e-10)
        self._of_x = inverse @ pairs.x
        self._of_y = inverse @ pairs.y
        self._side: _Tall | _Wide
        if len(pairs.x) - pairs.folds[fold] > pairs.x.shape[1]:
            self._side = _Tall(pairs, fold, u, self._of_x, self._of_y)
        else:
            self._side = _Wide(pairs, fold)
        guess = krylov.random_rows(rank + _OVERSAMPLING, pairs.y.shape[1], pairs.y).mH
        self._starts = WarmStarts(guess)

    def __call__(self, ridge: float) -> tuple[Factors, Tensor]:
        """The factors and B."""
        penalty = self._pairs.penalty(ridge) * (1 - 1 / len(self._pairs.folds))
        lower = truncated.cholesky(self._side.gram.clone(), penalty)
        V, iterations = self._starts.nearest(penalty)
        for _ in range(iterations):
            weights, image = self._side.regress(V, lower, penalty)
            whitener = _inverse_root(V.mH @ image)
            V, sigma, mix = torch.linalg.svd(image @ whitener, full_matrices=False)
        self._starts.keep(penalty, V)
        R = V[:, : self._rank].conj_physical()
        L = weights @ (whitener @ (mix.mH * sigma)[:, : self._rank])
        return Factors(R, L), (self._of_y - self._of_x @ L @ R.mT).mT


def _inverse_root(gram: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(gram)
    return vectors * reciprocal(values, values > _ROUNDING * values[-1]).sqrt()
