"""Where z ← S z + push comes to rest."""

import torch
from torch import Tensor

from torchdmd.linalg.cutoffs import identity


def rest(R: Tensor, L: Tensor, offset: Tensor, precision: float) -> tuple[Tensor, Tensor]:
    """A point e and a drift d, such that e + t d follows x ← R Lᵀ x + offset.

    The drift is zero unless an eigenvalue is 1, to within the precision.
    """
    gap = identity(R.shape[1], R) - L.mT @ R
    if not len(gap):
        return offset, torch.zeros_like(offset)
    _, sigma, vh = torch.linalg.svd(gap)
    still = vh[sigma < 100 * precision].mH
    both = torch.linalg.pinv(torch.cat([gap, still], 1), atol=100 * precision) @ (offset @ L)
    drift = still @ both[len(gap) :]
    return offset + R @ (both[: len(gap)] - drift), R @ drift
