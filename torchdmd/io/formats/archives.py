"""What files of several named arrays share."""

import gzip
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchdmd._support import memory

CONVERT = "Convert it to .npy, HDF5 or NetCDF, which are read in blocks."


def unpacked_size(path: Path) -> int:
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


def require_room(path: Path) -> None:
    """For a file that a library reads whole, and that may be gzipped."""
    size = path.stat().st_size
    if path.suffix == ".gz":
        limit, size = memory.available() / 8, 0
        with gzip.open(path) as file:
            while size < limit and (block := file.read(2**24)):
                size += len(block)
    memory.ensure(8 * size, f"Reading {path.name}", CONVERT)


def leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, np.ndarray) and value.dtype == object and value.size == 1:
        value = value.item()
    if hasattr(value, "_fieldnames"):  # a MATLAB struct
        value = {key: getattr(value, key) for key in value._fieldnames}  # noqa: SLF001
    if isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        yield name, value
        return
    for key, item in value.items():
        if not str(key).startswith("__"):
            yield from leaves(f"{name}/{key}".lstrip("/"), item)
