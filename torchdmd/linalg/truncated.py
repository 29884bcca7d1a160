"""Theorem 1 where no side is short: factor x once, and iterate for the few directions wanted.

With P the hat matrix of the ridge regression, R spans the leading eigenvectors of yᴴ P y. Each
function gives None where it cannot be accurate, and the full decomposition then takes over.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.linalg import gram, krylov
from torchdmd.linalg.cutoffs import gram_limit, identity
from torchdmd.linalg.pairs import Pairs


class _Factored(NamedTuple):
    explained: krylov.Operator  # yᴴ P y
    coefficients: Callable[[Tensor], Tensor]  # V ↦ the regression of y V on x


def worthwhile(pairs: Pairs, rank: int) -> bool:
    return pairs.large and 8 * rank <= min(pairs.x.shape)


def fit(pairs: Pairs, rank: int, penalty: float) -> tuple[Tensor, Tensor] | None:
    """The optimal R and L."""
    (m, n), blind = pairs.x.shape, 0 if pairs.blind is None else pairs.blind.shape[1]
    factored = (_wide if m - blind <= n else _tall)(pairs, penalty)
    found = factored and krylov.leading(factored.explained, pairs.y.shape[1], rank, pairs.y)
    if not factored or not found or found[0][-1] <= pairs.y_floor**2:
        return None
    return found[1].conj_physical(), factored.coefficients(found[1])


def cholesky(lower: Tensor, penalty: float) -> Tensor:
    """The factor of a Gram matrix plus the penalty, in its place.

    It is a tuned second to `ridge.penalised_factor`, for matrices of thousands of rows: it reads
    one triangle, and makes no copy.
    """
    lower.diagonal().add_(penalty)
    return gram.cholesky_(lower)


def _accurate(lower: Tensor, floor: float) -> bool:
    least, most = krylov.extremes(lower, norms := torch.linalg.vector_norm(lower, dim=1))
    return most < least * gram_limit(lower.dtype) and least * float(norms.min()) ** 2 > floor**2


def _resolved(lower: Tensor, floor: float) -> bool:
    size = krylov.largest(lambda rows: krylov.solve(lower, rows), len(lower), lower)
    return size * (10 * floor) ** 2 < 1


def _reflections(a: Tensor, penalty: float) -> tuple[Tensor, Tensor]:
    return torch.geqrf(torch.cat([a, penalty**0.5 * identity(a.shape[1], a)]) if penalty else a)


def _tall(pairs: Pairs, penalty: float) -> _Factored | None:
    (m, n), Z = pairs.x.shape, None
    # Nearly square data is too ill-conditioned for a Gram matrix, unless it has a ridge.
    if penalty or pairs.count > 1.5 * n:
        lower = cholesky(pairs.moments[0].clone(), penalty)
        if _accurate(lower, pairs.x_floor):
            Z = torch.linalg.solve_triangular(lower, pairs.moments[1], upper=False)
    if Z is None:
        vectors, scales = _reflections(pairs.x, penalty)
        if not _resolved(lower := vectors[:n].triu().mH, pairs.x_floor):
            return None
        y = torch.nn.functional.pad(pairs.y, (0, 0, 0, len(vectors) - m)) if penalty else pairs.y
        Z = torch.ormqr(vectors, scales, y, transpose=True)[:n]
    return _Factored(
        lambda rows: rows @ Z.mH @ Z,
        lambda V: torch.linalg.solve_triangular(lower.mH, Z @ V, upper=True),
    )


def _wide(pairs: Pairs, penalty: float) -> _Factored | None:
    """P = I − penalty · (x xᴴ + penalty)⁻¹."""
    x, y = pairs.x, gram.Panels(pairs.y)
    lower = cholesky(gram.Panels(x.mH).gram(), penalty) if penalty else None
    if lower is None or not _accurate(lower, pairs.x_floor):
        # Directions that neither x nor y has are filled, which changes no solution.
        full = x if pairs.blind is None else torch.cat([x, pairs.blind], 1)
        lower = _reflections(full.mH, penalty)[0][: len(x)].mH.contiguous().tril_()
        if not _resolved(lower, pairs.x_floor):
            return None

    def explained(rows: Tensor) -> Tensor:
        targets = y.adjoint_times(rows)
        return y.times(targets - penalty * krylov.solve(lower, targets) if penalty else targets)

    def coefficients(V: Tensor) -> Tensor:
        targets = y.adjoint_times(V.mH)
        weights = krylov.solve(lower, targets)
        rows = weights @ x
        error = targets - rows @ x.mH - penalty * weights
        return (rows + krylov.solve(lower, error) @ x).mH

    return _Factored(explained, coefficients)
