"""Maps from past to future for series too short to fit one freely.

A series is taken as noise, a random walk, a damped slope, a damped cycle and a season. Many such
mixtures are drawn, and the best linear forecasts under them are averaged by their likelihood. The
changes of a series are stationary, so Levinson's recursion scores all the draws at once.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdmd.linalg.cutoffs import energy

_WORK = 1e8  # draws × (rows of a segment)²
_SEGMENTS, _KEPT = 4, 16
_TRUSTED_ROWS = 300  # No mixture is the truth, so more rows than this do not sharpen the weights.


def _covariances(count: int, lags: int, seasons: Sequence[float], device: torch.device) -> Tensor:
    """The autocovariance of the changes under each draw, (count, lags)."""
    with torch.device("cpu"):
        points = torch.quasirandom.SobolEngine(15, True, 0).draw(count, dtype=torch.float64)
    draws = iter(points.to(device).mT[..., None])
    lag = torch.arange(lags + 1, dtype=torch.float64, device=device)

    def spread(low: float, high: float, absent: float = 0.0) -> Tensor:
        """Log-uniform between the bounds, or zero with the given chance."""
        place = (next(draws) - absent) / (1 - absent)
        return torch.where(place < 0, 0, low * (high / low) ** place)

    memory, speed = spread(0.7, 60), spread(0.08, 2.0, 0.6)
    levels = spread(1e-3, 1, 0.2) * (lag == 0)
    levels = (
        levels + spread(1e-2, 1, 0.25) * memory * (-lag / memory).exp() * (speed * lag).cos() / 2
    )
    if seasons:
        period = lag.new_tensor(seasons)[(next(draws) * len(seasons)).long()]
        shape = (-2 * (math.pi * lag / period).sin() ** 2 / spread(0.15, 3) ** 2).exp()
        levels = levels + spread(0.05, 300, 0.2) * shape * (-lag / period / spread(4, 1000)).exp()
    changes = 2 * levels[:, :-1] - levels[:, 1:] - torch.cat([levels[:, 1:2], levels[:, :-2]], 1)
    slope = spread(1e-4, 3, 0.35) * (-lag[:-1] / spread(2, 500)).exp()
    return changes + slope + (spread(1e-3, 1, 0.35) + 1e-5) * (lag[:-1] == 0)


def _log_likelihoods(covariances: Tensor, changes: Tensor, valid: Tensor) -> Tensor:
    """(draws, n), with each feature's scale profiled out. Changes are (rows, segments, n)."""
    rows, segments, n = changes.shape
    backward = covariances.flip(1).mT.contiguous()
    variance, flat = covariances[:, 0].clone(), changes.flatten(1)
    taps = covariances.new_zeros(rows, len(covariances))  # oldest first
    squares = covariances.new_zeros(len(covariances), n)
    logs = torch.zeros_like(variance)
    for t in range(rows):
        known = taps[rows - t :]
        miss = (flat[t] - known.mT.to(flat.dtype) @ flat[:t]).view(-1, segments, n)
        squares += energy(miss * valid[t, :, None], 1) / variance[:, None]
        logs += valid[t].sum() * variance.log()
        if t + 1 < rows:
            mirrored = known.flip(0)
            gain = (
                backward[-t - 2] - (mirrored * backward[len(backward) - t - 1 : -1]).sum(0)
            ) / variance
            known.addcmul_(mirrored, -gain)
            taps[rows - t - 1] = gain
            variance = variance * (1 - gain**2).clamp(min=1e-12)
    count = valid.sum()
    return (
        -(logs[:, None] + count * (squares + 1e-300).log())
        / 2
        / (count / _TRUSTED_ROWS).clamp(min=1)
    )


def _forecast_taps(covariance: Tensor, delays: int, horizon: int) -> Tensor:
    """The best linear forecast from `delays` states, (horizon, delays)."""
    index = torch.arange(delays - 1 + horizon, device=covariance.device)
    matrix = covariance[(index[:, None] - index[: delays - 1]).abs()]
    past, future = matrix.tensor_split([delays - 1])
    on_changes = torch.linalg.solve(past, future.cumsum(0), left=False)
    taps = -torch.nn.functional.pad(on_changes, (1, 1)).diff(dim=1)
    taps[:, -1] += 1
    return taps


def fit_taps(
    series: Sequence[Tensor], delays: int, horizon: int, seasons: Sequence[float], pooled: bool
) -> Tensor:
    """Taps (n, horizon, delays) for trajectories (T, n); or (1, horizon, delays) if `pooled`."""
    rows = min(max(map(len, series)) - 1, delays + delays // 2)
    pieces = [piece.flip(0) for x in series[::-1] for piece in x.diff(dim=0).flip(0).split(rows)]
    pieces = sorted(pieces, key=len, reverse=True)[:_SEGMENTS]
    changes = torch.nn.utils.rnn.pad_sequence(pieces)
    device = changes.device
    valid = torch.arange(rows, device=device)[:, None] < torch.tensor(
        [*map(len, pieces)], device=device
    )
    count = 2 ** min(max(int(math.log2(_WORK / rows**2)), 9), 12)
    covariances = _covariances(count, max(rows, delays + horizon), seasons, device)
    likelihoods = _log_likelihoods(covariances[:, :rows], changes, valid)
    weights = (likelihoods.mean(1, keepdim=True) if pooled else likelihoods).mT.softmax(1)
    quantiles = (torch.arange(_KEPT, device=device, dtype=weights.dtype) + 0.5) / _KEPT
    drawn = torch.searchsorted(weights.cumsum(1), quantiles.repeat(len(weights), 1))
    taps = weights.new_zeros(len(weights), horizon, delays)
    for index in drawn.unique().tolist():
        share = (drawn == index).to(taps.dtype).mean(1)
        taps += share[:, None, None] * _forecast_taps(covariances[index], delays, horizon)
    return taps
