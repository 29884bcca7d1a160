"""The attributes by which NetCDF and HDF5 files mark missing values and pack numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_DEFAULT_FILL = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i2": -32767, "u2": 65535}
_DEFAULT_FILL |= {"i4": 1 - 2**31, "u4": 2**32 - 1, "i8": 2 - 2**63, "u8": 2**64 - 2}


def unpacked(block: np.ndarray, attrs: Mapping[str, Any], netcdf: bool) -> np.ndarray:
    """Missing values become NaN. A NetCDF cell that was never written holds a default fill."""
    stored, kind = block.dtype, block.dtype.str[1:]
    fills = [attrs[name] for name in ("_FillValue", "missing_value") if name in attrs]
    if "_FillValue" not in attrs and kind in _DEFAULT_FILL and (netcdf or stored.kind == "f"):
        fills.append(_DEFAULT_FILL[kind])
    low, high = np.ravel(attrs["valid_range"]) if "valid_range" in attrs else (None, None)
    low, high = (_number(attrs.get(k, v)) for k, v in (("valid_min", low), ("valid_max", high)))
    # A valid range beyond 127 is the older way to say that bytes are unsigned.
    widened = kind == "i1" and low is not None and high is not None and 0 <= low < 127 < high < 256
    if stored.kind == "i" and (widened or str(attrs.get("_Unsigned")).lower() == "true"):
        block = block.view(stored.str.replace("i", "u"))
    values = block
    if factors := [attrs[name] for name in ("scale_factor", "add_offset") if name in attrs]:
        precision = np.result_type(block, np.float32, *map(np.asarray, factors))
        values = block.astype(precision) * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    missing = np.zeros(block.shape, bool)
    for fill in (_number(each) for some in fills for each in np.ravel(some)):
        if fill is not None:
            missing |= block == _as_stored(fill, block.dtype)
    for bound, beyond in ((low, np.less), (high, np.greater)):
        if bound is not None and stored.kind != "c":
            # Bounds are for the stored numbers, unless their type is that of the unpacked ones.
            if bound.dtype.kind == "f" and stored.kind != "f":
                missing |= beyond(values, bound)
            elif beyond is np.greater or bound >= 0 or block.dtype.kind != "u" or (high or 0) < 0:
                missing |= beyond(block, _as_stored(bound, block.dtype))
    if not missing.any() and (not fills or values.dtype.kind in "fc"):
        return values
    return np.where(missing, np.nan, values)


def _number(attribute: Any) -> Any:
    """A NumPy scalar, if the attribute holds a number, even as text."""
    value = np.ravel(attribute)[0]
    try:
        return value if np.asarray(value).dtype.kind in "iuf" else np.float64(value or "none")
    except ValueError:
        return None


def _as_stored(number: Any, dtype: np.dtype) -> Any:
    """Unsigned data has signed attributes. No other number may wrap into the data's range."""
    if dtype.kind in "fc":
        with np.errstate(over="ignore"):
            return number.astype(dtype)
    signed = dtype.kind == "u" and number.dtype.kind == "i"
    if signed and -(2 ** (8 * dtype.itemsize - 1)) <= int(number) < 0:
        return np.array(int(number) + 2 ** (8 * dtype.itemsize), dtype)
    return np.array([number])  # An array keeps its own type in comparisons.


class Unpacked:
    """A NetCDF variable that is unpacked as it is read."""

    def __init__(self, variable: Any) -> None:
        self._variable, self.shape, self.dtype = variable, variable.shape, variable.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return unpacked(self._variable[key].values, self._variable.attrs, netcdf=True)
