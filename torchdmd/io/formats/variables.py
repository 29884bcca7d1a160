"""Find the variable and its time among named arrays."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from torchdmd._support import cell_sizes, memory
from torchdmd._support.clock import Stamps, is_steady
from torchdmd._support.time_units import is_time_name
from torchdmd.io.contents import (
    Options,
    Raw,
    asked,
    at_steps,
    checked_axis,
    choose_variable,
    listing,
    timeless,
)
from torchdmd.io.formats.joined import joined
from torchdmd.io.layout import Layout

_STEP = re.compile(r"(?i:dt|delta_?t|time_?step|sampl(e|ing)_?(time|interval|period))|Ts")
_RATE = re.compile(r"fs|fps|srate|(sampl(e|ing)|frame)_?(rate|freq(uency)?)", re.IGNORECASE)
_RUN = re.compile(r"(run|member|realization|ensemble|sample|trajector(y|ie)|case)s?", re.IGNORECASE)
_COMPONENTS = 4  # An axis up to this long may number the components of a state.


def whole(array: Any) -> np.ndarray:
    memory.ensure(24 * math.prod(array.shape), "Reading it whole", "Give it a time variable.")
    return np.asarray(array[(slice(None),) * len(array.shape)])


def _extent(array: Any) -> int:
    """How many axes are longer than 1."""
    return sum(size > 1 for size in array.shape)


def from_arrays(content: dict[str, Any], options: Options, *, spot_clock: bool = False) -> Raw:
    """With `spot_clock`, a first column that rises steadily is taken for the time."""
    names = [None] if list(content) == [""] else asked(options.var, content)
    return joined([_variable(content, replace(options, var=name), spot_clock) for name in names])


def _variable(content: dict[str, Any], options: Options, spot_clock: bool) -> Raw:
    arrays = {k: v for k, v in content.items() if v.dtype.kind in "biufc" and len(v.shape)}
    clocks = {k: v for k, v in content.items() if is_time_name(k) and _extent(v) == 1}
    clocks = {k: v for k, v in clocks.items() if v.dtype.kind in "iufM"}
    likely = [name for name, array in arrays.items() if _extent(array) > 1]
    likely = (
        likely or [k for k, v in arrays.items() if _extent(v) and k not in clocks] or list(arrays)
    )
    shapes = {name: tuple(array.shape) for name, array in arrays.items()}
    likely = options.likely_among(likely)
    name = choose_variable(shapes, likely, None if list(arrays) == [""] else options.var)
    array, shape = arrays[name], shapes[name]
    if 0 in shape:
        raise ValueError(f"its array is empty, of shape {shape}")
    notes = [f"Variable {name!r}, of shape {shape}." if name else f"An array of shape {shape}."]
    if options.snapshot:
        return Raw(array, None, Layout(shape, variable=name or None), notes=notes)

    clocks = {k: v for k, v in clocks.items() if k != name and max(v.shape) in shape}
    axis, reason = _time_axis(array, clocks, options)
    notes.append(f"Time runs along axis {axis}, {reason}.")
    stamps = None
    matching = [key for key, clock in clocks.items() if max(clock.shape) == shape[axis]]
    choice = options.time_column
    if choice in content and _extent(content[str(choice)]) == 1:
        matching, choice = [str(choice)], None
    if len(matching) > 1 and choice is None:
        raise ValueError(
            f"it has several time vectors. Choose with --time-column: {listing(matching)}"
        )
    if matching and choice is None:
        stamps = _stamps(matching[0], content[matching[0]], shape[axis])
    elif choice not in (None, "none") or (spot_clock and choice is None and len(shape) == 2):
        array, stamps = _split_column(array, axis, choice)
    if stamps is None and choice is None:
        stamps = _from_step(content, shape[axis])

    batched = axis == 1 and _has_runs(array, options)
    if batched:
        notes.append(f"Axis 0 numbers {shape[0]} trajectories.")
    grid = tuple(size for i, size in enumerate(array.shape) if i != axis)[int(batched) :]
    layout = Layout(grid, variable=name or None, sizes=_cell_sizes(content, grid))
    if layout.is_picture and options.static is None:
        notes += timeless([key for key, sizes in shapes.items() if sizes == grid and key != name])
    return Raw(array, axis, layout, stamps, batched, notes, variables=list(arrays))


def _cell_sizes(content: dict[str, Any], grid: tuple[int, ...]) -> np.ndarray | None:
    """By vectors that are named like space, where each has the length of just one axis."""
    dims, coordinates = [""] * len(grid), {}
    for key, vector in content.items():
        name, length = key.rsplit("/", 1)[-1], math.prod(vector.shape)
        if cell_sizes.is_spatial(name) and _extent(vector) == 1 and grid.count(length) == 1:
            dims[grid.index(length)] = name
            coordinates[name] = whole(vector).ravel()
    return cell_sizes.on_a_grid(dims, coordinates, grid)


def _from_step(content: dict[str, Any], count: int) -> Stamps | None:
    """A single number that is named like a time step, or like a sampling rate."""
    for name, value in content.items():
        short = name.rsplit("/", 1)[-1]
        named = _STEP.fullmatch(short) or _RATE.fullmatch(short)
        if named and math.prod(value.shape) == 1 and value.dtype.kind in "iuf":
            number = float(whole(value).item())
            return at_steps(
                name, count, 1 / number if number and _RATE.fullmatch(short) else number
            )
    return None


def _time_axis(array: Any, clocks: dict[str, Any], options: Options) -> tuple[int, str]:
    shape = tuple(array.shape)
    if options.runs:
        if len(shape) < 3 or options.time_axis not in (None, 1):
            raise ValueError(f"--runs needs an array (runs, time, ...), got one of shape {shape}")
        return 1, "after the runs"
    if options.time_axis is not None:
        return checked_axis(options.time_axis, shape), "as asked"
    for axis, label in enumerate(getattr(array, "dims", None) or []):
        if is_time_name(label):
            return axis, f"which is named {label!r}"
    lengths = {max(clock.shape) for clock in clocks.values()}
    axes = [axis for axis, size in enumerate(shape) if size in lengths]
    if len(axes) > 1:
        raise ValueError(
            f"the time vector {listing(clocks)} fits axes {axes} of shape {shape}. "
            "Choose one with --time-axis"
        )
    if axes:
        return axes[0], f"which matches {listing(clocks)}"
    is_one_snapshot = options.snapshot_size == math.prod(shape)
    is_a_row_of_others = len(shape) == 2 and options.among_others
    if shape[0] == 1 < max(shape) and not (is_one_snapshot or is_a_row_of_others):
        axis = next(axis for axis, size in enumerate(shape) if size > 1)
        return axis, "the first that is longer than 1 (--time-axis changes it)"
    # Four axes may also be the time, a grid and a few components.
    plausible = len(shape) > 4 or (len(shape) == 4 and shape[-1] > _COMPONENTS)
    if (plausible or (options.runs_are_likely and len(shape) > 2)) and _starts_anew(array):
        return 1, "since the values run on along it, and not along axis 0 (--time-axis changes it)"
    or_runs = ", and --runs makes that axis number runs" * (len(shape) > 2)
    return 0, f"by default: the file does not say (--time-axis changes it{or_runs})"


def _has_runs(array: Any, options: Options) -> bool:
    """Whether axis 0, which stands before the time, numbers runs and not components."""
    if options.runs is not None:
        return options.runs
    if getattr(array, "dims", None):
        return (
            options.runs_are_likely and len(array.shape) > 2 and bool(_RUN.fullmatch(array.dims[0]))
        )
    many = array.shape[0] > _COMPONENTS or options.runs_are_likely
    return len(array.shape) == 3 or (len(array.shape) > 3 and many)


def _starts_anew(array: Any) -> bool:
    """Whether neighbours along axis 0 are unrelated, while those along axis 1 are alike."""
    if min(array.shape[:2]) <= _COMPONENTS:
        return False
    rest = [slice(None, None, math.ceil(size / 32)) for size in array.shape[2:]]
    sample = np.nan_to_num(np.asarray(array[(slice(16), slice(32), *rest)])) * 1.0
    across, along = (np.mean(np.abs(np.diff(sample, axis=axis)) ** 2) for axis in (0, 1))
    apart = [
        np.mean(np.abs(sample[lag:] - sample[:-lag]) ** 2) for lag in range(1, len(sample) // 2 + 1)
    ]
    return bool(along < 0.8 * across and min(apart) > 0.4 * max(apart))


def _stamps(name: str, vector: Any, length: int) -> Stamps:
    values = whole(vector).ravel()
    if len(values) != length:
        raise ValueError(f"the time {name!r} has {len(values)} entries, for {length} snapshots")
    if values.dtype.kind == "M":
        return Stamps(name, values.astype("datetime64[us]").astype(object))
    unit = getattr(vector, "attrs", {}).get("units")
    return Stamps(name, values, unit.decode() if isinstance(unit, bytes) else unit)


def _split_column(array: Any, axis: int, choice: str | int | None) -> tuple[Any, Stamps | None]:
    width = array.shape[1 - axis] if len(array.shape) == 2 else 0
    if choice is not None and not (str(choice).isdigit() and int(choice) < width):
        raise ValueError(
            "expected --time-column to be 'none', a vector's name, or a column number of a 2-D "
            f"array; got {choice!r} for shape {tuple(array.shape)}"
        )
    index = int(choice or 0)
    key = (slice(None), slice(index, index + 1))[:: -1 if axis else 1]
    column = np.asarray(array[key]).ravel()
    if choice is None and (width < 2 or not is_steady(column)):
        return array, None
    return np.delete(whole(array), index, 1 - axis), Stamps(f"column {index}", column.real)
