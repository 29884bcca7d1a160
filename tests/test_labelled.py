"""The arrays of xarray and the tables of pandas."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray
from torch.torch_version import TorchVersion

import torchdmd
from tests.learning.test_learn import QUICK
from torchdmd import DelayDMD, LowRankDMD

T, Y, X = np.arange(160)[:, None, None], np.linspace(0, 2, 6)[:, None], np.linspace(0, 6, 8)
DATES = pd.date_range("2024-01-01", periods=160, freq="6h")
FIELD = xarray.DataArray(
    np.sin(X + Y**2 - 0.3 * T),
    {"time": DATES, "y": Y[:, 0], "x": X},
    name="u",
    attrs={"units": "K"},
)
MONTHS = pd.date_range("2010-01-31", periods=160, freq="ME", name="month")
TABLE = pd.DataFrame({"a": np.sin(0.3 * T[:, 0, 0]), "b": 5 * np.cos(0.3 * T[:, 0, 0] + 1)}, MONTHS)
FITS = {
    "LowRankDMD": lambda data: LowRankDMD(2).fit(data),
    "partial_fit": lambda data: LowRankDMD(2).partial_fit(data),
    "DelayDMD": lambda data: DelayDMD(3, 2).fit(data),
    "select": lambda data: torchdmd.select(data, 4, quiet=True),
    "learn": lambda data: torchdmd.learn(data, 4, **QUICK | {"fallback": True, "effort": 0.002}),
}


@pytest.mark.parametrize("fit", FITS)
def test_a_field_keeps_its_time_and_labels_in_any_order(fit, tmp_path):
    torchdmd.save(FITS[fit](FIELD[:150].transpose("y", "time", "x")), tmp_path / "a.pt")
    model = torchdmd.load(tmp_path / "a.pt")
    assert model.dt == 6
    assert (model.spectrum().frequency - 0.3 / (2 * np.pi * 6)).abs().min() < 1e-5
    turned = FIELD.transpose("x", "y", "time").isel(y=slice(None, None, -1))
    forecast = model.forecast_labelled(turned[..., :150], 10)
    assert (forecast.dims, forecast.name, forecast.attrs) == (turned.dims, "u", {"units": "K"})
    xarray.testing.assert_allclose(forecast, FIELD[150:].transpose(*turned.dims), atol=1e-3)


@pytest.mark.parametrize("fit", FITS)
def test_columns_are_matched_by_name(fit, tmp_path):
    torchdmd.save(FITS[fit](TABLE[:150]), tmp_path / "a.pt")
    model, history = (
        torchdmd.load(tmp_path / "a.pt"),
        TABLE[:150].assign(note=0)[["b", "note", "a"]],
    )
    assert torch.equal(model.forecast(history, 10), model.forecast(TABLE[:150].to_numpy(), 10))
    found = model.forecast_labelled(history, 10)
    pd.testing.assert_frame_equal(found, TABLE[150:], atol=1e-3, check_freq=False)
    with pytest.raises(ValueError, match=r"expected the columns \['a', 'b'\]"):
        model.forecast(TABLE.rename(columns={"b": "c"}), 1)


def test_runs_rows_and_inputs_are_matched_too():
    u = pd.DataFrame(np.random.default_rng(0).standard_normal((160, 2)), columns=["p", "q"])
    states = TABLE.copy()
    states[:] = np.cumsum(u.shift(fill_value=0).to_numpy() * [1, 3], 0)
    model = LowRankDMD(2).fit(
        [states[:80], states[80:][["b", "a"]]], inputs=[u[:80], u[80:][["q", "p"]]]
    )
    found = model(states.iloc[9][["b", "a"]], 5, inputs=u[9:14][["q", "p"]])
    assert np.allclose(found, states[10:15])
    assert torchdmd.backtest(model, states[["b", "a"]], 3, inputs=u).rmse.max() < 1e-9


def test_a_dimension_of_runs_stays_one():
    runs = xarray.concat([FIELD[:80], FIELD[80:].assign_coords(time=DATES[:80])], "member")
    model = LowRankDMD(2).fit(runs.transpose("time", "member", ...))
    assert model.forecast(runs, 3).shape == (2, 3, 48)
    unnamed = xarray.DataArray(runs.values.reshape(2, 80, 48), dims=("tank", "time", "cell"))
    assert torch.allclose(LowRankDMD(2).fit(unnamed).matrix(), model.matrix())
    assert np.allclose(model(FIELD[5].T, 1)[0], FIELD[6].values.ravel())


def test_a_given_step_stays():
    assert LowRankDMD(2, dt=0.25).fit(FIELD).dt == 0.25
    with pytest.raises(ValueError, match="steps by 6 hour, but the history by 12 hour"):
        LowRankDMD(2).fit(FIELD).forecast_labelled(FIELD[::2], 1)


def test_masked_cells_come_back_in_a_learned_forecast():
    masked = FIELD.where((FIELD.x > 0) | (FIELD.y > 0))
    forecast = torchdmd.learn(masked[:150], 4, **QUICK).forecast_labelled(masked[:150], 4)
    xarray.testing.assert_allclose(forecast, masked[150:154], atol=0.02)


@pytest.mark.parametrize(("version", "count"), [("2.5.1", 1), ("2.9.1+cpu", 1), ("2.10.0", 0)])
def test_loading_warns_on_a_torch_with_known_flaws(tmp_path, monkeypatch, recwarn, version, count):
    torchdmd.save(LowRankDMD(2).fit(TABLE), tmp_path / "a.pt")
    monkeypatch.setattr(torch, "__version__", TorchVersion(version))
    torchdmd.load(tmp_path / "a.pt")
    assert sum("CVE-2025-32434" in str(each.message) for each in recwarn) == count
