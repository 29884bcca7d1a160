"""A net under all readers: features and values that look like no measurements."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchdmd._support.clock import is_steady
from torchdmd.io.contents import listing
from torchdmd.io.layout import Layout

_ELEMENTS, _OUTER_COLUMNS, _FEWEST_ROWS = 2**22, 32, 8
_APART = 3.0  # times the range of the other values
ACCOUNT = "Time: "
_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d([0-2]\d([0-5]\d){0,2})?)?")
_PLACE = re.compile(r"([xyz]|lat\w*|lon\w*|easting|northing|depth|height)\b.*", re.IGNORECASE)


def suspects(trajectories: list[Any], layout: Layout) -> list[str]:
    """Notes, each of which names the flag that removes its suspect."""
    n = trajectories[0].shape[1]
    left, blocks = max(_ELEMENTS // n, _FEWEST_ROWS), []
    for run in trajectories:
        if left > 0:
            blocks.append(np.asarray(run[:left, :]))
            left -= len(blocks[-1])
    rows = np.concatenate(blocks)
    if len(rows) < _FEWEST_ROWS or rows.dtype.kind == "c":
        return []
    if layout.is_picture:
        return [*_far_values(rows.reshape(-1, 1))]
    cells = range(n) if layout.kept is None else np.flatnonzero(layout.kept)
    names, kinds = layout.labels or [str(cell) for cell in range(cells[-1] + 1)], {}
    longest = max(blocks, key=len)
    outer = sorted({*range(min(n, _OUTER_COLUMNS)), *range(max(n - _OUTER_COLUMNS, 0), n)})
    for index in outer if len(longest) >= _FEWEST_ROWS else []:
        if kind := _kind(longest[:, index].astype(float), name := names[cells[index]]):
            kinds[name] = kind
    notes = [
        f"The fitted column {name!r} looks like {kind}. If it is, --drop {name!r} leaves it out."
        for name, kind in kinds.items()
    ]
    return [*notes, *_far_values(rows)]


def _kind(column: np.ndarray, name: str) -> str | None:
    steps, whole = np.diff(column), not (column % 1).any()
    if not steps.any():
        year = whole and 1900 <= column[0] <= 2100
        return "a coordinate" if _PLACE.fullmatch(name) else "a year" if year else None
    one_way = (steps >= 0).all() or (steps <= 0).all()
    if whole and one_way and all(_DATE.fullmatch(f"{value:.0f}") for value in column[[0, -1]]):
        return "a date"
    if is_steady(column) or is_steady(-column):
        return "a counter" if whole and abs(np.median(steps)) == 1 else "a clock"
    if one_way and column.min() > 3e8 and np.ptp(column) < 0.1 * column.min():
        return "a clock"  # seconds or less since an epoch
    length = int(np.argmax(steps < 0)) + 1
    is_a_ramp = length > 1 and np.allclose(steps[: length - 1], steps[0]) and steps[0] > 0
    if is_a_ramp and not whole and np.array_equal(column[length:], column[:-length]):
        return "a clock that starts again"
    # Equal steps that rest or start again, as hours do, or the lines of a grid.
    moves = steps[steps != 0]
    usual = np.median(moves)
    alike = np.isclose(moves, usual, rtol=1e-3, atol=0)
    if not usual or alike.mean() < 0.65 or (moves[~alike] * usual > 0).any():
        return None
    if whole and usual == 1 and 1900 <= column[0] <= 2100:
        return "a year"
    if len(moves) < 2:
        return None
    return "a counter or a part of a date" if whole else "a coordinate or a clock"


def _far_values(rows: np.ndarray) -> Iterator[str]:
    """The least or the greatest value of a column, if it recurs and lies far from all others."""
    found: set[float] = set()
    for sign in (1, -1):
        values = sign * rows.astype(float)
        top = values.max(0)
        count = (values == top).sum(0)
        second = np.where(values == top, -np.inf, values).max(0)
        # The other end may hold a code too.
        low = np.where(values == values.min(0), np.inf, values).min(0)
        far = (count > 1) & (second > low) & (top - second > _APART * (second - low))
        for column in np.flatnonzero(far):
            if len(np.unique(values[:, column])) > _FEWEST_ROWS:
                found.add(float(sign * top[column]) + 0.0)
    if found:
        spelled = [f"{value:.9g}" for value in sorted(found)[:5]]
        yield (
            f"The value {' and '.join(spelled)} recurs far outside the rest, and was fitted. If it "
            f"marks a gap, give --missing={','.join(spelled)}."
        )


def account(time: str, layout: Layout, missing: int, left_out: list[str]) -> str:
    """The last note of every reading."""
    count = int(np.prod(layout.shape) if layout.kept is None else layout.kept.sum())
    what = listing(layout.feature_names, 8) if layout.feature_names else f"shape {layout.shape}"
    what = f"{layout.variable!r}, {what}" if layout.variable else what
    return (
        f"{ACCOUNT}{time}. Features: {count:,} ({what}). Missing: {missing or 'no'} value"
        f"{'s' * (missing != 1)}. Left out: {listing(left_out, 8) or 'nothing'}."
    )
