import numpy as np
import pytest
import torch
from scipy.linalg import toeplitz
from scipy.stats import multivariate_normal

import torchdmd
from experiments import series
from tests.helpers import waves
from torchdmd.solvers import kernel_ridge, smoothing


def seasonal(length, seed=0, features=2):
    rng, t = np.random.default_rng(seed), np.arange(length)[:, None]
    clean = 50 + 0.1 * t + 5 * np.sin(2 * np.pi * t / 12 + np.arange(features))
    return clean + 0.5 * rng.standard_normal(clean.shape), clean


def select(*args, **options):
    return torchdmd.select(*args, quiet=True, **options)


def rmse(a, b):
    return float(np.sqrt(np.mean(np.abs(np.asarray(a) - np.asarray(b)) ** 2)))


@pytest.fixture(scope="module")
def chosen():
    x, clean = seasonal(600)
    return select(x[:200], 6, dt=0.5), x, clean


def test_it_nears_the_noise_and_its_intervals_cover(chosen):
    model, x, _ = chosen
    result = torchdmd.backtest(model, x, 6, start=200)
    assert result.rmse.mean() < 0.62 < min(b.mean() for b in result.baselines.values())
    split = series.Split(x, 6, 12)
    low, high = model.interval(split.around(model.context, 0), 6)
    assert 0.85 < np.mean((low.numpy() < split.truth) & (split.truth < high.numpy())) < 0.96
    with pytest.raises(ValueError, match="calibrated for 6 steps"):
        model.interval(x, 7)


def test_it_is_an_ordinary_model(chosen, tmp_path):
    model, x, _ = chosen
    torchdmd.save(model, tmp_path / "model.pt")
    loaded = torchdmd.load(tmp_path / "model.pt")
    assert torch.equal(loaded.forecast(x, 20), model.forecast(x, 20))
    assert torch.equal(loaded.interval(x, 3)[0], model.interval(x, 3)[0])
    assert loaded.describe() == model.describe()
    spectrum = loaded.spectrum()
    assert (spectrum.frequency - 1 / 6).abs().min() < 1e-3
    assert spectrum.modes.shape == (2, len(loaded.amplitudes(x)))
    single = loaded.float().forecast(x.astype("f4"), 6)
    assert single.dtype == torch.float32
    assert rmse(single, model.forecast(x, 6)) < 1e-3


def test_it_is_deterministic_blind_to_units_and_says_what_it_chose(capsys):
    x, _ = seasonal(60)
    state = torch.get_rng_state()
    first, again = torchdmd.select(x, 4), select(x, 4)
    assert "last state" in capsys.readouterr().err
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(first.forecast(x, 4), again.forecast(x, 4))
    units = np.array([1e-8, 1e6])
    assert (
        rmse(select(x * units, 4).forecast(x * units, 4).numpy() / units, first.forecast(x, 4))
        < 1e-3
    )


@pytest.mark.parametrize("length", [14, 30, 58])
def test_few_seasons_do_no_harm(length):
    x, clean = seasonal(length + 6, features=1)
    error = rmse(select(x[:length], 6).forecast(x[:length], 6), clean[length:])
    assert error < (6 if length < 24 else 1.2)  # The last season is 1.3 off.


def test_too_little_data_is_told_how_much_is_needed():
    with pytest.raises(ValueError, match=r"at least 42 snapshots, got 30.*at most 14 steps"):
        select(seasonal(30)[0], 20)


@pytest.mark.parametrize("lengths", [[7] * 12, [40, *[3] * 30], [2] * 40 + [30]])
def test_many_short_trajectories(lengths):
    rng = np.random.default_rng(0)
    runs = [rng.standard_normal(2) * [0.9, -0.5] ** np.arange(T)[:, None] for T in lengths]
    model, truth = select(runs, 6), np.array([0.9, -0.5]) ** np.arange(40)[:, None]
    assert rmse(model.forecast(truth[:30], 6), truth[30:36]) < 1e-3


def test_chaos_gets_a_kernel():
    x = [0.3]
    for _ in range(160):
        x.append(3.9 * x[-1] * (1 - x[-1]))
    x = np.array(x)[:, None]
    model = select(x[:150], 4)
    assert "kernel" in model.describe()["members"][0][0]
    assert rmse(model.forecast(x[:150], 4), x[150:154]) < 0.01


def test_inputs_and_trajectories_of_any_length():
    rng, A = np.random.default_rng(0), np.array([[0.9, 0.3], [-0.3, 0.9]])
    runs, inputs = [], [rng.standard_normal((T, 1)) for T in (80, 3, 50, 120)]
    for u in inputs:
        states = [rng.standard_normal(2)]
        for push in u[:-1]:
            states.append(A @ states[-1] + push * [1, 0.5])
        runs.append(np.array(states)[:, :1])
    model = select(runs, 5, inputs)
    assert rmse(model.forecast(runs[0][:70], 10, inputs[0]), runs[0][70:]) < 1e-5
    assert (model.spectrum().eigenvalues - (0.9 + 0.3j)).abs().min() < 1e-5


@pytest.mark.parametrize("kind", ["field", "complex", "constant", "short runs"])
def test_other_kinds_of_data(kind):
    t, space = np.arange(66)[:, None], np.linspace(0, 6, 300)
    x = {
        "field": np.sin(space - 0.4 * t),
        "complex": np.exp(1j * (space[:3] - 0.4 * t)),
        "constant": np.hstack([np.ones_like(t), np.sin(0.4 * t)]),
        "short runs": np.sin(space[:2] - 0.4 * t),
    }[kind]
    noisy = x + 0.01 * np.random.default_rng(0).standard_normal(x.shape) * (x.std(0) > 0)
    model = select(noisy[:60].reshape(5, 12, 2) if kind == "short runs" else noisy[:60], 4)
    assert rmse(model.forecast(noisy[:60], 4), x[60:64]) < 0.04
    assert (model.spectrum().frequency.abs() - 0.4 / (2 * np.pi)).abs().min() < 1e-3


def test_levinson_gives_the_gaussian_likelihood():
    covariances = smoothing._covariances(4, 20, [4.0], torch.device("cpu"))
    changes = torch.randn(20, 1, 1, dtype=torch.float64)
    ours = smoothing._log_likelihoods(covariances, changes, torch.ones(20, 1, dtype=torch.bool))
    dense, z = [], changes.flatten().numpy()
    for matrix in map(toeplitz, covariances.numpy()):
        dense.append(
            multivariate_normal(cov=matrix * (z @ np.linalg.solve(matrix, z)) / 20).logpdf(z)
        )
    assert np.ptp(ours[:, 0].numpy() - dense) < 1e-6


def test_the_leave_one_out_error_is_that_of_leaving_one_out():
    x = torch.randn(15, 2, dtype=torch.float64)
    y, kernel = x[:, :1].sin(), kernel_ridge.rational(x, x, 2.0)
    _, penalty, error = kernel_ridge.best_penalty(kernel, y)
    misses = []
    for rest in ~torch.eye(15, dtype=torch.bool):
        dual = kernel_ridge.dual(kernel[rest][:, rest], y[rest], penalty)
        misses.append(float(kernel[~rest][:, rest] @ dual - y[~rest]))
    assert error == pytest.approx(np.abs(misses).mean() ** 2, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sea temperature", "US employment"])
def test_real_series_beat_the_naive_forecasts(shared, name):
    split = series.Split(*next(p[1:] for p in series.seven(shared) if p[0] == name))
    model = select(split.train, split.steps, scale=split.unit)
    assert split.error(model.forecast(split.around(model.context, 0), 6)) < 0.9 * split.naive()


def test_a_short_nonlinear_series_with_inputs():
    u, x = np.random.default_rng(0).uniform(-0.1, 0.1, (300, 1)), np.full((300, 1), 0.3)
    for t in range(299):
        x[t + 1] = 3.2 * x[t] * (1 - x[t]) * (1 + u[t])
    model = select(x[:290], 5, inputs=u[:290])
    assert rmse(model.forecast(x[:290], 5, u), x[290:295]) < 0.05 * x.std()


def test_rounding_does_not_move_the_forecast_of_a_field_with_few_rows():
    field = waves(16, 34, noise=0.3)[0]
    nudged = field * (1 + 1e-15 * np.random.default_rng(0).standard_normal(field.shape))
    first, second = (select(each, 4).forecast(field, 4) for each in (field, nudged))
    assert rmse(first, second) < 1e-8
