import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdmd
from tests.helpers import ROOT, distance, python, relative, waves
from torchdmd.io import reader
from torchdmd.report import page

DATA, VALUES = waves(110, 5)


@pytest.fixture
def fit(tmp_path, cli, monkeypatch):
    """Fit an array or a file. Drawing is slow, so only `pictures=True` draws."""

    def run(data, *flags, pictures=False):
        if isinstance(data, np.ndarray):
            np.save(tmp_path / "data.npy", data)
            data = tmp_path / "data.npy"
        with monkeypatch.context() as patch:
            if not pictures:
                patch.setattr(page, "draw", lambda *_: {})
                patch.setattr(page, "render", lambda *_: "")
            printed = cli("fit", data, "--out", tmp_path / "out", *flags)
        return printed, json.loads((tmp_path / "out/summary.json").read_text())

    return run


@pytest.fixture
def forecast(tmp_path, cli):
    def run(source, name, *flags, status=0):
        model, out = tmp_path / "out/model.pt", tmp_path / name
        message = cli(
            "forecast", model, "--from", source, "--steps", 10, "--out", out, *flags, status=status
        )
        return message if status else out

    return run


def test_summary_table_and_tensorboard(tmp_path, fit):
    data = waves(101, 5, noise=0.01)[0]
    printed, summary = fit(data, "--dt", 0.5, "--rank", 4, "--ridge", 0, pictures=True)
    assert (summary["snapshots"], summary["features"], summary["rank"], summary["dt"]) == (
        101,
        5,
        4,
        0.5,
    )
    assert distance([complex(*pair) for pair in summary["eigenvalues"]], VALUES) < 1e-3
    whole, early = (torchdmd.LowRankDMD(4, 0).fit(rows) for rows in (data, data[:76]))
    assert summary["train_error"] == pytest.approx(relative(whole.at(data[:-1], 1), data[1:]))
    assert summary["holdout_error"] == pytest.approx(relative(early.at(data[75:-1], 1), data[76:]))
    assert summary["persistence_holdout_error"] == pytest.approx(relative(data[75:-1], data[76:]))
    assert "repeating the last state" in printed
    assert f"{2 * np.pi * 0.5 / 0.3:.4g}" in printed  # a period
    assert summary["warnings"] == []
    events = EventAccumulator(str(tmp_path / "out/tensorboard")).Reload()
    assert events.Scalars("spectrum/spectral_radius")[0].value == pytest.approx(0.99, abs=1e-3)
    assert {"spectrum/eigenvalues", "spectrum/modes"} <= set(events.Tags()["images"])


@pytest.mark.parametrize(
    "flags",
    [
        [],
        ["--delays", 3],
        ["--method", "tls_hemati"],
        ["--kernel", "linear", "--nystrom", 8],
        ["--dictionary", "polynomial", "--degree", 1],
        ["--holdout", 0],
    ],
)
def test_forecast_continues_the_file(tmp_path, fit, forecast, flags):
    fit(DATA[:100].T, "--time-axis", 1, *flags)
    assert relative(np.load(forecast(tmp_path / "data.npy", "next.npy")), DATA[100:].T) < 1e-6


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "npz", "pt", "mat", "h5", "nc"])
def test_every_output_format_reads_back(tmp_path, fit, forecast, suffix):
    np.savez(tmp_path / "a.npz", u=DATA[:100], t=0.1 * np.arange(100))
    fit(tmp_path / "a.npz")
    recording = torchdmd.read(forecast(tmp_path / "a.npz", f"next.{suffix}"))
    assert relative(recording.trajectories[0], DATA[100:]) < 1e-8
    assert recording.dt == (1 if suffix == "pt" else pytest.approx(0.1))


def test_tables_keep_names_as_text_and_continue_dates(tmp_path, fit, forecast):
    dates = pd.date_range("2010-01-31", periods=110, freq="ME").strftime("%d.%m.%Y")
    frame = pd.DataFrame(DATA, pd.Index(dates, name="Datum"), ["=1+1", "b", "c", "d", "e"])
    frame[:100].to_csv(tmp_path / "a.csv")
    fit(tmp_path / "a.csv")
    frame.iloc[99:100, ::-1].to_csv(tmp_path / "last.csv")  # one row, and columns in another order
    for source in ("a.csv", "last.csv"):
        result = pd.read_csv(
            forecast(tmp_path / source, "next.csv"), index_col="Datum", dtype={"Datum": str}
        )
        assert (list(result.index), list(result)) == (
            list(dates[100:]),
            ["'=1+1", "b", "c", "d", "e"],
        )
        assert relative(result, DATA[100:]) < 1e-8
    cell = openpyxl.load_workbook(forecast(tmp_path / "a.csv", "next.xlsx")).active["B1"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    frame[:100:2].to_csv(tmp_path / "coarse.csv")
    assert "steps by 1 month" in forecast(tmp_path / "coarse.csv", "next.csv", status=2)
    assert "overwrite" in forecast(tmp_path / "a.csv", "a.csv", status=2)
    frame.drop(columns="c").to_csv(tmp_path / "less.csv")
    assert "expected the columns" in forecast(tmp_path / "less.csv", "next.csv", status=2)


def test_a_file_left_on_disk_gives_the_same_results(tmp_path, fit, forecast, monkeypatch):
    data = waves(30, 600, noise=0.01)[0].reshape(30, 20, 30)
    data[:, 3, 4] = data[9, 0, 0] = np.nan
    expected = fit(data)[1]
    monkeypatch.setattr(reader, "_IN_MEMORY", 0)
    summary = fit(data)[1]
    for key in ("eigenvalues", "holdout_error", "features", "trajectories"):
        np.testing.assert_allclose(summary[key], expected[key], rtol=1e-8)
    assert np.isnan(np.load(forecast(tmp_path / "data.npy", "next.npy"))).sum() == 10


def test_control_inputs(tmp_path, fit, forecast):
    u, states = np.random.default_rng(0).standard_normal(110), [np.ones(2)]
    for push in u[:-1]:
        states.append(np.array([[0.8, 0.3], [-0.3, 0.8]]) @ states[-1] + [push, 0])
    frame = pd.DataFrame(states, columns=["a", "b"]).assign(valve=u)[["a", "valve", "b"]]
    frame[:100].to_csv(tmp_path / "a.csv")
    frame[["valve"]][99:].to_csv(tmp_path / "u.csv")
    summary = fit(tmp_path / "a.csv", "--inputs", "valve")[1]
    assert max(summary["holdout_error"], *summary["residual"]) < 1e-10
    result = pd.read_csv(forecast(tmp_path / "a.csv", "next.csv", "--inputs", tmp_path / "u.csv"))
    assert relative(result[["a", "b"]], states[100:]) < 1e-10
    assert "--inputs" in forecast(tmp_path / "a.csv", "next.csv", status=2)


def test_uneven_stamps_with_the_optimized_method(tmp_path, fit):
    times = np.random.default_rng(0).uniform(0.3, 1.7, 80).cumsum()
    np.savez(tmp_path / "a.npz", u=waves(80, 5, times=times)[0], t=times)
    summary = fit(tmp_path / "a.npz", "--method", "optimized", "--rank", 4)[1]
    assert distance(2 * np.pi * np.array(summary["frequency"]), [0.3, -0.3, 0.8, -0.8]) < 1e-7


@pytest.mark.parametrize(
    ("data", "flags", "warning"),
    [
        (np.cos(0.3 * np.arange(200)), [], "--delays"),
        (np.cos(0.3 * np.arange(200))[:, None] * np.linspace(1, 2, 900), [], "--delays"),
        (waves(60, 5, decay=1.03)[0], [], "growing modes"),
        (waves(40, 30, noise=0.3)[0], ["--rank", "none", "--ridge", 0], "overfitting"),
    ],
)
def test_warnings_in_plain_words(fit, data, flags, warning):
    assert warning in fit(data, *flags)[0]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--rank", 0], "rank"),
        (["--ridge", -1], "ridge"),
        (["--holdout", 1], "--holdout"),
        (["--method", "best"], "tls_hemati"),
        (["--device", "abacus"], "--device"),
        (["--delays", 500], "--delays"),
        (["--dictionary", "rbf", "--kernel", "rbf"], "cannot be combined"),
        (["--relift"], "--relift needs"),
        (["--nystrom", 5], "does not apply"),
        (["--time-axis", 4], "--time-axis"),
        (["--dt", 0], "dt"),
    ],
)
def test_a_fault_gives_one_message_and_keeps_the_earlier_model(tmp_path, cli, flags, message):
    np.save(tmp_path / "data.npy", DATA)
    earlier = (ROOT / "tests/compatibility/v4/results/model.pt").read_bytes()
    (tmp_path / "model.pt").write_bytes(earlier)
    printed = cli("fit", tmp_path / "data.npy", "--out", tmp_path, *flags, status=2)
    assert message in printed
    assert printed.count("\n") == 1
    assert (tmp_path / "model.pt").read_bytes() == earlier


@pytest.mark.parametrize(
    ("name", "features", "dt"),
    [
        ("sst/ostia_monthly.nc", 18 * 432 - 2055, 1),
        ("cylinder/vonKarman_a.dat", 9, 0.1),
        ("cylinder-pod20/297_trainData.npz", 20, 0.6),
        ("pde/kuramoto_sivishinky.mat", 1024, 0.4),
        ("pde/burgers.mat", 256, 0.1),
        ("pydmd/input_sample.npy", 400, 1),
        ("pydmd/heat_90.npy", 441, 1),
        ("pydmd/mrcosts-real-data-example.nc", 80, 1),
        ("pmu/case3row.mat", 175, 1 / 30),
        ("ett/ETTh1.csv", 7, 1),
        ("tables/seattle-weather.csv", 4, 1),
        ("tables/us-employment.csv", 23, 1),
    ],
)
def test_every_public_file_fits_and_forecasts(shared, fit, forecast, name, features, dt):
    summary = fit(shared / name, *["--time-axis", 1] * name.endswith(".npy"))[1]
    assert (summary["features"], summary["dt"]) == (features, pytest.approx(dt, rel=1e-4))
    assert summary["holdout_error"] < 1
    assert np.isfinite(np.load(forecast(shared / name, "next.npy"))).sum() == 10 * features


def test_compare_goes_on_when_a_method_fails(tmp_path, cli):
    for seed in range(2):
        np.save(tmp_path / f"{seed}.npy", waves(40, 8, noise=0.05)[0] * (seed + 1))
    printed = cli("compare", tmp_path / "0.npy", tmp_path / "1.npy", "--rank", 4, "--out", tmp_path)
    result = json.loads((tmp_path / "compare.json").read_text())
    errors = {row["method"]: row["train_error"] for row in result["methods"]}
    assert "companion: failed" in printed
    assert errors.pop("companion") is None
    assert set(torchdmd.solvers.METHODS) - set(errors) == {"companion"}
    errors.pop("tikhonov")
    assert min(errors.values()) == pytest.approx(result["bound"]) == errors["optimal"]
    assert (tmp_path / "compare.png").stat().st_size > 10_000


def test_help_loads_no_torch_and_the_package_loads_no_extras():
    script = """
import contextlib, sys, torchdmd.cli.main
for flags in (["--help"], ["--version"], ["fit", "--help"]):
    with contextlib.suppress(SystemExit):
        torchdmd.cli.main.main(flags)
assert "torch" not in sys.modules
torchdmd.LowRankDMD().fit([[1.0], [0.5]]), torchdmd.DMDLayer, torchdmd.KernelDMD, torchdmd.load
extras = {"lightning", "tensorboard", "matplotlib", "pandas", "xarray", "h5py", "scipy"}
extras |= {"torch._dynamo", "sympy"}
assert not extras & set(sys.modules), extras & set(sys.modules)
"""
    result = python("-c", script)
    assert result.returncode == 0, result.stderr
    assert f"torchdmd {torchdmd.__version__}" in result.stdout


def test_delays_inputs_and_relifting_together_on_the_tanks(shared, fit, cli, tmp_path):
    path = shared / "tanks/dataBenchmark.csv"
    flags = ["--var", "uEst,yEst", "--inputs", "uEst", "--delays", 8, "--dictionary", "polynomial"]
    summary = fit(path, *flags, "--relift", "--scale", "std")[1]
    assert summary["holdout_error"] < summary["persistence_holdout_error"]
    table = pd.read_csv(path)[["uEst", "yEst"]]
    table[:900].to_csv(tmp_path / "past.csv", index=False)
    table[["uEst"]][899:].to_csv(tmp_path / "plan.csv", index=False)
    model = tmp_path / "out/model.pt"
    files = ["--from", tmp_path / "past.csv", "--inputs", tmp_path / "plan.csv"]
    cli("forecast", model, *files, "--steps", 30, "--out", tmp_path / "ahead.csv")
    ahead = pd.read_csv(tmp_path / "ahead.csv")[["yEst"]]
    expected = torchdmd.load(model).forecast(table[["yEst"]][:900], 30, table[["uEst"]])
    assert relative(ahead, expected) < 1e-9
    assert relative(ahead, table[["yEst"]][900:930]) < 0.1
