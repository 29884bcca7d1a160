"""NetCDF files and Zarr stores, in any calendar."""

import math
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
from torchdmd.io.formats.ugrid import mesh_of
from torchdmd.io.formats.variables import whole
from torchdmd.io.layout import Layout

_OF_THE_CELLS = ("bounds", "cell_measures")  # attributes that name other variables
_INSTRUMENTS = 4096  # A larger state is a field.
_FIRST_ROWS = 256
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
    raw = joined([from_variable(file, replace(options, var=name)) for name in names])
    return _at_its_own_times(raw)


def _at_its_own_times(raw: Raw) -> Raw:
    """Instruments that share a time axis each have values only at some stamps, none in a row."""
    if raw.stamps is None or raw.time_axis != 0 or math.prod(raw.layout.shape) > _INSTRUMENTS:
        return raw

    def has_values(values: np.ndarray) -> np.ndarray:
        return ~np.isnan(values).reshape(len(values), -1).all(1)

    def are_apart(is_there: np.ndarray) -> bool:
        return bool(is_there.sum() > 1 and not (is_there[1:] & is_there[:-1]).any())

    first = raw.values[(slice(_FIRST_ROWS), *[slice(None)] * (len(raw.values.shape) - 1))]
    if not are_apart(has_values(first)):
        return raw
    values = whole(raw.values)
    if not are_apart(is_there := has_values(values)):
        return raw
    note = f"It has values at {is_there.sum():,} of the {len(values):,} times. Only those count."
    stamps = replace(raw.stamps, values=raw.stamps.values[is_there])
    return replace(raw, values=values[is_there], stamps=stamps, notes=[*raw.notes, note])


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
    likely = [name for name in likely if "cf_role" not in fields[name].attrs]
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
        names += [key for key in fields if _may_be_the_clock(file[key], dims[axis])]
        if options.time_column is not None:
            names = [str(options.time_column)]
            if names != ["none"] and names[0] not in file.variables:
                raise ValueError(f"it has no time variable {names[0]!r}")
        found = (_stamps(file[key]) for key in names if key in file.variables)
        stamps = next(filter(None, found), None)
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
    layout = replace(layout, mesh=mesh_of(file, field, shape))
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


def _may_be_the_clock(variable: Any, dim: str) -> bool:
    """It rises along the time's dimension, in a unit of time, and calls itself a time."""
    words = f"{variable.name} {variable.attrs.get('long_name')}".lower()
    has_a_unit = time_units.name_of(str(variable.attrs.get("units"))) is not None
    is_such = variable.dims == (dim,) and "time" in words and has_a_unit
    return is_such and bool((np.diff(variable.values) > 0).all())


def _spelled_stamps(variable: Any) -> Stamps | None:
    """WRF and MPAS write 2021-03-01_03:00:00."""
    pandas = require("pandas", "Reading dates")
    texts = [text.strip().replace("_", " ") for text in variable.values.astype(str)]
    dates = pandas.to_datetime(texts, format="ISO8601", errors="coerce")
    return None if dates.hasnans else Stamps(str(variable.name), dates)


def _stamps(variable: Any) -> Stamps | None:
    if variable.dtype.kind in "SUO" and variable.ndim == 1:
        return _spelled_stamps(variable)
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
