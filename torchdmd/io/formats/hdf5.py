"""HDF5 files, and MATLAB v7.3 ones, which are HDF5."""

from pathlib import Path
from typing import Any

import numpy as np

from torchdmd._support.errors import require

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


class Dataset:
    """An HDF5 dataset, with fill values as NaN. A MATLAB one has its axes as MATLAB shows them."""

    def __init__(self, dataset: Any, matlab: bool) -> None:
        self._dataset, self._order = dataset, -1 if matlab else 1
        self.shape = tuple(dataset.shape)[:: self._order]
        self._split = dataset.dtype.names == ("real", "imag")
        self.dtype = np.dtype(complex) if self._split else dataset.dtype
        self.attrs = dataset.attrs
        labels = [axis.label for axis in dataset.dims]
        self.dims = labels if all(labels) else None

    def __getitem__(self, key: Any) -> np.ndarray:
        block = self._dataset[key[:: self._order]]
        if self._split:
            block = block["real"] + 1j * block["imag"]
        for attribute in ("_FillValue", "missing_value"):
            if attribute in self.attrs:
                fill = np.asarray(self.attrs[attribute]).astype(block.dtype)
                block = np.where(np.isin(block, fill), np.nan, block)
        if "scale_factor" in self.attrs or "add_offset" in self.attrs:
            block = block * self.attrs.get("scale_factor", 1.0) + self.attrs.get("add_offset", 0.0)
        return block.T if self._order < 0 else block


def open_hdf5(path: Path, matlab: bool = False) -> dict[str, Any]:
    h5py = require("h5py", "Reading HDF5 and MATLAB v7.3 files")
    arrays = {}

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or not item.shape or name.startswith("#"):
            return
        kind = item.attrs.get("MATLAB_class", "double")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if kind.startswith(_MATLAB_NUMBERS) and "MATLAB_empty" not in item.attrs:
            arrays[name] = Dataset(item, matlab)

    h5py.File(path, "r").visititems(visit)  # It stays open for as long as a dataset is in use.
    return arrays
