"""From what the user names to the files that hold the data."""

import contextlib
import glob
import os
import re
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from torchdmd._support.clock import Stamps, read_clock
from torchdmd.io.formats import foam_case, images, netcdf, vtk

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
_BESIDE = re.compile(
    r"readme.*|licen[cs]e.*|thumbs\.db|desktop\.ini|.*\.(md|log|tdms_index|py|sh|set)",
    re.IGNORECASE,
)
_EXPONENT = r"\d+\.\d+[eE][-+]?\d+|\d+[eE][-+]\d+"
_NUMBER = rf"({_EXPONENT}|\d+(?:\.\d+)?)"


def natural(files: list[Path]) -> list[Path]:
    """Numbers in names count by value: t0.25 is before t0.5, and slice0.2 before slice0.10."""
    decimals = [re.findall(r"\d+\.(\d+)", path.name) for path in files]
    # Fractions never all run through the whole numbers, and end in no zero unless they are padded.
    tails = {tail for each in decimals for tail in each[-1:]}
    counted = any(len(tail) > 1 and tail.endswith("0") for tail in tails)
    pattern = r"(\d+)" if counted else r"(\d+(?:\.\d+)?)"
    widths = {len(tail) for tail in tails}
    if len(widths) == 1 or any(re.search(_EXPONENT, path.name) for path in files):
        pattern = _NUMBER

    def key(path: Path) -> list[Any]:
        return [Decimal(p) if i % 2 else p for i, p in enumerate(re.split(pattern, str(path)))]

    return sorted(files, key=key)


def times_in_names(files: list[Path]) -> Stamps | None:
    """The one number in which the names differ, if it has a fraction and rises evenly."""
    parts = [
        re.split(_NUMBER, path.stem if path.suffix[1:2].isalpha() else path.name) for path in files
    ]
    if len({len(each) for each in parts}) > 1:
        return None
    varied = [
        (place, column)
        for place, column in enumerate(zip(*parts, strict=True))
        if len(set(column)) > 1
    ]
    if len(varied) != 1 or not varied[0][0] % 2 or all(map(str.isdigit, varied[0][1])):
        return None
    values = np.array(varied[0][1], float)
    if not (np.diff(values) > 0).all():
        return None
    stamps = Stamps("the file names", values)
    # ParaView numbers its files slice0.0, slice0.1, ..., which is no time.
    counter = all(re.fullmatch(rf"\d\.{index}", text) for index, text in enumerate(varied[0][1]))
    return stamps if read_clock(stamps).even and not counter else None


def expand(paths: Paths) -> tuple[list[Path], list[str]]:
    """The files, OpenFOAM cases and Zarr stores; and notes on what a folder holds besides."""
    files, notes = [], list[str]()
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if path.suffix in (".foam", ".OpenFOAM") and path.is_file():
            found = [path.parent]
        elif netcdf.is_zarr(path):
            found = [path]
        elif path.is_dir():
            found = _in_folder(path, notes)
        else:
            matches = [path] if path.is_file() else map(Path, glob.glob(str(path)))
            found = natural(
                [match for match in matches if match.is_file() or netcdf.is_zarr(match)]
            )
        if not found:
            raise FileNotFoundError(f"{path}: no such file")
        files += found
    if not files:
        raise ValueError("expected at least one file, got none")
    return files, notes


def inputs_among(paths: Sequence[Path], sources: Sequence[str]) -> list[Path]:
    """Those that exist and that reading the sources opens, under any of their names."""
    present = [path for path in paths if path.exists()]
    if not present:
        return []
    opened: list[Path] = []
    for source in sources:
        with contextlib.suppress(FileNotFoundError):  # It is numbers, or its reader will say so.
            opened += (file for path in expand(source)[0] for file in _files_of(path))
    identities = {_identity(file) for file in opened if file.exists()}
    return [path for path in present if _identity(path) in identities]


def _files_of(path: Path) -> list[Path]:
    if path.is_file():
        return [path, *vtk.parts_of(path)]
    folders = [path] if netcdf.is_zarr(path) else foam_case.time_folders(path)
    return [file for folder in folders for file in folder.rglob("*")]


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _in_folder(folder: Path, notes: list[str]) -> list[Path]:
    every = [each for each in folder.iterdir() if each.is_file() and not each.name.startswith(".")]
    files = [each for each in every if not _BESIDE.fullmatch(each.name)]
    if foam_case.is_case(folder) and (
        not files
        or (folder / "system").is_dir()
        or (folder / "constant").is_dir()
        or any(f.suffix == ".foam" for f in files)
    ):
        return [folder]
    of_indexes = (*vtk.INDEXES, *vtk.SOLVER_INDEXES)
    indexes = [each for each in files if each.suffix.lower() in of_indexes]
    kinds = Counter(each.suffix.lower() for each in files)
    frames = [
        k
        for k, n in kinds.most_common(1)
        if n > 1 and k in (*vtk.SUFFIXES, *images.STILLS, ".tif", ".tiff", ".vec")
    ]
    files = indexes or [each for each in files if not frames or each.suffix.lower() in frames]
    if not indexes and (left := sorted(each.name for each in set(every) - set(files))):
        notes.append(f"Left out {len(left)} other file(s) in the folder, such as {left[0]!r}.")
    return natural(files)
