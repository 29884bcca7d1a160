"""The calendar as an input. The truth is a room whose heater comes on at six, in gusty weather."""

import cftime
import numpy as np
import pandas as pd
import pytest
import torch

import torchdmd
from torchdmd.models.calendar import waves

STEPS = 6
QUICK = {"recipe": {"training_steps": 20, "delays": 2}, "quiet": True}


def room(heating=1.0, hours=24 * 30):
    dates = pd.date_range("2024-03-01", periods=hours, freq="h")
    gusts = np.random.default_rng(0).normal(0, 0.2, (hours, 2))
    states = np.zeros((hours, 2))
    for t, hour in enumerate(dates.hour[:-1]):
        states[t + 1] = 0.7 * states[t] + gusts[t] + heating * (6 <= hour < 15) * np.array([1, 0.5])
    return pd.DataFrame(states, dates.rename("time"), ["air", "wall"])


def error(model, table, as_given):
    misses = [
        model.forecast(as_given(table[:end]), STEPS).numpy() - table.values[end : end + STEPS]
        for end in range(600, 710)
    ]
    return np.sqrt(np.mean(np.square(misses)))


@pytest.fixture(scope="module")
def model():
    return torchdmd.learn(room()[:600], STEPS, **QUICK)


def test_the_waves_follow_the_clock_in_any_calendar():
    expected = [[0, 1, 1, 0], [-1, -1, 0, 0]]
    dates = pd.DatetimeIndex(["2023-01-01 06:00", "2023-07-02 12:00"])
    assert np.allclose(waves(dates, [1, 1]), expected, atol=0.01)
    dates = [cftime.Datetime360Day(2023, 1, 1, 6), cftime.Datetime360Day(2023, 7, 1, 12)]
    assert np.allclose(waves(dates, [1, 1]), expected, atol=0.01)


def test_the_hour_tells_when_the_heater_comes_on(model):
    with_dates = error(model, room(), lambda table: table)
    assert with_dates < 0.6 * error(model, room(), lambda table: table.values)
    assert with_dates < 0.4  # The gusts alone leave 0.26.
    assert "hour of the day" in model.summary()


def test_it_is_no_input_where_it_tells_nothing():
    assert torchdmd.learn(room(heating=0)[:600], STEPS, **QUICK).calendar is None


def test_intervals_and_files_have_it_too(model, tmp_path):
    table = room()[:653]
    torchdmd.save(model, tmp_path / "model.pt")
    loaded = torchdmd.load(tmp_path / "model.pt")
    assert loaded.forecast(table[["wall", "air"]], STEPS).equal(model.forecast(table, STEPS))
    low, high = loaded.interval(table, STEPS)
    assert torch.allclose((low + high) / 2, model.forecast(table, STEPS))
    assert (high - low).mean() < 0.7 * torch.sub(*model.interval(table.values, STEPS)).abs().mean()


def test_the_command_takes_the_dates_of_its_file(model, cli, tmp_path):
    table, out = room()[:653], tmp_path / "ahead.csv"
    torchdmd.save(model, tmp_path / "model.pt")
    table.to_csv(tmp_path / "room.csv")
    cli(
        "forecast",
        tmp_path / "model.pt",
        "--from",
        tmp_path / "room.csv",
        "--steps",
        STEPS,
        "--out",
        out,
    )
    assert np.allclose(pd.read_csv(out, index_col=0), model.forecast(table, STEPS))


@pytest.mark.slow
def test_it_follows_the_models_own_inputs():
    table = room()
    pushes = np.random.default_rng(1).normal(size=(len(table), 1))
    table.iloc[1:] += pushes[:-1]
    model = torchdmd.learn(table[:600], STEPS, pushes[:600], **QUICK)
    found = [
        model.forecast(table[:end], STEPS, pushes).numpy() - table.values[end:][:STEPS]
        for end in range(600, 710)
    ]
    assert np.std(found) < 0.45
