"""Directions wrap around. The truth is a wind that turns steadily, past north again and again."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import torchdmd
from torchdmd.data.runs import Runs
from torchdmd.models.compass import Compass

QUICK = {"recipe": {"training_steps": 20, "delays": 6}, "quiet": True}
T = np.arange(400)


def apart(first, second):
    return np.abs((np.asarray(first) - np.asarray(second) + 180) % 360 - 180)


def weather(name="wd (deg)"):
    noise = np.random.default_rng(0).normal(size=(2, len(T)))
    direction = (40 * np.sin(0.3 * T) + 2 * noise[0]) % 360
    return pd.DataFrame({name: direction, "speed": 5 + np.cos(0.3 * T) + 0.02 * noise[1]})


@pytest.fixture(scope="module")
def model():
    return torchdmd.learn(weather()[:300], 8, **QUICK)


@given(st.integers(0, 999))
def test_a_compass_gives_back_what_it_took(seed):
    generator = torch.Generator().manual_seed(seed)
    kept = torch.rand(4, 3, generator=generator) < 0.8
    whole = 360 * torch.rand(5, 4, 3, generator=generator, dtype=torch.float64) - 180
    compass = Compass([2, 0], [360.0, 360.0], [-180.0, -180.0])
    compass.lay_out(kept)
    encoded = compass.encode(whole[:, kept])
    radians = whole.deg2rad()
    parts = [
        radians[..., 0].cos(),
        whole[..., 1],
        radians[..., 2].cos(),
        *radians[..., [2, 0]].sin().unbind(-1),
    ]
    assert torch.allclose(encoded, torch.stack(parts, -1)[:, compass.widened(kept)])
    assert torch.allclose(compass.decode(encoded), whole[:, kept])


@pytest.mark.slow
def test_the_mean_of_359_and_1_is_0():
    flips = np.random.default_rng(0).choice([359.0, 1.0], 300)
    table = pd.DataFrame({"heading_deg": flips, "other": np.sin(0.3 * T[:300])})
    forecast = torchdmd.learn(table, 4, **QUICK).forecast(table, 4)
    assert apart(forecast[:, 0], 0).max() < 1.5


def test_a_wind_is_followed_past_north(model):
    table = weather()
    forecasts = np.stack([model.forecast(table[:end], 8) for end in range(300, 390, 5)])
    truths = np.stack([table[end : end + 8] for end in range(300, 390, 5)])
    assert apart(forecasts[..., 0], truths[..., 0]).mean() < 3
    assert 0 <= forecasts[..., 0].min() < forecasts[..., 0].max() <= 360
    assert np.abs(forecasts - truths)[..., 1].mean() < 0.05
    assert "'wd (deg)' wraps around" in model.summary()


def test_a_direction_has_the_unit_of_an_angle_and_jumps():
    turning = weather()
    steady = turning.assign(**{"wd (deg)": 90 + turning["speed"]})
    for table, is_one in ((turning, True), (weather("wd"), False), (steady, False)):
        assert (Runs.of(table, encodes_directions=True).directions is not None) == is_one


def test_its_intervals_are_narrow_and_hold(model):
    table, inside = weather(), []
    for end in range(300, 390, 3):
        low, high = (bound[:, 0].numpy() for bound in model.interval(table[:end], 8))
        inside.append((table.values[end : end + 8, 0] - low) % 360 <= high - low)
        assert (high - low).max() < 20
    assert 0.8 < np.mean(inside) < 0.99


def test_it_is_an_ordinary_model(model, tmp_path):
    table = weather()
    expected = model.forecast(table, 8)
    torchdmd.save(model, tmp_path / "model.pt")
    loaded = torchdmd.load(tmp_path / "model.pt")
    assert loaded.forecast(table[["speed", "wd (deg)"]], 8).equal(expected)
    assert torch.allclose(loaded.folded()(torch.tensor(table.values), 8), expected)
    assert loaded.spectrum().modes.shape[0] == 2
    assert loaded.amplitudes(table).shape == (len(loaded.spectrum()),)
    assert loaded.decode(loaded.encode(table)).shape[-1] == loaded.estimate(table).shape[-1] == 2
    assert apart(loaded.fit(table).forecast(table, 8)[:, 0], expected[:, 0]).max() < 5
    table.iloc[-1, 0] = np.nan
    assert apart(loaded.forecast(table, 8)[:, 0], expected[:, 0]).max() < 20


def test_a_field_of_phases_goes_to_a_longer_ring():
    def phases(cells, start):
        turns = (np.arange(cells) / 16 + start - 0.07 * T[:60, None]) % 1
        return xr.DataArray(360 * turns, dims=("time", "x"), attrs={"units": "degree"})

    recipe = {"training_steps": 20, "kind": "local", "delays": 1, "place_channels": 0}
    law = torchdmd.learn(phases(48, 0.0), 4, recipe=recipe, fallback=False, quiet=True)
    longer = phases(80, 0.3)
    assert apart(law.on(shape=(80,)).forecast(longer[:20], 4), longer[20:24]).max() < 3


@pytest.mark.slow
def test_the_commands_know_a_direction_by_its_header(cli, tmp_path):
    table = weather()
    table[290:390].to_csv(tmp_path / "wind.csv", index=False)
    cli(
        "fit",
        tmp_path / "wind.csv",
        "--learn",
        "--steps",
        8,
        "--effort",
        0.015,
        "--out",
        tmp_path / "fit",
    )
    out = tmp_path / "ahead.csv"
    cli(
        "forecast",
        tmp_path / "fit/model.pt",
        "--from",
        tmp_path / "wind.csv",
        "--steps",
        8,
        "--out",
        out,
    )
    assert apart(pd.read_csv(out).values[:, 0], table.values[390:398, 0]).mean() < 4
