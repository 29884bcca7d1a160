"""Where the fitted features lie in the user's table or grid."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Layout:
    """One snapshot of a file.

    Attributes:
        shape: Its grid, or (columns,).
        kept: A flat mask of the cells that are features, or None if all are.
        names: The names of a table's columns.
        variable: The name of a field, like `units`, `dims` and `coords`.
    """

    shape: tuple[int, ...]
    kept: np.ndarray | None = None
    names: list[str] | None = None
    variable: str | None = None
    units: str | None = None
    dims: list[str] | None = None
    coords: dict[str, np.ndarray] = field(default_factory=dict)

    def restore(self, values: Any) -> np.ndarray:
        """(..., n) → (..., *shape), with NaN in the masked cells."""
        values = np.asarray(values)
        if self.kept is not None:
            whole = np.full((*values.shape[:-1], math.prod(self.shape)), np.nan, values.dtype)
            whole[..., self.kept] = values
            values = whole
        return values.reshape(*values.shape[:-1], *self.shape)

    @property
    def feature_names(self) -> list[str] | None:
        if self.names is None or self.kept is None:
            return self.names
        return [name for name, kept in zip(self.names, self.kept, strict=True) if kept]

    @property
    def is_picture(self) -> bool:
        return sum(size > 1 for size in self.shape) >= 2
