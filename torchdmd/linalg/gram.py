"""Gram matrices at little more than half the cost of a matrix product."""

import math

from torch import Tensor

from torchdmd.linalg.snapshots import spans

_ROWS_PER_SQUARED_PANEL = 12


def add_lower(gram: Tensor, rows: Tensor) -> Tensor:
    """Add the lower triangle of rows @ rowsᴴ. torch has no `syrk`, so this works in panels."""
    panels = round(math.sqrt(len(rows) / _ROWS_PER_SQUARED_PANEL)) or 1
    for start, stop in spans(0, len(rows), 8 * math.ceil(len(rows) / panels / 8)):
        gram[start:stop, :stop] += rows[start:stop] @ rows[:stop].mH
    return gram


def mirrored(lower: Tensor) -> Tensor:
    return lower.tril() + lower.tril(-1).mH
