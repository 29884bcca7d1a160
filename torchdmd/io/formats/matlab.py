"""MATLAB files up to v7."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from torchdmd._support import memory
from torchdmd._support.errors import require
from torchdmd.io.formats.archives import leaves


def open_mat(path: Path) -> dict[str, Any]:
    matlab = require("scipy.io", "Reading MATLAB files")
    shapes = {name: shape for name, shape, kind in matlab.whosmat(path) if kind != "cell"}
    size = sum(map(math.prod, shapes.values()))
    memory.ensure(24 * size, "Reading it", "Save it with -v7.3, which is read in blocks.")
    content = matlab.loadmat(path, struct_as_record=False, variable_names=list(shapes))
    return {name: value for name, value in leaves("", content) if isinstance(value, np.ndarray)}
