"""The principal components of windows, which are what an encoder sees."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.linalg.delays import windows

SAMPLED_WINDOWS = 8192
_WEAKEST_COMPONENT = 1e-11  # of the first one's variance


class Components(NamedTuple):
    """The principal components of windows of the runs' leading columns.

    Weak components, such as a velocity, are raised halfway to the strongest on a log scale.
    Raising them all the way would magnify noise.
    """

    projection: Tensor  # (delays · columns, count)
    sizes: Tensor  # the standard deviation that each then has
    delays: int

    @classmethod
    def of(cls, runs: list[Tensor], delays: int, columns: int, most: int) -> "Components":
        stride = sum(map(len, runs)) // SAMPLED_WINDOWS + 1
        long_enough = [run for run in runs if len(run) >= delays]
        sample = torch.cat([windows(run[:, :columns], delays)[::stride] for run in long_enough])
        covariance = torch.atleast_2d(sample.double().mT.cov(correction=0))
        variances, vectors = torch.linalg.eigh(covariance)
        resolved = int((variances > _WEAKEST_COMPONENT * variances[-1]).sum())
        count = max(min(resolved, most), 1)
        sizes = variances.flip(0)[:count].sqrt()
        unit = (sizes * sizes[0]).sqrt()
        return cls(vectors.flip(1)[:, :count] / unit, sizes / unit, delays)

    def along(self, run: Tensor, stride: int = 1) -> Tensor:
        """Those of every `stride`-th window of a run."""
        columns = len(self.projection) // self.delays
        return windows(run[:, :columns], self.delays)[::stride].double() @ self.projection
