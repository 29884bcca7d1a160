"""Where the fitted features lie in the user's table, grid or mesh."""

import math
import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from torchdmd._support import cell_sizes
from torchdmd.io.locations import Locations
from torchdmd.places.graph import Graph


@dataclass(frozen=True, eq=False)
class Layout:
    """One snapshot of a file.

    Attributes:
        shape: Its grid, (points,) or (columns,); followed by the number of any `components`.
        kept: A flat mask of the cells that are features, or None if all are.
        names: The names of a table's columns. `column_units` has their units, by name.
        variable: The name of a field, like `units`, `dims` and `coords`.
        components: The names along the last axis, of a vector or of joined variables.
        mesh: The `points` of a field that has no grid.
        mixed: Whether the columns or components may be in different units.
        sizes: The area or volume of each place of the grid, where the file states it.
        places: For a table without names, the number of each column in its file.
    """

    shape: tuple[int, ...]
    kept: np.ndarray | None = None
    names: list[str] | None = None
    variable: str | None = None
    units: str | None = None
    dims: list[str] | None = None
    coords: dict[str, np.ndarray] = field(default_factory=dict)
    components: list[str] | None = None
    mesh: Locations | None = None
    column_units: dict[str, str] = field(default_factory=dict)
    mixed: bool = False
    places: list[int] | None = None
    sizes: np.ndarray | None = None

    @property
    def labels(self) -> list[str] | None:
        """What notes call the columns of a table, with or without names."""
        return self.names or (self.places and [f"column {place}" for place in self.places]) or None

    def restore(self, values: Any) -> np.ndarray:
        """(..., n) → (..., *shape), with NaN in the masked cells."""
        values = np.asarray(values)
        if self.kept is not None:
            whole = np.full((*values.shape[:-1], math.prod(self.shape)), np.nan, values.dtype)
            whole[..., self.kept] = values
            values = whole
        return values.reshape(*values.shape[:-1], *self.shape)

    @property
    def cells(self) -> np.ndarray:
        """For each feature, its place in a flattened whole state."""
        return np.arange(math.prod(self.shape)) if self.kept is None else np.flatnonzero(self.kept)

    @property
    def mask(self) -> np.ndarray:
        """`kept`, in the shape of a whole state."""
        return np.ones(self.shape, bool) if self.kept is None else self.kept.reshape(self.shape)

    @property
    def feature_names(self) -> list[str] | None:
        if self.names is None or self.kept is None:
            return self.names
        return [name for name, kept in zip(self.names, self.kept, strict=True) if kept]

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape without the components."""
        return self.shape[:-1] if self.components else self.shape

    @property
    def graph(self) -> Graph | None:
        """That of its mesh, if a law can hold there."""
        return None if self.mesh is None or self.mesh.flaw else self.mesh.graph

    @property
    def is_field(self) -> bool:
        """Whether the features sample one quantity, as against columns in their own units."""
        return self.names is None and (self.is_picture or math.prod(self.shape) > 32)

    def variables(self) -> np.ndarray | None:
        """For each feature, the number of its variable, where the layout tells. The components of
        a vector are one variable, and each column of a table is its own."""
        cells = self.cells
        if self.components:
            stems = [re.sub(r"_[xyz]$|:.*", "", name) for name in self.components]
            return np.unique(stems, return_inverse=True)[1][cells % len(stems)]
        return None if self.is_field else np.arange(len(cells))

    def mixed_variables(self) -> np.ndarray | None:
        """`variables`, where they may be in different units."""
        if not self.mixed:
            return None
        return self.variables() if self.components else np.arange(len(self.cells))

    @cached_property
    def cell_sizes(self) -> np.ndarray | None:
        """For each feature, the length, area or volume of its cell; or None if all are alike."""
        sizes = self.sizes
        if sizes is None and self.mesh is not None and self.mesh.dataset is not None:
            sizes = cell_sizes.on_a_mesh(self.mesh.dataset, self.mesh.on_cells)
        elif sizes is None and self.dims is not None:
            sizes = cell_sizes.on_a_grid(self.dims, self.coords, self.grid)
        if sizes is None:
            return None
        return sizes.ravel()[self.cells // (math.prod(self.shape) // sizes.size)]

    @property
    def stated_units(self) -> dict[str, str]:
        """By variable. A lone field has no name."""
        is_lone = self.units and not self.column_units
        return {"": str(self.units)} if is_lone else dict(self.column_units)

    @property
    def is_picture(self) -> bool:
        return self.mesh is not None or sum(size > 1 for size in self.grid) >= 2


def component_names(name: str, count: int) -> list[str]:
    suffixes = {1: [""], 2: ["_x", "_y"], 3: ["_x", "_y", "_z"]}.get(count)
    return [name + suffix for suffix in suffixes or (f"_{index}" for index in range(count))]
