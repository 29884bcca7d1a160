"""A few rows that stand for many pairs. Summaries of parts of the data merge into one."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd._support import memory
from torchdmd._support.progress import progress
from torchdmd._support.tensors import double_dtype, holds_nan_or_inf, to_double
from torchdmd.linalg import long
from torchdmd.linalg.plan import Plan
from torchdmd.linalg.snapshots import Snapshots, age_weights, spans
from torchdmd.linalg.stacked import Stacked

_HORIZON = 8
_WINDOWS = 128


@dataclass(frozen=True)
class Summary:
    """All that a fit needs of the pairs: for each block of time, rows of [1, u − ū, x − x̄, y − x̄].

    The column of ones and the means exist only when centring. The ones carry the offset, and let
    the means move later.
    """

    blocks: Sequence[Tensor]
    mean: Tensor  # x̄
    input_mean: Tensor  # ū
    weight: Tensor  # how many pairs, and how many snapshots
    windows: Sequence[Tensor] = ()  # short stretches of x − x̄ from each block
    block_weights: Sequence[float] = ()  # how many pairs each block has

    @property
    def rows(self) -> Tensor:
        return self.blocks[0] if len(self.blocks) == 1 else memory.joined(self.blocks)

    def about(self, mean: Tensor, input_mean: Tensor) -> "Summary":
        """The same pairs, measured from other means."""
        if not len(mean):
            return self
        moved = self.mean - mean
        moves = torch.cat([moved.new_zeros(1), self.input_mean - input_mean, moved, moved])
        blocks = [rows + rows[:, :1] * moves for rows in self.blocks]
        windows = [window + moved for window in self.windows]
        return replace(self, blocks=blocks, mean=mean, input_mean=input_mean, windows=windows)

    def discounted(self, keep: float, later: Snapshots) -> "Summary":
        """After `later` pairs, each of which multiplies the weight of these by `keep`."""
        weight = self.weight * self.weight.new_tensor([keep**later.pairs, keep**later.rows])
        blocks = [rows * keep ** (later.pairs / 2) for rows in self.blocks]
        block_weights = [count * keep**later.pairs for count in self.block_weights]
        return replace(self, blocks=blocks, weight=weight, block_weights=block_weights)

    def times(self, gain: Tensor) -> "Summary":
        """With each feature multiplied by its gain."""
        gains = torch.cat([gain.new_ones(self.blocks[0].shape[1] - 2 * len(gain)), gain, gain])
        mean = self.mean * gain if len(self.mean) else self.mean
        return replace(self, blocks=[rows * gains for rows in self.blocks], mean=mean)


def merge(parts: Sequence[Summary]) -> Summary:
    """The summary of all the parts' pairs, block by block."""
    parts = _about_their_means(parts)
    blocks = [
        long.shorten(torch.cat(rows)) for rows in zip(*(p.blocks for p in parts), strict=True)
    ]
    windows = [torch.cat(some) for some in zip(*(p.windows for p in parts), strict=True)]
    counts = [sum(each) for each in zip(*(p.block_weights for p in parts), strict=True)]
    weight = torch.stack([part.weight for part in parts]).sum(0)
    return replace(parts[0], blocks=blocks, weight=weight, windows=windows, block_weights=counts)


def followed_by(earlier: Summary, later: Summary, most: int) -> tuple[Summary, bool]:
    """The summary of both in at most so many blocks; and whether the later pairs began a new one.

    The lightest neighbours are joined first, so that the blocks stay about alike.
    """
    earlier, later = _about_their_means([earlier, later])
    groups = [[rows] for rows in (*earlier.blocks, *later.blocks)]
    counts = [*earlier.block_weights, *later.block_weights]
    while len(groups) > most:
        first = min(range(len(groups) - 1), key=lambda index: counts[index] + counts[index + 1])
        groups[first] += groups.pop(first + 1)
        counts[first] += counts.pop(first + 1)
    blocks = [long.shorten(torch.cat(group)) for group in groups]
    both = replace(later, blocks=blocks, weight=earlier.weight + later.weight, block_weights=counts)
    return both, len(groups[-1]) <= len(later.blocks)


def _about_their_means(parts: Sequence[Summary]) -> list[Summary]:
    weights = torch.stack([part.weight for part in parts])
    shares = (weights / weights.sum(0)).to(parts[0].mean.dtype)
    mean = shares[:, 1] @ torch.stack([part.mean for part in parts])
    input_mean = shares[:, 0] @ torch.stack([part.input_mean for part in parts])
    return [part.about(mean, input_mean) for part in parts]


class Cuts(NamedTuple):
    """The pairs at which blocks of time begin and end, and the steps in a validation window."""

    edges: list[int]
    steps: int

    @classmethod
    def of(cls, plan: Plan, count: int, longest: int, before: int = 0) -> "Cuts":
        """For `count` pairs, numbered from the one that has `before` ahead of it."""
        folds = min(plan.folds, count)
        edges = [count * fold // folds - before for fold in range(folds + 1)]
        return cls(edges, min(_HORIZON, longest - 1, count // folds))


def summarise(
    source: Snapshots,
    plan: Plan,
    inputs: Tensor | None,
    cuts: Cuts | None = None,
    keep: float = 1.0,
) -> Summary:
    """A pair's weight falls by the factor `keep` with every later pair."""
    edges, steps = cuts or Cuts.of(plan, source.pairs, max(source.lengths or [2]))
    empty = torch.zeros(0, dtype=double_dtype(source.dtype), device=source.device)
    side = empty.view(source.pairs, 0) if inputs is None else inputs.to(empty.dtype)
    weight = empty.real.new_tensor([source.pairs, source.rows])
    if keep < 1:
        weight = (1 - keep**weight) / (1 - keep)
    mean, input_mean = None, empty
    if plan.center:
        mean = source.total(keep) / weight[1].clamp(min=1)
        ages = age_weights(keep, source.pairs, source.pairs, source.device)
        input_mean = ages.to(side.dtype) @ side / weight[0].clamp(min=1)
        side = torch.cat([side.new_ones(len(side), 1), side - input_mean], 1)
    dtype = plan.dtype(source)
    blocks = source.summarise(side, mean, edges) if isinstance(source, Stacked) else None
    blocks = blocks or [_reduce(source, side, mean, dtype, *at, keep) for at in pairwise(edges)]
    for rows in blocks:
        check_finite(rows, source)
    windows = [_windows(source, mean, *span, steps) for span in pairwise(edges) if plan.windows]
    later = [source.pairs - min(max(edge, 0), source.pairs) for edge in edges]
    totals = [(1 - keep**count) / (1 - keep) if keep < 1 else count for count in later]
    counts = [before - after for before, after in pairwise(totals)]
    return Summary(blocks, empty if mean is None else mean, input_mean, weight, windows, counts)


def _reduce(
    source: Snapshots,
    side: Tensor,
    mean: Tensor | None,
    dtype: torch.dtype,
    start: int,
    stop: int,
    keep: float,
) -> Tensor:
    """Short rows for those of the pairs `start` to `stop` that `source` holds."""
    start, stop = max(start, 0), min(stop, source.pairs)
    if start >= stop:
        return side.new_zeros(0, side.shape[1] + 2 * source.features)
    height = max(source.block_rows(2 * source.features) // 2 * 2, 6 * source.features)
    # After the first block, which is a sample, views of the data need not stay in cache.
    views = source.is_plain and source.dtype == dtype and not side.shape[1] and keep == 1
    second = min(start + height, stop)
    cuts = [(start, second), *spans(second, stop, height * (4 if views else 1))]

    def blocks() -> Iterator[tuple[Tensor, Tensor]]:
        for first, last in progress(cuts, "Compressing"):
            x, y = source.read_pairs(first, last, dtype, mean)
            if side.shape[1]:
                x = torch.cat([side[first:last].to(dtype), x], 1)
            if keep < 1:
                weights = age_weights(keep, source.pairs - first, last - first, x.device)
                root = weights.sqrt().to(dtype)[:, None]
                x, y = root * x, root * y
            yield x, y

    return long.reduce(blocks, stop - start)


def _windows(source: Snapshots, mean: Tensor | None, start: int, stop: int, steps: int) -> Tensor:
    """Evenly spread stretches of `steps` steps within the pairs `start` to `stop`."""
    stride = (stop - start) // _WINDOWS + 1
    # A stride in step with the trajectories would always sample the same part of them.
    while source.lengths and math.gcd(stride, source.lengths[0] - 1) > 1 < len(source.lengths):
        stride += 1
    rows = [
        source.row_of(pair)
        for pair in range(start, stop - steps + 1, stride)
        if source.lengths and 0 <= pair < source.pairs and source.steps_after(pair) >= steps
    ]
    if not rows:
        shape = (0, steps + 1, source.features)
        return torch.zeros(shape, dtype=double_dtype(source.dtype), device=source.device)
    windows = to_double(torch.stack([source.read(row, row + steps + 1) for row in rows]))
    return windows if mean is None else windows - mean


def check_finite(small: Tensor, snapshots: Snapshots) -> None:
    """NaN and inf always reach the compressed matrix, so the data needs no pass of its own."""
    if holds_nan_or_inf(small):
        snapshots.require_finite()
        raise ValueError("the snapshots are so large that their norm overflows: rescale them")
