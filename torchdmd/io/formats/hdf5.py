"""HDF5 files, and MATLAB v7.3 ones, which are HDF5."""

from pathlib import Path
from typing import Any

import numpy as np

from torchdmd._support.errors import require
from torchdmd.io.formats.packing import unpacked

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
        block = unpacked(np.asarray(block), self.attrs, netcdf=False)
        return block.T if self._order < 0 else block


def open_hdf5(path: Path, matlab: bool = False) -> dict[str, Any]:
    h5py = require("h5py", "Reading HDF5 and MATLAB v7.3 files")
    arrays: dict[str, Any] = {}

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None or name.startswith("#"):
            return
        kind = item.attrs.get("MATLAB_class", "double")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if kind.startswith(_MATLAB_NUMBERS) and "MATLAB_empty" not in item.attrs:
            arrays[name] = Dataset(item, matlab)

    file = h5py.File(path, "r")  # It stays open for as long as a dataset is in use.
    file.visititems(visit)
    return {
        name: np.asarray(file.attrs[name]) for name in ("dt", "fs") if name in file.attrs
    } | arrays
