"""NetCDF files and Zarr stores, in any calendar."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchdmd._support import time_units
from torchdmd._support.clock import Stamps
from torchdmd._support.errors import require
from torchdmd._support.labelled import numbers_runs
from torchdmd._support.time_units import is_time_name
from torchdmd.io.contents import Options, Raw, asked, checked_axis, choose_variable, timeless
from torchdmd.io.formats.joined import joined
from torchdmd.io.formats.packing import Unpacked, unpacked
from torchdmd.io.layout import Layout

_OF_THE_CELLS = ("bounds", "cell_measures")  # attributes that name other variables
_UNDECODED = dict.fromkeys(("decode_times", "decode_timedelta", "mask_and_scale", "cache"), False)


def from_netcdf(path: Path, options: Options, classic: bool) -> Raw:
    xarray = require("xarray", "Reading NetCDF files")
    require("netCDF4", "Reading NetCDF files")
    # netCDF4 fills a truncated classic file with zeros; scipy notices.
    engine = "scipy" if classic else "netcdf4"
    return _from_dataset(xarray.open_dataset(path, engine=engine, **_UNDECODED), options)


def is_zarr(folder: Path) -> bool:
    return any((folder / name).is_file() for name in (".zgroup", ".zarray", "zarr.json"))


def from_zarr(folder: Path, options: Options) -> Raw:
    xarray = require("xarray", "Reading Zarr stores")
    require("zarr", "Reading Zarr stores", extra=True)
    try:
        file = xarray.open_dataset(folder, engine="zarr", consolidated=False, **_UNDECODED)
    except (KeyError, ValueError, OSError) as error:
        raise ValueError(
            "it is a Zarr store, but no dataset whose dimensions have names, as xarray writes "
            "them. Save it with xarray's to_zarr, or as .npy or HDF5"
        ) from error
    return _from_dataset(file, options)


def _from_dataset(file: Any, options: Options) -> Raw:
    names = asked(options.var, file.variables)
    return joined([from_variable(file, replace(options, var=name)) for name in names])


def from_variable(file: Any, options: Options) -> Raw:
    named = (str(v.attrs.get(key)) for v in file.variables.values() for key in _OF_THE_CELLS)
    bounds = {word for text in named for word in text.split()}
    fields = {str(k): v for k, v in file.data_vars.items() if v.dtype.kind in "biufc" and v.ndim}
    likely = [
        k for k, v in fields.items() if k not in bounds and not k.endswith(("_bnds", "_bounds"))
    ]
    likely = [
        name for name in likely if not {"flag_values", "flag_masks"} & set(fields[name].attrs)
    ]
    likely = [name for name in likely if fields[name].ndim > 1 or not _is_time(file, name)]
    likely = meaningful = options.likely_among(likely)
    timed = [k for k in likely if any(_is_time(file, dim) for dim in fields[k].dims)] or likely
    likely = [name for name in timed if fields[name].ndim > 1] or timed
    name = choose_variable({k: v.shape for k, v in fields.items()}, likely, options.var)
    field, units = fields[name], fields[name].attrs.get("units")
    dims = [str(dim) for dim in field.dims]
    sizes = ", ".join(f"{dim} {size}" for dim, size in field.sizes.items())
    notes = [f"Variable {name!r} ({sizes})" + (f", in {units}." if units else ".")]

    clocks = {
        str(key): dims.index(variable.dims[0])
        for key, variable in file.variables.items()
        if variable.ndim == 1 and variable.dims[0] in dims and _is_time(file, str(key))
    }
    axes = sorted({*clocks.values(), *(i for i, dim in enumerate(dims) if is_time_name(dim))})
    axes = [axis for axis in axes if field.shape[axis] > 1] or axes
    axis: int | None
    if options.time_axis is not None:
        axis = checked_axis(options.time_axis, field.shape)
    elif len(axes) == 1 or (options.snapshot and not axes):
        axis = axes[0] if axes else None
    else:
        choices = ", ".join(f"{i} ({dim})" for i, dim in enumerate(dims))
        raise ValueError(f"its time dimension is unclear. Choose with --time-axis: {choices}")
    stamps = None
    if axis is not None:
        notes.append(f"Time runs along {dims[axis]!r}.")
        names = [dims[axis], *(key for key, place in clocks.items() if place == axis)]
        if options.time_column is not None:
            names = [str(options.time_column)]
            if names != ["none"] and names[0] not in file.variables:
                raise ValueError(f"it has no time variable {names[0]!r}")
        stamps = next((_stamps(file[key]) for key in names if key in file.variables), None)
        del dims[axis]
    batched = axis == 1 and _has_runs(dims, options)
    if batched:
        notes.append(f"{dims.pop(0)!r} numbers {field.shape[0]} trajectories.")
    if axis is not None and dims and options.static is None:
        on_the_grid = (set(dims), set(field.dims) - {field.dims[axis]})
        notes += timeless([key for key in meaningful if set(fields[key].dims) in on_the_grid])
    lines = (file[dim] for dim in dims if dim in file.coords and file[dim].dtype.kind in "iuf")
    coords = {str(line.name): unpacked(line.values, line.attrs, netcdf=False) for line in lines}
    shape = tuple(field.sizes[dim] for dim in dims)
    layout = Layout(shape, variable=name, units=units and str(units), dims=dims, coords=coords)
    layout = replace(layout, sizes=_cell_measures(file, field, dims))
    values = Unpacked(field.variable)
    return Raw(values, axis, layout, stamps, batched, notes, variables=list(fields))


def _has_runs(dims: list[str], options: Options) -> bool:
    """Whether the first of these, which stands before the time, numbers runs."""
    if len(dims) < 2 or options.runs is not None:
        return len(dims) > 1 and bool(options.runs)
    return options.runs_are_likely and numbers_runs(dims[0])


def _cell_measures(file: Any, field: Any, dims: list[str]) -> np.ndarray | None:
    """The areas or volumes that the field names, if this file has them."""
    names = str(field.attrs.get("cell_measures", "")).split()[1::2]
    found = [file[name] for name in names if name in file and set(file[name].dims) <= set(dims)]
    if not found:
        return None
    measure = found[-1].variable.set_dims({dim: field.sizes[dim] for dim in dims})
    sizes = unpacked(measure.values, found[-1].attrs, netcdf=True)
    is_known = sizes > 0
    return np.where(is_known, sizes, sizes[is_known].min()) if is_known.any() else None


def _is_time(file: Any, name: str) -> bool:
    attrs = file.variables[name].attrs if name in file.variables else {}
    marked = attrs.get("axis") == "T" or attrs.get("standard_name") == "time"
    return marked or is_time_name(name) or time_units.with_epoch(attrs.get("units")) is not None


def _stamps(variable: Any) -> Stamps | None:
    if variable.dtype.kind not in "iuf":
        return None
    name, units = str(variable.name), variable.attrs.get("units")
    values = unpacked(variable.values, variable.attrs, netcdf=True)
    unit, epoch = time_units.with_epoch(units) or (units and str(units), None)
    known = time_units.name_of(unit)
    # Months and years have no fixed length, so their numbers serve as they are.
    if epoch is None or known in (None, "month", "year") or not np.isfinite(values).all():
        return Stamps(name, values, unit if epoch is None else f"{unit} since {epoch}")
    cftime = require("cftime", "Reading dates in NetCDF files")
    calendar = str(variable.attrs.get("calendar", "standard")).lower()
    seconds = values.astype(float) * time_units.SECONDS[str(known)]
    try:
        dates = cftime.num2date(seconds, f"seconds since {epoch}", calendar)
    except ValueError:  # a calendar or an epoch with no dates
        dates = None
    fine = len(seconds) > 1 and np.median(np.abs(np.diff(seconds))) < 1e-3  # Dates end at 1 µs.
    if dates is None or fine or str(known).endswith("year"):
        return Stamps(name, values, f"{unit} since {epoch}")
    return Stamps(name, np.asarray(dates), f"{known}s since {epoch}")
