"""The scale that labelled data gets where the user gives none, in Python and in the commands."""

from typing import NamedTuple

import numpy as np

from torchdmd.linalg.snapshots import Snapshots
from torchdmd.linalg.spread import Spread

_WIDELY = 30.0  # With spreads so far apart, a fit would miss the waves of the small variable.
_CONSTANT = 1e-7  # of a column's level
_ROUNDING = 1e-13  # of the largest spread


class DefaultScale(NamedTuple):
    scale: str | np.ndarray | None
    ratio: float | None  # of the variables' spreads, if each got its own unit

    @property
    def needs_centring(self) -> bool:
        """Units of their own would magnify the variables' offsets too."""
        return self.ratio is not None


def default_scale(
    states: Snapshots, variables: np.ndarray | None, cell_sizes: np.ndarray | None
) -> DefaultScale:
    """Cells count by their sizes, and variables that differ widely in spread count alike.

    `variables` numbers each feature's, where they may be in different units.
    """
    by_variable = DefaultScale(None, None) if variables is None else _balanced(states, variables)
    if cell_sizes is None:
        return by_variable
    units = by_variable.scale if isinstance(by_variable.scale, np.ndarray) else 1.0
    return by_variable._replace(scale=units * by_size(cell_sizes))


def by_size(cell_sizes: np.ndarray) -> np.ndarray:
    """The units in which a sum of squares is an integral. A cell of the mean size has 1."""
    return (cell_sizes / cell_sizes.mean()) ** -0.5


def _balanced(states: Snapshots, variables: np.ndarray) -> DefaultScale:
    spread = Spread.of(states)
    variances = (spread.squares / spread.rows).numpy(force=True)
    means = spread.mean.abs().numpy(force=True)
    counts = np.bincount(variables)
    spreads = np.sqrt(np.bincount(variables, variances) / counts.clip(1))[variables]
    # A column that is constant, or that holds only the rounding of the others, is no evidence.
    varies = (spreads > _CONSTANT * means) & (spreads > _ROUNDING * spreads.max())
    ratio = spreads[varies].max() / spreads[varies].min() if varies.any() else 1.0
    if ratio < _WIDELY:
        return DefaultScale(None, None)
    if varies.all() and counts.max() == 1:
        return DefaultScale("std", ratio)
    return DefaultScale(np.where(varies, spreads, np.maximum(means, spreads.max())), ratio)
