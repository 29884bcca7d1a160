"""The mean and the standard deviation of each feature, from sums that merge."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd._support.tensors import double_dtype, to_double
from torchdmd.linalg.cutoffs import energy, tolerance
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.linalg.summary import check_finite


class Spread(NamedTuple):
    rows: Tensor  # how many, (1,)
    mean: Tensor
    squares: Tensor  # of the deviations from the mean, summed

    @classmethod
    def of(cls, snapshots: Snapshots) -> "Spread":
        dtype, device = double_dtype(snapshots.dtype), snapshots.device
        zeros = torch.zeros(snapshots.features, dtype=dtype, device=device)
        spread = cls(zeros.real[:1], zeros, zeros.real)
        for _, block in snapshots.row_blocks("Scaling"):
            block = to_double(block)
            mean = block.mean(0)
            part = cls(zeros.real[:1] + len(block), mean, energy(block - mean, 0))
            spread = cls.merge([spread, part])
        check_finite(spread.squares, snapshots)
        return spread

    @classmethod
    def merge(cls, parts: Sequence["Spread"]) -> "Spread":
        counts, means, squares = map(torch.stack, zip(*parts, strict=True))
        mean = (counts * means).sum(0) / counts.sum().clamp(min=1)
        between = energy(counts.sqrt() * (means - mean), 0)
        return cls(counts.sum(0), mean, squares.sum(0) + between)

    def deviation(self, dtype: torch.dtype) -> Tensor:
        """Positive, and in each feature's units: a constant one is measured by its own size."""
        deviation, size = (self.squares / self.rows).sqrt(), self.mean.abs()
        constant = deviation <= tolerance(dtype) * size
        return torch.where(constant, size + (size == 0), deviation)

    def size(self) -> Tensor:
        """The root mean square, or 1 for a feature that is always zero."""
        size = torch.hypot((self.squares / self.rows).sqrt(), self.mean.abs())
        return size + (size == 0)
