"""VTK files, the indexes that give them times, and the solvers' formats that VTK reads."""

import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchdmd._support import memory
from torchdmd._support.errors import require
from torchdmd._support.progress import progress
from torchdmd.io.contents import Options, Raw, asked, choose_variable, one_time
from torchdmd.io.formats import xdmf
from torchdmd.io.formats.archives import require_room
from torchdmd.io.formats.blocks import Blocks, at_each_time
from torchdmd.io.layout import Layout, component_names
from torchdmd.io.locations import Locations
from torchdmd.io.series import gathered

_PARTITIONED = (".vtm", ".pvtu", ".pvtp", ".pvts", ".pvtr", ".pvti")
SUFFIXES = (".vtk", ".vtu", ".vtp", ".vts", ".vtr", ".vti", *_PARTITIONED)
INDEXES = (".pvd", ".series", ".xdmf", ".xmf")
EXODUS = (".e", ".exo", ".ex2", ".exii")
SOLVER_INDEXES = {".case": "EnSightReader", ".encas": "EnSightReader", ".nek5000": "Nek5000Reader"}
_CLERICAL = re.compile(
    r"vtk.*|.*(ids?|_rank)|(?-i:C[xyz]?)|normals|coordinates|points|mask|partition|subdomain|gmsh:.*"
    r"|.* magnitude",
    re.IGNORECASE,
)
_COUNTS = re.compile(
    rb"(?:^(?:POINTS|CELLS|POLYGONS|CELL_TYPES|POINT_DATA|CELL_DATA|DIMENSIONS)"
    rb"|NumberOf(?:Points|Cells|Polys|Tuples)=\"|Dimensions=\"|(Extent)=\") *([-\d ]+)",
    re.MULTILINE,
)


def _pyvista() -> Any:
    return require("pyvista", "Reading VTK files", extra=True)


def _check_header(path: Path) -> None:
    """VTK allocates what a header asks for, before it reads a number."""
    require_room(path)
    with path.open("rb") as file:
        head = file.read(2**22)
    for match in _COUNTS.finditer(head):
        sizes = [int(size) for size in re.findall(rb"-?\d+", match[2])]
        if match[1]:
            sizes = [high - low + 1 for low, high in zip(sizes[::2], sizes[1::2], strict=False)]
        count = (
            math.prod(sizes)
            if match[1] or b"IMENSIONS" in match[0].upper()
            else max(sizes, default=0)
        )
        memory.ensure(
            100 * min(count, 10**18), f"A mesh of {count:,} entries", "Its header may be damaged."
        )


def on_mesh(arrays: dict[str, np.ndarray], mesh: Locations | None) -> Raw:
    """One snapshot of arrays (N, ...), side by side."""
    flat = {name: np.asarray(array).reshape(len(array), -1) for name, array in arrays.items()}
    if len({len(array) for array in flat.values()}) > 1:
        raise ValueError(f"{' and '.join(flat)} do not all lie on the points or all on the cells")
    names = [each for name, array in flat.items() for each in component_names(name, array.shape[1])]
    values = np.concatenate(list(flat.values()), 1)
    values = values if len(names) > 1 else values[:, 0]
    layout = Layout(
        values.shape,
        variable=",".join(flat),
        components=names if len(names) > 1 else None,
        mesh=mesh,
        mixed=len(flat) > 1,
    )
    return Raw(
        values, None, layout, notes=[f"Variable {layout.variable!r}, of shape {values.shape}."]
    )


def _read(paths: list[Path]) -> Blocks:
    pyvista, grids = _pyvista(), []
    for path in paths:
        _check_header(path)
        caught = pyvista.VtkErrorCatcher(send_to_logging=False)
        with caught:
            grids.append(pyvista.read(path))
        if caught.events:
            raise OSError(f"{path.name}: {caught.events[0].alert}")
    return Blocks.of(pyvista.MultiBlock(grids))


def _snapshot(blocks: Blocks, options: Options, mesh: Locations | None = None) -> Raw:
    grid = blocks.grid
    arrays = {name: data[name] for data in (grid.point_data, grid.cell_data) for name in data}
    arrays = {name: array for name, array in arrays.items() if array.dtype.kind in "iuf"}
    real = [name for name, array in arrays.items() if array.dtype.kind == "f"]
    likely = [n for n in real if not _CLERICAL.fullmatch(n)] or real or list(arrays)
    likely = options.likely_among(likely)
    shapes = {name: array.shape for name, array in arrays.items()}
    names = [choose_variable(shapes, likely, name) for name in asked(options.var, arrays)]
    on_cells = all(name in grid.cell_data for name in names)
    data = grid.cell_data if on_cells else grid.point_data
    chosen = {name: np.array(data[name] if name in data else arrays[name]) for name in names}
    raw = on_mesh(chosen, mesh or blocks.locations(on_cells))
    raw.variables = list(arrays)
    if "vtkValidPointMask" in data:
        raw.values = np.where(data["vtkValidPointMask"] != 0, raw.values.T, np.nan).T
    name = next((key for key in grid.field_data if key.lower() in ("timevalue", "time")), None)
    raw.stamps = name and one_time(name, np.ravel(grid.field_data[name])[0])
    return raw


def from_vtk(path: Path, options: Options) -> Raw:
    return _snapshot(_read([path]), options)


def is_vtkhdf(path: Path) -> bool:
    with require("h5py", "Reading HDF5 files").File(path, "r") as file:
        return "VTKHDF" in file


def from_vtkhdf(path: Path, options: Options) -> Raw:
    require_room(path)
    pyvista = _pyvista()
    reader = pyvista.HDFReader(path).reader
    reader.UpdateInformation()

    def grid_at(step: int) -> tuple[float, Blocks]:
        with (caught := pyvista.VtkErrorCatcher(send_to_logging=False)):
            reader.SetStep(step)
            reader.Update()
        if caught.events:
            raise OSError(caught.events[0].alert)
        return reader.GetTimeValue(), Blocks.of(pyvista.wrap(reader.GetOutputDataObject(0)))

    if (count := reader.GetNumberOfSteps()) < 2:
        return _snapshot(grid_at(0)[1], options)
    return _series(path, map(grid_at, progress(range(count), "Reading")), options)


def from_index(path: Path, options: Options) -> Raw:
    if path.suffix.lower() not in INDEXES[2:]:
        return _series(path, _listed(path), options)
    _check_header(path)
    return _series(path, xdmf.grids_of(path), options)


def from_solver(path: Path, options: Options) -> Raw:
    """Exodus, EnSight or Nek5000."""
    require_room(path)
    reader = getattr(_pyvista(), SOLVER_INDEXES.get(path.suffix.lower(), "ExodusIIReader"))(path)
    if path.suffix.lower() in EXODUS:
        reader.node_sets.enable_all()
        reader.side_sets.enable_all()
        reader.disable_displacements()
    grids = ((time, Blocks.of_parts(data)) for time, data in at_each_time(reader))
    return _series(path, grids, options)


def _series(path: Path, grids: Iterator[tuple[float, Blocks]], options: Options) -> Raw:
    def snapshots() -> Iterator[tuple[str, Raw]]:
        mesh = points = None
        for time, blocks in grids:
            grid = blocks.grid
            has_moved = points is None or not np.array_equal(points, grid.points)
            raw = _snapshot(blocks, options, None if has_moved else mesh)
            if has_moved:
                points = np.array(grid.points)
            mesh, raw.stamps = raw.layout.mesh, one_time(path.name, time)
            yield f"time {time:g}", raw

    return gathered(snapshots())


def parts_of(path: Path) -> list[Path]:
    """The other files that an index or a partitioned file names, and those that they name."""
    suffix = path.suffix.lower()
    try:
        if suffix in INDEXES[:2]:
            parts = [path.parent / name for _, name in _entries(path)]
        elif suffix in INDEXES:
            parts = list(xdmf.heavy_data(path))
        elif suffix in _PARTITIONED:
            items = ElementTree.parse(path).iter()
            names = (item.get("file", item.get("Source")) for item in items)
            parts = [path.parent / name for name in names if name]
        else:
            return []
    except (ElementTree.ParseError, KeyError, OSError, TypeError, ValueError):
        return []  # Its reader names the fault.
    nested = [part for part in parts if suffix in INDEXES and part.suffix.lower() in _PARTITIONED]
    return parts + [each for part in nested for each in parts_of(part)]


def _entries(path: Path) -> list[tuple[Any, str]]:
    """The time and the name of each file in a PVD or series file."""
    if path.suffix.lower() == ".series":
        entries = [(e["time"], e["name"]) for e in json.loads(path.read_text("utf-8"))["files"]]
    else:
        sets = ElementTree.parse(path).iter("DataSet")
        entries = [(e.get("timestep", index), e.attrib["file"]) for index, e in enumerate(sets)]
    return [(time, name.replace("\\", "/")) for time, name in entries]


def _listed(path: Path) -> Iterator[tuple[float, Blocks]]:
    files: dict[float, list[Path]] = {}
    for time, name in _entries(path):
        part = path.parent / name
        if part.suffix.lower() not in SUFFIXES or not part.is_file():
            raise ValueError(f"it lists {name!r}, which is missing or is no VTK file")
        files.setdefault(float(time), []).append(part)
    return ((time, _read(files[time])) for time in progress(sorted(files), "Reading"))
