"""Weights for the candidates, and intervals from the errors of their average."""

import math
from collections import Counter

import torch
from torch import Tensor

from torchdmd.evaluation import intervals
from torchdmd.evaluation.selection.trial import EXACT, Candidate, Trial
from torchdmd.linalg.cutoffs import energy, median
from torchdmd.models.members import SEPARATE_FEATURES

_LEAST_WEIGHT = 0.015  # A member of less weight is not worth its time in a forecast.
# Weights are prior · exp(−sharpness · loss). These constants are empirical.
_INDEPENDENT_FEATURES = 9  # More features than these add no evidence, being correlated.
_LUCK = 1.5  # over the evidence: what a search among settings gains in loss by chance
_SHARPNESS, _GROWTH, _SHARPEST = 0.9, 0.55, 16  # It grows about as 1 / the loss's standard error.
_TOLERATED_HARM = 0.5  # what a member may add to the average's squared error, in units of the best


def evidence(forecasts: float, features: int) -> float:
    """What a backtest of so many independent forecasts is worth."""
    return forecasts * min(features, _INDEPENDENT_FEATURES) ** 0.5


def luck_of_a_search(amount: float) -> float:
    """By how much the best of many settings looks better than it is, with so much evidence.

    It is the logarithm of a ratio of squared errors.
    """
    return _LUCK / amount


def weigh(trial: Trial, candidates: list[Candidate]) -> Tensor:
    """(candidates, n), or (candidates, 1) for many features. Negligible weights are zero.

    The more independent forecasts the backtest has, the more its errors outweigh the priors.
    """
    squares = torch.stack([trial.squares(candidate.forecast) for candidate in candidates])

    def loss(errors: Tensor) -> Tensor:
        errors = errors.clamp(EXACT, 1e100)  # The second term lets the early steps count.
        return (errors.mean(1).log() + errors.log().mean(1)) / 2

    losses = loss(squares.mean(2, keepdim=True))
    if trial.rows.shape[1] <= SEPARATE_FEATURES:
        losses = (losses + loss(squares)) / 2
    kinds = Counter(candidate.kind for candidate in candidates)
    priors = losses.new_tensor([math.log(c.prior / kinds[c.kind]) for c in candidates])
    amount = evidence(trial.independent, trial.rows.shape[1])
    luck = losses.new_tensor([c.searched for c in candidates]) * luck_of_a_search(amount)
    sharpness = min(_SHARPNESS * amount**_GROWTH, _SHARPEST)
    weights = (priors[:, None] - sharpness * (losses + luck[:, None])).softmax(0)
    # A forecast that is far worse than the best spoils an average even at a small weight.
    best = squares.mean(1).clamp(min=EXACT).amin(0)
    harm = weights**2 * median(squares.mean(1) / best, 1)
    weights = weights * ((harm < _TOLERATED_HARM) | (weights == weights.amax(0)))
    weights = weights / weights.sum(0)
    kept = (weights.mean(1) >= _LEAST_WEIGHT) | (weights == weights.amax(0)).any(1)
    weights = weights * kept[:, None]
    return weights / weights.sum(0)


def calibrate(trial: Trial, forecast: Tensor) -> tuple[Tensor, Tensor]:
    """The RMSE at each step and feature, in the data's units; and quantiles of errors over it."""
    # Features that were not scored go by the size of their changes.
    changes = energy(trial.rows.diff(dim=0), 0).sqrt() / trial.unit
    misses = forecast - trial.truth
    spread, quantiles = intervals.calibrate(
        misses, trial.valid, trial.independent, trial.columns, changes
    )
    return spread * trial.unit, quantiles
