"""Which features sample the same variable, and so share a unit."""

import numpy as np
import torch
from torch import Tensor

from torchdmd.io.layout import Layout
from torchdmd.linalg.spread import Spread

_FEW_CHANNELS = 4  # An outer axis this short numbers variables.
_MOST_CHANNELS = 16  # So does one this short, if their sizes differ widely.
_GAP = 10.0  # between the spreads of two variables
_LEAST_GROUP = 0.02  # of the cells, that a variable has
_ROUNDING = 1e-12  # of the largest spread. Cells that hold less are no variable of their own.


def variables(spread: Spread, layout: Layout, dtype: torch.dtype) -> Tensor:
    """A number for each feature. Features of the same number share their unit."""
    deviations = spread.deviation(dtype).numpy(force=True)
    varying = ~spread.is_constant(dtype).numpy(force=True)
    groups = layout.variables()
    if groups is None:
        groups = _by_channel(np.where(varying, deviations, 0), layout)
    if groups is None:
        groups = _by_gaps(deviations, varying)
    return torch.as_tensor(groups, device=spread.mean.device)


def _by_channel(deviations: np.ndarray, layout: Layout) -> np.ndarray | None:
    shape = layout.shape
    if len(shape) < 2:
        return None
    outer_axes = sorted((0, len(shape) - 1), key=lambda axis: shape[axis])
    for axis in outer_axes:
        channel = np.unravel_index(layout.cells, shape)[axis]
        sizes = np.sqrt(np.bincount(channel, deviations**2))
        differ_widely = sizes.max() > _GAP**2 * sizes.min()
        most = _MOST_CHANNELS if differ_widely else _FEW_CHANNELS
        if 1 < shape[axis] <= most:
            return channel
    return None


def _by_gaps(deviations: np.ndarray, varying: np.ndarray) -> np.ndarray:
    """Variables that were joined into one vector show as gaps between the cells' spreads."""
    ordered = np.sort(deviations[varying])
    fewest_cells = max(round(_LEAST_GROUP * len(deviations)), 1)
    after_gaps = np.flatnonzero(ordered[1:] > _GAP * ordered[:-1]) + 1
    edges = [
        ordered[first]
        for first in after_gaps
        if first >= fewest_cells and ordered[first - 1] > _ROUNDING * ordered[-1]
    ]
    return np.where(varying, np.searchsorted(edges, deviations, "right"), len(edges))
