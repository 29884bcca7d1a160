import json

import numpy as np
import pandas as pd
import pytest

from torchdmd.cli.main import main


@pytest.fixture
def sales(tmp_path):
    t = np.arange(132)
    clean = 100 + t + 20 * np.sin(2 * np.pi * t / 12)
    noisy = clean + np.random.default_rng(0).standard_normal(132)
    months = pd.date_range("2010-01-01", periods=120, freq="MS")
    pd.DataFrame({"month": months, "sold": noisy[:120]}).to_csv(tmp_path / "s.csv", index=False)
    return str(tmp_path / "s.csv"), clean[120:]


def test_auto_forecasts_with_intervals(sales, tmp_path, capsys):
    path, truth = sales
    assert main(["fit", path, "--auto", "--steps", "12", "--out", str(tmp_path)]) == 0
    assert "Chose the average of" in capsys.readouterr().out
    assert json.loads((tmp_path / "summary.json").read_text())["members"]
    forecast = ["forecast", str(tmp_path / "model.pt"), "--from", path, "--out"]
    assert main([*forecast, str(tmp_path / "n.csv"), "--steps", "12"]) == 0
    low, middle, high = (pd.read_csv(tmp_path / f"n{s}.csv") for s in (".lower", "", ".upper"))
    assert np.abs(middle.sold - truth).max() < 2
    assert ((low.sold < truth) & (truth < high.sold) & (low.month == middle.month)).all()
    assert main([*forecast, str(tmp_path / "far.csv"), "--steps", "30"]) == 0
    assert "No interval" in capsys.readouterr().out


def test_a_losing_fit_points_to_auto_and_a_horizon_fit_does_not(sales, tmp_path, capsys):
    fit = ["fit", sales[0], "--out", str(tmp_path)]
    assert main(fit) == 0
    assert "--auto" in capsys.readouterr().out
    assert main([*fit, "--delays", "24", "--horizon", "12", "--center", "--rank", "4"]) == 0
    assert "--auto" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--auto", "go together"),
        ("--auto --steps 3 --delays 4", "takes no --delays"),
        ("--auto --steps 100", "at least 202 snapshots"),
        ("--horizon 3 --kernel rbf", "linear models"),
    ],
)
def test_refusals(sales, tmp_path, capsys, flags, message):
    assert main(["fit", sales[0], "--out", str(tmp_path), *flags.split()]) == 2
    assert message in capsys.readouterr().err
