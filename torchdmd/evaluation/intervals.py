"""Intervals from the errors of a backtest."""

import torch
from torch import Tensor

from torchdmd.linalg.cutoffs import energy, reciprocal

_LEVELS = 1001  # of the quantiles


def calibrate(
    misses: Tensor,
    valid: Tensor,
    independent: float,
    columns: Tensor,
    sizes: Tensor,
    disagreement: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The RMSE at each step and feature; and quantiles of the errors over it.

    Args:
        misses: (origins, steps, k), for the features `columns`.
        valid: Like the misses: whether there is a truth.
        independent: About how many of the forecasts share no rows.
        columns: (k,).
        sizes: (n,). The errors of the other features are taken to be in proportion to these.
        disagreement: Like the misses. The quantiles are then over its hypotenuse with the RMSE.
    """
    squares = mean_squares(misses, valid)
    # Each feature keeps its size, and borrows some of its shape from the others.
    size = squares.mean(0)
    shape = squares * reciprocal(size, size > 0)
    shape = (shape + shape.mean(1, keepdim=True)) / 2
    count = torch.arange(len(shape), 0, -1, device=shape.device)[:, None]
    later = shape.flip(0).cumsum(0).flip(0) / count
    whole = spread = (size * torch.minimum(shape.cummax(0).values, later.cummax(0).values)).sqrt()
    if len(columns) < len(sizes):
        scored = energy(sizes[columns], 0).clamp(min=1e-300)
        whole = sizes * (energy(spread, 1) / scored).sqrt()[:, None]
        spread = whole[:, columns]
    if disagreement is not None:
        spread = spread.hypot(disagreement)
    errors = misses.abs() * reciprocal(spread, spread > 0)
    errors = errors[valid & (spread > 0)].sort().values
    levels = torch.linspace(0, 1, _LEVELS, dtype=torch.float64, device=errors.device)
    if not len(errors):
        return whole, levels
    return whole, margin(independent) * errors[(levels * (len(errors) - 1)).long()]


def mean_squares(misses: Tensor, valid: Tensor) -> Tensor:
    """Over the origins, (steps, k). A feature that a step never saw has its mean over the steps."""
    sums, counts = energy(misses.masked_fill(~valid, 0), 0), valid.sum(0)
    overall = sums.sum(0) / counts.sum(0).clamp(min=1)
    return torch.where(counts > 0, sums / counts.clamp(min=1), overall)


def margin(independent: float) -> float:
    """As for Student's t, few independent forecasts call for wider intervals."""
    return 1 + 0.5 / independent
