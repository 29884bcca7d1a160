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
    missing = np.zeros(block.shape, bool)
    with np.errstate(all="ignore"):
        for fill in fills:
            missing |= np.isin(block, np.asarray(fill).astype(stored))
    if str(attrs.get("_Unsigned")).lower() == "true" and stored.kind == "i":
        block = block.view(stored.str.replace("i", "u"))
    values, factors = (
        block,
        [attrs[name] for name in ("scale_factor", "add_offset") if name in attrs],
    )
    if factors:
        precision = np.result_type(block, np.float32, *map(np.asarray, factors))
        values = block.astype(precision) * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    low, high = np.ravel(attrs["valid_range"]) if "valid_range" in attrs else (None, None)
    for bound, beyond in (
        (attrs.get("valid_min", low), np.less),
        (attrs.get("valid_max", high), np.greater),
    ):
        if (
            bound is not None
            and (bound := np.asarray(bound)).dtype.kind in "iuf"
            and stored.kind != "c"
        ):
            # Bounds are for the stored numbers, unless their type is that of the unpacked ones.
            real = bound.dtype.kind == "f" and stored.kind != "f"
            missing |= beyond(values, bound) if real else beyond(block, bound.astype(block.dtype))
    if not missing.any() and (not fills or values.dtype.kind in "fc"):
        return values
    return np.where(missing, np.nan, values)


class Unpacked:
    """A NetCDF variable that is unpacked as it is read."""

    def __init__(self, variable: Any) -> None:
        self._variable, self.shape, self.dtype = variable, variable.shape, variable.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return unpacked(self._variable[key].values, self._variable.attrs, netcdf=True)
