"""Choose the ridge by cross-validation on blocks of time."""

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
_SLACK = 0.04  # of the log of a squared error, so 2% of the error


def choose_ridge(pairs: Pairs, rank: int, solver: Solver) -> float:
    """Of the ridges nearly best one step ahead, the one that is best over several steps.

    Blocks are averaged geometrically, so one that holds a transient does not decide alone.
    """
    if len(pairs.folds) < 2:  # One pair leaves nothing to validate on.
        return 0.0
    if pairs.x.is_cuda and not pairs.large and not solver.needs_trajectories:
        pairs = pairs.on_the_host()
    ridges = by_moments.ridges(pairs, rank) if isinstance(solver, Optimal) else []
    if ridges:
        scores = _until_worse(pairs, rank, ridges)
    elif _is_exact(pairs.unforced):
        return 0.0
    else:
        ridges, scores = _of_every_ridge(pairs, rank, solver)
    one_step, overall = scores.unbind(1)
    overall = overall.masked_fill(one_step > one_step.min() + _SLACK, torch.inf)
    return ridges[int(overall.argmin())]  # They rise, so ties go to the smaller ridge.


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


def _of_every_ridge(pairs: Pairs, rank: int, solver: Solver) -> tuple[list[float], Tensor]:
    # A ridge far below the weakest direction of X changes nothing.
    size = float(energy(pairs.unforced.regression(0.0).W[0])) * pairs.penalty(1.0)
    weakest = 1 / size if size else 0.0
    ridges = [*(ridge for ridge in ridge_grids.ONE_STEP if ridge > 0.1 * weakest), 0.0]
    scores = []
    for fold in progress(range(len(pairs.folds)), "Validating the ridge"):
        train = pairs.without(fold)
        fits = solver.path(train.unforced, rank, [train.penalty(ridge) for ridge in ridges])
        errors = [_score(pairs, fold, factors, input_matrix(train, factors)) for factors in fits]
        scores.append(torch.stack(errors))
    return ridges[::-1], torch.stack(scores).mean(0).flip(0)


def _until_worse(pairs: Pairs, rank: int, ridges: list[float]) -> Tensor:
    paths = [by_moments.path(pairs, fold, rank, ridges) for fold in range(len(pairs.folds))]
    scores: list[Tensor] = []
    for _ in progress(ridges, "Validating the ridge"):
        errors = [_score(pairs, fold, *next(path)) for fold, path in enumerate(paths)]
        scores.append(torch.stack(errors).mean(0))
        if scores[-1][0] > torch.stack(scores)[:, 0].min() + _SLACK:
            break
    return torch.stack(scores)


def _score(pairs: Pairs, fold: int, factors: Factors, B: Tensor) -> Tensor:
    """The log of the squared error on one block: one step ahead, and then with several added."""
    first = (squared_error(pairs.block(fold), factors, B) + pairs.y_floor**2 + 1e-300).log()
    many = torch.zeros_like(first)
    if pairs.windows and len(pairs.windows[fold]) and B.shape[1] == pairs.centred:
        many = _several_steps(pairs.windows[fold], factors, B.sum(1) / pairs.scale, pairs.y_floor)
    return torch.stack([first, first + many]).nan_to_num(nan=1e3, posinf=1e3)


def _several_steps(windows: Tensor, factors: Factors, offset: Tensor, floor: float) -> Tensor:
    """The mean over steps of the log of the squared forecast error."""
    forcing = (offset @ factors.L).expand(windows.shape[1] - 2, -1)
    latent = unroll_forced(factors.L.mT @ factors.R, windows[:, 0] @ factors.L, forcing)
    misses = (latent @ factors.R.mT).add_(offset).sub_(windows[:, 1:])
    errors = (torch.linalg.vector_norm(misses, dim=2) ** 2).sum(0)
    return (errors + floor**2 + 1e-300).log().mean()
