"""Forecasts that need no model, and the season that one of them repeats."""

import torch
from torch import Tensor

from torchdmd._support.tensors import to_double
from torchdmd.linalg.cutoffs import energy, reciprocal

NAMES = ("last state", "mean", "last season")


def naive(rows: Tensor, origins: Tensor, steps: int, season: int, means: Tensor) -> list[Tensor]:
    """Each baseline's forecast of rows[o : o + steps], for each origin o.

    `means` are those of all that precedes each origin. Without a whole season, the last state
    stands in for it.
    """
    ahead = torch.arange(steps, device=rows.device) % season - season
    seasonal = torch.where(origins[:, None] >= season, ahead, -1) + origins[:, None]
    return [rows[origins - 1, None], means[:, None], rows[seasonal]]


def variogram(rows: Tensor) -> Tensor:
    """The mean of |x[t + lag] − x[t]|² at each lag below T, over standardised features."""
    rows = to_double(rows)
    rows = rows - rows.mean(0)
    norms = torch.linalg.vector_norm(rows, dim=0)
    rows, length = rows * reciprocal(norms, norms > 0), len(rows)
    power = energy(torch.fft.fft(rows, 2 * length, dim=0), 1)
    products = torch.fft.ifft(power).real[:length]
    squares = energy(rows, 1)
    ends = (squares.cumsum(0) + squares.flip(0).cumsum(0)).flip(0)
    return (ends - 2 * products) / torch.arange(length, 0, -1, device=rows.device)


def find_season(rows: Tensor) -> int:
    """The lag of the best repetition in (T, n); or 1 if nothing repeats.

    It is the first dip of the variogram that is nearly as deep as the deepest. A trend hides the
    dips, so the changes from step to step are tried as well.
    """
    for series in (rows, rows.diff(dim=0)):
        if len(series) < 5:
            break
        gamma = variogram(series)[: len(series) // 2 + 2]
        highest = gamma.cummax(0).values[1:-1]
        inner = gamma[1:-1]
        dips = (inner < gamma[:-2]) & (inner <= gamma[2:]) & (inner < 0.8 * highest)
        if dips.any():
            deepest = inner[dips].argmin()
            least, rim = inner[dips][deepest], highest[dips][deepest]
            first = int((dips & (inner <= least + 0.1 * (rim - least))).nonzero()[0])
            return first + int(inner[first : first + first // 3 + 1].argmin()) + 1
    return 1
