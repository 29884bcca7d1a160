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
            spread = cls.merge([spread, cls.of_rows(block)])
        check_finite(spread.squares, snapshots)
        return spread

    @classmethod
    def of_rows(cls, rows: Tensor) -> "Spread":
        rows = to_double(rows)
        mean = rows.mean(0)
        return cls(rows.real.new_full((1,), len(rows)), mean, energy(rows - mean, 0))

    @classmethod
    def merge(cls, parts: Sequence["Spread"]) -> "Spread":
        counts, means, squares = map(torch.stack, zip(*parts, strict=True))
        mean = (counts * means).sum(0) / counts.sum().clamp(min=1)
        between = energy(counts.sqrt() * (means - mean), 0)
        return cls(counts.sum(0), mean, squares.sum(0) + between)

    def is_constant(self, dtype: torch.dtype) -> Tensor:
        """For each feature, whether it varies by no more than the rounding of that type."""
        return (self.squares / self.rows).sqrt() <= tolerance(dtype) * self.mean.abs()

    def total_variance(self, unit: Tensor) -> float:
        """Of a whole row, with each column divided by its unit."""
        return float((self.squares / self.rows / unit**2).sum())

    def deviation(self, dtype: torch.dtype) -> Tensor:
        """Positive, and in each feature's units: a constant one is measured by its own size."""
        size = torch.where(self.mean == 0, 1.0, self.mean.abs())
        return torch.where(self.is_constant(dtype), size, (self.squares / self.rows).sqrt())

    def pooled(self, groups: Tensor) -> "Spread":
        """Each feature gets the average mean and variance of those with its number in `groups`."""

        def averaged(values: Tensor) -> Tensor:
            sums = torch.zeros_like(values).index_add_(0, groups, values)
            counts = torch.zeros_like(values).index_add_(0, groups, torch.ones_like(values))
            return sums[groups] / counts[groups]

        return Spread(self.rows, averaged(self.mean), averaged(self.squares))

    def size(self) -> Tensor:
        """The root mean square, or 1 for a feature that is always zero."""
        size = torch.hypot((self.squares / self.rows).sqrt(), self.mean.abs())
        return size + (size == 0)
