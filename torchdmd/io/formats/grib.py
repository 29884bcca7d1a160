"""GRIB files, as cfgrib presents them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchdmd._support.errors import require
from torchdmd.io.contents import Options, Raw, asked, choose_variable
from torchdmd.io.formats.joined import joined
from torchdmd.io.formats.netcdf import from_variable

SUFFIXES = (".grib", ".grb", ".grib2", ".grb2", ".grib1")


def from_grib(path: Path, options: Options) -> Raw:
    cfgrib = require("cfgrib", "Reading GRIB files", extra=True)
    # Without an index path, nothing is written beside the user's file.
    settings = {"indexpath": "", "errors": "raise"}
    files = cfgrib.open_datasets(str(path), settings, decode_times=False, decode_timedelta=False)
    homes: dict[str, tuple[Any, str]] = {}
    for file in files:  # One name may stand on several kinds of level.
        for name, field in file.data_vars.items():
            key = f"{name}@{field.attrs.get('GRIB_typeOfLevel')}" if name in homes else name
            homes[key] = (file, name)
    shapes = {key: file[name].shape for key, (file, name) in homes.items()}
    keys = [choose_variable(shapes, list(shapes), name) for name in asked(options.var, homes)]
    return joined([_field(*homes[key], options) for key in keys])


def _field(file: Any, name: str, options: Options) -> Raw:
    """A field is at its valid time, whether its analyses or its forecast steps vary."""
    valid = file["valid_time"]
    if {"number", "time", "step"} <= set(file[name].dims):
        others = [dim for dim in file[name].dims if dim not in ("number", "time")]
        is_there = file[name].notnull().any(others).transpose("number", "time").values
        if (is_there.sum(1) == 1).all():
            return _lagged_members(file[[name]], name, is_there.argmax(1), options)
    if valid.ndim > 1:  # Each analysis has some steps, of which the file may lack a few.
        file = file[[name]].stack(moment=valid.dims, create_index=False).transpose("moment", ...)
        file = file.dropna("moment", how="all")
    elif not valid.ndim:
        file = file.assign_coords(valid_time=valid.expand_dims("moment"))
        file[name] = file[name].expand_dims("moment")
    along = file["valid_time"].dims[0]
    file = file.swap_dims({along: "valid_time"}).drop_vars(["time", "step"], errors="ignore")
    raw = from_variable(file, replace(options, var=name))
    if not valid.ndim:  # one snapshot, among the files of other times
        raw.values, raw.time_axis = raw.values[(0,)], None
    return raw


def _lagged_members(file: Any, name: str, analyses: np.ndarray, options: Options) -> Raw:
    """Each member starts from its own analysis, so each is a run."""
    stamps = file["valid_time"].isel(time=analyses[-1], drop=True)
    file = file.isel(time=file["number"].copy(data=analyses)).assign_coords(valid_time=stamps)
    file = file.swap_dims(step="valid_time").drop_vars(["time", "step"], errors="ignore")
    file = file.transpose("number", "valid_time", ...).load()
    raw = from_variable(file, replace(options, var=name))
    layout = raw.layout
    coords = {dim: values for dim, values in layout.coords.items() if dim != "number"}
    raw.layout = replace(
        layout, shape=layout.shape[1:], dims=(layout.dims or [])[1:], coords=coords
    )
    raw.batched = True
    raw.notes.append("Its members are lagged, so each is a run. The dates are the last member's.")
    return raw
