"""XDMF. meshio reads the time series of version 3 that share one mesh, and VTK the other kinds."""

import math
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from torchdmd._support.errors import require
from torchdmd._support.progress import progress
from torchdmd.io.formats.blocks import Blocks, at_each_time

_JOIN = re.compile(r"\s*join\s*\((.*)\)\s*", re.IGNORECASE)
_TERM = re.compile(r"\s*(?:([-+.\d]+)\s*\*\s*)?\$(\d+)\s*")
_SIMPLICES = {"interval": 1, "triangle": 2, "tetrahedron": 3}  # with their dimensions


def grids_of(path: Path) -> Iterator[tuple[float, Blocks]]:
    _require_heavy_data(path)
    if any(map(_is_computed, ElementTree.parse(path).iter("Attribute"))):
        return _with_computed_arrays(path)
    pyvista = require("pyvista", "Reading XDMF files", extra=True)
    meshio = require("meshio", "Reading XDMF files", extra=True)
    try:
        series = meshio.xdmf.TimeSeriesReader(path)
        mesh = meshio.Mesh(*series.read_points_cells())
        series.read_data(0)
    except (meshio.ReadError, KeyError, ValueError, TypeError, AttributeError):
        return _by_vtk(path)
    return _on_one_mesh(series, pyvista.from_meshio(mesh))


def heavy_data(path: Path) -> dict[Path, set[str]]:
    """The arrays that it names in each HDF5 file."""
    wanted = defaultdict(set)
    for item in ElementTree.parse(path).iter("DataItem"):
        if (address := _address(item, path)) is not None:
            wanted[address[0]].add(address[1])
    return wanted


def _address(item: Element, path: Path) -> tuple[Path, str] | None:
    name, _, inside = (item.text or "").strip().rpartition(":")
    return (path.parent / name, inside) if item.get("Format") == "HDF" and name else None


def _require_heavy_data(path: Path) -> None:
    """VTK reads on without the arrays that it cannot find, and reports nothing."""
    for file, arrays in heavy_data(path).items():
        if not file.is_file():
            raise ValueError(f"its arrays are in {file.name!r}, which is missing")
        with require("h5py", "Reading XDMF files").File(file, "r") as container:
            if absent := sorted(array for array in arrays if array not in container):
                raise ValueError(f"it names the array {absent[0]!r}, which {file.name!r} lacks")


def _on_one_mesh(series: Any, grid: Any) -> Iterator[tuple[float, Blocks]]:
    with series:
        for index in progress(range(series.num_steps), "Reading"):
            time, on_points, on_cells = series.read_data(index)
            grid.point_data.update(on_points)
            grid.cell_data.update({name: np.concatenate(parts) for name, parts in on_cells.items()})
            yield time, Blocks.of(grid)


def _by_vtk(path: Path) -> Iterator[tuple[float, Blocks]]:
    reader = require("pyvista", "Reading XDMF files", extra=True).XdmfReader(path)
    return ((time, Blocks.of(data)) for time, data in at_each_time(reader))


def _is_computed(attribute: Element) -> bool:
    """VTK misreads joined vectors, and passes over the functions of FEniCS's checkpoints."""
    first = attribute.find("DataItem")
    is_joined = first is not None and _JOIN.fullmatch(first.get("Function", "")) is not None
    return is_joined or attribute.get("ItemType") == "FiniteElementFunction"


def _with_computed_arrays(path: Path) -> Iterator[tuple[float, Blocks]]:
    """VTK reads a copy of the file without those."""
    tree, by_time = ElementTree.parse(path), defaultdict(list)
    for item in tree.iter("DataItem"):
        if (address := _address(item, path.absolute())) is not None:
            item.text = ":".join(map(str, address))
    for grid in tree.iter("Grid"):
        for attribute in filter(_is_computed, grid.findall("Attribute")):
            by_time[float(next(grid.iter("Time"), Element("")).get("Value", 0))].append(attribute)
            grid.remove(attribute)
    for domain in tree.iter("Domain"):  # FEniCS repeats the mesh for each function.
        for spare in domain.findall("Grid")[1:]:
            if spare.find(".//Attribute") is None:
                domain.remove(spare)
    with tempfile.TemporaryDirectory() as folder:
        tree.write(copy := Path(folder) / path.name)
        times = np.array(list(by_time))
        for time, blocks in _by_vtk(copy):
            for attribute in by_time[times[abs(times - time).argmin()]]:
                _add(attribute, blocks.grid, path)
            yield time, blocks


def _add(attribute: Element, grid: Any, path: Path) -> None:
    name, items = attribute.attrib["Name"], attribute.findall("DataItem")
    if attribute.get("ItemType") == "FiniteElementFunction":
        on_cells, values = _of_elements(attribute, [_values(item, path) for item in items], grid)
    else:
        on_cells, values = attribute.get("Center") == "Cell", _joined(items[0], path)
    if len(values) != (grid.n_cells if on_cells else grid.n_points):
        raise ValueError(f"its array {name!r} does not fit its mesh")
    (grid.cell_data if on_cells else grid.point_data)[name] = values


def _values(item: Element, path: Path) -> np.ndarray:
    address = _address(item, path)
    if address is None:
        return np.array((item.text or "").split(), float)
    with require("h5py", "Reading XDMF files").File(address[0], "r") as file:
        return file[address[1]][()].ravel()


def _joined(function: Element, path: Path) -> np.ndarray:
    text, parts = function.attrib["Function"], [_values(item, path) for item in function]
    terms = [_TERM.fullmatch(term) for term in _JOIN.sub(r"\1", text).split(",")]
    if not all(terms):
        raise ValueError(f"its function {text!r} is not read: save the components as arrays")
    return np.stack([float(term[1] or 1) * parts[int(term[2])] for term in terms if term], 1)


def _of_elements(attribute: Element, arrays: list[Any], grid: Any) -> tuple[bool, np.ndarray]:
    """Whether they lie on the cells, and the values. A cell lists those at its corners first."""
    dofs, vector, _, cells = arrays
    family, degree = attribute.get("ElementFamily"), attribute.get("ElementDegree")
    on_cells, cell = (family, degree) == ("DG", "0"), attribute.get("ElementCell", "")
    if not on_cells and (family != "CG" or cell not in _SIMPLICES):
        raise ValueError(
            f"functions of {family} {degree} on a {cell} are not read: save them with write()"
        )
    of_a_component = math.comb(int(degree or 1) + _SIMPLICES.get(cell, 0), int(degree or 1))
    by_cell = vector[dofs.astype(int)].reshape(len(cells), -1, of_a_component).swapaxes(1, 2)
    if on_cells:
        return True, by_cell[:, 0]
    corners = np.reshape(grid.cell_connectivity, (len(cells), -1))
    values = np.empty((grid.n_points, by_cell.shape[2]))
    values[corners] = by_cell[:, : corners.shape[1]]
    return False, values
