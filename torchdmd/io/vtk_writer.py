"""Fields back on their mesh or grid, as VTK files for ParaView."""

import html
import re
import uuid
from collections.abc import Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchdmd._support.atomic import replacing, write_bytes
from torchdmd._support.errors import require
from torchdmd._support.progress import progress
from torchdmd._support.text import spelled_out
from torchdmd.io.layout import Layout
from torchdmd.io.locations import in_space
from torchdmd.places.mesh import Mesh, without_flat_axes

SUFFIXES = (".pvd", ".vtu", ".vtk")
_POLYGON = 7  # VTK's numbers of the types of cell, here by their corners
_POLYGONS = {3: 5, 4: 9}
_SOLIDS = {3: 5, 4: 10, 5: 14, 6: 13, 8: 12}


def geometry(layout: Layout) -> Any:
    """An unstructured grid with a point, or a cell, for each place in the layout."""
    if not layout.is_picture or (
        layout.mesh is None and len([n for n in layout.grid if n > 1]) > 3
    ):
        raise ValueError("VTK needs data on a mesh or on a grid of two or three dimensions")
    pyvista = require("pyvista", "Writing VTK files", extra=True)
    if (mesh := layout.mesh) is not None and mesh.given is not None and mesh.given.cells:
        return _grid_of(mesh.given, pyvista)
    if mesh is not None:
        grid = pyvista.PolyData(mesh.points) if mesh.dataset is None else mesh.dataset
        return grid.cast_to_unstructured_grid().copy()
    dims = layout.dims or [""] * len(layout.grid)
    lines = [
        layout.coords.get(d, np.arange(n)) for d, n in zip(dims, layout.grid, strict=True) if n > 1
    ]
    return pyvista.RectilinearGrid(
        *(line.astype(float) for line in lines[::-1])
    ).cast_to_unstructured_grid()


def _grid_of(mesh: Mesh, pyvista: Any) -> Any:
    is_solid = without_flat_axes(mesh.points).shape[1] == 3
    by_corners = _SOLIDS if is_solid else _POLYGONS
    types = [np.full(len(each), by_corners.get(each.shape[1], _POLYGON)) for each in mesh.cells]
    cells = [np.insert(each, 0, each.shape[1], 1).ravel() for each in mesh.cells]
    return pyvista.UnstructuredGrid(
        np.concatenate(cells), np.concatenate(types).astype(np.uint8), in_space(mesh.points)
    )


def variables(values: np.ndarray, layout: Layout) -> dict[str, np.ndarray]:
    """One snapshot by name. Components like U_x and U_y, or u and v, form a vector."""
    name, components = (layout.variable or "state").rsplit("/", 1)[-1], layout.components
    if not components:
        return {name: values.ravel()}
    columns, result = values.reshape(-1, len(components)), {}
    stems = [re.sub(r"[_:](\d+|[xyz])$", "", each) for each in components]
    if [each.lower() for each in components] in (["u", "v"], ["u", "v", "w"]):
        stems = ["velocity"] * len(stems)
    for stem, members in groupby(range(len(stems)), stems.__getitem__):
        block = columns[:, list(members)]
        result[stem] = np.pad(block, ((0, 0), (0, 1))) if block.shape[1] == 2 else block.squeeze()
    return result


def write_fields(
    fields: Mapping[str, np.ndarray], layout: Layout, path: Path, grid: Any = None
) -> None:
    """Each of the snapshots has its label after the names of its variables."""
    grid = geometry(layout) if grid is None else grid
    grid.clear_data()
    data = grid.cell_data if layout.mesh is not None and layout.mesh.on_cells else grid.point_data
    if layout.mesh is not None and layout.mesh.kinds is not None:  # So it can be a history again.
        kinds = layout.mesh.kinds
        data["kind"] = kinds.astype(int if kinds.dtype.kind in "biu" else str)
    escaped = {}
    for label, values in fields.items():
        if np.iscomplexobj(values):
            raise ValueError("VTK holds no complex numbers: write .npy, .npz, .mat or .h5")
        for name, array in variables(values, layout).items():
            name = spelled_out(f"{name} {label}".strip())
            if path.suffix.lower() == ".vtu" and re.search(r'[&<>"]', name):
                # VTK writes names into its XML as they are, so these go in afterwards.
                escaped[key := uuid.uuid4().hex] = html.escape(name)
                name = key
            data[name] = array
    with replacing(path) as temporary:
        grid.save(temporary)
        content = temporary.read_bytes()
        if path.suffix.lower() == ".vtu" and not content.rstrip().endswith(b"</VTKFile>"):
            raise OSError(f"{path} could not be written whole")
        for key, name in escaped.items():
            content = content.replace(key.encode(), name.encode())
        if escaped:
            temporary.write_bytes(content)


def steps_folder(path: Path) -> str:
    """The name of the one beside a .pvd file."""
    return f"{spelled_out(path.stem)}_steps"


def write_series(
    series: Mapping[str, np.ndarray], times: Sequence[float], layout: Layout, path: Path
) -> None:
    """By their labels. A .pvd file lists a file for each step, in a folder beside it."""
    if path.suffix.lower() != ".pvd":
        fields = {
            f"{label} step {step}".strip() if len(times) > 1 else label: snapshot
            for label, values in series.items()
            for step, snapshot in enumerate(values, 1)
        }
        return write_fields(fields, layout, path)
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection, grid = ElementTree.SubElement(root, "Collection"), geometry(layout)
    for index, time in enumerate(progress(times, "Writing")):
        name = f"{steps_folder(path)}/{index + 1:06}.vtu"
        write_fields(
            {label: values[index] for label, values in series.items()},
            layout,
            path.parent / name,
            grid,
        )
        ElementTree.SubElement(collection, "DataSet", timestep=repr(float(time)), file=name)
    return write_bytes(path, ElementTree.tostring(root, "utf-8", xml_declaration=True))
