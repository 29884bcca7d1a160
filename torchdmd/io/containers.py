"""Open files of named arrays. None of these readers unpickles anything."""

import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchdmd._support import memory
from torchdmd._support.errors import require

CONVERT = "Convert it to .npy, HDF5 or NetCDF, which are read in blocks."
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


def unpacked_size(path: Path) -> int:
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


def open_npy(path: Path) -> dict[str, Any]:
    return {"": np.load(path, mmap_mode="r", allow_pickle=False)}


def open_npz(path: Path) -> dict[str, Any]:
    memory.ensure(2 * unpacked_size(path), "Reading it", CONVERT)
    arrays = {}
    with np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                arrays[name] = np.asarray(archive[name])
            except ValueError as error:
                if "allow_pickle" not in str(error):  # Object arrays are not ours to fit.
                    raise
    return arrays


def open_pt(path: Path) -> dict[str, Any]:
    memory.ensure(2 * unpacked_size(path), "Reading it", CONVERT)
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise OSError("it is cut short, or holds more than tensors and plain values") from error
    return {
        name: (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
        for name, value in _leaves("", content)
        if isinstance(value, torch.Tensor)
    }


def open_mat(path: Path) -> dict[str, Any]:
    matlab = require("scipy.io", "Reading MATLAB files")
    shapes = {name: shape for name, shape, kind in matlab.whosmat(path) if kind != "cell"}
    size = sum(map(math.prod, shapes.values()))
    memory.ensure(24 * size, "Reading it", "Save it with -v7.3, which is read in blocks.")
    content = matlab.loadmat(path, struct_as_record=False, variable_names=list(shapes))
    return {name: value for name, value in _leaves("", content) if isinstance(value, np.ndarray)}


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, np.ndarray) and value.dtype == object and value.size == 1:
        value = value.item()
    if hasattr(value, "_fieldnames"):  # a MATLAB struct
        value = {key: getattr(value, key) for key in value._fieldnames}
    if isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        yield name, value
        return
    for key, item in value.items():
        if not str(key).startswith("__"):
            yield from _leaves(f"{name}/{key}".lstrip("/"), item)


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
