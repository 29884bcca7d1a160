"""Static fields, masks and fields of inputs that are DataArrays, as plain arrays on a grid."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from torchdmd._support import datasets, labelled
from torchdmd._support.coordinates import order_along, spaced_like
from torchdmd._support.labels import Labels

if TYPE_CHECKING:
    from xarray import DataArray


def plain_fields(data: Any, labels: Labels, axes: Sequence[int], names: Sequence[str] = ()) -> Any:
    """(*runs, *time, fields, *grid), in the order of those `axes` of the labels and of any `names`.

    A list gives a list. Data without all dimensions of the grid stays as it is.
    """
    if isinstance(data, list | tuple):
        return [plain_fields(each, labels, axes, names) for each in data]
    data = datasets.as_array(data, names)
    if not _is_on_the_grid(data, labels, axes):
        return data
    grid = [labels.dims[axis] for axis in axes]
    for axis, dim in zip(axes, grid, strict=True):
        data = _in_order(data, dim, labels.coordinates[axis])
    front = _runs_and_time(data, grid)
    fields = [dim for dim in data.dims if dim not in (*front, *grid)]
    if len(fields) == 1:
        data = _in_order(data, fields[0], names)
    values = data.transpose(*front, *fields, *grid).to_numpy()
    return values.reshape(*values.shape[: len(front)], -1, *values.shape[-len(grid) :])


def field_names(data: Any, labels: Labels, axes: Sequence[int]) -> list[str]:
    """Those along the one dimension that numbers the fields; or else those of the variables."""
    data = data[0] if isinstance(data, list | tuple) and data else data
    if not _is_on_the_grid(data, labels, axes):
        return []
    grid = [labels.dims[axis] for axis in axes]
    fields = [dim for dim in data.dims if dim not in (*_runs_and_time(data, grid), *grid)]
    names = list(data.indexes.get(fields[0], [])) if len(fields) == 1 else []
    return [name for name in names if isinstance(name, str)] or datasets.names_in(data)


def labels_at(data: Any, labels: Labels, axes: Sequence[int]) -> Labels | None:
    """With the coordinates of any labelled field of another place, which must be spaced alike."""
    if not _is_on_the_grid(data, labels, axes):
        return None
    coordinates = list(labels.coordinates)
    for axis in axes:
        dim, ours = labels.dims[axis], labels.coordinates[axis]
        theirs = data.indexes.get(dim)
        has_numbers = theirs is not None and theirs.dtype.kind in "iuf"
        coordinates[axis] = []
        if has_numbers:
            coordinates[axis] = spaced_like(theirs.to_numpy(float), ours, labels.spacing(dim), dim)
    return replace(labels, coordinates=coordinates)


def _is_on_the_grid(data: Any, labels: Labels, axes: Sequence[int]) -> bool:
    if not labelled.is_array(data) or not labels.dims:
        return False
    return all(labels.dims[axis] in data.dims for axis in axes)


def _runs_and_time(array: "DataArray", grid: list[str]) -> list[str]:
    found = labelled.axes_of(array)
    if found is not None:
        return [*found.runs, found.time]
    return [str(dim) for dim in array.dims if labelled.numbers_runs(str(dim)) and dim not in grid]


def _in_order(array: "DataArray", dim: str, ours: Sequence[Any]) -> "DataArray":
    index = array.indexes.get(dim)
    order = None if index is None else order_along(dim, index.tolist(), list(ours))
    return array if order is None else array.isel({dim: order})
