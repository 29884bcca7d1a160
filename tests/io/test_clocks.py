"""Times in several columns, and clocks that are coarse."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdmd

VALUES = np.round(np.column_stack([np.sin(0.3 * np.arange(200)), np.cos(0.1 * np.arange(200))]), 4)
LAYOUTS = {  # the header, and the spelling of a row's time
    "parts": ("year,month,day,hour,minute", "%Y,%m,%d,%H,%M"),
    "parts, the clock first": ("hh,mn,DD,MO,YYYY", "%H,%M,%d,%m,%Y"),
    "every part": ("Year,DOY,Month,Day,Hour,Minute", "%Y,%j,%m,%d,%H,%M"),
    "HHMM under a zone's name": ("Year,DOY,PST", "%Y,%j,%H%M"),
    "a date and HHMM": ("Date,Time", "%Y-%m-%d,%H%M"),
    "a date and HHMMSS": ("date,UTC", "%Y/%m/%d,%H%M%S"),
    "a date and an hour and a minute": ("Date,Hour (UTC),Minute", "%d.%m.%Y,%H,%M"),
    "a compact date and a clock": ("YYYYMMDD,HH,MM", "%Y%m%d,%H,%M"),
    "the time before the date": ("MST,DATE", "%H:%M,%Y-%m-%d"),
    "a dotted time": ("Date,Time", "%Y-%m-%d,%H.%M.%S"),
    "a time with its zone": ("Date,Time", "%Y-%m-%d,%H:%M:%S+01:00"),
    "months by name": ("Year,Month,Day,Hour,Minute", "%Y,%b,%d,%H,%M"),
    "no names, after a logger's number": (None, "101,%Y,%j,%H%M"),
    "half days": ("Date,Time", "%Y-%m-%d,%I:%M %p"),
    "a compact number": ("TIMESTAMP_START", "%Y%m%d%H%M"),
    "a compact text": ("time(UTC)", "%Y%m%d:%H%M"),
    "no names": (None, "%Y,%m,%d,%H,%M"),
    "no names, with seconds": (None, "%Y,%m,%d,%H,%M,%S"),
    "no names, every part": (None, "%Y,%j,%m,%d,%H,%M"),
    "no names, HHMM": (None, "%Y,%j,%H%M"),
    "no names, a date and a time": (None, "%Y-%m-%d,%H:%M:%S"),
}


def read(folder, header, stamps, values=VALUES, **options):
    lines = [f"{stamp},{a},{b}" for stamp, (a, b) in zip(stamps, values, strict=False)]
    (folder / "a.csv").write_text("\n".join([f"{header},a,b", *lines] if header else lines))
    return torchdmd.read(folder / "a.csv", **options)


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=4)
@given(day=st.sampled_from([0, 11, 58, 200, 364]), minutes=st.sampled_from([1, 10, 30]))
def test_every_layout_gives_the_same_times(tmp_path_factory, layout, day, minutes):
    start = pd.Timestamp("2020-01-01 21:00") + pd.Timedelta(days=day)
    times = pd.date_range(start, periods=200, freq=f"{minutes}min")
    header, spelling = LAYOUTS[layout]
    recording = read(tmp_path_factory.mktemp("clock"), header, times.strftime(spelling))
    assert (recording.dt, recording.unit) == (minutes, "minute")
    np.testing.assert_array_equal(recording.trajectories[0], VALUES)
    assert list(recording.stamps[0].values) == list(times)


@pytest.mark.parametrize(
    ("header", "spelling"),
    [("Date,Time", "%m/%d/%Y,{:02}:00"), ("time", "%Y-%m-%d {:02}:00"), ("STN,HH", "%Y%m%d,{}")],
)
def test_hour_24_ends_its_day(tmp_path, header, spelling):
    times = pd.date_range("2021-01-01", periods=200, freq="h")
    stamps = [time.strftime(spelling).format(time.hour + 1) for time in times]
    recording = read(tmp_path, header.replace("STN", "YYYYMMDD"), stamps)
    assert list(recording.stamps[0].values) == list(times + pd.Timedelta(hours=1))


def test_parts_without_a_year_give_the_step(tmp_path):
    times = pd.date_range("2021-01-30", periods=200, freq="h")
    recording = read(tmp_path, "Month,Day,Hour", times.strftime("%m,%d,%H"))
    assert (recording.dt, recording.unit, recording.layout.names) == (1, "hour", ["a", "b"])


@pytest.mark.parametrize("name", ["visits", "hours"])
def test_a_measurement_beside_daily_dates_is_no_hour(tmp_path, name):
    days = pd.date_range("2021-01-01", periods=200)
    stamps = [f"{day:%Y-%m-%d},{number % 7}" for number, day in enumerate(days)]
    assert read(tmp_path, f"date,{name}", stamps).layout.names == [name, "a", "b"]


def test_a_count_beside_years_is_no_day(tmp_path):
    recording = read(tmp_path, None, [f"{1800 + n},{1 + n * 7 % 20}" for n in range(200)])
    assert (recording.dt, recording.trajectories[0].shape) == (1, (200, 3))


def test_an_impossible_date_names_its_line(tmp_path):
    stamps = [f"2021,2,{day}" for day in range(1, 31)]
    with pytest.raises(ValueError, match="line 30 has no valid date"):
        read(tmp_path, "year,month,day", stamps)


@pytest.mark.parametrize(("dt", "tick"), [(0.01, 1 / 64), (0.1, 1), (0.25, 1)])
def test_a_coarse_clock_is_spread_evenly_but_keeps_its_pauses(tmp_path, dt, tick):
    seconds = dt * np.arange(200) + 1e-4
    seconds[150:] += 100
    times = pd.Timestamp("2021-01-01") + pd.to_timedelta(np.round(seconds // tick * tick, 3), "s")
    recording = read(tmp_path, "time", times.strftime("%Y-%m-%d %H:%M:%S.%f"))
    assert [len(run) for run in recording.trajectories] == [150, 50]
    assert recording.dt == pytest.approx(dt, rel=0.01)
    assert "coarse" in " ".join(recording.notes)


def test_repeats_at_a_changing_rate_are_refused(tmp_path):
    with pytest.raises(ValueError, match="repeat, and not at a steady rate"):
        read(tmp_path, "time", np.repeat(np.arange(40), [2] * 20 + [8] * 20))


@pytest.mark.parametrize("drop", ["column 2", 2, 0])
def test_a_column_without_a_name_is_dropped_by_its_place(shared, drop):
    recording = torchdmd.read(shared.parent / "cases/open/numbering.csv", drop=drop)
    assert recording.trajectories[0][:2].tolist() == [[50.0], [54.3]]
    assert "Left out: 'column 0', 'column 1', 'column 2'" in recording.notes[-1]


@pytest.mark.parametrize(
    ("name", "runs", "shape", "names", "dt", "unit"),
    [
        ("year_doy_month_day.dat", 1, (300, 2), None, 1, "minute"),
        ("coarse_clock.csv", 1, (1500, 1), ["pulse"], 0.01, "second"),
        ("jitter_first_column.lvm", 1, (24, 2), None, 1, None),
        ("bursts.lvm", 30, (3, 2), ["Temp", "Pressure"], 0.001, "second"),
        ("names_only.lvm", 1, (100, 2), ["Temp", "Pressure"], 0.01, "second"),
        ("dead_channel.lvm", 1, (60, 1), ["Voltage"], 0.001, "second"),
        ("logger_record_3rows.dat", 1, (3, 2), ["AirT", "RH"], 1, "hour"),
        ("two_hash_rows.txt", 1, (360, 2), ["WSPD", "PRES"], 10, "minute"),
        ("hourly_code.txt", 1, (360, 3), ["WSPD", "PRES", "GST"], 10, "minute"),
        ("hash_day.dat", 1, (1095, 1), ["Vol"], 1, "day"),
        ("status_bits", 1, (6, 90), None, 1, None),
        ("partitioned.vtkhdf", 1, (8, 6), None, 0.1, None),
        ("lagged_members.grib", 3, (6, 496), None, 1, "day"),
    ],
)
def test_files_of_loggers_and_solvers(shared, name, runs, shape, names, dt, unit):
    recording = torchdmd.read(shared.parent / "cases/open" / name)
    assert [run.shape for run in recording.trajectories] == [shape] * runs
    assert (recording.layout.feature_names, recording.unit) == (names, unit)
    assert recording.dt == pytest.approx(dt, rel=0.01)


def test_a_clock_that_starts_again_gets_a_note(shared):
    notes = torchdmd.read(shared.parent / "cases/open/restarting_time.lvm").notes
    assert any("starts again" in note and "--drop 'column 0'" in note for note in notes)
