"""Weights for the candidates, and intervals from the errors of their average."""

import math
from collections import Counter

import torch
from torch import Tensor

from torchdmd.evaluation.selection.trial import EXACT, Candidate, Trial
from torchdmd.linalg.cutoffs import energy, reciprocal
from torchdmd.models.members import SEPARATE_FEATURES

_LEAST_WEIGHT = 0.015  # A member of less weight is not worth its time in a forecast.
_LEVELS = 1001  # of the quantiles
# Weights are prior · exp(−sharpness · loss). Evidence counts the backtest's independent forecasts,
# times the root of the number of features. These constants are empirical.
_INDEPENDENT_FEATURES = 9  # More features than these add no evidence, being correlated.
_LUCK = 1.5  # over the evidence: what a search among settings gains in loss by chance
_SHARPNESS, _GROWTH, _SHARPEST = 0.9, 0.55, 16  # It grows about as 1 / the loss's standard error.
_TOLERATED_HARM = 0.5  # what a member may add to the average's squared error, in units of the best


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
    # The best of many settings looks better than it is.
    evidence = trial.independent * min(trial.rows.shape[1], _INDEPENDENT_FEATURES) ** 0.5
    luck = losses.new_tensor([c.searched for c in candidates]) * _LUCK / evidence
    sharpness = min(_SHARPNESS * evidence**_GROWTH, _SHARPEST)
    weights = (priors[:, None] - sharpness * (losses + luck[:, None])).softmax(0)
    # A forecast that is far worse than the best spoils an average even at a small weight.
    best = squares.mean(1).clamp(min=EXACT).amin(0)
    harm = weights**2 * (squares.mean(1) / best).median(1, keepdim=True).values
    weights = weights * ((harm < _TOLERATED_HARM) | (weights == weights.amax(0)))
    weights = weights / weights.sum(0)
    kept = (weights.mean(1) >= _LEAST_WEIGHT) | (weights == weights.amax(0)).any(1)
    weights = weights * kept[:, None]
    return weights / weights.sum(0)


def calibrate(trial: Trial, forecast: Tensor) -> tuple[Tensor, Tensor]:
    """The RMSE at each step and feature, in the data's units; and quantiles of errors over it."""
    squares = trial.squares(forecast)
    # Each feature keeps its size, and borrows some of its shape from the others.
    size = squares.mean(0)
    shape = squares * reciprocal(size, size > 0)
    shape = (shape + shape.mean(1, keepdim=True)) / 2
    count = torch.arange(trial.steps, 0, -1, device=shape.device)[:, None]
    later = shape.flip(0).cumsum(0).flip(0) / count
    spread = (size * torch.minimum(shape.cummax(0).values, later.cummax(0).values)).sqrt()
    if len(trial.columns) < len(trial.unit):  # The others go by the size of their changes.
        change = (energy(trial.rows.diff(dim=0), 0).sqrt() / trial.unit)[None]
        scored = change[:, trial.columns]
        whole = change * (energy(spread, 1) / energy(scored).clamp(min=1e-300)).sqrt()[:, None]
        spread = whole[:, trial.columns]
    else:
        whole = spread
    errors = (forecast - trial.truth).abs() * reciprocal(spread, spread > 0)
    errors = errors[trial.valid.bool()[..., None] & (spread > 0)].sort().values
    levels = torch.linspace(0, 1, _LEVELS, dtype=torch.float64, device=errors.device)
    if not len(errors):
        return whole * trial.unit, levels
    # As for Student's t, few independent forecasts call for a margin.
    margin = 1 + 0.5 / trial.independent
    return whole * trial.unit, margin * errors[(levels * (len(errors) - 1)).long()]
