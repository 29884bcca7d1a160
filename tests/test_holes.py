"""Missing values: in the mathematics, in files, in training and in histories."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import torchdmd
from tests.helpers import relative
from tests.learning.test_learn import QUICK, pendulums, pulses, simulate
from tests.learning.test_local import fronts
from torchdmd import NumericalWarning
from torchdmd.io.layout import Layout
from torchdmd.lightning import TrajectoryDataModule
from torchdmd.linalg import gaps
from torchdmd.places.cells import Cells
from torchdmd.systems import fields


def holed(values, share, seed=0):
    return np.where(np.random.default_rng(seed).random(values.shape) < share, np.nan, values)


def waves(rows=300, columns=120):
    t, x = np.arange(rows)[:, None], np.linspace(0, 6, columns)
    return np.sin(x - 0.3 * t) + 0.5 * np.cos(7 * x + 0.71 * t)


@given(seed=st.integers(0, 999), rows=st.integers(1, 3))
def test_modes_give_the_conditional_mean_of_a_gaussian(seed, rows):
    random = np.random.default_rng(seed)
    vectors = np.linalg.qr(random.standard_normal((12, 5)))[0]
    variances, noise = random.uniform(0.5, 3, 5), 0.1
    modes = torch.tensor(vectors * np.sqrt(variances / (variances + noise))).view(3, 4, 5)
    covariance = (vectors * variances @ vectors.T + noise * np.eye(12))[-4 * rows :, -4 * rows :]
    window = holed(random.standard_normal(4 * rows), 0.3, seed)
    seen = ~np.isnan(window)
    expected = covariance[:, seen] @ np.linalg.solve(covariance[seen][:, seen], window[seen])
    found = gaps.filled_by_modes(torch.tensor(window).view(rows, 4), modes, None)
    assert np.allclose(found.flatten(), expected)


@given(seed=st.integers(0, 999))
def test_lines_in_time_are_numpys(seed):
    series = holed(np.random.default_rng(seed).standard_normal(30), 0.4, seed)
    seen = np.flatnonzero(~np.isnan(series))
    found = gaps.filled_in_time(torch.tensor(series)[:, None])[:, 0]
    assert np.allclose(found, np.interp(np.arange(30), seen, series[seen]))


def test_a_smooth_fill_restores_a_cubic_exactly():
    y, x = np.mgrid[-1:1:14j, -1:1:16j]
    field = x**3 - 2 * x * y + y**2
    hidden = field.copy()
    hidden[4:8, 5:10] = np.nan
    neighbours = Cells.of(Layout((14, 16)), (14, 16)).neighbours((14, 16), None)
    found = gaps.filled_smoothly(torch.tensor(hidden).view(1, -1), torch.tensor(neighbours))
    assert np.abs(found.view(14, 16).numpy() - field).max() < 1e-3


def test_fit_fills_where_cutting_would_lose_most_pairs(cli, tmp_path):
    np.save(tmp_path / "a.npy", holed(waves(), 0.02))
    printed = cli("fit", tmp_path / "a.npy", "--rank", 4, "--time-axis", 0, "--out", tmp_path)
    assert "of 36,000 values (2%) were missing" in printed
    assert "300 snapshots of 120 features." in printed
    angles = torchdmd.load(tmp_path / "model.pt").spectrum().eigenvalues.angle().abs().sort().values
    assert np.allclose(angles, [0.3, 0.3, 0.71, 0.71], atol=1e-4)
    options = ("--from", tmp_path / "a.npy", "--steps", 5, "--out", tmp_path / "next.npy")
    cli("forecast", tmp_path / "model.pt", *options)
    assert relative(np.load(tmp_path / "next.npy"), waves(305)[300:]) < 1e-2


def test_a_few_holes_and_empty_rows_still_cut(cli, tmp_path):
    data = waves()
    data[100, 3] = data[200] = np.nan
    np.save(tmp_path / "a.npy", data)
    printed = cli("fit", tmp_path / "a.npy", "--rank", 4, "--time-axis", 0, "--out", tmp_path)
    assert "dropped 4 of 299 pairs" in printed
    first, second = torchdmd.read(tmp_path / "a.npy", time_axis=0, fill=True).trajectories
    assert (len(first), len(second)) == (200, 99)
    assert first[100, 3] == pytest.approx(waves()[100, 3], abs=0.01)


@pytest.fixture(scope="module")
def from_holes():
    return torchdmd.learn(holed(pulses(sharpness=10), 0.2), 6, **QUICK | {"effort": 0.03})


def test_a_field_is_learned_and_forecast_through_holes(from_holes, tmp_path):
    assert "(20%) were missing" in from_holes.summary()
    torchdmd.save(from_holes, tmp_path / "model.pt")
    model, new = torchdmd.load(tmp_path / "model.pt"), pulses(8, seed=1, sharpness=10)
    history = torch.tensor(holed(new[:, :12], 0.2, seed=1), requires_grad=True)
    forecast = model.forecast(history, 6)
    whole = relative(model.forecast(new[:, :12], 6), new[:, 12:18])
    assert relative(forecast.detach(), new[:, 12:18]) < 1.2 * whole < 0.06
    forecast.sum().backward()
    assert history.grad.isfinite().all()
    assert history.grad.any()


def test_the_command_lets_a_learned_model_fill_its_history(from_holes, cli, tmp_path):
    torchdmd.save(from_holes, tmp_path / "model.pt")
    new = pulses(1, seed=1, sharpness=10)[0]
    np.save(tmp_path / "a.npy", holed(new[:12], 0.2))
    options = ("--time-axis", 0, "--steps", 6, "--out", tmp_path / "next.npy")
    with warnings.catch_warnings(action="ignore"):
        cli("forecast", tmp_path / "model.pt", "--from", tmp_path / "a.npy", *options)
        from_all_rows = from_holes.forecast(holed(new[:12], 0.2), 6)
    assert relative(np.load(tmp_path / "next.npy"), new[12:18]) < 0.1
    assert relative(np.load(tmp_path / "next.npy"), from_all_rows) < 1e-5


def test_inf_is_an_error_and_so_is_a_nearly_empty_row_in_training(from_holes):
    runs = pulses()[:, :12]
    runs[2, 11, :55] = np.nan
    with pytest.raises(ValueError, match="55 of 64 values"):
        torchdmd.learn(runs, 2, **QUICK)
    runs[2, 11, 3] = np.inf
    for call in (from_holes.forecast, partial(torchdmd.learn, **QUICK)):
        with pytest.raises(ValueError, match="inf at snapshot 11, feature 3"):
            call(runs, 2)


def test_a_blend_fills_the_longer_history_of_its_closed_form():
    runs = waves(200, 5)
    model = torchdmd.learn(runs, 4, effort=0.005, quiet=True)
    history = runs[:150].copy()
    history[-5:, 2] = history[-9, 0] = np.nan
    assert relative(model.forecast(history, 4), runs[150:154]) < 2e-3


def test_a_pulse_that_a_hole_hides_is_placed_by_the_earlier_rows():
    model = torchdmd.learn(pulses(40, 24, sharpness=40), 4, recipe={"kind": "global"}, **QUICK)
    whole = torch.tensor(pulses(6, 24, seed=1, sharpness=40))[:, :12]
    history = whole.clone()
    history[:, -5:][whole[:, -5:] > 0.05] = torch.nan
    history[0, 0] = torch.nan
    alone = relative(model.estimate(history[:, -model.context :]), whole[:, -1])
    assert relative(model.estimate(history), whole[:, -1]) < min(0.15, alone / 3)


def test_a_failed_sensor_is_estimated_from_the_others():
    sensors, new = [3, 16, 29, 42, 55], pulses(8, 24, seed=1, sharpness=6)
    model = torchdmd.learn(pulses(40, 24, sharpness=6), 4, sensors=sensors, **QUICK)
    seen = new[..., sensors]
    seen[..., 2] = new.mean()
    stuck = relative(model.estimate(seen), new[:, -1])
    seen[..., 2] = np.nan
    assert relative(model.estimate(seen), new[:, -1]) < min(0.05, stuck / 4)


@pytest.mark.slow
def test_a_failed_sensor_where_runs_are_short_and_end_in_a_shock():
    runs, sensors = fields.burgers(24).states[:, :36, ::4], [12, 37, 62, 87, 112]
    recipe = {"training_steps": 150, "delays": 16, "members": 1}
    model = torchdmd.learn(runs[:20], 4, sensors=sensors, recipe=recipe, quiet=True)
    seen = np.concatenate([runs[20:, end - 16 : end][..., sensors] for end in (16, 26, 36)])
    truth = np.concatenate([runs[20:, end - 1] for end in (16, 26, 36)])
    of_the_mean = relative(np.broadcast_to(runs[:20].mean((0, 1)), truth.shape), truth)
    for failed in (0, 3):
        estimate = model.estimate(np.where(np.arange(5) == failed, np.nan, seen))
        assert relative(estimate, truth) < 0.6 * of_the_mean


def test_a_local_model_fills_from_neighbours():
    runs, new = (fronts((14, 12), (False, True), rows=14, seed=seed) for seed in (0, 1))
    recipe = {"kind": "local", "delays": 1, "training_steps": 5, "refitted_pairs": 4096}
    model = torchdmd.learn(holed(runs, 0.03), 3, recipe=recipe, fallback=False, quiet=True)
    forecast = model.forecast(holed(new[:, :10], 0.03), 3)
    assert relative(forecast, model.forecast(new[:, :10], 3)) < 0.05


def test_a_history_far_outside_the_training_data_is_named():
    model, new = torchdmd.learn(pendulums(), 4, **QUICK), pendulums(seed=1)
    model.forecast(new, 4)
    with pytest.warns(NumericalWarning, match="feature 1 of the history lies far outside"):
        model.interval(new + np.array([0, 6]), 4)


def test_inputs_far_stronger_than_in_training_are_named():
    pushes = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    states = lfilter([0, 1], [1, -0.5], pushes.sum(1, keepdims=True), axis=0)
    model = torchdmd.learn(states, 4, pushes, effort=0.003, quiet=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.forecast(states[:100], 100, 1.4 * pushes)
    with pytest.warns(NumericalWarning, match="input 1 goes far beyond"):
        model.forecast(states[:100], 100, pushes * [1, 1.7])


def test_a_failed_sensor_beside_inputs_and_parameters():
    random = np.random.default_rng(0)
    speeds, pushes = np.linspace(0.4, 0.8, 20), 300 + random.uniform(-1, 1, (20, 59, 1))
    runs = simulate(speeds, pushes)
    family = torchdmd.learn(runs, 4, pushes, parameters=speeds, sensors=[0, 1], **QUICK)
    model, seen = family.model(speeds[:, None]), runs[:, :30, :2].copy()
    truth = runs[:, 30:34]
    working = relative(model.forecast(seen, 4, pushes), truth)
    seen[..., 1] = runs[..., 1].mean()
    stuck = relative(model.forecast(seen, 4, pushes), truth)
    seen[..., 1] = np.nan
    failed = relative(model.forecast(seen, 4, pushes), truth)
    assert failed < min(0.75 * stuck, 1.15 * working)


def test_a_recording_knows_the_holes_of_its_trajectories(tmp_path):
    data = holed(waves(60, 10), 0.1)
    data[[30, 32]] = np.nan  # The row between them has no pair.
    np.save(tmp_path / "a.npy", data)
    recording = torchdmd.read(tmp_path / "a.npy", time_axis=0, fill=True)
    found = TrajectoryDataModule(recording, 2, inputs="9", test_part=False).runs.filling.holes
    assert np.array_equal(torch.cat(found), np.isnan(np.delete(data, [30, 31, 32], 0)[:, :9]))
    shorter = replace(recording, trajectories=recording.trajectories[:1])
    assert TrajectoryDataModule(shorter, 2, test_part=False).runs.filling is None
