"""The public data sets, as snapshots in rows. Each loader takes the folder that holds them."""

from pathlib import Path

import numpy as np

import torchdmd


def _rows(path: Path, **options: int) -> np.ndarray:
    rows = torchdmd.read(path, **options).trajectories[0]
    return rows.astype(np.result_type(rows, float))


def _sst(folder: Path) -> np.ndarray:
    data = _rows(folder / "sst/ostia_monthly.nc")
    return data - data[: len(data) * 3 // 4].mean(0)


# name: (loader, rank)
RIDGE_CASES = {
    "Kuramoto–Sivashinsky": (lambda f: _rows(f / "pde/kuramoto_sivishinky.mat"), 12),
    "air temperature": (lambda f: _rows(f / "pydmd/mrcosts-real-data-example.nc")[:130], 6),
    "sea temperature": (_sst, 8),
    "heat": (lambda f: _rows(f / "pydmd/heat_90.npy", time_axis=1), 5),
}
ALL_CASES = RIDGE_CASES | {
    "Burgers": (lambda f: _rows(f / "pde/burgers.mat"), 8),
    "cylinder": (lambda f: _rows(f / "cylinder-pod20/297_trainData.npz")[150:], 6),
}
