"""Cells count by their sizes, and columns in other units alike, in Python and in the commands."""

import json

import numpy as np
import pandas as pd
import pytest
import pyvista
import xarray

import torchdmd
from tests.helpers import distance, relative, waves
from tests.learning.test_learn import QUICK
from torchdmd import DelayDMD, LowRankDMD

T = np.arange(200)[:, None]


def mixed_units():
    noise = 0.01 * np.random.default_rng(0).standard_normal((200, 4))
    both = np.hstack([np.sin(0.3 * T + [0, 1]), np.sin(0.9 * T + [0, 1])]) + noise
    return pd.DataFrame(both * [1e3, 1e3, 1e-3, 1e-3] + [1e5, 1e5, 0, 0], columns=list("pquv"))


@pytest.mark.parametrize("build", [LowRankDMD, lambda: DelayDMD(2)])
def test_a_table_in_mixed_units_keeps_its_small_wave(build):
    found = build().fit(mixed_units()).spectrum().eigenvalues.numpy()
    assert np.abs(found[:, None] - np.exp([0.3j, 0.9j])).min(0).max() < 0.01


def test_python_and_the_command_agree(cli, tmp_path):
    table = mixed_units()
    table.to_csv(tmp_path / "a.csv", index=False)
    cli("fit", tmp_path / "a.csv", "--out", tmp_path)
    ours, theirs = LowRankDMD().fit(table), torchdmd.load(tmp_path / "model.pt")
    assert distance(ours.spectrum().eigenvalues, theirs.spectrum().eigenvalues) < 1e-8


def test_a_users_scale_stays_and_a_default_one_ends_with_its_fit():
    assert LowRankDMD(scale=[1, 1, 1, 1]).fit(mixed_units()).fitted_scale.tolist() == [1] * 4
    model = LowRankDMD().fit(mixed_units()).fit(waves(30, 7)[0])
    assert (model.scale, model.center) == (None, False)


def two_tones(is_in_the_patch, place):
    """One in a patch and one outside it, of the same strength."""
    return np.where(is_in_the_patch, np.sin(0.9 * T + place), np.sin(0.3 * T + place))


def share_of_the_patch(out):
    summary = json.loads((out / "summary.json").read_text())
    frequencies = 2 * np.pi * np.abs(summary["frequency"])
    modes = [m for m in summary["modes"] if abs(frequencies[m["index"]] - 0.9) < 0.02]
    return sum(mode["variance"] for mode in modes)


EDGES = np.concatenate([np.linspace(0, 0.05, 37), np.linspace(0.05, 1, 5)[1:]])


@pytest.mark.parametrize("on_cells", [True, False])
def test_a_fine_patch_of_a_mesh_counts_by_its_area(cli, tmp_path, on_cells):
    mesh = pyvista.RectilinearGrid(EDGES, [0, 0.5, 1]).cast_to_unstructured_grid()
    x, y, _ = (mesh.cell_centers().points if on_cells else mesh.points).T
    (tmp_path / "run").mkdir()
    for step, values in enumerate(two_tones(x < 0.05, 9 * x + 3 * y)[:100]):
        mesh["u"] = values
        mesh.save(tmp_path / f"run/{step}.vtu")
    cli("fit", tmp_path / "run", "--out", tmp_path)
    assert share_of_the_patch(tmp_path) == pytest.approx(0.05, abs=0.01)
    cli("fit", tmp_path / "run", "--scale", "none", "--out", tmp_path)
    assert share_of_the_patch(tmp_path) > 0.8


@pytest.mark.parametrize("flags", [[], ["--auto", "--steps", 2], ["--learn", "--steps", 2]])
def test_polar_cells_count_by_their_area(cli, tmp_path, flags):
    lat, lon = np.meshgrid(np.arange(5, 90, 10), np.arange(0, 360, 60), indexing="ij")
    values = two_tones(lat.ravel() > 60, np.deg2rad(lon.ravel())).reshape(200, 9, 6)
    field = xarray.DataArray(values, {"time": T[:, 0], "lat": lat[:, 0], "lon": lon[0]}, name="u")
    field.to_netcdf(tmp_path / "a.nc")
    quick = ["--effort", 0.02, "--no-fallback"] if "--learn" in flags else []
    cli("fit", tmp_path / "a.nc", *flags, *quick, "--out", tmp_path)
    assert share_of_the_patch(tmp_path) == pytest.approx(1 - np.sin(np.pi / 3), abs=0.01)
    for model in (LowRankDMD().fit(field), torchdmd.learn(field, 2, **QUICK)):
        weights = model.fitted_scale.numpy() ** -2
        areas = np.cos(np.deg2rad(lat.ravel()))
        assert relative(weights / weights.sum(), areas / areas.sum()) < 1e-6


def test_stretched_axes_and_stated_areas(tmp_path):
    x = np.geomspace(1, 100, 30)
    values = two_tones(x < 5, x)
    np.savez(tmp_path / "a.npz", u=values, x=x)
    sizes = torchdmd.read(tmp_path / "a.npz").layout.cell_sizes
    assert relative(sizes, np.gradient(x)) < 1e-10
    field = (("time", "cell"), values, {"cell_measures": "area: cell_area"})
    xarray.Dataset({"u": field, "cell_area": ("cell", x)}).to_netcdf(tmp_path / "a.nc")
    assert relative(torchdmd.read(tmp_path / "a.nc").layout.cell_sizes, x) == 0
