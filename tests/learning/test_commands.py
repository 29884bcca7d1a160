"""`fit --learn`, `train` with a `learn` section, and `forecast` from their models."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdmd
from tests.helpers import ROOT, python, relative
from tests.learning.test_learn import pulses, rotations, untrained_like
from tests.learning.test_local import fronts
from torchdmd.cli import learning_config
from torchdmd.cli.flags import parser
from torchdmd.io.parameters import read_parameters
from torchdmd.lightning.command_line import CommandLine

QUICK = ["--learn", "--steps", 4, "--effort", 0.01, "--no-fallback"]


@pytest.mark.slow
def test_runs_of_images_with_a_report(tmp_path, cli):
    runs = pulses(12).reshape(12, 20, 8, 8)
    np.save(tmp_path / "a.npy", runs)
    cli("fit", tmp_path / "a.npy", *QUICK, "--effort", 0.06, "--out", out := tmp_path / "fit")
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["trajectories"], summary["features"], summary["learned"]) == (12, 64, True)
    assert all((out / name).stat().st_size for name in ("forecast.gif", "latent.png"))
    assert "beside its forecast" in (out / "report.html").read_text()
    np.save(tmp_path / "b.npy", runs[:2, :14])
    flags = ["--from", tmp_path / "b.npy", "--steps", 4, "--out", tmp_path / "c.npy"]
    cli("forecast", out / "model.pt", *flags)
    untrained = untrained_like(torchdmd.load(out / "model.pt"), runs, 4).forecast(runs[:2, :14], 4)
    errors = [relative(each, runs[:2, 14:18]) for each in (np.load(tmp_path / "c.npy"), untrained)]
    assert errors[0] < min(0.018, 0.8 * errors[1])


@pytest.mark.slow
def test_a_masked_flow_gets_a_local_model_a_report_and_a_forecast_in_a_new_process(tmp_path, cli):
    runs = fronts((14, 12), (False, True))
    runs[..., 3, 4] = np.nan
    np.save(tmp_path / "a.npy", runs)
    printed = cli(
        "fit", tmp_path / "a.npy", *QUICK, "--effort", 0.1, "--out", out := tmp_path / "fit"
    )
    assert "one local law" in printed
    assert all((out / name).stat().st_size for name in ("forecast.gif", "training.png"))
    assert not (out / "latent.png").exists()
    events = EventAccumulator(str(out / "tensorboard")).Reload()
    assert {"spectrum/eigenvalues", "spectrum/forecast"} <= set(events.Tags()["images"])
    np.save(tmp_path / "b.npy", runs[:2, :6])
    flags = ["--from", tmp_path / "b.npy", "--steps", 4, "--out", tmp_path / "c.npy"]
    result = python("-m", "torchdmd", "forecast", out / "model.pt", *flags)
    assert result.returncode == 0, result.stderr
    forecast, lower = np.load(tmp_path / "c.npy"), np.load(tmp_path / "c.lower.npy")
    untrained = untrained_like(torchdmd.load(out / "model.pt"), runs, 4).forecast(runs[:2, :6], 4)
    assert np.nanstd(forecast - runs[:2, 6:]) < 0.5 * np.nanstd(untrained.numpy() - runs[:2, 6:])
    assert np.array_equal(lower < forecast, ~np.isnan(runs[:2, 6:]))


@pytest.mark.slow
def test_parameters_by_file_name_and_a_sensor(tmp_path, cli):
    speeds = np.linspace(0.2, 0.5, 12)
    runs = rotations(speeds=speeds[:, None])
    (folder := tmp_path / "runs").mkdir()
    for index, run in enumerate(runs):
        np.savetxt(folder / f"r{index}.csv", run, delimiter=",", header="x,y", comments="")
    rows = [f"r{index}.csv,{speed}" for index, speed in enumerate(speeds)]
    (tmp_path / "p.csv").write_text("\n".join(["file,speed", *rows[::-1]]))
    flags = ["--parameters", tmp_path / "p.csv", "--sensors", "y", "--out", tmp_path / "fit"]
    assert "matched to the files by 'file'" in cli("fit", folder, *QUICK, *flags)

    np.savetxt(tmp_path / "y.csv", runs[5, :20, 1], header="y", comments="")
    flags = ["--from", tmp_path / "y.csv", "--steps", 4, "--out", tmp_path / "z.csv"]
    assert "--parameters" in cli("forecast", tmp_path / "fit/model.pt", *flags, status=2)
    cli("forecast", tmp_path / "fit/model.pt", *flags, "--parameters", speeds[5])
    written = torchdmd.read(tmp_path / "z.csv")
    assert written.layout.names == ["x", "y"]
    assert relative(written.trajectories[0], runs[5, 20:24]) < 0.02


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("1 2\n3 4", [[1, 2], [3, 4]]),
        ("case;nu\nb;0,5\na;1,5", [[1.5], [0.5]]),
        ("nu\n1", "each of 2 run"),
        ("file,nu\na.csv,1", "one row for the file 'b.csv'"),
        ("file,nu\nc.csv,1\nd.csv,2", "names none of the files"),
        ("nu,re\n1,2\nlow,3", "a number in every row"),
    ],
)
def test_tables_of_parameters(tmp_path, table, expected):
    (path := tmp_path / "p.csv").write_text(table)
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            read_parameters(path, ["runs/a.csv", "runs/b.csv"])
    else:
        assert read_parameters(path, ["runs/a.csv", "runs/b.csv"])[0].tolist() == expected


@pytest.mark.slow
def test_train_runs_the_same_recipe_with_inputs(tmp_path, cli):
    flags = ["--data.count", 300, "--learn.effort", 0.01, "--learn.steps", 4, "--out", tmp_path]
    flags += ["--recipe.latent", 7, "--trainer.max_steps", 5]
    cli("train", "--config", "ball", "--learn.fallback", "false", *flags)
    model = torchdmd.load(tmp_path / "model.pt")
    recipe = model.describe()["recipe"]
    assert (recipe["latent"], recipe["training_steps"]) == (7, 5)
    assert (model.describe()["learned"], model.controls, model.features) == (True, 2, 625)
    inputs = tmp_path / "data/inputs.npy"
    flags = ["--from", tmp_path / "data/ball.npy", "--steps", 4, "--out", tmp_path / "a.npy"]
    cli("forecast", tmp_path / "model.pt", *flags, "--inputs", inputs, "--past-inputs", inputs)
    frames, u = np.load(tmp_path / "data/ball.npy"), np.load(inputs)
    expected = model.forecast(frames, 4, np.concatenate([u[:-1], u[:4]]))
    assert relative(np.load(tmp_path / "a.npy"), expected) < 1e-4


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/learned/*")), ids=lambda p: p.stem)
def test_every_config_gives_flags_of_fit(path, tmp_path):
    given = ["--config", str(path), "--out", str(tmp_path), "--data.source=a.csv", "--data.noise=0"]
    assert parser().parse_args(learning_config.flags_of_fit(CommandLine(given))).steps >= 4


def test_the_settings_that_a_release_wrote_are_a_config(tmp_path):
    options = ("var", "time_axis", "time_column", "drop", "missing", "dt", "holdout", "inputs")
    data = dict.fromkeys((*options, "parameters", "count")) | {"source": "a.csv", "noise": 0.0}
    learn = dict.fromkeys(("sensors", "effort", "device")) | {
        "steps": 24,
        "fallback": False,
        "seed": 3,
    }
    config = json.dumps({"out": str(tmp_path), "data": data, "learn": learn})
    flags = parser().parse_args(learning_config.flags_of_fit(CommandLine(["--config", config])))
    assert (flags.data, flags.steps, flags.no_fallback, flags.seed) == (["a.csv"], 24, True, 3)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model.latent", 3], "are for LearnedDMD"),
        (["--data.delays", 3], "data.delays cannot be set"),
        (["--optimizer", "Adam"], "takes no optimizer"),
        (["--recipe.latnet", 3], "no 'latnet'"),
    ],
)
def test_settings_that_do_not_fit_a_learn_section(tmp_path, cli, flags, message):
    config = ["--config", "pulses", "--data.count", 8, "--out", tmp_path]
    assert message in cli("train", *config, *flags, status=2)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--learn"], "--steps H go together"),
        (["--effort", 2], "needs --learn"),
        ([*QUICK, "--delays", 3], "takes no --delays"),
        ([*QUICK, "--rank", 0.9], "whole number"),
        ([*QUICK, "--sensors", "7"], "sensor 7 is out of range"),
    ],
)
def test_flags_that_do_not_fit(tmp_path, cli, flags, message):
    np.save(tmp_path / "a.npy", rotations()[0])
    assert message in cli("fit", tmp_path / "a.npy", *flags, "--out", tmp_path / "fit", status=2)


@pytest.mark.slow
def test_a_forecast_needs_only_the_sensors_and_the_inputs(cli, tmp_path):
    u = np.random.default_rng(0).standard_normal(200)
    states = [lfilter([0, 1], [1, -pole], u) for pole in (0.3, 0.6, 0.8)]
    table = pd.DataFrame(dict(zip("abc", states, strict=True)) | {"u": u})[["a", "u", "b", "c"]]
    table.to_csv(tmp_path / "all.csv", index=False)
    table[["u", "b"]].to_csv(tmp_path / "few.csv", index=False)
    table[["u"]].to_csv(tmp_path / "u.csv", index=False)
    flags = ("--learn", "--steps", 3, "--effort", 0.003, "--inputs", "u", "--sensors", "b")
    printed = cli("fit", tmp_path / "all.csv", *flags, "--out", tmp_path)
    assert "\n\nOn held-out data the forecast" in printed
    for name in ("all", "few"):
        files = ("--from", tmp_path / f"{name}.csv", "--out", tmp_path / f"from_{name}.csv")
        cli("forecast", tmp_path / "model.pt", *files, "--steps", 3, "--inputs", tmp_path / "u.csv")
    found = [pd.read_csv(tmp_path / f"from_{name}.csv") for name in ("all", "few")]
    assert list(found[1]) == ["a", "b", "c"]
    pd.testing.assert_frame_equal(*found)
