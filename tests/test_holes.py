"""Missing values: in the mathematics, in files, in training and in histories."""

import copy
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lightning import Callback
from scipy.signal import lfilter

import torchdmd
from tests.helpers import relative
from tests.learning.test_learn import QUICK, pendulums, pulses, simulate
from tests.learning.test_local import fronts
from torchdmd import NumericalWarning
from torchdmd.cli.learning import Learner
from torchdmd.io import holes
from torchdmd.io.layout import Layout
from torchdmd.learned import failed_sensors
from torchdmd.learned.sensor_network import SensorNetwork
from torchdmd.lightning import Recipe, TrajectoryDataModule
from torchdmd.linalg import gaps
from torchdmd.places.cells import Cells
from torchdmd.search import pilot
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
    with pytest.warns(NumericalWarning, match=r"\(\d\d%\) were missing"):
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


@pytest.mark.parametrize(
    ("cells", "value", "message"),
    [
        (slice(3, 4), np.inf, "inf at snapshot 11, feature 3"),
        (slice(55), np.nan, "55 of 64 values"),
    ],
)
def test_inf_and_nearly_empty_rows_are_errors(from_holes, cells, value, message):
    runs = pulses()[:, :12]
    runs[2, 11, cells] = value
    with pytest.raises(ValueError, match=message):
        from_holes.forecast(runs, 2)
    with pytest.raises(ValueError, match=message):
        torchdmd.learn(runs, 2, **QUICK)


def test_a_blend_fills_the_longer_history_of_its_closed_form():
    runs = waves(200, 5)
    model = torchdmd.learn(runs, 4, effort=0.005, quiet=True)
    history = runs[:150].copy()
    history[-5:, 2] = history[-9, 0] = np.nan
    with pytest.warns(NumericalWarning, match="were missing"):
        assert relative(model.forecast(history, 4), runs[150:154]) < 2e-3


@pytest.mark.filterwarnings("ignore:.*were missing")
def test_a_pulse_that_a_hole_hides_is_placed_by_the_earlier_rows():
    model = torchdmd.learn(pulses(40, 24, sharpness=40), 4, recipe={"kind": "global"}, **QUICK)
    whole = torch.tensor(pulses(6, 24, seed=1, sharpness=40))[:, :12]
    history = whole.clone()
    history[:, -5:][whole[:, -5:] > 0.05] = torch.nan
    history[0, 0] = torch.nan
    alone = relative(model.estimate(history[:, -model.context :]), whole[:, -1])
    assert relative(model.estimate(history), whole[:, -1]) < min(0.15, alone / 3)

    precise, seen = model.double(), ~history[0].isnan()
    direction = torch.randn_like(history[0]) * seen
    start = history[0].clone().requires_grad_()
    (gradient,) = torch.autograd.grad(precise(start).square().sum(), start)
    ahead, behind = (
        precise(history[0] + step * direction).square().sum() for step in (1e-7, -1e-7)
    )
    assert (gradient * direction).sum() == pytest.approx(float(ahead - behind) / 2e-7, rel=1e-3)


def test_a_failed_sensor_is_estimated_from_the_others():
    sensors, new = [3, 16, 29, 42, 55], pulses(8, 24, seed=1, sharpness=6)
    model = torchdmd.learn(pulses(40, 24, sharpness=6), 4, sensors=sensors, **QUICK)
    seen = new[..., sensors]
    seen[..., 2] = new.mean()
    stuck = relative(model.estimate(seen), new[:, -1])
    seen[..., 2] = np.nan
    with pytest.warns(NumericalWarning, match=r"\(20%\) were missing"):
        assert relative(model.estimate(seen), new[:, -1]) < min(0.05, stuck / 4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*were missing")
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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*were missing")
def test_a_kept_fit_serves_only_its_own_sensors_and_networks():
    sensors, runs = [3, 29, 55], pulses(12, 24, sharpness=6)
    model = torchdmd.learn(runs, 4, sensors=sensors, **QUICK)
    histories = [torch.tensor(runs[..., sensors]) for _ in range(2)]
    for failed, history in enumerate(histories):
        history[..., failed] = torch.nan
    with torch.inference_mode():
        model.estimate(histories[0])
    assert model.estimate(histories[0].clone().requires_grad_()).requires_grad
    assert torch.equal(model.estimate(histories[1]), copy.deepcopy(model).estimate(histories[1]))
    model.estimator.autoencoder.linear_path.weight.mul_(1.1)
    assert torch.equal(model.estimate(histories[0]), copy.deepcopy(model).estimate(histories[0]))


def test_a_local_model_fills_from_neighbours():
    runs, new = (fronts((14, 12), (False, True), rows=14, seed=seed) for seed in (0, 1))
    recipe = {"kind": "local", "delays": 1, "training_steps": 5, "refitted_pairs": 4096}
    model = torchdmd.learn(holed(runs, 0.03), 3, recipe=recipe, fallback=False, quiet=True)
    with pytest.warns(NumericalWarning, match="were missing"):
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
    with pytest.warns(NumericalWarning, match="were missing"):
        failed = relative(model.forecast(seen, 4, pushes), truth)
    assert failed < min(0.75 * stuck, 1.15 * working)


@given(seed=st.integers(0, 999))
def test_the_filter_adds_the_conditional_mean_of_the_misses_to_each_forecast(seed):
    random = np.random.default_rng(seed)
    vectors = np.linalg.qr(random.standard_normal((8, 3)))[0]
    modes = torch.tensor(vectors * np.sqrt(1 / 1.1)).view(2, 4, 3)
    covariance = vectors @ vectors.T + 0.1 * np.eye(8)
    A, rows = 0.4 * random.standard_normal((4, 4)), random.standard_normal((7, 4))
    rows[2:] = holed(rows[2:], 0.2, seed)
    expected, misses = rows.copy(), np.zeros_like(rows)
    for t in range(1, 7):
        forecast = expected[t - 1] @ A
        misses[t] = rows[t] - forecast
        window = misses[t - 1 : t + 1].ravel()
        seen = ~np.isnan(window)
        mean = covariance[:, seen] @ np.linalg.solve(covariance[seen][:, seen], window[seen])
        expected[t] = forecast + mean[4:]

    rows, A = torch.tensor(rows), torch.tensor(A)
    found = gaps.filled_by_forecasts(rows, rows[:1], lambda _, last: last @ A, modes, None)
    assert np.allclose(found, expected)


def pushed_maps(seed):
    """Three chaotic maps in a ring, of which no linear fill can tell a value."""
    random = np.random.default_rng(seed)
    pushes, states = random.uniform(0, 0.1, (10, 60, 1)), [random.uniform(0.2, 0.8, (10, 3))]
    for push in pushes.transpose(1, 0, 2)[:-1]:
        mapped = 3.5 * states[-1] * (1 - states[-1])
        states.append(0.9 * mapped + 0.1 * np.roll(mapped, 1, 1) + push)
    return np.stack(states, 1), pushes


def with_single_holes(runs):
    rows = np.random.default_rng(0).random(runs.shape[:2]) < 0.3
    column = np.random.default_rng(1).integers(3, size=runs.shape[:2])
    return np.where(rows[..., None] & (column[..., None] == np.arange(3)), np.nan, runs)


SHORT = {"delays": 1, "rollout_steps": 2, "dictionary_width": 32, "free_run_steps": 0}


def test_a_first_model_fills_the_holes_for_the_second(monkeypatch):
    class Watch(Callback):
        def on_train_start(self, trainer, module):
            misses = torch.stack(trainer.datamodule.runs.states).numpy() - runs
            errors.append(np.linalg.norm(misses[:, 1:]))  # No forecast reaches the first row.

    (runs, pushes), errors = pushed_maps(0), []
    monkeypatch.setattr(pilot, "_SHARE", 1)
    trainer = {"callbacks": [Watch()], "max_steps": 30}
    model = torchdmd.learn(
        with_single_holes(runs), 2, pushes, recipe=SHORT, trainer=trainer, **QUICK
    )
    assert "(8.9%) were missing, and were filled by a first model's forecasts" in model.summary()
    assert errors[-1] < 0.4 * errors[0]


def test_a_refill_keeps_what_was_seen_and_must_be_clearly_better():
    whole = torch.tensor(pushed_maps(0)[0]) * torch.tensor([1e-3, 1, 1e3])
    given = torch.tensor(with_single_holes(whole.numpy()))
    first = holes.filled(list(given), Layout((3,)))

    def off_by(share):
        return lambda number, run: whole[number] + share * first.filling.error * first.filling.unit

    assert holes.refilled(first, "otherwise", [off_by(0.9)]) is None
    second = holes.refilled(first, "otherwise", [off_by(0.7), off_by(0.5)])
    assert second.filling.error == pytest.approx(0.5 * first.filling.error)
    assert torch.equal(torch.stack(second.runs) == whole, ~given.isnan())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Training was interrupted")
def test_an_interrupted_first_model_is_returned_and_resumed(tmp_path):
    class Interrupt(Callback):
        def on_train_batch_end(self, trainer, *ignored):
            if trainer.global_step == 2:
                raise KeyboardInterrupt

    runs, pushes = pushed_maps(0)
    data = TrajectoryDataModule(runs, 2, inputs=pushes)
    recipe = Recipe.suggest(data, **SHORT, training_steps=30, shortest_epoch=15)
    learn = partial(torchdmd.learn, with_single_holes(runs), 2, pushes, recipe=recipe, **QUICK)
    stopped = learn(checkpoints=tmp_path, trainer={"callbacks": [Interrupt()]})
    assert "interrupted at step 2" in stopped.summary()
    resumed, unbroken = learn(checkpoints=tmp_path), learn()
    assert torch.equal(*(each.forecast(runs[:, :9], 2, pushes) for each in (resumed, unbroken)))


def test_a_recording_knows_the_holes_of_its_trajectories(tmp_path):
    data = holed(waves(60, 10), 0.1)
    data[[30, 32]] = np.nan  # The row between them has no pair.
    np.save(tmp_path / "a.npy", data)
    recording = torchdmd.read(tmp_path / "a.npy", time_axis=0, fill=True)
    found = TrajectoryDataModule(recording, 2, inputs="9", test_part=False).runs.filling.holes
    assert np.array_equal(torch.cat(found), np.isnan(np.delete(data, [30, 31, 32], 0)[:, :9]))
    shorter = replace(recording, trajectories=recording.trajectories[:1])
    assert TrajectoryDataModule(shorter, 2, test_part=False).runs.filling is None


@pytest.mark.slow
def test_the_command_learns_from_the_second_fill_too(cli, tmp_path, monkeypatch):
    def by_halves(data, model):
        filling = data.runs.filling._replace(method="by halves")
        pairs = zip(data.runs.read(data.runs.whole).runs(), filling.holes, strict=True)
        return holes.Filled([run.masked_fill(hidden, 0.5) for run, hidden in pairs], filling)

    def watched(learner, trajectories, **rest):
        seen.extend(trajectories)
        return fit(learner, trajectories, **rest)

    (runs, pushes), seen, fit = pushed_maps(0), [], Learner.fit
    runs = with_single_holes(runs)
    monkeypatch.setattr(pilot, "refilled", by_halves)
    monkeypatch.setattr(Learner, "fit", watched)
    np.save(tmp_path / "a.npy", np.concatenate([runs, pushes], 2))
    np.save(tmp_path / "p.npy", np.arange(10.0) ** 2)  # They put the runs in another order.
    flags = ("--time-axis", 1, "--inputs", 3, "--parameters", tmp_path / "p.npy", "--steps", 4)
    out = tmp_path / "out"
    printed = cli("fit", tmp_path / "a.npy", "--learn", "--effort", 0.002, *flags, "--out", out)
    assert "filled again, by halves" in printed
    assert len(seen) > 5
    for run in seen:
        assert (np.nan_to_num(runs, nan=0.5)[:, : len(run)] == run).all((1, 2)).any()
    assert not (out / "checkpoints").exists()


@pytest.mark.parametrize(("noise", "is_a_network"), [(0.0, True), (1.0, False)])
def test_a_network_stands_in_for_sharp_fronts_and_a_kernel_for_noise(noise, is_a_network):
    x, new = torch.randn(2, 400, 4, dtype=torch.float64)
    y, truth = (torch.tanh(5 * rows) for rows in (x, new))
    y = y + noise * torch.randn_like(y)
    state = torch.get_rng_state()
    with torch.inference_mode():
        found = failed_sensors.StandIns().estimate(x, y, new)
    assert torch.equal(torch.get_rng_state(), state)
    by_a_kernel = failed_sensors._KernelFit(x, y).at(new)
    if is_a_network:
        assert relative(found, truth) < 0.8 * relative(by_a_kernel, truth)
        chosen, of_all = (SensorNetwork(x[:rows], y[:rows]).at(new) for rows in (350, 400))
        assert torch.allclose(found, (chosen + of_all) / 2)
    else:
        assert torch.equal(found, by_a_kernel)
