"""The variables of an xarray Dataset, as the DataArrays of states, inputs and static fields."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeGuard

from torchdmd._support import labelled

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

COMPONENT = "component"  # the last dimension of several variables, as a file's reader has it


class Parted(NamedTuple):
    """Each is a list, where the Datasets were."""

    states: Any
    inputs: Any
    static: Any
    notes: list[str]


def is_dataset(data: object) -> "TypeGuard[Dataset]":
    return "xarray" in sys.modules and isinstance(data, sys.modules["xarray"].Dataset)


def holds_datasets(data: object) -> bool:
    return is_dataset(data[0] if isinstance(data, list | tuple) and data else data)


def parted(data: Any, inputs: Any, static: Any) -> Parted:
    """`inputs` and `static` may be names. The state is every other variable that has a time."""
    first = data[0] if isinstance(data, list | tuple) else data
    roles = [_as_names(inputs), _as_names(static)]
    taken = [name for names in roles for name in names or []]
    taken += [str(each.name) for each in (inputs, static) if labelled.is_array(each)]
    bounds = [each.attrs.get("bounds") for each in first.variables.values()]
    free = {
        str(name): each
        for name, each in first.data_vars.items()
        if name not in taken + bounds and each.dtype.kind in "biuf" and each.ndim
    }
    timed = [name for name, each in free.items() if labelled.axes_of(each) is not None]
    if not timed:
        raise ValueError("expected the Dataset to have a variable with a time, for the state")
    most = max(free[name].ndim for name in timed)
    states = [name for name in timed if free[name].ndim == most]
    notes = [
        f"{name!r} has no time axis, so it was left out. learn takes it as static={name!r}."
        for name in free
        if name not in timed
    ]
    notes += [
        f"{name!r} lacks dimensions of the state, so it was left out. It may be one of the inputs."
        for name in timed
        if name not in states
    ]
    for name in roles[1] or []:
        if labelled.axes_of(as_array(first, [name])) is not None:
            raise ValueError(f"expected the static field {name!r} to have no time axis")
    inputs, static = (
        as_array(given, []) if names is None else as_array(data, names)
        for given, names in zip((inputs, static), roles, strict=True)
    )
    return Parted(as_array(data, states), inputs, static, notes)


def as_array(data: Any, names: Sequence[str]) -> Any:
    """Those variables of a Dataset or of a list of them; without names, all. Other data stays."""
    if not holds_datasets(data):
        return data
    if isinstance(data, list | tuple):
        return [as_array(each, names) for each in data]
    names = list(names or data.data_vars)
    for name in names:
        if name not in data.variables:
            raise ValueError(f"the Dataset has no variable {name!r}, only {list(data.data_vars)}")
    if len(names) == 1:
        return _with_an_axis(data[names[0]])
    units = [str(data[name].attrs.get("units", "")) for name in names]
    joined = data[names].to_dataarray(COMPONENT).transpose(..., COMPONENT)
    return joined.assign_coords(units=(COMPONENT, units))


def like(dataset: "Dataset", array: "DataArray") -> "Dataset":
    """The reverse of `as_array`."""
    if COMPONENT not in array.dims:
        return array.to_dataset()
    parted = array.drop_vars("units", errors="ignore").to_dataset(COMPONENT)
    for name, variable in parted.data_vars.items():
        variable.attrs = dataset[name].attrs
    return parted


def names_in(array: "DataArray") -> list[str]:
    """Of the variables that it is made of."""
    if COMPONENT in array.indexes:
        return [*map(str, array.indexes[COMPONENT])]
    return [array.name] if isinstance(array.name, str) else []


def _with_an_axis(array: Any) -> Any:
    """One number at each time becomes a column."""
    axes = labelled.axes_of(array)
    if axes is None or axes.state or array.name is None:
        return array
    column = array.expand_dims({COMPONENT: [array.name]}, -1)
    return column.assign_coords(units=(COMPONENT, [str(array.attrs.get("units", ""))]))


def _as_names(given: Any) -> list[str] | None:
    if isinstance(given, str):
        return [name.strip() for name in given.split(",")]
    are_names = isinstance(given, list | tuple) and given and isinstance(given[0], str)
    return list(given) if are_names else None
