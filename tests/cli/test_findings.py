"""What the report says of cycles under trends, of ties, and of a fit with delays."""

import json

import numpy as np
import pytest

import torchdmd
from torchdmd.evaluation.significance import is_clearly_better

T = np.arange(600)


def fitted(cli, folder, values, *flags):
    np.savetxt(folder / "a.csv", np.column_stack([T[: len(values)], values]), delimiter=",")
    printed = cli("fit", folder / "a.csv", *flags, "--out", folder)
    return printed, json.loads((folder / "summary.json").read_text())


def noise(size, seed=0):
    return size * np.random.default_rng(seed).standard_normal(len(T))


def test_a_weak_cycle_on_a_bent_trend_is_found_and_gets_a_second_fit(cli, tmp_path):
    values = 0.1 * T + 1e-4 * T**2 + 2 * np.sin(2 * np.pi * T / 12) + noise(0.3)
    _, summary = fitted(cli, tmp_path, values)
    assert "period of 12 steps" in summary["finding"]
    assert "No mode" not in summary["finding"]
    assert np.abs(np.array(summary["delays_auto"]["frequency"]) * 12 - 1).min() < 0.005
    assert type(torchdmd.load(tmp_path / "model.pt")) is torchdmd.LowRankDMD
    assert summary["delays_auto"]["flags"] in (tmp_path / "report.html").read_text()

    _, again = fitted(cli, tmp_path, values, *summary["delays_auto"]["flags"].split())
    assert again["frequency"] == pytest.approx(summary["delays_auto"]["frequency"])
    assert again["delays_auto"] is None
    assert not (tmp_path / "modes_with_delays.png").exists()


def test_delays_auto_resolves_each_cycle_and_keeps_a_given_rank(cli, tmp_path):
    values = np.sin(2 * np.pi * T / 40) + 0.5 * np.sin(2 * np.pi * T / 7) + noise(0.4)
    printed, summary = fitted(cli, tmp_path, values, "--delays", "auto", "--rank", 4)
    assert "--delays auto chose --delays" in printed
    periods = 1 / np.sort(summary["frequency"])[2:]
    assert periods == pytest.approx([40, 7], rel=0.005)


def test_delays_auto_without_a_cycle_takes_what_forecasts_need(cli, tmp_path):
    assert fitted(cli, tmp_path, noise(1).cumsum(), "--delays", "auto")[1]["delays"] == 1
    flags = ("--delays", "auto", "--kernel", "rbf", "--out", tmp_path)
    assert "give a lifted one a number" in cli("fit", tmp_path / "a.csv", *flags, status=2)


def test_a_tie_is_no_win(cli, tmp_path, shared):
    printed = cli(
        "fit", shared.parent / "cases/open/tie_with_last_state.csv", "--rank", 1, "--out", tmp_path
    )
    assert "no better than the last state" in printed
    assert "beats" not in printed


@pytest.mark.parametrize("count", [20, 200])
def test_an_equally_good_forecast_seldom_seems_better(count):
    shared, ours, theirs = np.random.default_rng(0).standard_normal((3, 2000, count))
    for own in (0.05, 0.3):
        ratios = (shared + own * ours).std(1) / (shared + own * theirs).std(1)
        assert np.mean([is_clearly_better(ratio, count, 1) for ratio in ratios]) < 0.05
    assert is_clearly_better(0.5, count, 1)
