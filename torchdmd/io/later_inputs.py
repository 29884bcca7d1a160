"""A file of the inputs that are to come, with the variables that the data has them in."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchdmd.io import named
from torchdmd.io.alignment import cell_order
from torchdmd.io.contents import Options
from torchdmd.io.formats.detect import open_raw
from torchdmd.io.grid import of_the_grid
from torchdmd.io.recording import Ending, Recording


class LaterInputs:
    def __init__(self, path: Path, recording: Recording) -> None:
        names = recording.input_names
        options = Options(runs_are_likely=recording.batched)
        raws = [open_raw(path, replace(options, var=name)) for name in names]
        self._path = path
        self._raw = max(raws, key=lambda raw: math.prod(raw.layout.shape))
        is_unnamed = self._raw.variables == [""]
        options = replace(options, inputs="" if is_unnamed else ",".join(names))
        self.values = named.inputs(path, self._raw, options)  # None for a table

    def after(self, place: Recording, ending: Ending, run: int, known: np.ndarray) -> np.ndarray:
        """Rows from the last snapshot on. The file may start after the first of the `known`."""
        assert self.values is not None
        rows = self._rows(self.values[run if len(self.values) > 1 else 0], place)
        if rows.shape[1] != known.shape[1]:
            raise ValueError(f"expected {self._path} to hold inputs like those of the data")
        ours, clock = self._raw.stamps, ending.clock
        if ours is None or clock is None:
            return rows
        last = clock.stamps.values[ending.position]
        following = clock.after(ending.position, 1, place.dt, clock.unit).values[0]
        for row, stamp in enumerate(ours.values):
            if _is_same(stamp, last, place.dt):
                return rows[row:]
        if _is_same(ours.values[0], following, place.dt):
            return np.concatenate([known[:1], rows])
        raise ValueError(
            f"expected the times of {self._path} to go on from the last snapshot's, {last}; but "
            f"they run from {ours.values[0]} to {ours.values[-1]}"
        )

    def _rows(self, values: np.ndarray, place: Recording) -> np.ndarray:
        if values.ndim == 2:
            return values
        grid = of_the_grid(place.layout)
        try:
            order = cell_order(of_the_grid(self._raw.layout), grid)
        except ValueError as error:
            raise ValueError(f"{self._path}: {error}") from None
        return named.rows_inside(values, order, grid.cells)


def _is_same(stamp: object, other: object, dt: float) -> bool:
    if isinstance(stamp, np.number) and isinstance(other, np.number):
        return math.isclose(stamp, other, abs_tol=dt / 10)
    return str(stamp) == str(other)
