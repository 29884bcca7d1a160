"""Theorem 1 on windows of a series, at every rank at once."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.learned.spectrum.series import Series
from torchdmd.linalg import theorem
from torchdmd.linalg.cutoffs import identity, reciprocal
from torchdmd.linalg.delays import stretches_at
from torchdmd.linalg.ridge import NormalEquations, ridge_factor
from torchdmd.operators.courses import Courses, shares_of_variance
from torchdmd.spectrum import eigensystem

MOST_RANK = 64
_RIDGE = 1e-13
_WEAKEST = 1e-12  # of the strongest direction's energy
_DRIFT = 1e-9  # An eigenvalue this close to 1 has no equilibrium.
_WINDOW_COLUMNS = 384
_MOST_COLUMNS = 24  # of each snapshot, where there are delays


class Optimum(NamedTuple):
    """Theorem 1's fit at every rank: take the first columns of R and L."""

    R: Tensor
    L: Tensor
    explained: Tensor  # by each

    @classmethod
    def of(cls, equations: NormalEquations, ridge: float) -> "Optimum":
        lower = ridge_factor(equations.gram, ridge)
        W = torch.linalg.solve_triangular(lower.mT, identity(len(lower), lower), upper=True)
        Z = W.mT @ equations.cross
        squares, directions = torch.linalg.eigh(Z.mT @ Z)
        count = max(int((squares > _WEAKEST * squares[-1]).sum()), 1)
        R, L = theorem.project(W, Z, directions.flip(1)[:, :count])
        return cls(R, L, squares.flip(0)[:count].clamp(min=0))


class WindowFit(NamedTuple):
    S: Tensor
    before: Tensor  # the latent state of each window, from the equilibrium
    readout: Tensor  # from [1, that] to the next state
    eigenvalues: Tensor
    courses: Courses
    shares: Tensor


class Windows:
    """Pairs of consecutive windows of the coordinates, and the fit to those that it may see."""

    def __init__(
        self, series: Series, coordinates: Tensor, delays: int, rank: int | None, sees_all: bool
    ) -> None:
        """Without a `rank`, it serves any up to `MOST_RANK`."""
        starts = (series.rows_left >= delays).nonzero()[:, 0]
        self.series = series
        self.newest = starts + delays - 1
        self.rows_left = series.rows_left[starts] - delays
        self.is_held_out = series.is_held_out[self.newest + 1]
        self.is_seen = ~self.is_held_out | sees_all

        most = MOST_RANK if delays == 1 else min(_WINDOW_COLUMNS // delays, _MOST_COLUMNS)
        leading = coordinates[:, : max(most, math.ceil((rank or 0) / delays))]
        x = stretches_at(leading, starts, delays).flatten(1)
        y = stretches_at(leading, starts + 1, delays).flatten(1)
        equations = centred(x[self.is_seen], y[self.is_seen])
        self.squares = equations.squares
        self.optimum = Optimum.of(equations, _RIDGE)
        L = self.optimum.L[:, : rank or MOST_RANK]
        self.before = x @ L
        self.after = y @ L

    def at_rank(self, rank: int) -> WindowFit:
        R, L, _ = self.optimum
        S = L[:, :rank].mT @ R[:, :rank]
        before, after = self.before[:, :rank], self.after[:, :rank]
        offset = (after - before @ S.mT)[self.is_seen].mean(0)
        equilibrium = torch.linalg.pinv(identity(len(S), S) - S, atol=_DRIFT) @ offset
        before, after = before - equilibrium, after - equilibrium

        eigenvalues, to_modes = diagonalised(S)
        states = self.series.states[self.newest + 1]
        readout = affine_map(before[self.is_seen], states[self.is_seen])
        modes = torch.linalg.pinv(to_modes, rtol=1e-15) @ readout[1:].to(to_modes.dtype)
        amplitudes = before.to(to_modes.dtype) @ to_modes
        courses = Courses(
            before=amplitudes,
            after=after.to(to_modes.dtype) @ to_modes,
            forced=torch.zeros_like(amplitudes),
            news=states.to(modes.dtype) @ modes.mH * eigenvalues,
            rows_left=self.rows_left,
            is_held_out=self.is_held_out,
        )
        moments = centred(before, states)
        shares = shares_of_variance(
            eigenvalues,
            gram=to_modes.mH @ moments.gram.to(to_modes.dtype) @ to_modes,
            cross=to_modes.mH @ moments.cross.to(to_modes.dtype),
            total=float(moments.squares),
        )
        return WindowFit(S, before, readout, eigenvalues, courses, shares)


def diagonalised(S: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues, and the map from latent states as rows to the modes' amplitudes."""
    eigenvalues, _, vectors = eigensystem(S, None)
    return eigenvalues, torch.linalg.pinv(vectors, rtol=1e-15).mT


def centred(x: Tensor, y: Tensor) -> NormalEquations:
    return NormalEquations.of(x - x.mean(0), y - y.mean(0))


def affine_map(x: Tensor, y: Tensor) -> Tensor:
    """The least-squares map from [1, x] to y."""
    sizes = x.std(0, correction=0)
    gains = reciprocal(sizes, sizes > 0)
    slopes = gains[:, None] * centred(x * gains, y).solve(_RIDGE)
    return torch.cat([y.mean(0, keepdim=True) - x.mean(0) @ slopes, slopes])
