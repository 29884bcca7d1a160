"""Choose the ridge by cross-validation on blocks of time."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd._support.progress import progress
from torchdmd.linalg.cutoffs import energy
from torchdmd.linalg.pairs import Pairs
from torchdmd.linalg.recursion import unroll_forced
from torchdmd.solvers import by_moments, ridge_grids
from torchdmd.solvers.base import Factors, Solver, input_matrix, squared_error
from torchdmd.solvers.optimal import Optimal

FOLDS = 5
_ABOVE_ROUNDING = 30.0  # So many times above it lies the weakest direction of clean data.
_FIRST_RIDGE = 1e-6  # in the middle of those that data needs
_SLACK = 0.04  # of the log of a squared error, so 2% of the error
_BROKEN = 1e3  # that log, for a fit that gives NaN

Trial = Callable[[float], tuple[Factors, Tensor]]  # ridge ↦ the factors and B, without one block


class _Score(NamedTuple):
    """Logs of squared errors. They are means over the blocks, so a transient does not decide."""

    one_step: float
    overall: float  # with that of several steps added


class _Patience(NamedTuple):
    """When a walk along the ridges ends, in those logs."""

    loss: float  # the most by which a ridge may be worse than the best
    gain: float  # the least by which a lower ridge must be better than the one above


_FOR_COSTLY_TRIALS = _Patience(loss=_SLACK, gain=1e-4)
_FOR_CHEAP_TRIALS = _Patience(loss=math.log(2), gain=-_SLACK)  # These get over a small bump.


def choose_ridge(pairs: Pairs, rank: int, solver: Solver) -> float:
    """Of the ridges nearly best one step ahead, the one that is best over several steps."""
    if len(pairs.folds) < 2:  # One pair leaves nothing to validate on.
        return 0.0
    if pairs.x.is_cuda and not pairs.large and not solver.needs_trajectories:
        pairs = pairs.on_the_host()
    folds = range(len(pairs.folds))
    if isinstance(solver, Optimal) and by_moments.suits(pairs, rank):
        trials: list[Trial] = [by_moments.Trials(pairs, fold, rank) for fold in folds]
        ridge = _Search(pairs, trials, _FOR_COSTLY_TRIALS).best_of(ridge_grids.LARGE)
        if ridge > ridge_grids.LARGE[0]:  # Else the best may lie beyond a Gram matrix's digits.
            return ridge
    if _is_exact(pairs.unforced):
        return 0.0
    trials = [_trial_of(solver, pairs.without(fold), rank) for fold in folds]
    return _Search(pairs, trials, _FOR_CHEAP_TRIALS).best_of(_ridges_that_differ(pairs))


class _Search:
    """A walk along the ridges: up until the error is clearly worse, and down while it falls."""

    def __init__(self, pairs: Pairs, trials: list[Trial], patience: _Patience) -> None:
        self._patience = patience
        self._blocks = [pairs.block(fold) for fold in range(len(trials))]
        self._trials = trials
        self._scores: dict[float, _Score] = {}

    def best_of(self, ridges: Sequence[float]) -> float:
        for ridge in progress(self._walk(ridges), "Validating the ridge"):
            self._try(ridge)
        near = [r for r, score in self._scores.items() if score.one_step <= self._least + _SLACK]
        return min(near, key=lambda ridge: (self._scores[ridge].overall, ridge))

    @property
    def _least(self) -> float:
        return min((score.one_step for score in self._scores.values()), default=math.inf)

    def _walk(self, ridges: Sequence[float]) -> Iterator[float]:
        for ridge in (ridge for ridge in ridges if ridge >= _FIRST_RIDGE):
            yield ridge
            if self._is_worse(self._scores[ridge]):
                break
        for ridge in (ridge for ridge in reversed(ridges) if ridge < _FIRST_RIDGE):
            if not self._falls_at_the_bottom():
                break
            yield ridge

    def _is_worse(self, score: _Score) -> bool:
        return score.one_step > self._least + self._patience.loss

    def _falls_at_the_bottom(self) -> bool:
        if len(self._scores) < 2:
            return True
        lowest, above = (self._scores[ridge] for ridge in sorted(self._scores)[:2])
        gains = [before - after for before, after in zip(above, lowest, strict=True)]
        return not self._is_worse(lowest) and any(gain > self._patience.gain for gain in gains)

    def _try(self, ridge: float) -> None:
        fits = [
            (block, *trial(ridge)) for block, trial in zip(self._blocks, self._trials, strict=True)
        ]
        one_step = _mean([_one_step(*fit) for fit in fits])
        overall = math.inf
        if one_step <= self._least + _SLACK:
            overall = one_step + _mean([_several_steps(*fit) for fit in fits])
        self._scores[ridge] = _Score(one_step, overall)


def _mean(logs: list[Tensor]) -> float:
    return float(torch.stack(logs).nan_to_num(nan=_BROKEN, posinf=_BROKEN).mean())


def _trial_of(solver: Solver, train: Pairs, rank: int) -> Trial:
    fit = solver.trials(train.unforced, rank)

    def trial(ridge: float) -> tuple[Factors, Tensor]:
        factors = fit(train.penalty(ridge))
        return factors, input_matrix(train, factors)

    return trial


def _is_exact(pairs: Pairs) -> bool:
    """Whether one linear map takes every x to its y, with pairs to spare.

    Where the directions of x fade into rounding, any smooth data passes for that.
    """
    fit = pairs.regression(0.0)
    if pairs.count - round(float(energy(fit.span[0]))) < 1:
        return False
    if torch.linalg.matrix_norm(fit.W[0]) * _ABOVE_ROUNDING * pairs.x_floor > 1:
        return False
    return bool(torch.linalg.matrix_norm(pairs.y - fit.H[0] @ fit.Z[0]) <= pairs.y_floor)


def _ridges_that_differ(pairs: Pairs) -> list[float]:
    """A ridge far below the weakest direction of X changes nothing."""
    size = float(energy(pairs.unforced.regression(0.0).W[0])) * pairs.penalty(1.0)
    weakest = 1 / size if size else 0.0
    return [0.0, *(ridge for ridge in ridge_grids.ONE_STEP if ridge > 0.1 * weakest)]


def _one_step(block: Pairs, factors: Factors, B: Tensor) -> Tensor:
    return (squared_error(block, factors, B) + block.y_floor**2 + 1e-300).log()


def _several_steps(block: Pairs, factors: Factors, B: Tensor) -> Tensor:
    """The mean over steps of the log of the squared forecast error; 0 if none can be made."""
    if not block.windows or not len(block.windows[0]) or B.shape[1] != block.centred:
        return block.x.real.new_zeros(())
    windows, offset = block.windows[0], B.sum(1) / block.scale
    forcing = (offset @ factors.L).expand(windows.shape[1] - 2, -1)
    latent = unroll_forced(factors.L.mT @ factors.R, windows[:, 0] @ factors.L, forcing)
    misses = (latent @ factors.R.mT).add_(offset).sub_(windows[:, 1:])
    errors = (torch.linalg.vector_norm(misses, dim=2) ** 2).sum(0)
    return (errors + block.y_floor**2 + 1e-300).log().mean()
