"""Windows of consecutive rows. Every stack of delays and every stretch of a run is cut here."""

from collections.abc import Sequence

import torch
from torch import Tensor

_GOLDEN_RATIO = (5**0.5 - 1) / 2


def windows(rows: Tensor, delays: int) -> Tensor:
    """(..., T, n) → (..., T − delays + 1, delays · n), oldest first. A view of contiguous rows."""
    if delays == 1:
        return rows
    n = rows.shape[-1]
    return rows.flatten(-2).unfold(-1, delays * n, n)


def last_rows(rows: Tensor, count: int) -> Tensor:
    """Up to so many of (..., T, n)."""
    return rows if rows.shape[-2] <= count else rows[..., -count:, :]


def stretches(rows: Tensor, length: int) -> Tensor:
    """`windows` with each row apart: (..., T, n) → (..., T − length + 1, length, n)."""
    return windows(rows, length).unflatten(-1, (length, -1))


def stretches_at(rows: Tensor, starts: Tensor, length: int, stride: int = 1) -> Tensor:
    """Copies of those stretches of (T, n) that begin at `starts`: (*starts.shape, length, n).

    They take every `stride`-th row. One that runs past the end repeats the last row.
    """
    offsets = stride * torch.arange(length, device=starts.device)
    numbers = (starts[..., None] + offsets).clamp(max=len(rows) - 1)
    chosen = rows.index_select(0, numbers.flatten().to(rows.device))
    return chosen.unflatten(0, numbers.shape)


def rows_left(lengths: Sequence[int], device: torch.device | None = None) -> Tensor:
    """For runs that lie one after another, how many rows follow each row in its own run."""
    return torch.cat([torch.arange(length - 1, -1, -1, device=device) for length in lengths])


def stretch_starts(lengths: Sequence[int], length: int) -> Tensor:
    """In such runs, the rows at which a stretch of `length` rows begins and crosses no seam."""
    return (rows_left(lengths) >= length - 1).nonzero()[:, 0]


def trajectory_of(rows: Tensor, lengths: Sequence[int]) -> Tensor:
    """In such runs, the number of the one in which each of these rows lies."""
    return torch.bucketize(rows, rows.new_tensor(lengths).cumsum(0), right=True)


def spread_over(items: Tensor, count: int) -> Tensor:
    """Up to `count` of the items. Golden spacing keeps in step with no season and no run."""
    if len(items) <= count:
        return items
    turns = torch.arange(count, dtype=torch.float64, device=items.device) * _GOLDEN_RATIO
    return items[(turns % 1 * len(items)).long()]
