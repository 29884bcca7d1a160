"""Write a forecast as its input was written."""

import csv
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchdmd._support.atomic import replacing
from torchdmd._support.clock import Stamps
from torchdmd._support.datasets import COMPONENT
from torchdmd._support.errors import require
from torchdmd._support.tensors import Array, as_tensor
from torchdmd._support.text import spelled_out
from torchdmd.io import vtk_writer
from torchdmd.io.layout import Layout, component_names
from torchdmd.io.locations import Locations
from torchdmd.io.recording import Recording
from torchdmd.places.mesh import Mesh

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t", ".dat": "\t"}
SUFFIXES = (*_DELIMITERS, ".xlsx", ".npy", ".npz", ".pt", ".mat", ".h5", ".hdf5", ".nc")
SUFFIXES += vtk_writer.SUFFIXES
_EXCEL_SIZE = (1_048_576, 16_384)


class Forecast(NamedTuple):
    values: np.ndarray  # (steps, *grid), or (trajectories, steps, n) if batched
    layout: Layout
    stamps: Stamps | None
    time_axis: int
    batched: bool
    is_sampled: bool = False  # The values then have a further first axis.

    @property
    def samples(self) -> np.ndarray:
        """The values with that axis."""
        return self.values if self.is_sampled else self.values[None]

    @property
    def array(self) -> np.ndarray:
        """With time where the input had it."""
        if self.batched:
            return self.values
        return np.moveaxis(self.values, int(self.is_sampled), self.is_sampled + self.time_axis)


def check_suffix(path: Path) -> str:
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"cannot write {path}: expected one of {', '.join(SUFFIXES)}")
    return path.suffix.lower()


def write(path: str | os.PathLike[str], forecast: Array, *, like: Mesh | Recording) -> None:
    """Write states in any format of `torchdmd forecast`, as the path's suffix says.

    Args:
        path: A .pvd file gets a folder of steps beside it, for ParaView.
        forecast: (steps, *shape); or, for a recording, its features, (steps, n).
        like: A mesh; or a recording, whose names it takes, and whose times it continues.
    """
    values, path = as_tensor(forecast, "forecast").numpy(force=True), Path(path)
    is_vtk = check_suffix(path) in vtk_writer.SUFFIXES
    if isinstance(like, Recording):
        write_forecast(_after(like, values), path)
    elif isinstance(like, Mesh):
        write_forecast(_on_a_mesh(like, values, is_vtk), path)
    else:
        raise ValueError(f"expected like to be a Mesh or a recording, got {type(like).__name__}")


def _after(recording: Recording, values: np.ndarray) -> Forecast:
    layout, (_, clock, position, _) = recording.layout, recording.endings[-1]
    if values.shape[1:] == layout.cells.shape:
        values = layout.restore(values)
    if values.shape[1:] != layout.shape:
        raise ValueError(
            f"expected a forecast of shape (steps, {len(layout.cells)}), or of states of shape "
            f"{layout.shape}; got {values.shape}"
        )
    stamps = None
    if clock is not None and recording.timed:
        stamps = clock.after(position, len(values), recording.dt, clock.unit)
    return Forecast(values, layout, stamps, 0 if recording.batched else recording.time_axis, False)


def _on_a_mesh(mesh: Mesh, values: np.ndarray, is_vtk: bool) -> Forecast:
    shape = values.shape[1:]
    located = Locations.of(mesh, mesh.are_on_cells(shape))
    if not is_vtk:
        return Forecast(values, Layout(shape), None, 0, False)
    if len(shape) > 2:
        raise ValueError(f"expected one forecast, (steps, variables, nodes); got {values.shape}")
    count = len(located.points)
    values = np.moveaxis(values, 1 + shape.index(count), 1).reshape(len(values), count, -1)
    names = component_names("state", values.shape[2])
    layout = Layout(values.shape[1:], components=names, mesh=located)
    return Forecast(values, layout, None, 0, False)


def write_forecast(forecast: Forecast, path: Path) -> None:
    suffix = check_suffix(path)
    if suffix in vtk_writer.SUFFIXES:
        stamps, steps = forecast.stamps, range(1, forecast.samples.shape[1] + 1)
        times = steps if stamps is None or stamps.dated else stamps.values
        named = {"": forecast.values}
        if forecast.is_sampled:
            named = {f"sample {number}": each for number, each in enumerate(forecast.values, 1)}
        return vtk_writer.write_series(named, times, forecast.layout, path)
    arrays: dict[str, Any] = _variables(forecast)
    if forecast.stamps is not None:
        stamps = forecast.stamps
        arrays["time"] = np.array(_spelled(stamps), "S") if stamps.dated else stamps.values
    with replacing(path) as temporary:
        if suffix in _DELIMITERS:
            with temporary.open("w", newline="", encoding="utf-8") as file:
                csv.writer(file, delimiter=_DELIMITERS[suffix]).writerows(
                    _rows(forecast, quote=True)
                )
        elif suffix == ".xlsx":
            _write_xlsx(forecast, temporary)
        elif suffix == ".nc":
            _write_netcdf(forecast, temporary)
        elif suffix in (".h5", ".hdf5"):
            with require("h5py", "Writing HDF5 files").File(temporary, "w") as container:
                container.update(arrays)
        else:
            with temporary.open("wb") as stream:
                if suffix == ".npy":
                    np.save(stream, forecast.array)
                elif suffix == ".npz":
                    np.savez(stream, **arrays)
                elif suffix == ".pt":
                    torch.save(torch.from_numpy(forecast.array.copy()), stream)
                else:
                    require("scipy.io", "Writing MATLAB files").savemat(stream, _for_matlab(arrays))


def _variables(forecast: Forecast) -> dict[str, np.ndarray]:
    """Variables that were joined are parted again."""
    layout = forecast.layout
    names = [name.rsplit("/", 1)[-1] for name in (layout.variable or "forecast").split(",")]
    if len(names) > 1 and len(names) == len(layout.components or []):
        return dict(zip(names, np.moveaxis(forecast.array, -1, 0), strict=True))
    return {"_".join(names): forecast.array}


def _for_matlab(arrays: dict[str, Any]) -> dict[str, Any]:
    """A name there starts with a letter, and has at most 63 letters, digits and underscores."""
    named: dict[str, Any] = {}
    for name, array in arrays.items():
        name = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", name, flags=re.ASCII))[:60]
        named[f"{name}_{len(named)}" if name in named else name] = array
    return named


def _spelled(stamps: Stamps) -> list[Any]:
    if not stamps.dated:
        return [int(value) if value.is_integer() else value for value in stamps.values.tolist()]
    return [
        d.strftime(stamps.spelling) if stamps.spelling else d.isoformat() for d in stamps.values
    ]


def as_text(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return "'" + name if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name


def _rows(forecast: Forecast, quote: bool) -> list[list[Any]]:
    if forecast.batched:
        raise ValueError("a table holds one trajectory: write a batch as .npy, .npz, .pt or .h5")
    count, steps = forecast.samples.shape[:2]
    rows = forecast.values.reshape(count * steps, -1).tolist()
    rows = [["" if value != value else value for value in row] for row in rows]
    names, stamps = forecast.layout.names, forecast.stamps
    if stamps is not None:
        rows = [[stamp, *row] for stamp, row in zip(_spelled(stamps) * count, rows, strict=True)]
        names = names and [stamps.name, *names]
    if forecast.is_sampled:
        rows = [[number // steps + 1, *row] for number, row in enumerate(rows)]
        names = names and ["sample", *names]
    return [[as_text(name) if quote else name for name in names], *rows] if names else rows


def _write_xlsx(forecast: Forecast, path: Path) -> None:
    states = forecast.samples.shape[0] * forecast.samples.shape[1]
    labels = forecast.is_sampled + (forecast.stamps is not None)
    size = (states + 1, forecast.values.size // states + labels)
    for count, most, what in zip(size, _EXCEL_SIZE, ("rows", "columns"), strict=True):
        if count > most:
            raise ValueError(
                f"Excel opens at most {most:,} {what}, got {count:,}: write .csv or .npy"
            )
    book = require("openpyxl", "Writing Excel files").Workbook()
    for row in _rows(forecast, quote=False):
        book.active.append([spelled_out(v) if isinstance(v, str | complex) else v for v in row])
    for cell in book.active[1]:
        if isinstance(cell.value, str):
            cell.data_type = "s"  # never a formula
    book.save(path)


def _write_netcdf(forecast: Forecast, path: Path) -> None:
    xarray = require("xarray", "Writing NetCDF files")
    layout, stamps, arrays = forecast.layout, forecast.stamps, _variables(forecast)
    array = next(iter(arrays.values()))[0 if forecast.is_sampled else ...]
    if array.dtype.kind == "c":
        raise ValueError("NetCDF holds no complex numbers: write .npy, .npz, .mat or .h5")
    time = stamps.name if stamps is not None and layout.dims is not None else "time"
    dims = list(layout.dims or [f"axis_{axis}" for axis in range(array.ndim - 1)])
    if forecast.batched and layout.dims:
        dims.insert(0, "run")
    dims += [COMPONENT] * (array.ndim - 1 - len(dims))
    coords: dict[str, Any] = dict(layout.coords)
    if layout.names:
        coords[dims[0]] = layout.names
    dims.insert(forecast.time_axis, time)
    dims = ["sample"] * forecast.is_sampled + dims
    if stamps is not None:
        units = {"units": stamps.unit} if stamps.unit and not stamps.dated else {}
        coords[time] = (time, list(stamps.values), units)
    known = {name: layout.column_units.get(name, layout.units) for name in arrays}
    fields = {k: (dims, v, {"units": known[k]} if known[k] else {}) for k, v in arrays.items()}
    xarray.Dataset(fields, coords).to_netcdf(path)
