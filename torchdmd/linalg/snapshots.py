"""Trajectories as one tall matrix that is read in blocks, and never joined or copied whole."""

import copy
import random
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from torchdmd._support import memory
from torchdmd._support.errors import NonFiniteError
from torchdmd._support.progress import progress
from torchdmd._support.tensors import as_tensor, double_dtype

_BLOCK_ELEMENTS = 2**19
_LARGER_ON_A_GPU = 32
_TALL_BLOCK = 64  # rows
_TALL_BLOCK_ELEMENTS = 2**22
_DENSE_SAMPLE = 64  # With one row in so many, reading all blocks beats reading each row.


def block_size(on_a_cpu: int, device: torch.device) -> int:
    return on_a_cpu * (_LARGER_ON_A_GPU if device.type == "cuda" else 1)


def spans(start: int, stop: int, size: int) -> list[tuple[int, int]]:
    return [(first, min(first + size, stop)) for first in range(start, stop, size)]


class Snapshots:
    """Rows of `parts`, one after another.

    A part is a 2-D tensor, or a source on disk that gives an array for `part[rows, columns]`.
    The rows form trajectories of the given `lengths`. Without them, the first half of the rows is
    x and the second half y. Pairs are numbered in order, and none crosses a seam.
    """

    def __init__(
        self,
        parts: Sequence[Any],
        lengths: Sequence[int] | None,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        self.parts, self.lengths, self.dtype, self.device = parts, lengths, dtype, device
        self._starts = [0, *accumulate(part.shape[0] for part in parts)]
        self.rows, self.features = self._starts[-1], parts[0].shape[1]
        counts = [self.rows // 2] if lengths is None else [length - 1 for length in lengths]
        self._pair_ends = list(accumulate(counts))
        self.pairs = sum(counts)
        self.unit: Tensor | None = None
        self.origin: Tensor | None = None
        self.resident = all(isinstance(part, Tensor) and part.device == device for part in parts)

    @property
    def is_plain(self) -> bool:
        """Whether its pairs can be read without a copy."""
        whole = self.resident and len(self.parts) == len(self._pair_ends) == 1
        return whole and self.unit is None and self.parts[0].is_contiguous()

    def like(self, rows: Tensor) -> "Snapshots":
        """The same trajectories in other coordinates."""
        return Snapshots([rows], self.lengths, rows.dtype, rows.device)

    def standardised(self, unit: Tensor | None, mean: Tensor | None = None) -> "Snapshots":
        """The same trajectories, less any mean and divided by a unit as they are read."""
        if unit is None:
            return self
        other, before = copy.copy(self), 1 if self.unit is None else self.unit
        other.unit = unit * before
        if mean is not None:
            other.origin = mean * before + (0 if self.origin is None else self.origin)
        return other

    def read(self, start: int, stop: int, columns: slice = slice(None)) -> Tensor:
        """A block, which may be a view of the user's data: do not write to it."""
        pieces = []
        for index in range(bisect_right(self._starts, start) - 1, len(self.parts)):
            offset = self._starts[index]
            if offset >= stop:
                break
            rows = slice(max(start - offset, 0), min(stop, self._starts[index + 1]) - offset)
            piece = as_tensor(self.parts[index][rows, columns], "the snapshots")
            pieces.append(piece.to(self.device, self.dtype))
        block = pieces[0] if len(pieces) == 1 else torch.cat(pieces)
        if self.origin is not None:
            block = block - self.origin[columns]
        return block if self.unit is None else (block / self.unit[columns]).to(self.dtype)

    def block_rows(self, width: int | None = None) -> int:
        """A block height that stays in a CPU's cache, or keeps a GPU busy."""
        return max(block_size(_BLOCK_ELEMENTS, self.device) // (width or self.features), 1)

    def row_blocks(self, label: str) -> Iterator[tuple[int, Tensor]]:
        for start, stop in progress(spans(0, self.rows, self.block_rows()), label):
            yield start, self.read(start, stop)

    def mapped(self, label: str, function: Callable[[Tensor], Tensor]) -> Tensor:
        """What a `function` of rows gives for all of them.

        Its blocks are taller than others, since it may read a large matrix once for each.
        """
        height = max(self.block_rows(), min(_TALL_BLOCK, _TALL_BLOCK_ELEMENTS // self.features))
        results = memory.Collector(self.rows)
        for start, stop in progress(spans(0, self.rows, height), label):
            results.append(function(self.read(start, stop)))
        return results.joined()

    def mapped_with_columns(
        self, label: str, function: Callable[[Tensor], Tensor], columns: list[int]
    ) -> tuple[Tensor, Tensor]:
        """`mapped`; and these columns as they are, from the same pass."""
        kept = memory.Collector(self.rows)

        def keeping_the_columns(block: Tensor) -> Tensor:
            kept.append(block[:, columns])
            return function(block)

        results = self.mapped(label, keeping_the_columns)
        return results, kept.joined()

    def row_of(self, pair: int) -> int:
        """The row that holds the first snapshot of a pair."""
        return pair + bisect_right(self._pair_ends, pair)

    def steps_after(self, pair: int) -> int:
        """How many snapshots follow the first one of a pair in its trajectory."""
        return self._pair_ends[bisect_right(self._pair_ends, pair)] - pair

    def read_pairs(
        self, start: int, stop: int, dtype: torch.dtype, mean: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        def read(first: int, last: int) -> Tensor:
            block = self.read(first, last).to(dtype)
            return block if mean is None else block - mean.to(dtype)

        if self.lengths is None:
            return read(start, stop), read(self.pairs + start, self.pairs + stop)
        first, last = self.row_of(start), self.row_of(stop - 1)
        block = read(first, last + 2)
        seams = self._pair_ends[first - start : last - stop + 1]
        if not seams:
            return block[:-1], block[1:]
        pairs = torch.arange(start, stop, device=self.device)
        passed = torch.bucketize(pairs, torch.tensor(seams, device=self.device), right=True)
        rows = pairs - start + passed
        return block.index_select(0, rows), block.index_select(0, rows + 1)

    def total(self, memory: float = 1.0) -> Tensor:
        """The sum of all snapshots, with weights that fall by `memory` with each later row."""
        total = torch.zeros(self.features, dtype=double_dtype(self.dtype), device=self.device)
        for start, block in self.row_blocks("Averaging"):
            weights = age_weights(memory, self.rows - start, len(block), self.device)
            total += weights.to(total.dtype) @ block.to(total.dtype)
        return total

    def sample(self, count: int, seed: int = 0) -> Tensor:
        """Up to `count` snapshots, drawn without replacement."""
        if count >= self.rows:
            return self.read(0, self.rows)
        return self._rising(sorted(random.Random(seed).sample(range(self.rows), count)))

    def rows_at(self, numbers: Tensor) -> Tensor:
        """Those with these numbers, in any order."""
        rising, order = numbers.unique(return_inverse=True)
        if not len(rising):
            return self.read(0, 1)[:0]
        return self._rising(rising.tolist())[order.to(self.device)]

    def _rising(self, rows: list[int]) -> Tensor:
        if len(rows) * _DENSE_SAMPLE < self.rows:
            return torch.cat([self.read(row, row + 1) for row in rows])
        return torch.cat(
            [
                self.read(a, b)[
                    [row - a for row in rows[bisect_left(rows, a) : bisect_left(rows, b)]]
                ]
                for a, b in spans(0, self.rows, self.block_rows())
            ]
        )

    def require_finite(self) -> None:
        """Name the first NaN or inf, at the cost of a pass over the data."""
        for start, block in self.row_blocks("Looking for NaN"):
            bad = (~block.isfinite()).nonzero()
            if len(bad):
                row, column = bad[0].tolist()
                raise NonFiniteError(
                    f"expected finite snapshots, got NaN or inf ({block[row, column].item()}) at "
                    f"{self._name(start + row)}, feature {column}. Leave out the feature, or "
                    "split the trajectory at the gap"
                )

    def _name(self, row: int) -> str:
        if self.lengths is None:
            return f"row {row % self.pairs} of {'xy'[row // self.pairs]}"
        starts = [0, *accumulate(self.lengths)]
        index = bisect_right(starts, row) - 1
        return f"trajectory {index}, snapshot {row - starts[index]}"


def age_weights(memory: float, remaining: int, count: int, device: torch.device) -> Tensor:
    """memory^age for `count` rows, the first of which is `remaining` rows from the end."""
    return memory ** (remaining - 1 - torch.arange(count, dtype=torch.float64, device=device))
