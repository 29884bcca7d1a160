"""Linear models get Kalman's filter. The oracle is the textbook's, with dense matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdmd
from tests.helpers import relative, waves
from torchdmd import DelayDMD, KernelDMD, LowRankDMD, NumericalWarning
from torchdmd.evaluation.sampled import crps, ranks

A = np.array([[0.9, 0.3, 0.0], [-0.3, 0.9, 0.1], [0.0, 0.0, 0.7]])
B = np.array([[0.0], [0.5], [1.0]])
PUSHES = np.array([[0.2, 0.0, 0.0], [0.1, 0.1, 0.0], [0.0, 0.0, 0.3]])


def driven(length, seed=0):
    random = np.random.default_rng(seed)
    inputs, states = random.standard_normal((length, 1)), [np.zeros(3)]
    for u in inputs[:-1]:
        states.append(A @ states[-1] + B @ u + PUSHES @ random.standard_normal(3))
    return np.array(states), inputs


def kalman(A, B, Q, mean, P, readings, inputs, noise):
    found = []
    for row, reading in enumerate(readings):
        if row:
            mean, P = A @ mean + B @ inputs[row - 1], A @ P @ A.T + Q
        H = np.eye(len(A))[~np.isnan(reading)]
        gain = P @ H.T @ np.linalg.inv(H @ (P + np.diag(noise**2)) @ H.T)
        mean, P = mean + gain @ H @ (np.nan_to_num(reading) - mean), P - gain @ H @ P
        found.append([mean, np.sqrt(np.diag(P))])
    return np.array(found)


def followed(tracker, readings, inputs=None):
    found = []
    for row, reading in enumerate(readings):
        mean = tracker.update(reading, inputs[row - 1] if row and inputs is not None else None)
        found.append([mean.numpy(), tracker.std.numpy()])
    return np.array(found)


STATES, INPUTS = driven(4000)
MODEL = LowRankDMD(rank=None, ridge=0).fit(STATES, inputs=INPUTS)


def readings_of(states, noise, seed):
    random = np.random.default_rng(seed)
    readings = states + noise * random.standard_normal(states.shape)
    return np.where(random.random(states.shape) < 0.5, np.nan, readings)


@given(seed=st.integers(0, 999))
def test_the_filter_and_the_estimate_are_kalmans(seed):
    (states, inputs), noise = driven(12, seed), np.random.default_rng(seed).uniform(0.1, 1, 3)
    readings = readings_of(states, noise, seed)
    fitted, gains = MODEL.matrix().numpy(), MODEL.B.numpy()
    misses = STATES[1:] - STATES[:-1] @ fitted.T - INPUTS[:-1] @ gains.T
    Q, P = (rows.T @ rows / len(rows) for rows in (misses, STATES[1:]))
    expected = kalman(fitted, gains, Q, np.zeros(3), P, readings, inputs, noise)
    assert np.allclose(followed(MODEL.filter(noise=noise), readings, inputs), expected, atol=1e-6)
    assert np.allclose(MODEL.estimate(readings, inputs, noise=noise), expected[-1, 0], atol=1e-6)


def test_samples_have_the_true_mean_and_covariance():
    samples = MODEL.sample(STATES[:1], 6, 20_000, INPUTS[:6]).numpy()[:, -1]
    powers = [np.linalg.matrix_power(A, steps) @ PUSHES for steps in range(6)]
    assert relative(np.cov(samples.T), sum(each @ each.T for each in powers)) < 0.06
    assert np.allclose(samples.mean(0), MODEL.forecast(STATES[:1], 6, INPUTS)[-1], atol=0.02)
    first, again, other = (MODEL.sample(STATES[:1], 2, 3, INPUTS, seed=s) for s in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_a_wide_field_is_found_from_three_cells_and_has_exact_gradients():
    field = waves(120, 400, noise=1e-4)[0]
    model, history = LowRankDMD(4).fit(field[:100]), np.full((10, 400), np.nan)
    history[:, [3, 100, 250]] = field[100:110, [3, 100, 250]]
    history[[4, 9]] = np.nan
    assert relative(model.forecast(history, 10), field[110:]) < 0.01
    history = torch.tensor(history, requires_grad=True)
    (gradient,) = torch.autograd.grad(model.estimate(history, noise=0.01).sum(), history)
    seen = history.detach()
    expected = model.estimate(seen, noise=0.01).sum()  # It is linear, and not centred.
    assert (gradient * seen).nansum() == pytest.approx(float(expected), rel=1e-6)


@pytest.mark.parametrize(
    "fit",
    [
        lambda x: DelayDMD(6).fit(x),
        lambda x: DelayDMD(6, horizon=4, center=True).fit(x),
        lambda x: KernelDMD(delays=2, relift=True, nystrom=60).fit(x),
        lambda x: torchdmd.select(x, 4, quiet=True),
    ],
)
def test_any_closed_form_model_beats_its_readings_and_knows_by_how_much(fit):
    random, states = np.random.default_rng(0), [0.0, 0.0]
    for push in random.normal(0, 0.1, 900):
        states.append(1.8 * states[-1] - 0.9 * states[-2] + push)
    training, truth = np.split(np.array(states)[:, None], [600])
    readings = truth + random.normal(0, 0.5, truth.shape)
    means, spreads = followed(fit(training).filter(noise=0.5), readings)[20:].transpose(1, 0, 2)
    error = np.sqrt(np.mean((means - truth[20:]) ** 2))
    assert error < 0.4
    assert 0.7 < spreads.mean() / error < 1.4


def test_it_finds_the_noise_from_its_innovations():
    states, inputs = driven(300, seed=1)
    readings = states + np.random.default_rng(0).normal(0, 0.5 * STATES.std(0), states.shape)
    told, untold = (
        followed(MODEL.filter(noise=noise), readings, inputs)[100:]
        for noise in (0.5 * STATES.std(0), None)
    )
    assert relative(untold[:, 0], states[100:]) < 1.1 * relative(told[:, 0], states[100:])


def test_a_wild_reading_is_reported_and_does_no_harm():
    states, inputs = driven(20, seed=1)
    calm, upset = MODEL.filter(noise=0.1), MODEL.filter(noise=0.1)
    for tracker in (calm, upset):
        followed(tracker, states[:-1], inputs)
    with pytest.warns(NumericalWarning, match=r"1 value\(s\) of this reading, the first at \[1\]"):
        mean = upset.update(states[-1] + [0, 1e9, 0], inputs[-2])
    assert upset.wild.tolist() == [False, True, False]
    assert np.allclose(mean, calm.update(states[-1] * [1, np.nan, 1], inputs[-2]), atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*too far from")
def test_after_a_true_jump_it_finds_the_state_again():
    circle = waves(140, 2, angles=(0.3,), decay=1, noise=1e-3)[0]
    tracker = LowRankDMD().fit(circle[:100]).filter(noise=0.01)
    means = followed(tracker, np.r_[circle[100:120], -circle[120:]])[:, 0]
    assert relative(means[-15:], -circle[-15:]) < 0.02


@pytest.mark.parametrize(
    ("reading", "inputs", "message"),
    [
        ([1.0, 2.0], [0.0], r"reading of shape \(3,\).*got shape \(2,\)"),
        ([1.0, np.inf, 0.0], [0.0], "got inf"),
        ([1.0, 2.0, 0.0], None, "control inputs"),
        ([1.0, 2.0, 0.0], [np.nan], "inputs to be finite"),
    ],
)
def test_a_bad_reading_leaves_the_filter_as_it_was(reading, inputs, message):
    hurt, whole = MODEL.filter(noise=0.1), MODEL.filter(noise=0.1)
    for tracker in (hurt, whole):
        followed(tracker, STATES[:3], INPUTS)
    with pytest.raises(ValueError, match=message):
        hurt.update(reading, inputs)
    assert torch.equal(hurt.update(STATES[3], INPUTS[2]), whole.update(STATES[3], INPUTS[2]))


@pytest.mark.parametrize(
    ("noise", "message"),
    [(-0.1, "not negative, got -0.1"), (np.nan, "got nan"), ([1, 2], "one for each feature")],
)
def test_bad_noise_is_named(noise, message):
    with pytest.raises(ValueError, match=message):
        MODEL.filter(noise=noise)
    with pytest.raises(ValueError, match=message):
        MODEL.forecast(STATES[:5], 1, INPUTS, noise=noise)


def test_a_filter_of_a_table_goes_on_from_its_file(tmp_path):
    table = pd.DataFrame(STATES, columns=["a", "b", "c"])
    tracker = LowRankDMD().fit(table, inputs=INPUTS).filter(noise=0.3)
    with pytest.raises(ValueError, match="no reading yet"):
        tracker.forecast(1, INPUTS)
    followed(tracker, readings_of(STATES[:9], 0.3, 0), INPUTS)
    torchdmd.save(tracker, tmp_path / "filter.pt")
    others = [torchdmd.load(tmp_path / "filter.pt"), pickle.loads(pickle.dumps(tracker))]
    expected = tracker.update(STATES[9], INPUTS[8])
    for other in others:
        assert torch.equal(other.update(table.iloc[9, ::-1], INPUTS[8]), expected)
        assert torch.equal(other.sample(2, 3, INPUTS), tracker.sample(2, 3, INPUTS))


def test_scores_of_samples_are_those_of_a_gaussian():
    samples, truth = torch.randn(5, 100_000), torch.randn(100_000)
    assert float(crps(samples, truth).mean()) == pytest.approx(np.pi**-0.5, rel=0.01)
    for values in ((samples, truth), (samples.clamp(min=0), truth.clamp(min=0))):
        assert np.allclose(ranks(*values).bincount() / len(truth), 1 / 6, atol=0.01)


def test_the_command_writes_samples_with_their_axis(cli, tmp_path):
    import xarray as xr

    table = pd.DataFrame(STATES[:200], pd.date_range("2020", periods=200, name="day"), [*"abc"])
    table.to_csv(tmp_path / "a.csv")
    cli("fit", tmp_path / "a.csv", "--out", tmp_path / "fit")
    start = ("forecast", tmp_path / "fit/model.pt", "--from", tmp_path / "a.csv", "--steps", 3)
    expected = torchdmd.load(tmp_path / "fit/model.pt").sample(STATES[:200], 3, 4, seed=7)
    for suffix in ("npy", "nc", "csv"):
        cli(*start, "--samples", 4, "--seed", 7, "--out", tmp_path / f"b.{suffix}")
    assert np.allclose(np.load(tmp_path / "b.npy"), expected)
    with xr.open_dataarray(tmp_path / "b.nc") as array:
        assert array.dims[:2] == ("sample", "time")
        assert np.allclose(array, expected)
    long_form = pd.read_csv(tmp_path / "b.csv", index_col=["sample", "day"])
    assert np.allclose(long_form.loc[2], expected[1])
    assert "--samples" in cli(*start, "--samples", 0, "--out", tmp_path / "c.npy", status=2)


def test_a_large_window_does_not_swell_the_file_and_a_huge_one_is_refused():
    field = waves(60, 5000)[0]
    model = DelayDMD(4, rank=4, horizon=2).fit(field[:50])
    assert model.variation.windows.shape[1] == 5000
    history = np.where(np.arange(5000) % 100, np.nan, field[44:52])
    assert relative(model.estimate(history), field[51]) < 0.01
    with pytest.raises(ValueError, match="262,144 values, got 9 × 30,000"):
        DelayDMD(9, rank=4, horizon=2).fit(np.tile(field[:12], 6)).filter()
