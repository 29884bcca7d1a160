"""What a model remembers of labelled data, so that later data is matched by name."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from torchdmd._support import labelled
from torchdmd._support.clock import Clock
from torchdmd._support.errors import warn

if TYPE_CHECKING:
    from pandas import DataFrame, Index
    from xarray import DataArray

Data = TypeVar("Data")
_SAME_STEP = 0.01


@dataclass(frozen=True)
class Labels:
    """Of the features of some data. All are plain values, which a model file holds."""

    columns: list[str] = field(default_factory=list)  # of a table
    dims: list[str] = field(default_factory=list)  # of an array's state
    coordinates: list[list[str | float]] = field(default_factory=list)  # along each; perhaps empty
    step: float | None = None
    unit: str | None = None

    @classmethod
    def of(cls, data: object) -> "Labels":
        """Of an array or a table, or of the first in a list."""
        data = data[0] if isinstance(data, list | tuple) and data else data
        if labelled.is_table(data):
            return cls(columns=[*map(str, data.columns)])
        axes = labelled.axes_of(data)
        if axes is None or not labelled.is_array(data):
            return cls()
        times = labelled.times_of(data)
        clock = None if times is None else labelled.clock_of(times)
        if clock is not None and not clock.joined.all():
            warn(
                f"the times along {axes.time!r} are uneven or have gaps, but the snapshots are "
                "taken as evenly spaced. Resample them, or give a list of unbroken runs"
            )
        is_even = clock is not None and clock.even
        return cls(
            dims=axes.state,
            coordinates=[_plain(data.indexes.get(dim)) for dim in axes.state],
            step=clock.dt if clock and is_even else None,
            unit=clock.unit if clock and is_even else None,
        )

    def matched(self, data: Data, sensors: Sequence[int] | None = None) -> Data:
        """With its features in our order. Data that shares no name with ours goes by position.

        A table that lacks some of our columns may have those of the `sensors` instead.
        """
        if not self.columns and not self.dims:
            return data
        if isinstance(data, list | tuple):
            return cast(Data, [self.matched(each, sensors) for each in data])
        if labelled.is_table(data):
            return cast(Data, data.iloc[:, self._places(data.columns, sensors)])
        if labelled.is_row(data):
            return cast(Data, data.iloc[self._places(data.index, sensors)])
        return cast(Data, self._matched_array(data)) if labelled.is_array(data) else data

    def continued(
        self, history: "DataFrame | DataArray", states: np.ndarray, steps: int
    ) -> "DataFrame | DataArray":
        """The states of so many steps that follow a `matched` history, with its labels."""
        times = labelled.times_of(history)
        later = None if times is None else self._later(times, steps)
        if labelled.is_table(history):
            has_all = history.shape[1] == states.shape[1]
            return type(history)(
                states, later, history.columns if has_all else self.columns or None
            )
        axes = labelled.axes_of(history)
        if axes is None:
            raise ValueError("expected the history to be a DataFrame, or a DataArray with a time")
        shape = [steps if dim == axes.time else history.sizes[dim] for dim in axes.order]
        if np.prod(shape) != states.size:
            raise ValueError("sensors alone do not tell the labels of a whole state")
        coords = {name: each for name, each in history.coords.items() if axes.time not in each.dims}
        coords |= {} if later is None else {axes.time: later}
        return type(history)(states.reshape(shape), coords, axes.order, history.name, history.attrs)

    def _places(self, given: "Index", sensors: Sequence[int] | None) -> list[int] | slice:
        names = [*map(str, given)]
        ours = self.columns or [*map(str, self.coordinates[0] if len(self.dims) == 1 else [])]
        if names == ours or not set(names) & set(ours):
            return slice(None)
        wanted = ours
        if sensors and not set(ours) <= set(names):
            wanted = [ours[sensor] for sensor in sensors]
        if not set(wanted) <= set(names) or len(set(names)) < len(names):
            raise ValueError(f"expected the columns {wanted}, each once, got {names}")
        return [names.index(name) for name in wanted]

    def _matched_array(self, array: "DataArray") -> "DataArray":
        if not self.dims or not set(self.dims) <= set(array.dims):
            return array
        for dim, ours in zip(self.dims, self.coordinates, strict=True):
            theirs = _plain(array.indexes.get(dim))
            if theirs != ours and len(set(theirs)) == len(ours) and set(theirs) == set(ours):
                places = {label: place for place, label in enumerate(theirs)}
                array = array.isel({dim: [places[label] for label in ours]})
        array = array.transpose(..., *self.dims)
        if labelled.axes_of(array) is None and len(self.dims) > 1:  # single states
            return array.stack({"/".join(self.dims): self.dims}, create_index=False)
        return array

    def _later(self, times: "Index", steps: int) -> "Index":
        import pandas  # The history is of pandas, or has an index that is.

        if isinstance(times, pandas.PeriodIndex):
            return pandas.period_range(times[-1] + 1, periods=steps, name=times.name)
        clock = labelled.clock_of(times)
        if clock is None:
            raise ValueError(f"expected the history's index to hold times, got {times.dtype}")
        step, unit = self._step_after(clock)
        values = clock.after(len(times) - 1, steps, step, unit).values
        if times.dtype.kind == "m":
            values = pandas.to_timedelta(values, "s")
        is_whole = times.dtype.kind in "iu" and step.is_integer()
        return pandas.Index(list(values), int if is_whole else None, name=times.name)

    def _step_after(self, clock: Clock) -> tuple[float, str | None]:
        if clock.dt is None or not clock.even:
            if self.step is None:
                raise ValueError(
                    "the history's times tell no step: give two or more that are evenly spaced"
                )
            return self.step, self.unit
        is_comparable = self.step is not None and clock.unit == self.unit
        if self.step and is_comparable and abs(clock.dt / self.step - 1) > _SAME_STEP:
            raise ValueError(
                f"the model steps by {self.step:g}, but the history by {clock.dt:g}: resample it"
            )
        return clock.dt, clock.unit


def _plain(index: "Index | None") -> list[str | float]:
    if index is None:
        return []
    return index.to_numpy(float).tolist() if index.dtype.kind in "iuf" else [*map(str, index)]


def alike(runs: Data) -> Data:
    """A list of labelled runs, each with its features in the order of the first."""
    if not isinstance(runs, list | tuple) or not runs:
        return runs
    if labelled.is_table(runs[0]):
        return Labels.of(runs).matched(runs)
    axes = labelled.axes_of(runs[0])
    if axes is None:
        return runs
    coordinates = [_plain(runs[0].indexes.get(dim)) for dim in axes.state]
    return Labels(dims=axes.state, coordinates=coordinates).matched(runs)
