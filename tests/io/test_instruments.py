"""Instruments' and solvers' tables, and the conventions of array files."""

import json

import h5py
import netCDF4
import nptdms
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray

import torchdmd
from torchdmd.io import model_file

T = 0.05 * np.arange(60)
WAVES = np.stack([f(2 * np.pi * k * T) for k in (1, 3) for f in (np.cos, np.sin)], 1).round(8)
A, B = WAVES.T[:2]


def rows(pattern, *columns):
    return "".join(pattern.format(*row) + "\n" for row in zip(*columns, strict=True))


def beside(name):
    settings = ["Record Length,60", "Sample Interval,5.0e-02", f"Source,{name}", "Vertical Units,V"]
    return settings + [","] * 56


LVM = (
    "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDecimal_Separator\t{mark}\n"
    "X_Columns\t{columns}\nDate\t2024/01/02\n***End_of_Header***\t\n\t\n"
)
SEGMENT = (
    "Channels\t2\t\t\nSamples\t30\t30\t\nY_Unit_Label\tV\tV\t\nX_Dimension\tTime\tTime\t\n"
    "X0\t0\t0\t\nDelta_X\t0.05\t0.05\t\n***End_of_Header***\t\t\t\nX_Value\tCH1\tCH2\tComment\n"
)
SCOPES = {
    "tektronix beside": rows(
        "{},,{:.1f},{},,{},,{:.1f},{},", beside("CH1"), T, A, beside("CH2"), T, B
    ),
    "under a title": "Test 4\n"
    + rows("{},,{:.2f},{},,{},,{:.2f},{}", beside("CH1"), T, A, beside("CH2"), T, B),
    "tektronix above": "Model,MSO54\nFirmware Version,1.2\n\n"
    "Horizontal Units,s,\nSample Interval,0.05,\n"
    "Record Length,60,\nVertical Units,V,V\nLabel,,\nTIME,CH1,CH2\n"
    + rows("{:.2f},{},{}", T, A, B),
    "keysight": "x-axis,CH1,CH2\nsecond,V,V\n-5.0E-02,,\n" + rows("{:+E},{:+.8E},{:+.8E}", T, A, B),
    "infiniium": "Revision:,0\nPoints:,60,60\nXInc:,0.05,0.05\nXOrg:,0,0\nYUnits:,V,V\n"
    "Channel Name:,CH1,CH2\nData:,\n" + rows(",{},{}", A, B),
    "rigol": "X,CH1,CH2,Start,Increment,\nSequence,V,V,-1.0e-01,5.0e-02\n"
    + rows("{},{},{},", range(60), A, B),
    "lvm": LVM.format(mark=".", columns="One") + SEGMENT + rows("{:f}\t{}\t{}", T, A, B),
    "lvm in segments": LVM.format(mark=",", columns="No")
    + "".join(
        SEGMENT + rows("\t{}\t{}", a, b) + "\n" for a, b in ((A[:30], B[:30]), (A[30:], B[30:]))
    ).replace(".", ","),
    "units in cells": "time,CH1,CH2\n" + rows("{:.2f} s,{} V,{}V", T, A, B),
    "logger": '"TOA5","site","CR1000"\n"time","RECORD","CH1","CH2","qc"\n"s","RN","V","V",""\n'
    + rows("{:.2f},{},{},{},0", T, range(60), A, B),
}


@pytest.mark.parametrize("name", SCOPES)
def test_channels_come_with_their_names_units_and_step(tmp_path, name):
    (tmp_path / "a.csv").write_text(SCOPES[name])
    recording = torchdmd.read(tmp_path / "a.csv")
    np.testing.assert_allclose(recording.trajectories[0], WAVES[:, :2], atol=1e-8)
    assert recording.layout.column_units == {"CH1": "V", "CH2": "V"}
    assert recording.dt == pytest.approx(0.05)
    assert recording.unit in ("s", "second")


def test_tdms(tmp_path):
    about = {"wf_increment": 0.05, "wf_start_offset": 0.0, "unit_string": "g"}
    with nptdms.TdmsWriter(tmp_path / "a.tdms") as writer:
        for part in (slice(30), slice(30, None)):
            channels = {"x": A[part], "y": B[part]}.items()
            writer.write_segment([nptdms.ChannelObject("fast", *each, about) for each in channels])
        writer.write_segment([nptdms.ChannelObject("slow", "heat", A[:9])])
    with pytest.raises(ValueError, match="--var: 'fast', 'slow'"):
        torchdmd.read(tmp_path / "a.tdms")
    for var in ("fast", "x,y"):
        recording = torchdmd.read(tmp_path / "a.tdms", var=var)
        np.testing.assert_allclose(recording.trajectories[0], WAVES[:, :2])
        assert (recording.dt, recording.layout.names, recording.layout.units) == (
            0.05,
            ["x", "y"],
            "g",
        )


@pytest.mark.parametrize(
    ("header", "line", "last"),
    [
        (
            "# Probe 0 (0 0 0)\n# Probe 1 (1 0 0)\n# Probe 0 1\n# Time",
            "{} ({} {} 7) ({} {} 7)",
            "probe 1 U_z",
        ),
        (
            "# Forces\n# CofR : (0 0 0)\n# Time forces(pressure viscous)",
            "{}\t(({} {} 7) ({} {} 7))",
            "forces viscous_z",
        ),
        ("# Time (a_x a_y a_z) (b_x b_y b_z)", "{}\t({} {} 7)\t({} {} 7)", "b_z"),
    ],
)
def test_openfoam_probes_and_forces_after_a_restart(tmp_path, header, line, last):
    before = rows(line, T[:40].round(2), *WAVES[:40].T + (np.arange(40) >= 30))
    (tmp_path / "U").write_text(f"{header}\n{before}{rows(line, T[30:].round(2), *WAVES[30:].T)}")
    recording = torchdmd.read(tmp_path / "U")
    np.testing.assert_allclose(recording.trajectories[0][:, [0, 1, 3, 4]], WAVES)
    assert (recording.dt, recording.layout.names[5]) == (0.05, last)


def frame(**first):
    return pd.DataFrame(first | dict(zip("abcd", WAVES.T, strict=True)))


DAYS = pd.date_range("2021-12-01", periods=60)
HOURS = pd.date_range("2021-12-30", periods=60, freq="h")
OPEN = pd.bdate_range("2022-03-07", periods=61).delete(29)


@pytest.mark.parametrize(
    ("table", "unit", "following"),
    [
        (frame(Year=DAYS.year, DOY=DAYS.dayofyear), "day", "2022-01-30"),
        (
            frame(YR=HOURS.year, jday=HOURS.dayofyear, HR=100 * HOURS.hour),
            "hour",
            "2022-01-01 12:00:00",
        ),
        (
            frame(YY=HOURS.year, MM=HOURS.month, DD=HOURS.day, hh=HOURS.hour, mm=0),
            "hour",
            "2022-01-01 12:00:00",
        ),
        (frame(Datum=44531 + np.arange(60)), "day", "2022-01-30"),
        (frame(date=OPEN), "working day", "2022-05-31"),
    ],
)
def test_calendars(tmp_path, cli, table, unit, following):
    table.to_csv(tmp_path / "a.csv", index=False)
    recording = torchdmd.read(tmp_path / "a.csv")
    np.testing.assert_allclose(recording.trajectories, [WAVES])
    assert (recording.dt, recording.unit) == (1, unit)
    model_file.write(torchdmd.LowRankDMD().fit(WAVES), tmp_path / "a.pt", recording.about({}))
    cli(
        "forecast",
        tmp_path / "a.pt",
        "--from",
        tmp_path / "a.csv",
        "--steps",
        6,
        "--out",
        tmp_path / "b.csv",
    )
    dates = pd.read_csv(tmp_path / "b.csv").iloc[:, 0]
    assert dates[0] == following
    assert unit != "working day" or pd.to_datetime(dates).dt.weekday.max() == 4


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("order", ["date", "station"])
def test_a_row_for_each_time_and_station(tmp_path, order, suffix):
    table = (
        frame(date=DAYS)
        .melt("date", var_name="station")
        .sort_values([order, "date"], kind="stable")
    )
    table["lat"] = table["station"].map(ord)
    getattr(table, f"to_{suffix}")(tmp_path / f"a.{suffix}", index=False)
    for var in (None, "value"):
        recording = torchdmd.read(tmp_path / f"a.{suffix}", var=var)
        np.testing.assert_allclose(recording.trajectories, [WAVES])
        assert (recording.layout.names, recording.unit) == (list("abcd"), "day")


def test_the_label_of_a_run_is_no_feature(tmp_path):
    frame(run=np.arange(60) // 20, t=np.tile(T[:20], 3)).to_csv(tmp_path / "a.csv", index=False)
    np.testing.assert_allclose(
        torchdmd.read(tmp_path / "a.csv").trajectories, WAVES.reshape(3, 20, 4)
    )


@pytest.mark.parametrize(
    ("code", "scale", "runs"), [(-9999, 1, 2), (999.9, 1, 2), (-1e30, 1, 2), (999, 900, 1)]
)
def test_codes_are_missing_only_where_they_stand_apart(tmp_path, code, scale, runs):
    table = frame(time=T) * [1, scale, 1, 1, 1]
    table.loc[20, "a"] = code
    table.to_csv(tmp_path / "a.csv", index=False)
    assert len(torchdmd.read(tmp_path / "a.csv").trajectories) == runs


def test_a_header_with_a_name_too_few(tmp_path):
    (tmp_path / "a.csv").write_text("time,a\n" + rows("{},{},{}", T, A, B))
    assert torchdmd.read(tmp_path / "a.csv").layout.names == ["a", "column 2"]
    (tmp_path / "a.csv").write_text('"time","a"\n' + rows('"{}",{},{}', range(1, 61), T, A))
    assert torchdmd.read(tmp_path / "a.csv").layout.names == ["a"]
    (tmp_path / "a.csv").write_text("a,b\n" + rows("{},{},{}", A, B, A))
    with pytest.raises(ValueError, match="2 names for 3 columns"):
        torchdmd.read(tmp_path / "a.csv")


def test_a_single_number_gives_the_step(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"X": WAVES, "dt": 0.05})
    np.savez(tmp_path / "a.npz", X=WAVES, fs=20)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"X": WAVES, "dt": 0.05})
    assert {torchdmd.read(path).dt for path in tmp_path.iterdir()} == {0.05}


@pytest.mark.parametrize(
    ("units", "dt", "unit"),
    [
        ("weeks since 2020-01-01", 1, "week"),
        ("hrs Since 1-1-1 00:00:0.0", 1, "hour"),
        ("msec since 2020-01-01T00:00:00Z", 1e-3, "second"),
        ("nanoseconds since 2020-01-01", 1, "nanoseconds"),
        ("common_years since 2000-01-01", 1, "common_years"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*CF")
def test_netcdf_units_fills_and_ranges(tmp_path, units, dt, unit):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 60), file.createDimension("x", 6)
        file.createVariable("time", "i4", "time")[:] = np.arange(60)
        file["time"].units = units
        u = file.createVariable("u", "i2", ("time", "x"))
        u.scale_factor, u.valid_range = 1e-4, np.array([-20000, 20000], "i2")
        u[:, :5] = np.c_[WAVES, np.full(60, 2.5)]
    recording = torchdmd.read(tmp_path / "a.nc")
    np.testing.assert_allclose(recording.trajectories, [WAVES], atol=1e-4)
    assert (recording.dt, recording.unit) == (pytest.approx(dt), unit)


@pytest.mark.parametrize("suffix", ["nc", "npz", "mat", "h5"])
def test_variables_are_joined_and_parted_again(tmp_path, cli, suffix):
    u, v, path = (
        WAVES.reshape(60, 2, 2),
        2 * WAVES[:, ::-1].reshape(60, 2, 2),
        tmp_path / f"a.{suffix}",
    )
    arrays = {"u": u[:50], "v": v[:50]}
    if suffix == "nc":
        xarray.Dataset({k: (("time", "y", "x"), a) for k, a in arrays.items()}).to_netcdf(path)
    elif suffix == "h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    else:
        np.savez(path, **arrays) if suffix == "npz" else scipy.io.savemat(path, arrays)
    recording = torchdmd.read(path, var="u,v")
    np.testing.assert_allclose(recording.layout.restore(recording.trajectories[0])[..., 1], v[:50])
    model = torchdmd.LowRankDMD(4).fit(recording.trajectories)
    model_file.write(model, tmp_path / "m.pt", recording.about({"var": "u,v"}))
    cli("forecast", tmp_path / "m.pt", "--from", path, "--steps", 10, "--out", tmp_path / "b.nc")
    np.testing.assert_allclose(xarray.load_dataset(tmp_path / "b.nc")["v"], v[50:], atol=1e-6)


def test_a_table_in_mixed_units_is_scaled_unless_the_user_says_no(tmp_path, cli):
    noisy = WAVES + 0.01 * np.random.default_rng(0).standard_normal(WAVES.shape)
    table = np.c_[T, noisy * [900, 700, 2e-3, 1e-3] + [1e5, 4e4, 0.03, 0]]
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header="t,p,F,q,a", comments="")
    assert "differ in spread" in cli("fit", tmp_path / "a.csv", "--out", tmp_path)
    found = json.loads((tmp_path / "summary.json").read_text())["frequency"]
    np.testing.assert_allclose(sorted(found), [-3, -1, 1, 3], atol=0.01)
    cli("fit", tmp_path / "a.csv", "--scale", "none", "--out", tmp_path)
    plain = torchdmd.LowRankDMD("auto", "auto").fit(table[:, 1:])
    np.testing.assert_allclose(
        torchdmd.load(tmp_path / "model.pt").matrix(), plain.matrix(), 1e-6, 1e-9
    )


def test_a_damaged_first_row_is_no_header(tmp_path):
    (tmp_path / "a.csv").write_text("time,place,a\n#DIV/0!,A,1.5\n" + rows("{},A,{}", T, A))
    with pytest.raises(ValueError, match="line 2 has '#DIV/0!'"):
        torchdmd.read(tmp_path / "a.csv")
