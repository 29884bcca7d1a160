"""The text export of LaVision's DaVis."""

import re

import numpy as np

from torchdmd.io.contents import Options, Raw
from torchdmd.io.tables import points
from torchdmd.io.tables.table import Table


def from_davis(lines: list[str], options: Options) -> Raw:
    """Its first line is like `#DaVis 8.1 2D-vector 16 78 64 "position" "mm" ... "m/s"`."""
    rows = [line.replace(",", ".").split() for line in lines[1:] if line.strip()]
    names = {4: "xyuv", 5: "xyuvw", 6: "xyzuvw"}.get(len(rows[0]) if rows else 0)
    if (
        "vector" not in lines[0].lower()
        or names is None
        or any(len(row) != len(names) for row in rows)
    ):
        raise ValueError("expected a DaVis vector field with the same columns on each line")
    values, first = np.array(rows, float), names.index("u")
    values[~values[:, first:].any(1), first:] = np.nan  # It writes zeros for a disabled vector.
    quoted = re.findall(r'"([^"]*)"', lines[0]) or [""]
    length = quoted[1] if len(quoted) > 2 else ""
    labels = [f"{name} [{length}]" if length and name in "xyz" else name for name in names]
    table = Table.of(labels, list(values.T), [""] * first + quoted[-1:] * 3)
    table.notes.append("Vectors of exactly zero are disabled ones, and are missing.")
    return points.snapshot(table, options)
