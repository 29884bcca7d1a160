"""Snapshots that arrive one at a time, from many files or from a video."""

import math
import shutil
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchdmd._support.clock import Stamps
from torchdmd._support.coordinates import MismatchError, require_same_units
from torchdmd._support.progress import progress
from torchdmd.io import holes
from torchdmd.io.alignment import cell_order
from torchdmd.io.contents import Raw
from torchdmd.io.formats.variables import whole
from torchdmd.linalg.gaps import filled_in_time
from torchdmd.linalg.snapshots import spans

_IN_MEMORY = 2**28  # bytes
MOVES = "Their points differ. They are matched by their order, and drawn as in the first."


class Spool:
    """Gathers blocks of snapshots. Once they are many, they go to a temporary file."""

    def __init__(self) -> None:
        self._blocks: list[np.ndarray] = []
        self._file: Any = None
        self._count = self._bytes = 0
        self._like = np.empty(0)

    def add(self, block: np.ndarray) -> None:
        block = block.astype(
            np.result_type(
                block, np.float32 if block.itemsize < 4 or block.dtype.kind in "fc" else float
            ),
            copy=False,
        )
        if self._file is not None and np.result_type(block, self._like) != self._like.dtype:
            raise ValueError(f"expected values of type {self._like.dtype}, got {block.dtype}")
        self._blocks.append(block)
        self._count, self._bytes = self._count + len(block), self._bytes + block.nbytes
        if self._bytes > _IN_MEMORY:
            self._flush()

    def _flush(self) -> None:
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            self._like = np.concatenate([block[:0] for block in self._blocks])
        if shutil.disk_usage(tempfile.gettempdir()).free < 2 * self._bytes:
            raise OSError(f"{tempfile.gettempdir()} is too full for the snapshots: set TMPDIR")
        for block in self._blocks:
            self._file.write(np.ascontiguousarray(block, self._like.dtype).data)
        self._blocks, self._bytes = [], 0

    def array(self) -> np.ndarray:
        if self._file is None:
            return np.concatenate(self._blocks)
        self._flush()
        with self._file:  # The map keeps the file alive.
            self._file.flush()
            return np.memmap(
                self._file, self._like.dtype, "r+", shape=(self._count, *self._like.shape[1:])
            )


def gathered(snapshots: Iterable[tuple[str, Raw]]) -> Raw:
    """Named snapshots as one array, with their times if each has one."""
    spool, names, own, first, moves = Spool(), [], [], None, False
    for name, raw in snapshots:
        first = first or raw
        if (shape := raw.layout.shape) != first.layout.shape:
            raise ValueError(f"{name}: expected shape {first.layout.shape}, got {shape}")
        if raw.layout.components != first.layout.components:
            raise ValueError(
                f"{name}: expected {first.layout.components}, got {raw.layout.components}"
            )
        require_same_units(raw.layout.stated_units, first.layout.stated_units)
        try:
            places = cell_order(raw.layout, first.layout)
        except MismatchError:
            places, moves = None, True
        values = whole(raw.values)
        values = values[None] if raw.time_axis is None else np.moveaxis(values, raw.time_axis, 0)
        if places is not None and not moves and not raw.batched:
            values = values.reshape(len(values), -1)[:, places]
        spool.add(values.reshape(len(values), *shape) if not raw.batched else values)
        names.append(name)
        own.append(raw.stamps)
    if first is None:
        raise ValueError("it holds no snapshots")
    stamps = None
    if first.stamps is not None and all(own):
        stamps = replace(first.stamps, values=np.concatenate([each.values for each in own if each]))
        if not stamps.dated and not np.ptp(stamps.values):  # The program wrote no true times.
            stamps = None
    array = spool.array()
    if stamps is not None and len(own) == len(array) == len(np.unique(stamps.values)):
        stamps = _in_order(array, stamps)
    order = f"{len(names):,} snapshots, from {names[0]!r} to {names[-1]!r}."
    layout = first.layout
    if moves:
        layout = replace(layout, mesh=layout.mesh and replace(layout.mesh, moves=True))
        order += f" {MOVES}"
    raw = Raw(array, 0, layout, stamps, notes=[*first.notes, order], left_out=first.left_out)
    raw.variables = first.variables
    if first.layout.components:
        _mend(array.reshape(len(array), -1), raw)
    return raw


def _in_order(array: np.ndarray, stamps: Stamps) -> Stamps:
    """Sort the snapshots by time in place, since names like t0.5 and t0.25 sort wrongly."""
    order = stamps.values.argsort()
    done = order == np.arange(len(order))
    for start in range(len(order)):
        if not done[start]:
            place, spare = start, array[start].copy()
            while order[place] != start:
                array[place], done[place] = array[order[place]], True
                place = order[place]
            array[place], done[place] = spare, True
    return replace(stamps, values=stamps.values[order])


def _mend(rows: np.ndarray, raw: Raw) -> None:
    """Where most frames lack a few vectors, as in PIV, dropping them would leave nothing to fit.

    The reader fills them. Only a series that is too large for that is filled here, in place.
    """
    blocks = spans(0, len(rows), 2**23 // max(rows.shape[1], 1) + 1)
    counts = sum(np.isnan(rows[start:stop]).sum(0) for start, stop in blocks)
    patchy = np.flatnonzero((counts > 0) & (counts < len(rows)))
    if not len(patchy):
        return
    whole_rows = np.concatenate([~np.isnan(rows[a:b][:, patchy]).any(1) for a, b in blocks])
    if 2 * np.count_nonzero(whole_rows[1:] & whole_rows[:-1]) >= len(rows) - 1:
        return
    is_rare = 2 * np.asarray(counts)[patchy] > len(rows)
    if is_rare.any():
        rows[:, patchy[is_rare]] = math.nan
        raw.notes.append(f"{is_rare.sum():,} cells that are mostly missing were left out.")
    raw.is_patchy = True
    if holes.fit_in_memory(rows.size):
        return
    patchy = patchy[~is_rare]
    for start, stop in progress(spans(0, len(patchy), 2**22 // len(rows) + 1), "Filling gaps"):
        block = torch.from_numpy(rows[:, patchy[start:stop]])
        rows[:, patchy[start:stop]] = filled_in_time(block).numpy()
    count = int(np.asarray(counts)[patchy].sum())
    raw.notes.append(
        f"{count:,} values ({count / rows.size:.2%}) were missing, and were filled by lines in "
        "time, since the series is too large for any other method."
    )
