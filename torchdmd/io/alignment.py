"""Put the cells of a file in the order of other data's: by names, coordinates or points."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchdmd._support.coordinates import (
    MismatchError,
    order_along,
    order_of_points,
    require_same_units,
)
from torchdmd.io.contents import Raw, listing
from torchdmd.io.layout import Layout


class Stored(NamedTuple):
    """How a file holds cells, which may have been read in another order."""

    layout: Layout
    order: np.ndarray | None  # for each cell as it was read, its place in the file's flat snapshot

    def restore(self, fields: np.ndarray, axes: int) -> np.ndarray:
        """Whole states, of so many axes, in the file's own shape and order."""
        batch = fields.shape[: fields.ndim - axes]
        if self.order is not None:
            fields = fields.reshape(*batch, -1)[..., self.order.argsort()]
        return fields.reshape(*batch, *self.layout.shape)


def with_columns_of(raw: Raw, wanted: Layout, spare_columns: bool) -> Raw:
    """A table's columns are matched by name."""
    ours, theirs = raw.layout.names, wanted.names
    if not ours or not theirs or ours == theirs:
        return raw
    unknown = set(theirs) - set(ours) if spare_columns else set(theirs) ^ set(ours)
    if unknown or len(set(theirs)) < len(theirs):
        raise ValueError(f"expected the columns {listing(theirs)}, got {listing(ours)}")
    places = {name: place for place, name in reversed(list(enumerate(ours)))}
    values = raw.values[:, [places[name] for name in theirs]]
    return replace(raw, values=values, layout=replace(raw.layout, shape=wanted.shape))


def cell_order(given: Layout, wanted: Layout) -> np.ndarray | None:
    """For each wanted cell, its place in the given ones; or None if they are in order."""
    require_same_units(given.stated_units, wanted.stated_units)
    cells = np.arange(math.prod(given.shape)).reshape(given.shape)
    orders: dict[int, Any] = {}
    if given.dims and wanted.dims and sorted(given.dims) == sorted(wanted.dims):
        axes = [given.dims.index(dim) for dim in wanted.dims]
        cells = cells.transpose(*axes, *range(len(axes), cells.ndim))
        for axis, dim in enumerate(wanted.dims):
            lines = (np.asarray(each.coords.get(dim, [])).tolist() for each in (given, wanted))
            orders[axis] = order_along(dim, *lines)
    elif given.mesh and wanted.mesh and not given.mesh.moves and not wanted.mesh.moves:
        orders[0] = order_of_points(given.mesh.points, wanted.mesh.points)
    if given.components and set(given.components) == set(wanted.components or []):
        orders[-1] = order_along("the variables", given.components, wanted.components or [])
    for axis, order in orders.items():
        cells = cells if order is None else cells.take(order, axis)
    if given.mesh and wanted.mesh and len(given.mesh.points) != len(wanted.mesh.points):
        raise ValueError(
            f"expected a mesh of {len(wanted.mesh.points):,} places, got "
            f"{len(given.mesh.points):,}. Only a learned law joins several: use --learn, or give "
            "learn() a list of recordings"
        )
    if [size for size in cells.shape if size > 1] != [size for size in wanted.shape if size > 1]:
        raise ValueError(
            f"expected snapshots of shape {wanted.shape}, got {given.shape}: "
            "check --time-axis and --var"
        )
    is_in_order = (np.diff(cells.ravel()) > 0).all()
    return None if is_in_order else cells.ravel()


def among_runs(layouts: list[Layout]) -> tuple[Layout, bool]:
    """The layout of the first; and whether all have its places. If not, it states none."""
    first = layouts[0]
    try:
        for layout in layouts[1:]:
            cell_order(layout, first)
    except MismatchError:
        mesh = first.mesh and replace(first.mesh, moves=True)
        return replace(first, coords={}, mesh=mesh), False
    except ValueError:  # Its reader names the file.
        pass
    return first, True
