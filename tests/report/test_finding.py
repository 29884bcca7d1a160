"""The report's opening claims, on signals whose content is known."""

from collections import Counter

import numpy as np
import pytest
from scipy.signal import periodogram

import torchdmd
from experiments import findings
from torchdmd import DelayDMD, LowRankDMD
from torchdmd.evaluation.assessment import assess, hold_out
from torchdmd.report.finding import finding

pytestmark = pytest.mark.filterwarnings("ignore::torchdmd.NumericalWarning")
T = np.arange(3000)[:, None]
NOISE = np.random.default_rng(0).standard_normal((3000, 4))


def found(model, data):
    result = assess(model.fit(data), [data], None)
    return result, finding(result, None, 1.0)


@pytest.mark.slow
def test_rates_of_false_and_of_missed_periods():
    total = sum((findings.counts(kind, range(2000, 2020)) for kind in findings.KINDS), Counter())
    assert total["clear"] > 150
    assert total["false"] <= 0.01 * total["stated"]
    assert total["missed"] <= 0.1 * total["clear"]


@pytest.mark.parametrize(
    "model", [LowRankDMD(), DelayDMD(30, 6, center=True)], ids=["plain", "delays"]
)
def test_shares_are_the_datas_whatever_the_fit(model):
    waves = [size * np.cos(2 * np.pi * T / p) for size, p in ((2, 7.6), (1, 118), (0.9, 31))]
    data = sum(waves) + 0.9 * NOISE[:, :1]
    result, text = found(model, data)
    expected = [wave.var() / data.var() for wave in waves]
    assert [cycle.share for cycle in result.content.cycles] == pytest.approx(expected, abs=0.02)
    assert "periods of 7.6 steps, 118 steps and 31 steps" in text
    assert sum(mode.share for mode in result.modes) <= 1
    assert ("--delays" in text) == (model.context == 1)
    if model.context > 1:
        assert result.modes[0].share == pytest.approx(expected[0], abs=0.02)


def test_an_oversampled_cycle():
    result, _ = found(LowRankDMD(), np.sin(2 * np.pi * T / 1000) + 0.1 * NOISE[:, :1])
    assert [1 / cycle.frequency for cycle in result.content.cycles] == [pytest.approx(1000, 0.02)]


@pytest.mark.parametrize("data", [NOISE[:, :1], NOISE.cumsum(0)], ids=["noise", "walks"])
def test_no_cycle_is_invented(data):
    result, text = found(LowRankDMD(), data)
    assert text.startswith("No cycle stands out")
    assert data.shape[1] > 1 or result.modes[0].share < 0.01


def test_the_verdict_agrees_with_the_table_for_scaled_columns():
    data = np.hstack([np.cos(0.3 * T + np.arange(8)), 1e4 * NOISE[:, :1].cumsum(0)])
    model = LowRankDMD(2, center=True, scale="std").fit(data[:2000])
    held_out = hold_out(model, [data[:2000]], [data])
    ours, theirs = (held_out.by_horizon[name][9] for name in ("this model", "last state"))
    table = held_out.several_steps
    assert table.model / table.persistence == pytest.approx(float(ours / theirs), rel=0.1)


@pytest.mark.parametrize(
    ("path", "period"),
    [
        ("sst/ostia_monthly.nc", 12),
        ("cylinder/vonKarman_a.dat", 2 * np.pi / 0.1125),
        ("ett/ETTh1.csv", 24),
        ("tables/seattle-weather.csv", 365.25),
        ("tables/us-employment.csv", 0),
    ],
)
def test_real_data_against_a_periodogram(shared, path, period):
    data = np.asarray(torchdmd.read(shared / path).trajectories[0], float)
    cycles = found(LowRankDMD(4), data)[0].content.cycles
    frequencies, power = periodogram(data, window="hann", detrend="linear", axis=0)
    for cycle in cycles:
        near = np.abs(frequencies - cycle.frequency) <= max(cycle.tolerance, 1 / len(data))
        around = np.abs(frequencies / cycle.frequency - 1) < 0.3
        assert power.sum(1)[near].max() == power.sum(1)[around | near].max()
    assert (1 / cycles[0].frequency if cycles else 0) == pytest.approx(period, 0.04)
