"""Data that is not laid out as the training data was is matched, or refused by its difference."""

import gzip

import numpy as np
import pandas as pd
import pytest
import pyvista
import xarray

import torchdmd
from tests.helpers import relative
from tests.learning.test_learn import QUICK
from torchdmd import DelayDMD, LowRankDMD

LAT, LON = np.linspace(-61.3, 61.3, 6), np.arange(0.1, 360, 60)
STEPS = np.arange(90)[:, None, None]
WEATHER = xarray.DataArray(
    np.sin(np.deg2rad(LON) + LAT[:, None] ** 3 / 1e5 - 0.3 * STEPS),
    {"time": pd.date_range("2024-01-01", periods=90, freq="h"), "lat": LAT, "lon": LON},
    name="t2m",
    attrs={"units": "K"},
)
PAST, FUTURE = WEATHER[:80], WEATHER[80:85]
SAME = {
    "flipped": lambda field: field.isel(lat=slice(None, None, -1)),
    "from -180": lambda field: field.assign_coords(lon=(field.lon + 180) % 360 - 180).sortby("lon"),
    "transposed": lambda field: field.transpose("lon", "time", "lat"),
    "float32": lambda field: field.assign_coords(lat=field.lat.astype("f4")).sortby("lat", False),
    "kelvin": lambda field: field.assign_attrs(units="kelvin"),
}
OTHER = {
    "'lat' at the training data's 6 value": lambda field: field.assign_coords(lat=LAT + 10),
    "'lon' at the training data's": lambda field: field.isel(lon=slice(3)),
    "unit 'K', got 'degC'": lambda field: field.assign_attrs(units="degC"),
    "steps by 1 hour, but the .* by 1 day": lambda field: field[::24],
}


def forecast(cli, model, source, out, status=0):
    return cli("forecast", model, "--from", source, "--steps", 5, "--out", out, status=status)


@pytest.fixture(scope="module", params=["a command", "an array", "a recording"])
def saved(request, tmp_path_factory):
    from torchdmd.cli.main import main

    folder = tmp_path_factory.mktemp("weather")
    PAST.to_netcdf(folder / "past.nc")
    if request.param == "a command":
        assert main(["fit", str(folder / "past.nc"), "--out", str(folder)]) == 0
    elif request.param == "an array":
        torchdmd.save(LowRankDMD().fit(PAST), folder / "model.pt")
    else:
        recording = torchdmd.read(folder / "past.nc")
        torchdmd.save(torchdmd.learn(recording, 5, **QUICK), folder / "model.pt")
    return folder / "model.pt"


@pytest.mark.parametrize("change", SAME)
def test_the_same_places_are_matched(saved, change, cli, tmp_path):
    model, history = torchdmd.load(saved), SAME[change](PAST)
    expected = model.forecast_labelled(PAST, 5)
    assert relative(expected, FUTURE) < 0.05
    assert relative(model.forecast(history, 5).reshape(FUTURE.shape), expected) < 1e-6
    history.to_netcdf(tmp_path / "history.nc")
    forecast(cli, saved, tmp_path / "history.nc", tmp_path / "next.nc")
    written = xarray.load_dataarray(tmp_path / "next.nc")
    xarray.testing.assert_allclose(written, SAME[change](expected), atol=1e-5)


@pytest.mark.parametrize("difference", OTHER)
def test_other_data_is_refused_by_its_difference(saved, difference, cli, tmp_path):
    history = OTHER[difference](xarray.concat([PAST] * 4, "time").assign_coords(time=hours(320)))
    with pytest.raises(ValueError, match=difference):
        torchdmd.load(saved).forecast(history, 5)
    history.to_netcdf(tmp_path / "history.nc")
    message = forecast(cli, saved, tmp_path / "history.nc", tmp_path / "next.nc", status=2)
    assert pd.Series([message]).str.contains(difference).all()


def hours(count):
    return pd.date_range("2024-01-01", periods=count, freq="h")


def test_files_go_by_their_stamps_and_share_one_layout(saved, cli, tmp_path):
    (tmp_path / "parts").mkdir()
    PAST[:40].to_netcdf(tmp_path / "parts/jan.nc")
    SAME["flipped"](PAST[40:]).to_netcdf(tmp_path / "parts/feb.nc")
    forecast(cli, saved, tmp_path / "parts", tmp_path / "next.nc")
    written = xarray.load_dataarray(tmp_path / "next.nc")
    xarray.testing.assert_allclose(written, SAME["flipped"](FUTURE), atol=0.1)
    rows = np.concatenate(torchdmd.read(tmp_path / "parts").trajectories)
    assert relative(rows, SAME["flipped"](PAST).values.reshape(80, -1)) == 0


def test_files_of_one_stamp_each_are_one_run(tmp_path):
    for step in range(6):
        PAST[[step]].to_netcdf(tmp_path / f"{5 * step % 6}.nc")
    (run,) = torchdmd.read(tmp_path).trajectories
    assert relative(run, PAST[:6].values.reshape(6, -1)) == 0


def write_mesh(folder, points, steps):
    folder.mkdir()
    mesh = pyvista.PolyData(points).delaunay_2d().cast_to_unstructured_grid()
    for step in steps:
        mesh.point_data["u"] = wave(points, step)
        mesh.save(folder / f"{step}.vtu")


def wave(points, step):
    return np.sin(3 * points[:, 0] + points[:, 1] - 0.4 * step)


def test_a_renumbered_mesh_is_matched_and_another_refused(cli, tmp_path):
    rng = np.random.default_rng(0)
    points = rng.random((40, 3)) * [1, 1, 0]
    renumbered = rng.permutation(points).astype(np.float32)
    for name, places in (("a", points), ("b", renumbered), ("c", points + 0.1)):
        write_mesh(tmp_path / name, places, range(12))
    cli("fit", tmp_path / "a", "--out", tmp_path)
    forecast(cli, tmp_path / "model.pt", tmp_path / "b", tmp_path / "next.pvd")
    last = pyvista.read(tmp_path / "next_steps/000005.vtu")
    assert relative(last.points, renumbered) == 0
    assert relative(last["u"], wave(renumbered, 16)) < 1e-4
    assert "mesh" in forecast(cli, tmp_path / "model.pt", tmp_path / "c", tmp_path / "c.pvd", 2)

    def array(places):
        coords = {"x": ("node", places[:, 0]), "y": ("node", places[:, 1]), "time": range(12)}
        return xarray.DataArray([wave(places, t) for t in range(12)], coords, ("time", "node"))

    found = LowRankDMD().fit(array(points)).forecast(array(renumbered), 5)
    assert relative(found[-1], wave(points, 16)) < 1e-4


def table(index):
    steps = 0.3 * np.arange(len(index))
    return pd.DataFrame({"a": np.sin(steps), "b": np.cos(steps + 1)}, index)


FITS = {
    "LowRankDMD": lambda data, u=None: LowRankDMD(2, 0).fit(data, inputs=u),
    "partial_fit": lambda data, u=None: LowRankDMD(2, 0).partial_fit(data, inputs=u),
    "DelayDMD": lambda data, u=None: DelayDMD(3, 2, 0).fit(data, inputs=u),
    "select": lambda data, u=None: torchdmd.select(data, 4, u, quiet=True),
    "learn": lambda data, u=None: torchdmd.learn(data, 4, u, **QUICK),
}


@pytest.mark.parametrize("fit", FITS)
def test_gaps_and_order_of_an_index_count(fit):
    whole = table(hours(200))
    gappy = whole[:190].drop(whole.index[[40, 41, 42, 44, 47, *range(100, 107)]])
    model = FITS[fit](gappy[::-1])
    found = model.forecast_labelled(gappy[::-1], 10)
    tolerance = 0.05 if fit == "learn" else 1e-5
    pd.testing.assert_frame_equal(found, whole[190:], atol=tolerance, check_freq=False)
    if model.context > 1:
        with pytest.raises(ValueError, match="gap before 2024-01-08 21:00"):
            model.forecast(whole[:190].drop(whole.index[188]), 1)
    with pytest.raises(ValueError, match="different time steps: 1 hour and 2 hour"):
        FITS[fit]([whole, whole[::2]])


def test_inputs_follow_the_rows_of_their_table():
    u = np.random.default_rng(0).standard_normal((60, 1))
    states = pd.DataFrame(np.cumsum(np.vstack([[0.0], u[:-1]]), 0), hours(60))
    kept = np.setdiff1d(np.arange(60), [20, 21, 40])[::-1]
    for inputs in (u[kept], pd.DataFrame(u, hours(60)).iloc[kept]):
        assert LowRankDMD().fit(states.iloc[kept], inputs=inputs).B.item() == pytest.approx(1)


def test_row_numbers_are_no_times_and_uneven_times_are_refused():
    newest_first = table(range(50))[::-1].reset_index(drop=True)
    model = LowRankDMD(2).fit(newest_first[::-1])
    assert relative(model.matrix(), LowRankDMD(2).fit(table(range(50))).matrix()) < 1e-10
    with pytest.raises(ValueError, match="evenly spaced"):
        LowRankDMD(2).fit(table(np.random.default_rng(0).random(50).cumsum()))


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-02-20", periods=60, freq="D", tz="Europe/Berlin"),
        pd.date_range("2024-03-29 06:00", periods=60, freq="h", tz="Europe/Berlin"),
        pd.date_range("2024-02-20", periods=60, freq="D", tz="UTC").tz_convert("Asia/Tokyo"),
        pd.date_range("2023-09-17", periods=60, freq="W", tz="America/New_York"),
        *(pd.date_range("2019-01-01", periods=60, freq=f) for f in ("BME", "BMS", "ME", "B", "QE")),
        pd.date_range("1950-01-01", periods=60, freq="BYE"),
        pd.date_range("2019-01-01", periods=60, freq="MS") + pd.Timedelta(days=14),
        pd.date_range("2019-01-01", periods=60, freq="250ms"),
        xarray.date_range("2000-01-01", periods=60, freq="ME", calendar="noleap"),
        xarray.date_range("2000-01-01", periods=60, freq="D", calendar="360_day"),
    ],
    ids=lambda index: str(index[1]),
)
@pytest.mark.parametrize("end", [36, 50])
def test_stamps_are_continued(index, end):
    whole = table(type(index)(list(index)))  # as from a file, which states no frequency
    found = DelayDMD(3, 2).fit(whole[:end]).forecast_labelled(whole[:end], 60 - end)
    assert list(found.index) == list(index[end:])
    assert relative(found, whole[end:]) < 1e-8


@pytest.mark.parametrize("dtype", ["Float64", "double[pyarrow]", "Int64", "int32[pyarrow]"])
def test_nullable_columns_are_numbers(dtype):
    whole = (1000 * table(hours(50))).round()
    model = LowRankDMD(2).fit(whole.astype(dtype))
    assert relative(model.matrix(), LowRankDMD(2).fit(whole).matrix()) == 0
    assert relative(model(whole.astype(dtype).iloc[0], 2), model(whole.iloc[0], 2)) == 0
    with pytest.raises(ValueError, match="NaN"):
        LowRankDMD(2).fit(whole.astype(dtype).mask(whole > 990))


def test_a_pulse_is_no_hour(shared, tmp_path):
    (tmp_path / "a.csv").write_bytes(
        gzip.decompress((shared / "recorded/data3.csv.gz").read_bytes())
    )
    recording = torchdmd.read(tmp_path / "a.csv")
    assert recording.layout.names == ["hr"]
    assert (recording.dt, recording.unit) == (pytest.approx(0.00996, rel=0.01), "second")


def test_an_axis_of_length_one_is_not_the_time(cli, tmp_path):
    np.save(tmp_path / "a.npy", PAST.values[None])
    cli("fit", tmp_path / "a.npy", "--out", tmp_path)
    np.save(tmp_path / "b.npy", PAST.values[-1:])
    for source in ("a.npy", "b.npy"):
        forecast(cli, tmp_path / "model.pt", tmp_path / source, tmp_path / "next.npy")
        assert relative(np.load(tmp_path / "next.npy").squeeze(), FUTURE) < 1e-6
