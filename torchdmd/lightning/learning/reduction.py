"""The linear stages of a learned model: a unit for each variable, and how many POD modes."""

import math

import numpy as np
import torch
from torch import Tensor

from torchdmd.io.layout import Layout
from torchdmd.linalg import pod
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.linalg.spread import Spread

_MOST_MODES = 256
_NEGLIGIBLE = 1e-8  # of the variance; networks in single precision resolve no less
_FEW_CHANNELS, _MOST_CHANNELS = 4, 16
_GAP, _LEAST_GROUP = 10.0, 0.02  # between the spreads of two variables; their share of the cells


def variables(spread: Spread, layout: Layout, dtype: torch.dtype) -> Tensor:
    """A number for each feature. Features of the same number share their unit."""
    deviations = spread.deviation(dtype).numpy(force=True)
    varying = (spread.squares > 0).numpy(force=True) & (
        deviations != spread.mean.abs().numpy(force=True)
    )
    groups = layout.variables()
    if groups is None:
        groups = _channels(deviations * varying, layout.shape)
    if groups is None:
        groups = _by_gaps(deviations, varying)
    return torch.as_tensor(groups, device=spread.mean.device)


def _channels(deviations: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    """A short outer axis numbers the variables; a longer one too, if their sizes differ widely."""
    if len(shape) < 2 or math.prod(shape) != len(deviations):
        return None
    for axis in sorted((0, len(shape) - 1), key=shape.__getitem__):
        index = np.indices(shape)[axis].ravel()
        sizes = np.sqrt(np.bincount(index, deviations**2))
        apart = shape[axis] <= _MOST_CHANNELS and sizes.max() > _GAP**2 * sizes.min()
        if shape[axis] > 1 and (shape[axis] <= _FEW_CHANNELS or apart):
            return index
    return None


def _by_gaps(deviations: np.ndarray, varying: np.ndarray) -> np.ndarray:
    """Variables that were joined into one vector show as gaps between the cells' spreads."""
    ordered = np.sort(deviations[varying])
    least = max(round(_LEAST_GROUP * len(deviations)), 1)
    gaps = np.flatnonzero(ordered[1:] > _GAP * ordered[:-1]) + 1
    # Cells that hold only the rounding of the others are no variable.
    edges = [ordered[i] for i in gaps if i >= least and ordered[i - 1] > 1e-12 * ordered[-1]]
    return np.where(varying, np.searchsorted(edges, deviations, "right"), len(edges))


def pooled(spread: Spread, groups: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """For each feature, the mean and the standard deviation of its variable."""

    def averaged(values: Tensor) -> Tensor:
        sums = values.new_zeros(2, len(values)).index_add_(
            1, groups, torch.stack([values, 0 * values + 1])
        )
        return (sums[0] / sums[1].clamp(min=1))[groups]

    level = averaged(spread.mean)
    return level, Spread(spread.rows, level, averaged(spread.squares)).deviation(dtype)


def leading_modes(states: Snapshots) -> tuple[pod.Modes, float]:
    """The modes that stand above the noise, and the noise's share of the variance."""
    found = pod.decompose(states, _MOST_MODES, least=1e-11)
    spectrum, total = found.spectrum, float(found.variances.sum() + found.lost)
    left = total - found.variances.cumsum(0)
    count, noise = int((left > _NEGLIGIBLE * total).sum()) + 1, 0.0
    # White noise gives a flat tail, which follows Marchenko and Pastur's law.
    aspect = len(spectrum) / max(states.rows, states.features)
    median = float(spectrum[len(spectrum) // 2])
    if spectrum[3 * len(spectrum) // 4] > 0.7 * median * (1 - math.sqrt(aspect)):
        level = median / (1 - aspect / 3)
        edge = 1.1 * level * (1 + math.sqrt(aspect)) ** 2
        count = max(min(count, int((spectrum > edge).sum())), 2)
        noise = level * len(spectrum) / total
    return found.leading(count), noise
