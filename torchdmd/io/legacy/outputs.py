"""Files of commands that no ledger lists go by their content.

Up to format 4 there was no ledger. Nor does one list a training's config, which users may edit, or
the files that it writes as it goes.
"""

import base64
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml

from torchdmd._support.errors import require
from torchdmd.io.contents import Options
from torchdmd.io.formats import vtk
from torchdmd.io.formats.detect import open_raw
from torchdmd.io.formats.hdf5 import open_hdf5
from torchdmd.io.formats.matlab import open_mat
from torchdmd.io.formats.npy import open_npz
from torchdmd.io.formats.variables import whole

_KEYS = {
    "summary.json": {"snapshots", "eigenvalues", "growth_rate", "holdout_error"},
    "compare.json": {"rank", "bound", "persistence", "methods"},
    "metrics.json": {"test_mse", "linear_dmd_mse", "persistence_mse"},
}
_SECTIONS = {"seed_everything", "trainer", "model", "data", "out", "ckpt_path"}
_BOUND = re.compile(r"(?P<stem>.*)\.(lower|upper)(?P<suffix>\.\w+)")
_CONTAINERS: dict[str, Callable[[Path], dict[str, Any]]] = {".npz": open_npz, ".mat": open_mat}
_CONTAINERS |= dict.fromkeys((".h5", ".hdf5", ".nc"), open_hdf5)
_STEP = re.compile(r"(?P<stem>.*)_steps/\d{6}\.vtu")


def was_written_by_a_release(folder: Path, name: str) -> bool:
    try:
        return _is_recognised(folder, name)
    except Exception:  # A stranger's file can fail a reader in any way.
        return False


def _is_recognised(folder: Path, name: str) -> bool:
    path = folder / name
    if name in _KEYS:
        return _KEYS[name] <= json.loads(path.read_bytes()).keys()
    if name == "report.html":
        return b"<footer>torchdmd " in path.read_bytes()
    if name == "model.pt":  # `torchdmd.save` says nothing about the data.
        content = torch.load(path, map_location="cpu", weights_only=True)
        is_of_a_command = bool(content["about"]) or _is_recognised(folder, "metrics.json")
        return content["format"] == "torchdmd" and is_of_a_command
    if name == "state_dict.pt":
        return _is_recognised(folder, "metrics.json")
    if name == "modes.vtu":
        return b' mode 1 real"' in path.read_bytes()
    if name == "compare.png":
        return _is_recognised(folder, "compare.json")
    if name == "wake.npz":
        with np.load(path) as arrays:
            return arrays.files == ["vorticity", "time"] and _is_recognised(folder, "report.html")
    if name.startswith("tensorboard/"):
        return _is_recognised(folder, "summary.json")
    if name == "config.yaml":
        return yaml.safe_load(path.read_bytes()).keys() >= _SECTIONS
    if name.startswith(("data/", "checkpoints/")):
        return _is_recognised(folder, "config.yaml")
    if path.suffix in (".png", ".gif"):
        return base64.b64encode(path.read_bytes()) in (folder / "report.html").read_bytes()
    if step := _STEP.fullmatch(name):
        index = folder / f"{step['stem']}.pvd"
        return b"_steps/000001.vtu" in index.read_bytes()
    bound = _BOUND.fullmatch(name)
    return bound is not None and _are_bounds(folder, bound["stem"], bound["suffix"])


def _are_bounds(folder: Path, stem: str, suffix: str) -> bool:
    """Ours lay equally far below and above their forecast."""
    paths = (folder / f"{stem}{side}{suffix}" for side in (".lower", "", ".upper"))
    lower, middle, upper = (_numbers_in(path) for path in paths)
    tolerance = 1e-5 * np.nanmax(np.abs(upper) + np.abs(lower))
    is_centred = np.allclose(lower + upper, 2 * middle, rtol=0, atol=tolerance, equal_nan=True)
    return is_centred and bool((lower < upper).any())


def _numbers_in(path: Path) -> np.ndarray:
    suffix = path.suffix.lower()
    if suffix == ".pvd":
        return _numbers_in(vtk.parts_of(path)[0])
    if suffix in vtk.SUFFIXES:
        grid = require("pyvista", "Reading VTK files", extra=True).read(path)
        arrays = [*grid.point_data.values(), *grid.cell_data.values()]
    elif suffix in _CONTAINERS:
        arrays = list(_CONTAINERS[suffix](path).values())
    else:
        arrays = [open_raw(path, Options(time_column="none")).values]
    return np.concatenate([whole(each).ravel() for each in arrays if each.dtype.kind == "f"])
