"""Stacks of consecutive states, whose Gram matrices follow from their Hankel structure."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import torch
from torch import Tensor

from torchdmd._support import memory
from torchdmd._support.tensors import to_double
from torchdmd.linalg import gram, hankel, long
from torchdmd.linalg.cutoffs import gram_limit
from torchdmd.linalg.delays import windows
from torchdmd.linalg.snapshots import Snapshots

_FEWEST_DELAYS, _FEWEST_COLUMNS = 8, 128  # Below these, plain products are as fast.


class Stacked(Snapshots):
    def __init__(self, series: Sequence[Tensor], delays: int) -> None:
        parts = [windows(rows, delays) for rows in series]
        super().__init__(parts, [len(part) for part in parts], parts[0].dtype, parts[0].device)
        self._series, self._delays, self._n = series, delays, series[0].shape[1]

    def summarise(self, side: Tensor, mean: Tensor | None, edges: list[int]) -> list[Tensor] | None:
        """Rows of [side, x − mean, y − mean] for each block of time, if this route is accurate.

        x and y share all but one state, so one factor of their union gives both.
        """
        n, c, width = self._n, side.shape[1], self.features + self._n
        short = self.pairs < max(2 * (c + width), 4 * self._delays * len(self._series))
        if short or self._delays < _FEWEST_DELAYS or width < _FEWEST_COLUMNS:
            return None
        alike = self.unit is None or torch.equal(self.unit[n:], self.unit[:-n])
        if (
            self.origin is not None or not alike
        ):  # Delays that are scaled apart are no Hankel matrix.
            return None
        level = side.new_zeros(n) if mean is None else mean[-n:]
        grams = [self._gram(side, level, *span) for span in pairwise(edges)]
        total = long.factor(sum(grams[1:], grams[0]), gram_limit(side.dtype))
        if total is None:
            return None
        factors = [total] if len(grams) == 1 else []
        for each in grams[len(factors) :]:  # A block may be singular, though their sum is not.
            each.diagonal().mul_(1 + 1e-13)
            factors.append(gram.cholesky_(each).mH.contiguous().resolve_conj())
        if not torch.stack([upper[-1, -1] for upper in factors]).isfinite().all():
            return None
        blocks = [memory.joined([upper[:, :-n], upper[:, c + n :]], 1) for upper in factors]
        if mean is not None:
            for rows in blocks:  # Only the first row of a triangle has a part in the ones.
                rows[0, c:] += rows[0, 0] * (level.repeat(self._delays) - mean).repeat(2)
        return blocks

    def _gram(self, side: Tensor, level: Tensor, start: int, stop: int) -> Tensor:
        lags, parts = self._delays + 1, list(self._stretches(level, start, stop))
        states = hankel.product(((z, z, m) for z, _, m in parts), lags, lags).flatten(2)
        if not side.shape[1]:
            return states.flatten(0, 1)
        crosses = [hankel.correlation(side[None, at : at + m], z, lags) for z, at, m in parts]
        cross, own = torch.stack(crosses).sum(0).flatten(1), side[start:stop].mH @ side[start:stop]
        lower = torch.cat([cross.mH, states.flatten(0, 1)], 1)
        return torch.cat([torch.cat([own, cross], 1), lower])

    def _stretches(self, level: Tensor, start: int, stop: int) -> Iterator[tuple[Tensor, int, int]]:
        """The states (1, T, n) of these pairs in each trajectory, the first pair, and how many."""
        for rows, end in zip(self._series, self._pair_ends, strict=True):
            begin = end - (len(rows) - self._delays)
            first, last = max(start, begin), min(stop, end)
            if first < last:
                z = to_double(rows[first - begin : last - begin + self._delays])
                z = z if self.unit is None else z / self.unit[: self._n]
                yield (z - level)[None], first, last - first
