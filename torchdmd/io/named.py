"""The variables of a file that are named as static fields, or as inputs."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchdmd._support.labelled import numbers_runs
from torchdmd.io.contents import Options, Raw, asked, listing
from torchdmd.io.formats.detect import open_raw
from torchdmd.io.formats.variables import whole
from torchdmd.io.grid import of_the_grid, why_no_grid
from torchdmd.io.removals import with_gaps
from torchdmd.places.cells import grid_axes


def input_names(state: Raw, options: Options) -> list[str]:
    """None of them, where `--inputs` names columns of the state."""
    names = [name for name in asked(options.inputs, state.variables) if name is not None]
    are_columns = not state.layout.is_picture and not set(names) <= set(state.variables)
    return [] if are_columns or set(names) & set(state.layout.names or []) else names


def static_names(state: Raw, options: Options) -> list[str]:
    return [name for name in asked(options.static, state.variables) if name is not None]


def static_fields(path: Path, state: Raw, options: Options) -> np.ndarray:
    """(runs, fields, *grid), with the cells in the file's order."""
    grid = of_the_grid(state.layout).shape
    fields = [np.empty((_run_count(state), 0, *grid))]
    for name in static_names(state, options):
        values = _Variable(path, name, state, options).values(is_timed=False)
        if values.ndim < 4 or values.shape[1] > 1:
            raise ValueError(
                f"{path}: expected the static field {name!r} to lie on the grid {grid} of the "
                "state, and to have no time axis"
            )
        fields.append(values[:, 0])
    return np.concatenate(fields, 1)


def inputs(path: Path, state: Raw, options: Options) -> np.ndarray | None:
    """(runs, T, c); or (runs, T, c, *grid) if any is a field, which makes the others uniform ones.

    There is a row for each snapshot at least. The last acts on nothing, so the file may lack it.
    """
    names, length = input_names(state, options), state.values.shape[state.time_axis or 0]
    if not names:
        return None
    found = [_Variable(path, name, state, options).values(is_timed=True) for name in names]
    rows = min(each.shape[1] for each in found)
    if rows < length - 1:
        raise ValueError(
            f"{path}: expected the inputs {listing(names)} to have a row for each of {length:,} "
            f"snapshots, got {rows:,}"
        )
    grid = max((each.shape[3:] for each in found), key=len)
    uniform = (each.reshape(*each.shape[:3], *each.shape[3:] or [1] * len(grid)) for each in found)
    cut = (each[:, :rows] for each in uniform)
    values = np.concatenate([np.broadcast_to(u, (*u.shape[:3], *grid)) for u in cut], 2)
    if rows < length:
        return np.concatenate([values, np.full_like(values[:, :1], np.nan)], 1)
    return values


def rows_inside(fields: np.ndarray, order: np.ndarray | None, inside: np.ndarray) -> np.ndarray:
    """(T, c, *grid) → (T, cells × c), of the cells `inside`, which count in any other `order`."""
    by_cell = fields.reshape(*fields.shape[:2], -1)[..., inside if order is None else order[inside]]
    return by_cell.swapaxes(1, 2).reshape(len(fields), -1)


def _run_count(state: Raw) -> int:
    return state.values.shape[0] if state.batched else 1


class _Variable:
    """Its axes go by their names, or else stand as the state's do."""

    def __init__(self, path: Path, name: str, state: Raw, options: Options) -> None:
        if not state.variables:
            raise ValueError(f"{path}: it has no named arrays, so none is {name!r}")
        if name.lstrip("/") not in state.variables:
            raise ValueError(
                f"{path}: it has no variable {name!r}, only {listing(state.variables)}"
            )
        plain = replace(options, var=name, snapshot=True, time_axis=None, runs=False)
        self._raw = with_gaps(open_raw(path, plain), options)
        self._state = state
        self._name = f"{path}: {name!r}"

    def values(self, is_timed: bool) -> np.ndarray:
        """(runs, T, c, *grid), where one that is no field lacks the grid."""
        raw, state = self._raw, self._state
        values, dims = whole(raw.values), raw.layout.dims
        values = values.astype(np.result_type(values, np.float32), copy=False)
        if dims is None and raw.time_axis is not None:  # Each file of a series holds it.
            is_steady = not is_timed and np.array_equal(values[1:], values[:-1], equal_nan=True)
            values = values[:1] if is_steady else values
        elif dims is None:
            values = self._by_position(values, is_timed)
        elif raw.time_axis is not None:
            self._require_its_times(is_timed)
            values = np.moveaxis(values, raw.time_axis, 0)
        elif is_timed:
            raise ValueError(f"{self._name} has no time axis, so give it as --static")
        else:
            values = values[None]
        count = _run_count(state)
        if dims is None:
            has_runs = state.batched and values.shape[1:2] == (count,) and not self._is_one(values)
        else:
            has_runs = state.batched and bool(dims) and not self._is_spatial(dims[0])
            has_runs = has_runs and (numbers_runs(dims[0]) or values.shape[1] == count)
            dims = dims[has_runs:]
        values = values.swapaxes(0, 1) if has_runs else values[None]
        values = self._with_the_grid_last(values, dims)
        return np.broadcast_to(values, (count, *values.shape[1:]))

    def _require_its_times(self, is_timed: bool) -> None:
        """An input may have its own time dimension, which goes on for longer."""
        ours, theirs = self._raw.stamps, self._state.stamps
        if not is_timed or ours is None or theirs is None:
            return
        if any(one != other for one, other in zip(ours.values, theirs.values, strict=False)):
            raise ValueError(f"{self._name} has other times than the state: interpolate it")

    def _by_position(self, values: np.ndarray, is_timed: bool) -> np.ndarray:
        """With the time first."""
        state = self._state
        if not is_timed:
            return values[None]
        if values.size == max(values.shape):  # MATLAB saves a vector as a row.
            return values.ravel()
        is_like_the_state = values.ndim == len(state.values.shape) - bool(state.layout.components)
        if is_like_the_state:
            return np.moveaxis(values, state.time_axis or 0, 0)
        has_runs = state.batched and values.ndim > 1 and len(values) == _run_count(state)
        return np.moveaxis(values, int(has_runs), 0)

    def _is_one(self, values: np.ndarray) -> bool:
        """Whether it has just the axes of a field, after its time."""
        layout = self._state.layout
        return why_no_grid(layout) is None and values.shape[1:] == of_the_grid(layout).shape

    def _is_spatial(self, dim: str) -> bool:
        return dim in (self._state.layout.dims or [])

    def _with_the_grid_last(self, values: np.ndarray, dims: list[str] | None) -> np.ndarray:
        layout, batch = self._state.layout, values.shape[:2]
        if why_no_grid(layout) is not None:
            return values.reshape(*batch, -1)
        grid = of_the_grid(layout)
        is_on_the_grid = math.prod(values.shape[2:]) >= math.prod(grid.shape)
        if not (is_on_the_grid or any(map(self._is_spatial, dims or [])) or values.ndim > 3):
            return values.reshape(*batch, -1)
        try:
            if dims is not None and grid.dims is not None:
                axes = [dims.index(dim) for dim in grid.dims]
            else:
                axes = grid_axes(values.shape[2:], grid.shape)
        except ValueError:
            raise ValueError(
                f"{self._name} is of shape {tuple(self._raw.values.shape)}, but the state lies on "
                f"a grid of {grid.shape}"
            ) from None
        last = np.moveaxis(values, [2 + axis for axis in axes], range(-len(axes), 0))
        return last.reshape(*batch, -1, *grid.shape)
