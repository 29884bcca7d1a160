"""The arrays of xarray and the tables of pandas. Neither library is imported until a user has."""

import math
import re
import sys
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeGuard

import numpy as np

from torchdmd._support.clock import Clock, Stamps, read_clock
from torchdmd._support.time_units import is_time_name

if TYPE_CHECKING:
    from pandas import DataFrame, Index, Series
    from xarray import DataArray

_RUNS = re.compile(
    r"(run|member|batch|traj|trajectory|trial|ensemble|reali[sz]ation|experiment|episode|case)s?"
    r"([ _]?(id|index|number))?|number",
    re.IGNORECASE,
)
_SPACE = re.compile(
    r"n?[xyzijkr]\w?|(r|n)?(lat|lon)\w*|lev\w*|plev|depth|height|rows?|col\w*|south_north|west_east",
    re.IGNORECASE,
)
_IN_MEMORY = 2**25  # values


def is_array(data: object) -> "TypeGuard[DataArray]":
    return "xarray" in sys.modules and isinstance(data, sys.modules["xarray"].DataArray)


def is_table(data: object) -> "TypeGuard[DataFrame]":
    return "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame)


def is_row(data: object) -> "TypeGuard[Series]":
    return "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].Series)


class Axes(NamedTuple):
    """The dimensions of an array that has a time."""

    runs: list[str]
    time: str
    state: list[str]

    @property
    def order(self) -> list[str]:
        return [*self.runs, self.time, *self.state]


def axes_of(data: object) -> Axes | None:
    """None, unless it is a DataArray with a time dimension."""
    if not is_array(data):
        return None
    dims = [dim for dim in data.dims if isinstance(dim, str)]
    times = [dim for dim in dims if is_time_name(dim) and dim != "T"]
    times = times or [dim for dim in dims if _holds_times(data[dim])]
    if len(times) > 1:
        raise ValueError(f"expected one time dimension, got {times}: rename the others")
    if not times or len(dims) < data.ndim:
        return None
    runs = [dim for dim in dims if numbers_runs(dim)]
    if len(dims) == 3 and dims[1] == times[0] and not _SPACE.fullmatch(dims[0]):
        runs = dims[:1]  # as in any (N, T, n)
    return Axes(runs, times[0], [dim for dim in dims if dim not in (*runs, times[0])])


def numbers_runs(dim: str) -> bool:
    return _RUNS.fullmatch(dim) is not None


def _holds_times(coordinate: "DataArray") -> bool:
    return coordinate.dtype.kind in "Mm" or coordinate.attrs.get("axis") == "T"


def as_rows(array: "DataArray", axes: Axes) -> np.ndarray:
    """(T, n); or (N, T, n) if it has runs."""
    values = array.transpose(*axes.order).to_numpy()
    runs = [math.prod(values.shape[: len(axes.runs)])] if axes.runs else []
    return values.reshape(*runs, array.sizes[axes.time], -1)


class LazyRows:
    """`as_rows` of one large run, which may be on disk."""

    def __init__(self, array: "DataArray", axes: Axes) -> None:
        self._array, self._axes = array, axes
        self.shape = (array.sizes[axes.time], array.size // array.sizes[axes.time])

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        return as_rows(self._array.isel({self._axes.time: key[0]}), self._axes)[:, key[1]]


def opened_rows(array: "DataArray", axes: Axes) -> "DataArray | np.ndarray | LazyRows":
    """For a fit, which reads a large array in blocks."""
    if array.size <= _IN_MEMORY:
        return as_rows(array, axes)
    if len(axes.state) == 1 and len(axes.runs) <= 1:
        return array.transpose(*axes.order)
    return as_rows(array, axes) if axes.runs else LazyRows(array, axes)


def times_of(data: object) -> "Index | None":
    if is_table(data):
        return data.index
    axes = axes_of(data)
    return data.indexes.get(axes.time) if is_array(data) and axes else None


def clock_of(times: "Index", unit: str | None = None) -> Clock | None:
    """None for labels that are no times. Dates are expected to step by any `unit`."""
    if hasattr(times, "to_timestamp"):  # periods
        times = times.to_timestamp()
    kind = getattr(times.dtype, "kind", "O")
    if kind == "m":
        return read_clock(Stamps("time", times.total_seconds().to_numpy(), "second"))
    if kind in "iuf":
        return read_clock(Stamps("time", times.to_numpy(float, na_value=np.nan)))
    if kind == "M":
        clock = read_clock(Stamps("time", sys.modules["pandas"].DatetimeIndex(times), unit))
        if getattr(times, "freq", None) is None:
            return clock
        return replace(clock, joined=np.ones_like(clock.joined), even=True)  # as business hours
    is_cftime = len(times) > 0 and hasattr(times[0], "calendar")
    return read_clock(Stamps("time", times.to_numpy(), unit)) if is_cftime else None


def stamps_of(data: object) -> "Index | None":
    """`times_of`, unless they may only number a table's rows, as they stood in some file."""
    times = times_of(data)
    if times is None or times.nlevels > 1 or not len(times):
        return None
    kind = getattr(times.dtype, "kind", "O")
    if kind in "iu" and is_table(data) and not is_time_name(str(times.name)):
        return None
    is_dated = hasattr(times, "to_timestamp") or hasattr(times[0], "calendar")
    return times if kind in "iufmM" or is_dated else None


def dates_of(data: object) -> "Index | None":
    """`stamps_of`, if they are dates."""
    times = stamps_of(data)
    if times is not None and hasattr(times, "to_timestamp"):
        return times.to_timestamp()
    return times if times is not None and hasattr(times[0], "hour") else None


def at_rows(data: Any, rows: slice | np.ndarray) -> Any:
    """Those snapshots of a table, of a labelled array, or of any other array."""
    if is_table(data):
        return data.iloc[rows]
    axes = axes_of(data)
    if axes is not None:
        return data.isel({axes.time: rows})
    return (data if hasattr(data, "shape") else np.asarray(data))[..., rows, :]


def numbers_of(data: "DataFrame | Series") -> "np.ndarray | DataFrame | Series":
    """Nullable and Arrow columns as floats, with NaN. Data with other columns stays as it is."""
    dtypes = list(data.dtypes) if is_table(data) else [data.dtype]
    is_plain = all(isinstance(dtype, np.dtype) and dtype.kind != "b" for dtype in dtypes)
    is_numeric = sys.modules["pandas"].api.types.is_numeric_dtype
    if is_plain or not all(is_numeric(dtype) and dtype.kind != "c" for dtype in dtypes):
        return data
    return data.astype(float).to_numpy(float, na_value=np.nan)
