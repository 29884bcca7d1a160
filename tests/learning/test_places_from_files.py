"""Laws from Datasets and on the command line, beside the same laws from arrays."""

import json

import numpy as np
import pytest
import xarray as xr

import torchdmd
from torchdmd.cli.main import main
from torchdmd.systems.planes import basins

STEPS, EFFORT = 4, 0.06
FIELDS = ("time", "y", "x")


def dataset(surface, depth, pumps):
    length, _, rows, columns = surface.shape
    variables = {
        "surface": (FIELDS, surface[:, 0], {"units": "m"}),
        "pumps": (FIELDS, pumps[:, 0]),
        "depth": (FIELDS[1:], depth[0]),
    }
    coords = {"time": 0.5 * np.arange(length), "y": 2.0 * np.arange(rows), "x": np.arange(columns)}
    return xr.Dataset(variables, coords)


def cases(count, seed=0, size=20, length=16):
    return [dataset(*run) for run in zip(*basins(count, seed, size, length), strict=True)]


def by_arrays(law, case, rows=8):
    there = law.on(static=case.depth.values, mask=case.surface[0].notnull().values)
    return there.forecast(case.surface.values[:rows], STEPS, case.pumps.values).numpy()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A law of five basins, of which one is larger, and one is stored upside down and turned."""
    folder = tmp_path_factory.mktemp("basins")
    runs = [*cases(4), *cases(1, seed=3, size=24)]
    runs[1] = runs[1].isel(y=slice(None, None, -1)).transpose("time", "x", "y")
    for number, run in enumerate(runs):
        run.to_netcdf(folder / f"run{number}.nc")
    flags = f"--learn --steps {STEPS} --effort {EFFORT} --static depth --inputs pumps"
    assert not main(["fit", str(folder / "run*.nc"), *flags.split(), "--out", str(folder / "law")])
    return folder


@pytest.fixture(scope="module")
def law(folder):
    return torchdmd.load(folder / "law/model.pt")


@pytest.fixture(scope="module")
def new():
    return cases(1, seed=1, size=28)[0]


def forecast(folder, history, tmp_path, *flags):
    history.to_netcdf(tmp_path / "new.nc")
    out = tmp_path / "ahead.nc"
    arguments = ["forecast", folder / "law/model.pt", "--from", tmp_path / "new.nc", *flags]
    if main([*map(str, arguments), "--steps", str(STEPS), "--out", str(out)]):
        return None
    return xr.load_dataset(out).surface


def with_nan_after(case, rows=8):
    return case.assign(surface=case.surface.where(case.time < case.time[rows]))


@pytest.mark.slow
def test_the_command_learns_a_law_that_holds_on_a_larger_basin(folder, law, new):
    truth, last = new.surface.values[8 : 8 + STEPS], new.surface.values[7]
    found = by_arrays(law, new)
    assert np.array_equal(np.isnan(found), np.isnan(truth))
    assert np.nanstd(found - truth) < 0.5 * np.nanstd(last - truth)
    assert np.allclose(np.nansum(found, (1, 2)), np.nansum(truth, (1, 2)), rtol=1e-5)
    summary = json.loads((folder / "law/summary.json").read_text())
    assert summary["holdout_error"] < 0.5 * summary["persistence_holdout_error"]
    assert "The static fields of the place" in (folder / "law/report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("later", [None, "pumps", slice(None), slice(7, None), slice(8, None)])
def test_a_forecast_takes_its_place_and_its_inputs_from_files(folder, law, new, tmp_path, later):
    history, flags = with_nan_after(new), ["--inputs", later] if later else []
    if isinstance(later, slice):
        new[["pumps"]].isel(time=later).transpose("x", "time", "y").to_netcdf(tmp_path / "u.nc")
        history, flags = new.isel(time=slice(8)), ["--inputs", tmp_path / "u.nc"]
    found = forecast(folder, history, tmp_path, *flags)
    assert np.allclose(found, by_arrays(law, new), atol=1e-6, equal_nan=True)
    assert found.time.values.tolist() == [4, 4.5, 5, 5.5]
    lower = xr.load_dataset(tmp_path / "ahead.lower.nc").surface
    assert (found - lower).mean() > 0
    assert (lower <= found).sum() == found.notnull().sum()


@pytest.mark.slow
def test_a_file_is_answered_in_its_own_order(folder, law, new, tmp_path):
    turned = with_nan_after(new).isel(y=slice(None, None, -1)).transpose("time", "x", "y")
    found = forecast(folder, turned, tmp_path)
    assert found.dims == ("time", "x", "y")
    assert found.y[0] == new.y[-1]
    expected = by_arrays(law, new)
    assert np.allclose(found.sortby("y").transpose(*FIELDS), expected, atol=1e-6, equal_nan=True)


@pytest.mark.slow
def test_a_file_of_several_runs_has_a_place_for_each(folder, law, tmp_path):
    runs = cases(2, seed=5)
    found = forecast(folder, with_nan_after(xr.concat(runs, "run")), tmp_path, "--runs")
    expected = [by_arrays(law, run) for run in runs]
    assert np.allclose(found, expected, atol=1e-6, equal_nan=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda case: case.drop_vars("depth"), "no variable 'depth'"),
        (lambda case: case.assign(depth=case.depth.where(case.x > 0)), "'depth' is NaN"),
        (lambda case: case.assign(depth=case.depth.isel(x=0)), "'depth' is of shape (28,)"),
        (lambda case: case.assign(depth=case.pumps), "to have no time axis"),
        (lambda case: case.assign(pumps=case.pumps[1:].rename(time="t")), "has other times"),
        (lambda case: case.isel(time=slice(10)), "4 rows of the inputs 'pumps'"),
        (lambda case: case.assign_coords(x=3.0 * case.x), "1 apart along 'x', but these lie 3"),
    ],
)
def test_a_wrong_place_is_named(folder, new, tmp_path, capsys, spoil, message):
    assert forecast(folder, spoil(with_nan_after(new)), tmp_path) is None
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_a_law_of_files_takes_a_dataset(law, new):
    found = law.on(static=new).forecast_labelled(new.isel(time=slice(8)), STEPS, new)
    assert np.allclose(found.surface, by_arrays(law, new), atol=1e-6, equal_nan=True)
    from_later = law.on(static=new).forecast(new.isel(time=slice(3, 8)), STEPS, new)
    assert np.allclose(from_later, found.surface, atol=1e-6, equal_nan=True)


@pytest.mark.slow
def test_a_dataset_gives_the_law_of_its_arrays(tmp_path, new):
    surface, depth, pumps = basins(5, size=20, length=12)
    whole = xr.concat([dataset(*run) for run in zip(surface, depth, pumps, strict=True)], "run")
    whole["wind"] = ("time", np.sin(whole.time.values).astype("f4"))
    whole["sand"] = whole.depth
    wind = np.broadcast_to(whole.wind.values[:, None, None, None], pumps.shape)
    options = {"recipe": {"training_steps": 6, "delays": 2}, "quiet": True}
    named = torchdmd.learn(whole, STEPS, "pumps,wind", static="depth", **options)
    plain = torchdmd.learn(
        surface, STEPS, np.concatenate([pumps, wind], 2), static=depth, **options
    )
    assert "'sand' has no time axis" in named.summary()

    new = new.assign(wind=("time", np.cos(new.time.values).astype("f4")))
    inputs = np.stack(xr.broadcast(new.pumps, new.wind), 1)
    there = plain.on(static=new.depth.values, mask=new.surface[0].notnull().values)
    expected = there.forecast(new.surface.values[:8, None], STEPS, inputs)[:, 0]
    found = named.on(static=new).forecast(new.isel(time=slice(8)), STEPS, new)
    assert np.allclose(found, expected, atol=1e-4, equal_nan=True)

    (tmp_path / "law").mkdir()
    torchdmd.save(named, tmp_path / "law/model.pt")
    from_a_file = forecast(tmp_path, with_nan_after(new), tmp_path)
    assert np.allclose(from_a_file, expected, atol=1e-4, equal_nan=True)


@pytest.mark.slow
def test_an_obstacle_that_one_run_of_an_archive_has_is_no_hole(tmp_path, cli):
    surface = basins(5, size=20, length=12).surface
    np.savez(tmp_path / "runs.npz", surface=surface)
    flags = ["--learn", "--steps", 3, "--effort", 0.01, "--runs", "--out", tmp_path / "law"]
    assert not main([*map(str, ["fit", tmp_path / "runs.npz", *flags])])
    other = basins(1, seed=1, size=24, length=12).surface
    np.save(tmp_path / "new.npy", other)
    arguments = ["--from", tmp_path / "new.npy", "--steps", 3, "--out", tmp_path / "ahead.npy"]
    assert not main([*map(str, ["forecast", tmp_path / "law/model.pt", *arguments])])
    assert np.array_equal(np.isnan(np.load(tmp_path / "ahead.npy")), np.isnan(other[:, :3]))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda case: case.assign_coords(time=2 * case.time), "different time steps"),
        (lambda case: case.assign_coords(y=2 * case.y), "2 apart along 'y', but these lie 4"),
        (lambda case: case.assign(depth=case.depth.where(case.x > 0, -999)), "'depth' is NaN"),
    ],
)
def test_runs_that_do_not_belong_together_are_refused(tmp_path, cli, spoil, message):
    first, second = cases(2)
    first.to_netcdf(tmp_path / "a.nc")
    spoil(second).to_netcdf(tmp_path / "b.nc")
    flags = ["--learn", "--steps", 4, "--static", "depth", "--inputs", "pumps", "--missing=-999"]
    assert message in cli("fit", tmp_path / "*.nc", *flags, "--out", tmp_path / "law", status=2)


def test_a_variable_without_a_time_is_pointed_out(tmp_path, new):
    new.to_netcdf(tmp_path / "case.nc")
    np.savez(tmp_path / "case.npz", surface=new.surface.values, depth=new.depth.values)
    for name in ("case.nc", "case.npz"):
        notes = torchdmd.read(tmp_path / name, var="surface").notes
        assert [note for note in notes if "no time axis" in note and "--static depth" in note]


def test_a_linear_fit_takes_a_variable_as_its_input(tmp_path):
    random = np.random.default_rng(0)
    pushes, states = random.normal(size=60), np.zeros((60, 3))
    for t in range(59):
        states[t + 1] = 0.8 * np.roll(states[t], 1) + [pushes[t], 0, 0]
    variables = {"x": (("time", "cell"), states), "u": ("time", pushes)}
    whole = xr.Dataset(variables, {"time": np.arange(60.0)})
    whole.assign(x=whole.x.where(whole.time < 50)).to_netcdf(tmp_path / "run.nc")
    path, out = str(tmp_path / "run.nc"), str(tmp_path / "ahead.npy")
    assert not main(["fit", path, "--inputs", "u", "--out", str(tmp_path / "fit")])
    model = str(tmp_path / "fit/model.pt")
    assert not main(["forecast", model, "--from", path, "--steps", "10", "--out", out])
    assert np.allclose(np.load(out), states[50:], atol=1e-6)
