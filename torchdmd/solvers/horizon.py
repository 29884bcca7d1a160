"""Theorem 1 from windows of the past to windows of the future, given their moments."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.linalg import theorem
from torchdmd.linalg.cutoffs import energy
from torchdmd.linalg.ridge import penalised_factor
from torchdmd.linalg.subspace import right_singular
from torchdmd.linalg.windows import Moments, Normal, Run
from torchdmd.solvers import ridge_grids

_ROUNDING = 2e-15
_HANKEL = 1.25  # Overlapping windows of noise reach further than independent ones.
_EXACT = 1e-13  # of the squared norm of the futures


class Map(NamedTuple):
    """Y ≈ X L Rᵀ + U B."""

    R: Tensor
    L: Tensor
    B: Tensor
    errors: Tensor  # the squared error; then that at each rank, if B could see all inputs


class Regression:
    """One eigendecomposition serves every ridge and rank.

    Θ is the best for what the inputs cannot explain. B is then the best that is causal: no state
    depends on a later input.
    """

    def __init__(self, normal: Normal, offset: bool, precision: float = 0.0) -> None:
        diagonal = normal.uu.diagonal().real
        self._lower = penalised_factor(normal.uu, 1e-12 * diagonal + (diagonal == 0))
        self._ux, self._uy = (
            torch.linalg.solve_triangular(self._lower, v, upper=False)
            for v in (normal.ux, normal.uy)
        )
        self._causal = torch.arange(len(diagonal), device=diagonal.device)[:, None] < normal.known
        self._size = float(normal.xx.trace().real - energy(self._ux[: int(offset)]))
        self._count, self._yy = normal.windows - len(diagonal), normal.yy - energy(self._uy)
        values, vectors = torch.linalg.eigh(normal.xx - self._ux.mH @ self._ux)
        self._floor = float(
            max(_ROUNDING, precision**2) * normal.rounding + 2e-12 * energy(self._ux)
        )
        keep = values > self._floor
        self._values, self._vectors = values[keep], vectors[:, keep]
        self._seen = self._vectors.mH @ (normal.xy - self._ux.mH @ self._uy)
        self._directions = (-1.0, 0, vectors)  # of the last ridge, accurate up to a rank

    def factors(self, rank: int | None, ridge: float) -> tuple[Tensor, Tensor]:
        """Two matrices whose product is Θ. Few rows are quicker multiplied by each in turn."""
        if rank is None:
            return self._vectors / (self._values + ridge * self._size), self._seen
        R, L, *_ = self.fit(rank, ridge)
        return L, R.mT

    def gains(self, *theta: Tensor) -> Tensor:
        """B for this Θ, or for its factors."""
        left = (self._uy - reduce(torch.mm, theta, self._ux)) * self._causal
        return torch.linalg.solve_triangular(self._lower.mH, left, upper=True)

    def rank(self, rank: int | float | str | None) -> int:
        most = min(self._seen.shape)
        if rank is None or isinstance(rank, int) or not most:
            return min(rank, most) if isinstance(rank, int) else most
        squares = torch.linalg.svdvals(self._seen / self._values.sqrt()[:, None]) ** 2
        if isinstance(rank, float):
            return min(int((squares.cumsum(0) < rank * squares.sum()).sum()) + 1, most)
        q, n = self._seen.shape
        noise = float(self._yy - squares.sum()) / (n * max(self._count - q, 1))
        edge = noise * (_HANKEL * (math.sqrt(n) + math.sqrt(q))) ** 2
        return max(int((squares > max(edge, self._floor)).sum()), 1)

    def fit(self, rank: int, ridge: float) -> Map:
        damped = self._values + ridge * self._size
        W, Z = self._vectors * damped.rsqrt(), self._seen * damped.rsqrt()[:, None]
        rank = min(rank, *Z.shape)
        if self._directions[0] != ridge or self._directions[1] < rank:
            V = right_singular(Z[None], rank)[0] if rank else Z.new_zeros(Z.shape[1], 0)
            self._directions = (ridge, rank, V)
        V = self._directions[2]
        squares = (Z @ V).abs() ** 2
        rank = int((squares[:, :rank].sum(0) > self._floor * 1e-2).sum())
        R, L = theorem.project(W, Z, V[:, :rank])
        explained = (2 - self._values / damped) @ squares
        errors = (self._yy - torch.nn.functional.pad(explained.cumsum(0), (1, 0))).clamp(min=0)
        theta = L @ R.mT
        acausal = energy((self._uy - self._ux @ theta) * ~self._causal)
        return Map(R, L, self.gains(theta), torch.cat([(errors[rank] + acausal)[None], errors]))


def squared_error(normal: Normal, theta: Tensor, B: Tensor) -> Tensor:
    fitted = theta.conj() * (normal.xx @ theta - 2 * normal.xy)
    forced = B.conj() * (normal.uu @ B + 2 * normal.ux @ theta - 2 * normal.uy)
    return normal.yy + (fitted.sum() + forced.sum()).real


def windows_between(runs: Sequence[Run], width: int, start: int, stop: int) -> list[Run]:
    """The stretches that hold the windows `start` to `stop`, numbered through all the runs."""
    counts = [max(run.length - width + 1, 0) for run in runs]
    parts = []
    for run, count, end in zip(runs, counts, accumulate(counts), strict=True):
        first, last = max(start - end + count, 0), min(stop - end + count, count)
        if first < last:
            parts.append(run.part(first, last + width - 1))
    return parts


def choose_ridge(
    runs: Sequence[Run], d: int, h: int, center: bool | str, rank: int | None
) -> float:
    """The best on the last two fifths of the windows, each fitted on what came before."""
    count = sum(max(run.length - d - h + 1, 0) for run in runs)
    if count < 5:  # There is nothing to validate on.
        return 0.0
    scores = []
    for start, stop in ((count * 3 // 5, count * 4 // 5), (count * 4 // 5, count)):
        # Leave a gap, so that no future is both fitted and scored.
        train, held = (
            Moments(windows_between(runs, d + h, *span), d, h).normal(center)
            for span in ((0, max(start - h + 1, start // 2)), (start, stop))
        )
        regression, errors = Regression(train, center is True), []
        exact = torch.mm(*regression.factors(None, 0.0))
        if squared_error(held, exact, regression.gains(exact)) <= _EXACT * held.yy:
            return 0.0  # Clean data gets the theorem's answer, at any rank.
        for ridge in ridge_grids.HORIZON:
            theta = torch.mm(*regression.factors(rank, ridge))
            errors.append(squared_error(held, theta, regression.gains(theta)))
        scores.append(torch.stack(errors).clamp(min=_EXACT * held.yy + 1e-300).log())
    return ridge_grids.HORIZON[-1 - int(sum(scores[1:], scores[0]).flip(0).argmin())]
