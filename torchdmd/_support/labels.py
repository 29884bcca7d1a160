"""What a model remembers of labelled data, so that later data is matched by name."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchdmd._support import cell_sizes, datasets, labelled, timeline
from torchdmd._support.clock import Clock, Step
from torchdmd._support.coordinates import (
    LATITUDE,
    LONGITUDE,
    MismatchError,
    order_along,
    order_of_points,
    require_same_units,
    spacing_of,
)

if TYPE_CHECKING:
    from pandas import DataFrame, Index
    from xarray import DataArray

Data = TypeVar("Data")


@dataclass(frozen=True)
class Labels:
    """Of the features of some data. All are plain values, which a model file holds."""

    columns: list[str] = field(default_factory=list)  # of a table
    dims: list[str] = field(default_factory=list)  # of an array's state
    coordinates: list[list[str | float]] = field(default_factory=list)  # along each; perhaps empty
    step: float | None = None
    unit: str | None = None  # of that step
    shape: list[int] = field(default_factory=list)  # of a state with dims or points
    units: dict[str, str] = field(default_factory=dict)  # by variable; a lone field has no name
    names: list[str] = field(default_factory=list)  # of the variables of a Dataset or a file
    spacings: dict[str, float] = field(default_factory=dict)  # of coordinates that are gone
    static: list[str] = field(default_factory=list)  # the names of any static fields
    points: Tensor | None = field(default=None, compare=False)  # of a mesh, along the first axis

    @classmethod
    def of(cls, data: object) -> "Labels":
        """Of an array or a table; or of a list of them, whose places count only if all agree."""
        runs = data if isinstance(data, list | tuple) and data else [data]
        labels = cls.of_features(runs[0])
        try:
            labels.matched(runs[1:] if labels.dims else [])
        except MismatchError:
            labels = labels.without_places()
        step = timeline.step_of(runs[0])
        return labels if step is None else replace(labels, step=step.size, unit=step.unit)

    @classmethod
    def of_features(cls, data: object) -> "Labels":
        """Of one array or table, without its time."""
        if labelled.is_table(data):
            return cls(columns=[*map(str, data.columns)])
        axes = labelled.axes_of(data)
        if axes is None or not labelled.is_array(data):
            return cls()
        points = _points_of(data, axes.state[0]) if axes.state else None
        return cls(
            dims=axes.state,
            coordinates=[_plain(data.indexes.get(dim)) for dim in axes.state],
            shape=[data.sizes[dim] for dim in axes.state],
            units=_units_of(data),
            names=datasets.names_in(data),
            points=None if points is None else torch.from_numpy(points),
        )

    @property
    def time_step(self) -> Step | None:
        return None if self.step is None else Step(self.step, self.unit)

    def without_places(self) -> "Labels":
        return replace(self._with_coordinates([[] for _ in self.dims]), points=None)

    def spacing(self, dim: str) -> float | None:
        return spacing_of(self.coordinates[self.dims.index(dim)]) or self.spacings.get(dim)

    def of_another_grid(self, shape: Sequence[int]) -> "Labels":
        """Names along an axis stay, and positions go."""
        names = [line if line and isinstance(line[0], str) else [] for line in self.coordinates]
        return replace(
            self._with_coordinates(names), shape=list(shape) if self.shape else [], points=None
        )

    def of_shape(self, shape: Sequence[int]) -> "Labels":
        return replace(self, shape=list(shape) if self.shape else [])

    def variables(self) -> np.ndarray | None:
        """For each feature, the number of its column, or of its name along an axis of names."""
        if self.columns:
            return np.arange(len(self.columns))
        for axis, labels in enumerate(self.coordinates):
            if labels and isinstance(labels[0], str):
                return np.unravel_index(np.arange(math.prod(self.shape)), self.shape)[axis]
        return None

    def cell_sizes(self) -> np.ndarray | None:
        """For each feature, if they differ."""
        coordinates = dict(zip(self.dims, self.coordinates, strict=True))
        sizes = cell_sizes.on_a_grid(self.dims, coordinates, self.shape)
        return None if sizes is None else sizes.ravel()

    def as_array(self, data: Data) -> Data:
        """Of a Dataset, our variables. Other data stays as it is."""
        return cast(Data, datasets.as_array(data, self.names or self.columns))

    def require_step_of(self, runs: object) -> None:
        self.in_time_order(runs[0] if isinstance(runs, list | tuple) and runs else runs, context=1)

    def in_time_order(self, history: Data, context: int) -> Data:
        """It must have our step, and no gap within its last `context` snapshots."""
        history = timeline.in_time_order(self.as_array(history))
        if self.time_step is not None:
            timeline.require_to_end_well(history, self.time_step, context)
        return history

    def matched(self, data: Data, sensors: Sequence[int] | None = None) -> Data:
        """With its features in our order. Data that shares no name with ours goes by position.

        A table that lacks some of our columns may have those of the `sensors` instead.
        """
        data = self.as_array(data)
        if not self.columns and not self.dims:
            return data
        if isinstance(data, list | tuple):
            return cast(Data, [self.matched(each, sensors) for each in data])
        if labelled.is_table(data):
            return cast(Data, data.iloc[:, self._places(data.columns, sensors)])
        if labelled.is_row(data):
            return cast(Data, data.iloc[self._places(data.index, sensors)])
        return cast(Data, self._matched_array(data, sensors)) if labelled.is_array(data) else data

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
            raise ValueError(
                "a history of sensors alone cannot be labelled as a whole state: use forecast()"
            )
        coords = {name: each for name, each in history.coords.items() if axes.time not in each.dims}
        coords |= {} if later is None else {axes.time: later}
        return type(history)(states.reshape(shape), coords, axes.order, history.name, history.attrs)

    def with_later(self, dates: "Index", steps: int) -> "Index":
        return dates.append(self._later(dates, steps))

    def _with_coordinates(self, coordinates: list[list[str | float]]) -> "Labels":
        spacings = {dim: step for dim in self.dims if (step := self.spacing(dim))}
        return replace(self, coordinates=coordinates, spacings=spacings)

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

    def _matched_array(self, array: "DataArray", sensors: Sequence[int] | None) -> "DataArray":
        require_same_units(_units_of(array), self.units)
        if not self.dims or not set(self.dims) <= set(array.dims):
            return array
        places: slice | list[int] = slice(None)
        if sensors and len(self.dims) == 1 and array.sizes[self.dims[0]] == len(sensors):
            places = list(sensors)
        points = _points_of(array, self.dims[0])
        for dim, ours in zip(self.dims, self.coordinates, strict=True):
            if dim == self.dims[0] and points is not None and self.points is not None:
                order = order_of_points(points, self.points.numpy()[places])
            else:
                wanted = np.array(ours, object)[places].tolist() if ours else []
                order = order_along(dim, _plain(array.indexes.get(dim)), wanted)
            if order is not None:
                array = array.isel({dim: order})
        array = array.transpose(..., *self.dims)
        if labelled.axes_of(array) is None and len(self.dims) > 1:  # single states
            return array.stack({"/".join(self.dims): self.dims}, create_index=False)
        return array

    def _later(self, times: "Index", steps: int) -> "Index":
        import pandas  # The history is of pandas, or has an index that is.

        if isinstance(times, pandas.PeriodIndex):
            return pandas.period_range(times[-1] + 1, periods=steps, name=times.name)
        clock = labelled.clock_of(times, self.unit)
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
        return clock.dt, clock.unit


def _plain(index: "Index | None") -> list[str | float]:
    if index is None:
        return []
    return index.to_numpy(float).tolist() if index.dtype.kind in "iuf" else [*map(str, index)]


def _units_of(array: "DataArray") -> dict[str, str]:
    if datasets.COMPONENT in array.dims and "units" in array.coords:
        stated = zip(datasets.names_in(array), array["units"].values.tolist(), strict=False)
        return {name: unit for name, unit in stated if unit}
    return {"": str(array.attrs["units"])} if array.attrs.get("units") else {}


def _points_of(array: "DataArray", dim: str) -> np.ndarray | None:
    """Where the places along that dimension lie, if two or three further coordinates say so."""
    names = [
        str(name)
        for name, values in array.coords.items()
        if values.dims == (dim,) and name != dim and values.dtype.kind in "iuf"
    ]
    spatial = sorted(
        name
        for name in names
        if name.lower() in ("x", "y", "z") or LATITUDE.fullmatch(name) or LONGITUDE.fullmatch(name)
    )
    if len(spatial) < 2:
        return None
    columns = [array[name] % 360 if LONGITUDE.fullmatch(name) else array[name] for name in spatial]
    return np.stack(columns, 1).astype(float)


def alike(runs: Data) -> Data:
    """A list of labelled runs, each with its features in the order of the first.

    Runs at other places, such as tiles of one field, keep the order of their cells.
    """
    if not isinstance(runs, list | tuple) or not runs:
        return runs
    labels = Labels.of_features(runs[0])
    with contextlib.suppress(MismatchError):
        return labels.matched(runs)
    return labels.without_places().matched(runs)
