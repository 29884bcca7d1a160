"""An array of any shape on disk, seen as rows of snapshots."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchdmd._support.progress import progress
from torchdmd._support.tensors import OnDisk
from torchdmd.linalg.snapshots import spans

_SCAN_ELEMENTS = 2**23


class Field:
    """`field[rows, columns]` reads only that block of the flattened snapshots."""

    def __init__(self, values: Any, time_axis: int, rows: range, columns: Any) -> None:
        """`columns` are flat cell numbers: a rising range, or any array of them."""
        self._values, self._axis, self._rows, self._columns = values, time_axis, rows, columns
        self._grid = tuple(size for axis, size in enumerate(values.shape) if axis != time_axis)
        self.shape = (len(rows), len(columns))

    def part(self, rows: slice = slice(None), columns: Any = slice(None)) -> "Field":
        cells = self._columns if isinstance(columns, slice) else np.asarray(self._columns)
        return Field(self._values, self._axis, self._rows[rows], cells[columns])

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:, :], dtype)

    def __getitem__(self, key: slice | tuple[slice, slice]) -> np.ndarray:
        key = key if isinstance(key, tuple) else (key, slice(None))
        rows, columns = self._rows[key[0]], self._columns[key[1]]
        if not len(rows):
            return self._read(slice(0, 1), columns)[:0]
        low, high = sorted((rows[0], rows[-1]))
        return self._read(slice(low, high + 1), columns)[:: rows.step]

    def cells(self, rows: slice, columns: np.ndarray) -> np.ndarray:
        """Any columns of consecutive rows. It reads only the box around them."""
        if isinstance(self._columns, range):
            cells = self._columns.start + self._columns.step * columns
        else:
            cells = self._columns[columns]
        coordinates = np.unravel_index(cells, self._grid)
        box = tuple(slice(int(along.min()), int(along.max()) + 1) for along in coordinates)
        wanted = self._rows[rows]
        block = self._block(slice(wanted.start, wanted.stop, wanted.step), box)
        within = [along - side.start for along, side in zip(coordinates, box, strict=True)]
        return block[:, *within]

    def _block(self, rows: slice, box: tuple[slice, ...]) -> np.ndarray:
        """With time as its first axis."""
        try:
            block = np.asarray(self._values[(*box[: self._axis], rows, *box[self._axis :])])
        except (OSError, RuntimeError) as error:
            raise ValueError(f"the file is damaged or cut short ({error})") from error
        return np.moveaxis(block, self._axis, 0)

    def _read(self, rows: slice, columns: Any) -> np.ndarray:
        is_a_range = isinstance(columns, range)
        start, last = (columns[0], columns[-1]) if is_a_range else (columns.min(), columns.max())
        start, stop = int(start), int(last) + 1
        pieces = []
        for box in _boxes(self._grid, start, stop):
            block = self._block(rows, box)
            pieces.append(block.reshape(len(block), -1))
        joined = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, 1)
        if is_a_range and columns.step == 1:
            return joined
        return joined[:, np.asarray(columns) - start]


def _boxes(shape: tuple[int, ...], start: int, stop: int) -> Iterator[tuple[slice, ...]]:
    """Rectangular blocks that cover the flat cells `start` to `stop`, in order."""
    if not shape:
        yield ()
        return
    inner = math.prod(shape[1:])
    while start < stop:
        index, offset = divmod(start, inner)
        count = 0 if offset else (stop - start) // inner
        if count:
            yield (slice(index, index + count), *[slice(None)] * (len(shape) - 1))
            start += count * inner
        else:
            end = min(stop - index * inner, inner)
            yield from ((slice(index, index + 1), *box) for box in _boxes(shape[1:], offset, end))
            start = index * inner + end


def part(rows: Any, which: slice = slice(None), columns: Any = slice(None)) -> Any:
    """Some rows and columns of a trajectory, which stays on disk if it is there."""
    return rows.part(which, columns) if hasattr(rows, "part") else rows[which][:, columns]


def read_cells(rows: OnDisk, which: slice, columns: np.ndarray) -> np.ndarray:
    """Any columns of some consecutive rows of a trajectory, by as small a read as it allows."""
    if isinstance(rows, Field):
        return rows.cells(which, columns)
    first, last = int(columns.min()), int(columns.max())
    return np.asarray(rows[which, first : last + 1])[:, columns - first]


def scan(rows: Any) -> tuple[np.ndarray, np.ndarray]:
    """How many values are missing in each snapshot, and in each cell."""
    length, width = rows.shape
    by_row, by_cell = np.zeros(length, int), np.zeros(width, int)
    for start, stop in progress(spans(0, length, _SCAN_ELEMENTS // width + 1), "Scanning"):
        block = np.asarray(rows[start:stop, :])
        if np.isfinite(block).all():
            continue
        if np.isinf(block).any():
            row, cell = np.argwhere(np.isinf(block))[0]
            raise ValueError(f"it has an inf value, at snapshot {start + row}, feature {cell}")
        missing = np.isnan(block)
        by_row[start:stop], by_cell = missing.sum(1), by_cell + missing.sum(0)
    return by_row, by_cell
