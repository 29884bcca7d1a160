"""OpenFOAM's sampled lines and surfaces: a table of places in a folder for each time."""

import re
from pathlib import Path

import numpy as np

from torchdmd.io.contents import Options, Raw, one_time
from torchdmd.io.formats import text
from torchdmd.io.layout import component_names
from torchdmd.io.tables import points
from torchdmd.io.tables.table import from_sheet

SUFFIXES = (".xy", ".raw", ".csv")
TIME = re.compile(r"[-+]?\d+(\.\d*)?([eE][-+]?\d+)?")
_AXES = ("x", "y", "z", "distance")


def is_sample(path: Path) -> bool:
    return path.suffix in SUFFIXES[:2] and TIME.fullmatch(path.parent.name) is not None


def from_sample(path: Path, options: Options) -> Raw:
    table = from_sheet(text.to_sheet(*text.read_lines(path, options), options), options)
    names = table.names
    if names is None or names[0] not in _AXES:
        names = _names(path, np.column_stack([*table.numbers.values()]))
    if "distance" in names and "x" not in names:
        names = ["x" if name == "distance" else name for name in names]
    raw = points.snapshot(table.named(names), options, every_column=True)
    raw.stamps = one_time("the time folders", float(path.parent.name))
    return raw


def _names(path: Path, values: np.ndarray) -> list[str]:
    """One coordinate or three, and then the fields that the file's name lists, as in line_p_U."""
    width = values.shape[1]
    fields = re.findall(r"p_rgh|[^_]+", path.stem)
    fields = fields[:-1] if path.suffix == ".raw" else fields[1:]
    for first in range(len(fields)):  # The line's own name may have several words.
        sizes = [3 if field[0] == "U" else 1 for field in fields[first:]]
        if width - sum(sizes) == (3 if _starts_with_points(path, values) else 1):
            parts = (component_names(*each) for each in zip(fields[first:], sizes, strict=True))
            return [*"xyz"[: width - sum(sizes)], *(name for part in parts for name in part)]
    count = 3 if _starts_with_points(path, values) else 1
    return [*"xyz"[:count], *component_names("_".join(fields) or path.stem, width - count)]


def _starts_with_points(path: Path, values: np.ndarray) -> bool:
    """A velocity along a line may be constant too, but it has three components."""
    if values.shape[1] < 4 or (values.shape[1] == 4 and re.search(r"_U[^_]*$", path.stem)):
        return False
    sigma = np.linalg.svd(values[:, :3] - values[:, :3].mean(0), compute_uv=False)
    return path.suffix == ".raw" or bool(sigma[1:].sum() < 1e-4 * sigma[0])
