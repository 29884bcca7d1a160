"""The one rule for the weights of a mixture, from the errors of its candidates in backtests."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.linalg.cutoffs import median
from torchdmd.models.members import SEPARATE_FEATURES

EXACT = 1e-13  # Squared errors below this, in standard units, are all alike.
# Weights are prior · exp(−sharpness · loss). These constants are empirical.
_INDEPENDENT_FEATURES = 9  # More features than these add no evidence, being correlated.
_LUCK = 1.5  # over the evidence: what a search among settings gains in loss by chance
_SHARPNESS, _GROWTH, _SHARPEST = 0.9, 0.55, 16  # It grows about as 1 / the loss's standard error.
_TOLERATED_HARM = 0.5  # what a member may add to the average's squared error, in units of the best


def evidence(forecasts: float, features: int) -> float:
    """What a backtest of so many independent forecasts is worth."""
    return forecasts * min(features, _INDEPENDENT_FEATURES) ** 0.5


def _luck_of_a_search(amount: float) -> float:
    """By how much the best of many settings looks better than it is, with so much evidence.

    It is the logarithm of a ratio of squared errors.
    """
    return _LUCK / amount


class Entry(NamedTuple):
    """A candidate's mean squared errors at each step and scored feature, in each backtest."""

    squares: list[Tensor]
    prior: float = 1.0
    searched: bool = False  # whether those backtests chose its settings


def weigh(entries: Sequence[Entry], forecasts: float, features: int, least: float) -> Tensor:
    """(candidates, n), or (candidates, 1) for many features. Those under `least` are zero.

    The more independent `forecasts` there are, the more their errors outweigh the priors.
    """
    tests = [torch.stack(each) for each in zip(*(entry.squares for entry in entries), strict=True)]
    losses = torch.stack([_losses(squares, features) for squares in tests]).mean(0)
    priors = losses.new_tensor([math.log(entry.prior) for entry in entries])
    amount = evidence(forecasts, features)
    luck = losses.new_tensor([entry.searched for entry in entries]) * _luck_of_a_search(amount)
    sharpness = min(_SHARPNESS * amount**_GROWTH, _SHARPEST)
    weights = (priors[:, None] - sharpness * (losses + luck[:, None])).softmax(0)
    # A forecast that is far worse than the best spoils an average even at a small weight.
    harm = weights**2 * torch.stack([_over_the_best(squares) for squares in tests]).amax(0)
    weights = weights * ((harm < _TOLERATED_HARM) | (weights == weights.amax(0)))
    weights = weights / weights.sum(0)
    kept = (weights.mean(1) >= least) | (weights == weights.amax(0)).any(1)
    weights = weights * kept[:, None]
    return weights / weights.sum(0)


def _losses(squares: Tensor, features: int) -> Tensor:
    def loss(errors: Tensor) -> Tensor:
        errors = errors.clamp(EXACT, 1e100)  # The second term lets the early steps count.
        return (errors.mean(1).log() + errors.log().mean(1)) / 2

    of_all = loss(squares.mean(2, keepdim=True))
    return (of_all + loss(squares)) / 2 if features <= SEPARATE_FEATURES else of_all


def _over_the_best(squares: Tensor) -> Tensor:
    best = squares.mean(1).clamp(min=EXACT).amin(0)
    return median(squares.mean(1) / best, 1)
