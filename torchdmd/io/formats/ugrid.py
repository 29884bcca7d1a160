"""The mesh of a NetCDF variable, by the UGRID conventions."""

from typing import Any

import numpy as np

from torchdmd.io.formats.packing import unpacked
from torchdmd.io.locations import Locations
from torchdmd.places.mesh import Mesh


def mesh_of(file: Any, field: Any, shape: tuple[int, ...]) -> Locations | None:
    """If a state of that shape has one value for each node or each face."""
    topology, location = (field.attrs.get(key) for key in ("mesh", "location"))
    if topology not in file.variables or location not in ("node", "face"):
        return None
    attrs = file[topology].attrs
    names = [*str(attrs.get("node_coordinates")).split(), attrs.get("face_node_connectivity")]
    if not all(name in file.variables for name in names):
        return None
    *coordinates, faces = (file[name] for name in names)
    if faces.dims[1] == attrs.get("face_dimension"):
        faces = faces.T
    points = np.stack([unpacked(each.values, each.attrs, netcdf=True) for each in coordinates], 1)
    corners = unpacked(faces.values, faces.attrs, netcdf=True) - faces.attrs.get("start_index", 0)
    try:
        mesh = Mesh(points, [row[row >= 0].astype(int) for row in corners])
        located = Locations.of(mesh, on_cells=location == "face")
    except ValueError:  # Its values can still be fitted.
        return None
    return located if shape == (len(located.points),) else None
