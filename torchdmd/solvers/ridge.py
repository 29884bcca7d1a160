"""Choose the ridge by cross-validation on blocks of time."""

import torch
from torch import Tensor

from torchdmd._support.progress import progress
from torchdmd.linalg.cutoffs import energy
from torchdmd.linalg.pairs import Pairs
from torchdmd.solvers.base import Factors, Solver, input_matrix, squared_error

FOLDS = 5
_CANDIDATES = (*(10 ** (-half / 2) for half in range(2, 13)), 1e-7, 1e-8, 1e-10, 1e-12, 1e-15)
_SLACK = 0.04  # of the log of a squared error, so 2% of the error


def choose_ridge(pairs: Pairs, rank: int, solver: Solver) -> float:
    """Of the ridges nearly best one step ahead, the one that is best over several steps.

    Blocks are averaged geometrically, so one that holds a transient does not decide alone.
    """
    if len(pairs.folds) < 2:
        raise ValueError(
            "ridge='auto' needs at least two pairs of snapshots to validate on, got one. "
            "Give ridge a number"
        )
    # A ridge far below the weakest direction of X changes nothing.
    size = float(energy(pairs.unforced.regression(0.0).W[0])) * pairs.penalty(1.0)
    weakest = 1 / size if size else 0.0
    ridges = [*(ridge for ridge in _CANDIDATES if ridge > 0.1 * weakest), 0.0]
    scores = []
    for fold in progress(range(len(pairs.folds)), "Validating the ridge"):
        train, held_out = pairs.split(fold)
        fits = solver.path(train.unforced, rank, [train.penalty(ridge) for ridge in ridges])
        errors = []
        for factors in fits:
            B = input_matrix(train, factors)
            one = squared_error(held_out, factors, B)
            usable = pairs.windows and len(pairs.windows[fold]) and B.shape[1] == pairs.centred
            offset = B.sum(1) / pairs.scale
            many = (
                _several_steps(pairs.windows[fold], factors, offset, pairs.y_floor) if usable else 0
            )
            first = (one + pairs.y_floor**2 + 1e-300).log()
            errors.append(torch.stack([first, first + many]))
        scores.append(torch.stack(errors))
    one_step, overall = torch.stack(scores).nan_to_num(nan=1e3, posinf=1e3).mean(0).unbind(1)
    overall = overall.masked_fill(one_step > one_step.min() + _SLACK, torch.inf)
    return ridges[-1 - int(overall.flip(0).argmin())]  # ties go to the smaller ridge


def _several_steps(windows: Tensor, factors: Factors, offset: Tensor, floor: float) -> Tensor:
    """The mean over steps of the log of the squared forecast error."""
    S, push = factors.L.mT @ factors.R, offset @ factors.L
    latent = [windows[:, 0] @ factors.L]
    for _ in range(windows.shape[1] - 2):
        latent.append(latent[-1] @ S.mT + push)
    errors = energy(torch.stack(latent, 1) @ factors.R.mT + offset - windows[:, 1:], (0, 2))
    return (errors + floor**2 + 1e-300).log().mean()
