"""The attributes by which NetCDF and HDF5 files mark missing values and pack numbers."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchdmd._support.errors import require

_FACTORS = ("scale_factor", "add_offset")
_FILLS = ("_FillValue", "missing_value")
_NUMERIC = (*_FACTORS, *_FILLS, "valid_range", "valid_min", "valid_max")
_DEFAULT_FILL = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i2": -32767, "u2": 65535}
_DEFAULT_FILL |= {"i4": 1 - 2**31, "u4": 2**32 - 1, "i8": 2 - 2**63, "u8": 2**64 - 2}


def unpacked(block: np.ndarray, attrs: Mapping[str, Any], netcdf: bool) -> np.ndarray:
    """Missing values become NaN. A NetCDF cell that was never written holds a default fill.

    xarray unpacks, but knows neither that fill nor valid ranges.
    """
    stated = {name: _numbers(attrs[name]) for name in _NUMERIC if name in attrs}
    stated = {name: numbers for name, numbers in stated.items() if len(numbers)}
    is_unsigned = _is_unsigned(block, attrs, stated)
    values = _decoded(block, stated, is_unsigned) if stated or is_unsigned else block
    is_missing = _is_out_of_range(block, values, stated, is_unsigned)
    kind = block.dtype.str[1:]
    if "_FillValue" not in attrs and kind in _DEFAULT_FILL and (netcdf or kind[0] == "f"):
        is_missing |= block == np.array(_DEFAULT_FILL[kind], kind)
        values = values if values.dtype.kind == "f" else values.astype(float)
    return np.where(is_missing, np.nan, values) if is_missing.any() else values


def _decoded(block: np.ndarray, stated: dict[str, np.ndarray], is_unsigned: bool) -> np.ndarray:
    xarray = require("xarray", "Unpacking values")
    attrs: dict[str, Any] = {name: stated[name][0] for name in _FACTORS if name in stated}
    has_factors = bool(attrs)
    if is_unsigned:
        block = _unsigned(block)
    fills = [_as_stored(stated[name], block.dtype) for name in _FILLS if name in stated]
    if fills:
        attrs["missing_value"] = np.concatenate(fills)
    packed = xarray.Dataset({"values": ("cell", block.ravel(), attrs)})
    with warnings.catch_warnings(action="ignore"):  # of a variable with several fill values
        values = xarray.decode_cf(packed)["values"].values.reshape(block.shape)
    return values if has_factors or block.dtype.kind in "fc" else values.astype(float)


def _is_out_of_range(
    block: np.ndarray, values: np.ndarray, stated: dict[str, np.ndarray], is_unsigned: bool
) -> np.ndarray:
    is_outside = np.zeros(block.shape, bool)
    if block.dtype.kind == "c":
        return is_outside
    stored = _unsigned(block) if is_unsigned else block
    for bound, is_beyond in zip(_valid_range(stated), (np.less, np.greater), strict=True):
        # Bounds are for the stored numbers, unless their type is that of the unpacked ones.
        if len(bound) and bound.dtype.kind == "f" and block.dtype.kind != "f":
            is_outside |= is_beyond(values, bound[0])
        elif len(bound):
            is_outside |= is_beyond(stored, _as_stored(bound, stored.dtype)[0])
    return is_outside


def _valid_range(stated: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each bound is one number, or none."""
    both = stated.get("valid_range", np.empty(0))
    return stated.get("valid_min", both[:1]), stated.get("valid_max", both[1:2])


def _is_unsigned(
    block: np.ndarray, attrs: Mapping[str, Any], stated: dict[str, np.ndarray]
) -> bool:
    """A valid range beyond 127 is the older way to say that of bytes."""
    low, high = _valid_range(stated)
    is_widened = block.itemsize == 1 and (low >= 0).any() and ((high > 127) & (high < 256)).any()
    is_stated = str(attrs.get("_Unsigned")).lower() == "true"
    return block.dtype.kind == "i" and bool(is_stated or is_widened)


def _unsigned(numbers: np.ndarray) -> np.ndarray:
    return numbers.view(numbers.dtype.str.replace("i", "u"))


def _numbers(attribute: Any) -> np.ndarray:
    """Those that it holds, even as text."""
    values = np.ravel(attribute)
    try:
        return values if values.dtype.kind in "iuf" else values.astype(float)
    except ValueError:
        return np.empty(0)


def _as_stored(numbers: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Unsigned data has signed attributes of its own width. Others keep their values."""
    if dtype.kind in "fc":
        with np.errstate(over="ignore"):
            return numbers.astype(dtype)
    is_signed = dtype.kind == "u" and numbers.dtype.kind == "i"
    return _unsigned(numbers) if is_signed and numbers.itemsize == dtype.itemsize else numbers


class Unpacked:
    """A NetCDF variable that is unpacked as it is read."""

    def __init__(self, variable: Any) -> None:
        self._variable, self.shape, self.dtype = variable, variable.shape, variable.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return unpacked(self._variable[key].values, self._variable.attrs, netcdf=True)
