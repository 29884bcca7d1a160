"""An OpenFOAM case: a field in each of its time folders, as text or binary."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchdmd._support.errors import require
from torchdmd._support.progress import progress
from torchdmd.io.contents import Options, Raw, asked, listing, one_time
from torchdmd.io.formats import foam_samples, vtk
from torchdmd.io.formats.archives import require_room
from torchdmd.io.formats.blocks import Blocks
from torchdmd.io.formats.foam_tables import from_foam_table
from torchdmd.io.layout import Layout
from torchdmd.io.locations import Locations
from torchdmd.io.series import MOVES, gathered

_GEOMETRY = ("C", "Cx", "Cy", "Cz", "V", "Vc", "phi", "meshPhi", "cellLevel", "pointLevel")


def time_folders(folder: Path) -> list[Path]:
    found = [
        each
        for each in folder.iterdir()
        if each.is_dir() and foam_samples.TIME.fullmatch(each.name)
    ]
    return sorted(found, key=lambda each: float(each.name))


def is_case(folder: Path) -> bool:
    return bool(time_folders(folder)) or (folder / "system/controlDict").is_file()


def _fields(folder: Path) -> dict[str, Path]:
    return {
        p.name.removesuffix(".gz"): p for p in folder.iterdir() if p.is_file() and p.name[0] != "."
    }


def from_case(case: Path, options: Options) -> Raw:
    folders = {folder: _fields(folder) for folder in time_folders(case)}
    if (case / "processor0").is_dir() and len(time_folders(case / "processor0")) > len(folders):
        raise ValueError("the case is decomposed: run reconstructPar first")
    counts = Counter(name for files in folders.values() for name in files)
    likely = sorted(n for n in counts if n not in _GEOMETRY and 2 * counts[n] >= len(folders))
    likely = options.likely_among(likely)
    names = [name or (likely[0] if len(likely) == 1 else "") for name in asked(options.var, counts)]
    if not set(names) <= set(counts):
        problem = (
            f"it has no field {options.var!r}" if options.var else "it has no single field to fit"
        )
        raise ValueError(f"{problem}. Choose with --var: {listing(likely)}")
    folders = {folder: files for folder, files in folders.items() if set(names) <= set(files)}
    paths = [files[names[0]] for files in folders.values()]
    if paths[0].suffix in (*foam_samples.SUFFIXES, *vtk.SUFFIXES):
        if len(names) > 1:
            raise ValueError(f"sampled files cannot be joined: choose one of {listing(names)}")
        return gathered(_samples(paths, replace(options, var=None)))
    with paths[0].open("rb") as file:
        if file.read(1) == b"#":  # the output of a function object, with a folder for each restart
            lines = [line for path in paths for line in path.read_text("utf-8").splitlines()]
            return from_foam_table(lines, names[0], options)
    uniform: list[str] = []
    raw = gathered(_snapshots(case, folders, names, uniform))
    raw.variables = sorted(counts)
    if raw.layout.mesh and any(any(folder.glob("polyMesh/points*")) for folder in folders):
        raw.layout = replace(raw.layout, mesh=replace(raw.layout.mesh, moves=True))
        raw.notes.append(f"The mesh of the snapshots moves. {MOVES}")
    if uniform:
        raw.notes.append(f"Uniform, so left out: the time(s) {listing(uniform)}.")
    return raw


def _samples(paths: list[Path], options: Options) -> Iterator[tuple[str, Raw]]:
    for path in progress(paths, "Reading"):
        reader = vtk.from_vtk if path.suffix in vtk.SUFFIXES else foam_samples.from_sample
        raw = reader(path, options)
        raw.stamps = one_time("the time folders", float(path.parent.name))
        yield path.parent.name, raw


def _internal(path: Path) -> np.ndarray | None:
    """(cells, components), or None for a uniform field."""
    require_room(path)
    field = require("foamlib", "Reading OpenFOAM fields", extra=True).FoamFieldFile(path)
    values = np.asarray(field.internal_field, float)
    single = values.ndim == (0 if "Scalar" in field.class_ else 1)
    return None if single else values.reshape(len(values), -1)


def _snapshots(
    case: Path, folders: dict[Path, dict[str, Path]], names: list[str], uniform: list[str]
) -> Iterator[tuple[str, Raw]]:
    layout: Layout | None = None
    for folder, files in progress(folders.items(), "Reading"):
        try:
            arrays: dict[str, Any] = {name: _internal(files[name]) for name in names}
        except (ValueError, KeyError, EOFError) as error:
            raise ValueError(
                f"a field in {folder.name!r} is damaged or cut short ({str(error)[:200]})"
            ) from error
        if any(array is None for array in arrays.values()):
            uniform.append(folder.name)
            continue
        mesh = layout.mesh if layout else _mesh(case, folders, len(arrays[names[0]]))
        raw = vtk.on_mesh(arrays, mesh)
        layout, raw.stamps = raw.layout, one_time("the time folders", float(folder.name))
        if mesh is None:
            raw.notes.append(
                "The case has no mesh that suits the field, so cells are drawn in order."
            )
        yield folder.name, raw


def _mesh(case: Path, folders: dict[Path, dict[str, Path]], cells: int) -> Locations | None:
    control = case / "system/controlDict"
    if control.is_file() and any((case / "constant/polyMesh").glob("faces*")):
        pyvista = require("pyvista", "Reading OpenFOAM meshes", extra=True)
        with pyvista.VtkErrorCatcher(send_to_logging=False):
            reader = pyvista.OpenFOAMReader(control)
            reader.disable_all_cell_arrays()
            blocks = reader.read()
        grid = blocks["internalMesh"] if "internalMesh" in blocks.keys() else None  # noqa: SIM118
        if grid is not None and grid.n_cells == cells:
            return Blocks.of(blocks).locations(on_cells=True)
    centres = next((_internal(files["C"]) for files in folders.values() if "C" in files), None)
    return Locations(centres) if centres is not None and centres.shape == (cells, 3) else None
