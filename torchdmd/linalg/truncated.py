"""Theorem 1 where no side is short: factor x once, and iterate for the few directions wanted.

With P the hat matrix of the ridge regression, R spans the leading eigenvectors of yᴴ P y. Each
function gives None where it cannot be accurate, and the full decomposition then takes over.
"""

from typing import Protocol

import torch
from torch import Tensor

from torchdmd.linalg import gram, krylov
from torchdmd.linalg.cutoffs import energy, gram_limit, identity
from torchdmd.linalg.pairs import Pairs

_RESOLVED = 1e-7  # Errors above this share of ‖y‖² keep most digits as a difference from it.


class _Factored(Protocol):
    def explained(self, rows: Tensor) -> Tensor:
        """rows @ yᴴ P y."""

    def coefficients(self, V: Tensor) -> Tensor:
        """The regression of y V on x."""

    def gains(self) -> Tensor:
        """By how much each eigenvector of yᴴ P y lowers the squared error, the weakest first."""


def worthwhile(pairs: Pairs, rank: int) -> bool:
    return pairs.large and 8 * rank <= min(pairs.x.shape)


def fit(pairs: Pairs, rank: int, penalty: float) -> tuple[Tensor, Tensor] | None:
    """The optimal R and L."""
    factored = _factored(pairs, penalty)
    found = factored and krylov.leading(factored.explained, pairs.y.shape[1], rank, pairs.y)
    if not factored or not found or found[0][-1] <= pairs.y_floor**2:
        return None
    return found[1].conj_physical(), factored.coefficients(found[1])


def errors_by_rank(pairs: Pairs, penalty: float) -> Tensor | None:
    """The squared errors of the optimal fits of rank 0, 1, 2, …, from one eigendecomposition.

    They are right to the rounding of ‖y‖², so this suits only data that is far from exact.
    """
    factored = _factored(pairs, penalty)
    if factored is None:
        return None
    gains = factored.gains().flip(0)[: min(pairs.x.shape)].clamp(min=0)
    errors = energy(pairs.y) - torch.nn.functional.pad(gains.cumsum(0), (1, 0))
    return errors.clamp(min=0) if errors[len(errors) // 2] > _RESOLVED * errors[0] else None


def _factored(pairs: Pairs, penalty: float) -> _Factored | None:
    (m, n), blind = pairs.x.shape, 0 if pairs.blind is None else pairs.blind.shape[1]
    return (_Wide if m - blind <= n else _Tall).of(pairs, penalty)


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


class _Tall:
    """yᴴ P y = Zᴴ Z, and `lower` is the factor of xᴴx + penalty."""

    def __init__(self, penalty: float, lower: Tensor, Z: Tensor) -> None:
        self._penalty, self._lower, self._Z = penalty, lower, Z

    @classmethod
    def of(cls, pairs: Pairs, penalty: float) -> "_Tall | None":
        m, n = pairs.x.shape
        # Nearly square data is too ill-conditioned for a Gram matrix, unless it has a ridge.
        if penalty or pairs.count > 1.5 * n:
            lower = cholesky(pairs.moments[0].clone(), penalty)
            if _accurate(lower, pairs.x_floor):
                Z = torch.linalg.solve_triangular(lower, pairs.moments[1], upper=False)
                return cls(penalty, lower, Z)
        vectors, scales = _reflections(pairs.x, penalty)
        if not _resolved(lower := vectors[:n].triu().mH, pairs.x_floor):
            return None
        y = torch.nn.functional.pad(pairs.y, (0, 0, 0, len(vectors) - m)) if penalty else pairs.y
        return cls(penalty, lower, torch.ormqr(vectors, scales, y, transpose=True)[:n])

    def explained(self, rows: Tensor) -> Tensor:
        return rows @ self._Z.mH @ self._Z

    def coefficients(self, V: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._lower.mH, self._Z @ V, upper=True)

    def gains(self) -> Tensor:
        lower_half = gram.Panels(self._Z).gram()
        if not self._penalty:
            return torch.linalg.eigvalsh(lower_half)
        values, V = torch.linalg.eigh(lower_half)
        return values + self._penalty * energy(self.coefficients(V), 0)


class _Wide:
    """P = I − penalty · (x xᴴ + penalty)⁻¹, and `lower` is the factor of that sum."""

    def __init__(self, pairs: Pairs, penalty: float, lower: Tensor) -> None:
        self._x, self._y, self._penalty, self._lower = pairs.x, gram.Panels(pairs.y), penalty, lower

    @classmethod
    def of(cls, pairs: Pairs, penalty: float) -> "_Wide | None":
        x = pairs.x
        lower = cholesky(gram.Panels(x.mH).gram(), penalty) if penalty else None
        if lower is None or not _accurate(lower, pairs.x_floor):
            # Directions that neither x nor y has are filled, which changes no solution.
            full = x if pairs.blind is None else torch.cat([x, pairs.blind], 1)
            lower = _reflections(full.mH, penalty)[0][: len(x)].mH.contiguous().tril_()
            if not _resolved(lower, pairs.x_floor):
                return None
        return cls(pairs, penalty, lower)

    def explained(self, rows: Tensor) -> Tensor:
        targets = self._y.adjoint_times(rows)
        if self._penalty:
            targets = targets - self._penalty * krylov.solve(self._lower, targets)
        return self._y.times(targets)

    def coefficients(self, V: Tensor) -> Tensor:
        x, targets = self._x, self._y.adjoint_times(V.mH)
        weights = krylov.solve(self._lower, targets)
        rows = weights @ x
        error = targets - rows @ x.mH - self._penalty * weights
        return (rows + krylov.solve(self._lower, error) @ x).mH

    def gains(self) -> Tensor:
        if not self._penalty:
            return torch.linalg.eigvalsh(self._y.gram())
        half = torch.linalg.solve_triangular(self._lower, self._y.matrix, upper=False)
        values, V = torch.linalg.eigh(self._y.gram() - self._penalty * gram.Panels(half).gram())
        half = half @ V
        misses = self._penalty * torch.linalg.solve_triangular(self._lower.mH, half, upper=True)
        return values + self._penalty * energy(half, 0) - energy(misses, 0)
