"""NumPy files. Nothing is unpickled."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from torchdmd._support import memory
from torchdmd.io.formats.archives import CONVERT, unpacked_size


def open_npy(path: Path) -> dict[str, Any]:
    return {"": np.load(path, mmap_mode="r", allow_pickle=False)}


def open_npz(path: Path) -> dict[str, Any]:
    memory.ensure(2 * unpacked_size(path), "Reading it", CONVERT)
    with np.load(path, allow_pickle=False) as archive:
        members = [name for name in archive.zip.namelist() if name.endswith(".npy")]
        return {name[:-4]: archive[name] for name in members if not _pickled(archive.zip, name)}


def _pickled(archive: zipfile.ZipFile, name: str) -> bool:
    """Whether a member holds Python objects, which are not ours to fit."""
    with archive.open(name) as member:
        header = np.lib.format
        old = header.read_magic(member) == (1, 0)
        read = header.read_array_header_1_0 if old else header.read_array_header_2_0
        return read(member)[2].hasobject
