"""VTK files, and the PVD, series and XDMF files that give them times."""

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
from torchdmd.io.formats.archives import require_room
from torchdmd.io.layout import Layout, Mesh, component_names
from torchdmd.io.series import gathered

_PARTITIONED = (".vtm", ".pvtu", ".pvtp", ".pvts", ".pvtr", ".pvti")
SUFFIXES = (".vtk", ".vtu", ".vtp", ".vts", ".vtr", ".vti", *_PARTITIONED)
INDEXES = (".pvd", ".series", ".xdmf", ".xmf")
_CLERICAL = re.compile(
    r"vtk.*|.*(ids?|_rank)|(?-i:C[xyz]?)|normals|coordinates|points|mask|partition|subdomain|gmsh:.*",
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


def mesh_of(grid: Any, on_cells: bool) -> Mesh:
    bare = grid.copy(deep=False)
    bare.clear_data()
    return Mesh(
        np.array(bare.cell_centers().points if on_cells else bare.points, float), bare, on_cells
    )


def on_mesh(arrays: dict[str, np.ndarray], mesh: Mesh | None) -> Raw:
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


def _joined(data: Any) -> Any:
    """One grid from blocks. OpenFOAM's boundary patches only repeat its internal mesh."""
    if isinstance(data, _pyvista().PartitionedDataSet):
        data = _pyvista().MultiBlock(list(data))
    if not isinstance(data, _pyvista().MultiBlock):
        return data
    inner = next((name for name in data.keys() if name in ("internal", "internalMesh")), None)  # noqa: SIM118
    return (
        _joined(data[inner or 0]) if inner or len(data) == 1 else data.combine(merge_points=False)
    )


def _read(paths: list[Path]) -> Any:
    pyvista, grids = _pyvista(), []
    for path in paths:
        _check_header(path)
        caught = pyvista.VtkErrorCatcher(send_to_logging=False)
        with caught:
            grids.append(pyvista.read(path))
        if caught.events:
            raise OSError(f"{path.name}: {caught.events[0].alert}")
    return _joined(pyvista.MultiBlock(grids))


def _snapshot(grid: Any, options: Options, mesh: Mesh | None = None) -> Raw:
    arrays = {name: data[name] for data in (grid.point_data, grid.cell_data) for name in data}
    arrays = {name: array for name, array in arrays.items() if array.dtype.kind in "iuf"}
    real = [name for name, array in arrays.items() if array.dtype.kind == "f"]
    likely = [n for n in real if not _CLERICAL.fullmatch(n)] or real or list(arrays)
    shapes = {name: array.shape for name, array in arrays.items()}
    names = [choose_variable(shapes, likely, name) for name in asked(options.var, arrays)]
    on_cells = all(name in grid.cell_data for name in names)
    data = grid.cell_data if on_cells else grid.point_data
    chosen = {name: np.array(data[name] if name in data else arrays[name]) for name in names}
    raw = on_mesh(chosen, mesh or mesh_of(grid, on_cells))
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

    def grid_at(step: int) -> tuple[float, Any]:
        with (caught := pyvista.VtkErrorCatcher(send_to_logging=False)):
            reader.SetStep(step)
            reader.Update()
        if caught.events:
            raise OSError(caught.events[0].alert)
        return reader.GetTimeValue(), _joined(pyvista.wrap(reader.GetOutputDataObject(0)))

    if (count := reader.GetNumberOfSteps()) < 2:
        return _snapshot(grid_at(0)[1], options)
    return _series(path, map(grid_at, progress(range(count), "Reading")), options)


def from_index(path: Path, options: Options) -> Raw:
    grids = _xdmf(path) if path.suffix.lower() in INDEXES[2:] else _listed(path)
    return _series(path, grids, options)


def _series(path: Path, grids: Iterator[tuple[float, Any]], options: Options) -> Raw:
    def snapshots() -> Iterator[tuple[str, Raw]]:
        mesh = points = None
        for time, grid in grids:
            has_moved = points is None or not np.array_equal(points, grid.points)
            raw = _snapshot(grid, options, None if has_moved else mesh)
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
            parts = list(_heavy_data(path))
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


def _listed(path: Path) -> Iterator[tuple[float, Any]]:
    files: dict[float, list[Path]] = {}
    for time, name in _entries(path):
        part = path.parent / name
        if part.suffix.lower() not in SUFFIXES or not part.is_file():
            raise ValueError(f"it lists {name!r}, which is missing or is no VTK file")
        files.setdefault(float(time), []).append(part)
    return ((time, _read(files[time])) for time in progress(sorted(files), "Reading"))


def _xdmf(path: Path) -> Iterator[tuple[float, Any]]:
    """meshio reads the time series of XDMF 3 that share one mesh, and VTK the other kinds."""
    _check_header(path)
    _require_heavy_data(path)
    pyvista, meshio = _pyvista(), require("meshio", "Reading XDMF files", extra=True)
    try:
        series = meshio.xdmf.TimeSeriesReader(path)
        points, cells = series.read_points_cells()
        series.read_data(0)
    except (meshio.ReadError, KeyError, ValueError, TypeError, AttributeError):
        series = None
    if series is None:
        reader = pyvista.XdmfReader(path)
        for index, time in enumerate(progress(reader.time_values or [0.0], "Reading")):
            with (caught := pyvista.VtkErrorCatcher(send_to_logging=False)):
                if reader.time_values:
                    reader.set_active_time_point(index)
                grid = _joined(reader.read())
            if caught.error_events:
                raise OSError(caught.error_events[0].alert)
            yield time, grid
        return
    with series:
        grid = pyvista.from_meshio(meshio.Mesh(points, cells))
        for index in progress(range(series.num_steps), "Reading"):
            time, on_points, on_cells = series.read_data(index)
            grid.point_data.update(on_points)
            grid.cell_data.update({name: np.concatenate(parts) for name, parts in on_cells.items()})
            yield time, grid


def _heavy_data(path: Path) -> dict[Path, set[str]]:
    """The arrays that an XDMF file names in each HDF5 file."""
    wanted: dict[Path, set[str]] = {}
    for item in ElementTree.parse(path).iter("DataItem"):
        name, _, inside = (item.text or "").strip().rpartition(":")
        if item.get("Format") == "HDF" and name:
            wanted.setdefault(path.parent / name, set()).add(inside)
    return wanted


def _require_heavy_data(path: Path) -> None:
    """VTK reads on without the arrays that it cannot find, and reports nothing."""
    for file, arrays in _heavy_data(path).items():
        if not file.is_file():
            raise ValueError(f"its arrays are in {file.name!r}, which is missing")
        with require("h5py", "Reading XDMF files").File(file, "r") as container:
            if absent := sorted(array for array in arrays if array not in container):
                raise ValueError(f"it names the array {absent[0]!r}, which {file.name!r} lacks")
