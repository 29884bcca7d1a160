import sys

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from torchdmd import read
from torchdmd.io import reader
from torchdmd.io.on_disk import Field

FIELD = np.random.default_rng(0).standard_normal((3, 4, 12))  # time comes last
ROWS, TIME = FIELD.reshape(12, 12).T, 0.25 * np.arange(12)


def write(path, field=FIELD):
    content = {"u": field, "t": TIME, "x": np.arange(3.0)}
    match path.name:
        case "a.npz":
            np.savez(path, **content)
        case "a.pt":
            torch.save({name: torch.tensor(value) for name, value in content.items()}, path)
        case "v5.mat":
            scipy.io.savemat(path, {"run": content})
        case "a.h5":
            with h5py.File(path, "w") as file:
                file.create_group("run").update(content)
        case "v73.mat":
            with h5py.File(path, "w", userblock_size=512) as file:
                for name, value in content.items():
                    value = np.atleast_2d(value).T  # MATLAB is column-major.
                    if value.dtype.kind == "c":
                        value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
                    file.create_dataset(name, data=value).attrs["MATLAB_class"] = np.bytes_(
                        "double"
                    )
            with path.open("r+b") as file:
                file.write(b"MATLAB 7.3 MAT-file")
        case _:
            form = "NETCDF3_CLASSIC" if path.name == "classic.nc" else "NETCDF4"
            xr.Dataset({"u": (("y", "x", "time"), field)}, {"time": TIME}).to_netcdf(
                path, format=form
            )
    return path


NAMES = ["a.npz", "a.pt", "v5.mat", "v73.mat", "a.h5", "a.nc", "classic.nc"]


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_variable_axis_step_and_mask_come_from_the_file(tmp_path, monkeypatch, name, on_disk):
    if on_disk:
        monkeypatch.setattr(reader, "_IN_MEMORY", 0)
    field = FIELD * (1 if name.endswith(".nc") else 1 + 2j)
    field[1, 2] = np.nan
    recording = read(write(tmp_path / name, field))
    assert (recording.dt, recording.trajectories[0].shape) == (0.25, (12, 11))
    np.testing.assert_array_equal(
        recording.layout.restore(recording.trajectories[0]), np.moveaxis(field, 2, 0)
    )


@pytest.mark.parametrize("name", [*NAMES, "a.npy"])
@pytest.mark.parametrize("share", [0.02, 0.8])
def test_truncated_files(tmp_path, cli, name, share):
    path = tmp_path / name
    np.save(path, ROWS) if name == "a.npy" else write(path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    message = cli("fit", path, "--out", tmp_path / "out", status=2)
    assert message.count("\n") == 1
    assert f"{name}: it is damaged" in message
    assert not (tmp_path / "out").exists()


@given(shape=st.lists(st.integers(1, 4), min_size=1, max_size=4), data=st.data())
def test_any_block_of_a_field_is_that_of_the_flattened_array(shape, data):
    array = np.arange(np.prod(shape)).reshape(shape)
    axis = data.draw(st.integers(0, len(shape) - 1))
    flat = np.moveaxis(array, axis, 0).reshape(shape[axis], -1)
    cells = np.array(sorted(data.draw(st.sets(st.integers(0, flat.shape[1] - 1), min_size=1))))
    start = data.draw(st.integers(0, len(cells) - 1))
    field = Field(array, axis, range(len(flat))[::-1], cells)
    np.testing.assert_array_equal(field[1:, start:], flat[::-1][1:, cells[start:]])


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
@pytest.mark.parametrize("marker", ["_FillValue", "missing_value"])
def test_calendars_and_fill_values(tmp_path, cli, calendar, marker):
    time = xr.date_range("2001-01-01", periods=15, freq="MS", calendar=calendar, use_cftime=True)
    field = xr.DataArray(
        ROWS.reshape(12, 3, 4).copy(), {"time": time[:12], "y": [5, 6, 7]}, ("time", "y", "x")
    )
    field[:, 0, 0] = np.nan
    field.rename("u").to_netcdf(
        tmp_path / "a.nc", encoding={"u": {"_FillValue": None, marker: -999.0}}
    )
    assert "dt = 1 month" in cli("fit", tmp_path / "a.nc", "--out", tmp_path)
    cli(
        "forecast",
        tmp_path / "model.pt",
        "--from",
        tmp_path / "a.nc",
        "--steps",
        3,
        "--out",
        tmp_path / "b.nc",
    )
    forecast = xr.load_dataarray(tmp_path / "b.nc", decode_times=False)
    dates = netCDF4.num2date(forecast.time.values, forecast.time.units, forecast.time.calendar)
    assert [date.isoformat() for date in dates] == [date.isoformat() for date in time[12:]]
    assert (forecast.name, list(forecast.y)) == ("u", [5, 6, 7])
    np.testing.assert_array_equal(forecast.isnull(), field[:3].isnull())


def test_several_files_are_trajectories_or_snapshots_in_natural_order(tmp_path):
    for step, row in enumerate(ROWS):
        np.save(tmp_path / f"u{step}.npy", row.reshape(3, 4))
    paths = sorted(tmp_path.iterdir())
    assert len(read(paths).trajectories) == 12
    for given_as in (paths, tmp_path, tmp_path / "u*.npy"):
        recording = read(given_as, snapshot_files=True)
        np.testing.assert_array_equal(recording.trajectories[0], ROWS)
        assert recording.layout.shape == (3, 4)
    np.save(tmp_path / "u12.npy", np.ones((3, 5)))
    with pytest.raises(ValueError, match=r"u12\.npy.*shape"):
        read(tmp_path)


def test_time_in_the_middle_is_a_batch(tmp_path):
    np.save(tmp_path / "a.npy", FIELD)
    np.testing.assert_array_equal(read(tmp_path / "a.npy", time_axis=1).trajectories, FIELD)


def test_a_field_named_like_a_time_is_still_a_field(tmp_path):
    xr.Dataset({"ts": (("y", "x", "time"), FIELD)}, {"time": TIME}).to_netcdf(tmp_path / "a.nc")
    np.testing.assert_array_equal(read(tmp_path / "a.nc").trajectories[0], ROWS)


def test_real_ambiguity_lists_the_choices(tmp_path):
    np.savez(tmp_path / "a.npz", u=ROWS, v=ROWS, t=TIME)
    with pytest.raises(ValueError, match=r"--var: 'u' \(12, 12\), 'v'"):
        read(tmp_path / "a.npz")
    with pytest.raises(ValueError, match=r"axes \[0, 1\].*--time-axis"):
        read(tmp_path / "a.npz", var="v")
    assert read(tmp_path / "a.npz", var="v", time_axis=1).dt == 0.25


def test_a_file_too_large_to_fit_is_refused_before_it_is_read(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("u", (10**6, 10**6), "f8", chunks=(10, 10))
    with pytest.raises(ValueError, match="over the limit"):
        read(tmp_path / "a.h5")


def test_a_missing_library_names_its_install_command(tmp_path, monkeypatch, cli):
    path = write(tmp_path / "a.h5")
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert "pip install h5py" in cli("fit", path, "--out", tmp_path, status=2)
