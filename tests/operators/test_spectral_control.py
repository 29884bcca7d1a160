"""Bounds on the eigenvalues, chosen modes, and times between steps."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import torchdmd
from tests.helpers import distance, iterate, randn, relative, waves
from torchdmd import DelayDMD, ExtendedDMD, KernelDMD, LowRankDMD
from torchdmd.dictionaries import Polynomial

MODELS = {
    "linear": lambda **o: LowRankDMD(4, **o),
    "centred": lambda **o: LowRankDMD(4, center=True, scale="std", **o),
    "exact": lambda **o: LowRankDMD(4, method="exact", **o),
    "optimized": lambda **o: LowRankDMD(4, method="optimized", center=True, **o),
    "delay": lambda **o: DelayDMD(3, 4, **o),
    "extended": lambda **o: ExtendedDMD(Polynomial(1, constant=False), 4, **o),
    "kernel": lambda **o: KernelDMD("linear", 4, 0.0, **o),
}


def radius(model):
    return float(model.spectrum().eigenvalues.abs().max())


@pytest.mark.parametrize("name", MODELS)
def test_a_bound_costs_little_on_waves_that_grow(name, tmp_path):
    data = waves(200, 12, decay=1.004)[0]
    data += 0.02 * data.std() * randn(np.random.default_rng(1), *data.shape)
    free, bounded = MODELS[name]().fit(data), MODELS[name](max_radius=1.0).fit(data)
    assert 0.999 < radius(bounded) <= 1 < radius(free)
    assert not bounded.S.is_complex()
    assert free.squared_error < bounded.squared_error < 1.5 * free.squared_error
    assert torch.equal(MODELS[name](max_radius=1.01).fit(data).L, free.L)
    torchdmd.save(bounded, tmp_path / "a.pt")
    assert torchdmd.load(tmp_path / "a.pt").max_radius == 1


def test_the_bounded_fit_is_the_constrained_optimum_and_beats_clipping():
    rng = np.random.default_rng(0)
    A = np.array([[1.1, 2.0, 0.0], [0.0, 0.7, 1.0], [0.0, -0.2, 0.6]])
    x = randn(rng, 60, 3) * [1, 0.3, 2]
    y = x @ A.T + 0.05 * randn(rng, 60, 3)

    def error(matrix):
        return np.linalg.norm(y - x @ matrix.reshape(3, 3).T) ** 2

    dmd = LowRankDMD(3, max_radius=1.0).fit_pairs(x, y)
    values, V = np.linalg.eig(np.linalg.lstsq(x, y)[0].T)
    clipped = (V * (values / np.maximum(abs(values), 1)) @ np.linalg.inv(V)).real
    inside = {"type": "ineq", "fun": lambda a: 1 - abs(np.linalg.eigvals(a.reshape(3, 3))).max()}
    best = minimize(error, clipped.ravel(), constraints=inside, tol=1e-12).fun
    assert float(dmd.squared_error) == pytest.approx(error(dmd.matrix().numpy()))
    assert float(dmd.squared_error) < min(1.001 * best, 0.5 * error(clipped))


@given(st.integers(0, 10**6), st.floats(0.2, 1.2), st.sampled_from([np.float32, float, complex]))
def test_no_eigenvalue_exceeds_the_bound(seed, bound, dtype):
    rng = np.random.default_rng(seed)
    data = randn(rng, 10, 9, complex=dtype is complex).cumsum(0).astype(dtype)
    S = LowRankDMD(None, max_radius=bound).fit(data).S.numpy()
    assert abs(np.linalg.eigvals(S.astype(complex))).max() <= bound * (1 + 1e-12)


def test_a_bound_with_uneven_times_streams_and_the_command(tmp_path, cli):
    times = np.sort(np.random.default_rng(0).uniform(0, 60, 120))
    uneven = LowRankDMD(4, method="optimized", max_radius=1.0)
    assert radius(uneven.fit(waves(120, 6, decay=1.01, times=times)[0], times=times)) <= 1
    data = waves(90, 6, decay=1.01)[0]
    assert radius(LowRankDMD(4, max_radius=0.9).partial_fit(data)) <= 0.9
    np.save(tmp_path / "a.npy", data)
    cli("fit", tmp_path / "a.npy", "--max-radius", 1, "--out", tmp_path)
    assert 0.99 < radius(torchdmd.load(tmp_path / "model.pt")) <= 1


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: DelayDMD(3, horizon=4, max_radius=1.0), "one-step operator"),
        (lambda: KernelDMD(relift=True, max_radius=1.0), "re-lifted"),
        (lambda: LowRankDMD(method="unitary", max_radius=1.0), "structure"),
        (lambda: LowRankDMD(max_radius=0), "positive"),
        (lambda: DelayDMD(3, horizon=4).fit(waves(40, 2)[0]).keep([0]), "sum of its modes"),
        (
            lambda: DelayDMD(3, horizon=4).fit(waves(40, 2)[0]).at(np.ones((3, 2)), 0.5),
            "whole steps",
        ),
        (lambda: LowRankDMD().fit(waves(40, 5)[0]).keep([4]), "indices of the 4 modes"),
        (lambda: LowRankDMD().fit(waves(40, 5)[0]).keep([False] * 4), "at least one"),
        (lambda: LowRankDMD().fit(waves(40, 5)[0]).keep([0]).squared_error, "no training error"),
        (lambda: LowRankDMD().fit(waves(40, 5)[0]).at(np.ones(5), [1, -0.5]), "at least 0"),
    ],
)
def test_refusals_give_the_reason(build, reason):
    with pytest.raises(ValueError, match=reason):
        build()


@pytest.mark.parametrize("name", MODELS)
def test_a_kept_wave_is_forecast_alone(name, tmp_path):
    slow, fast = waves(80, 7, [0.3], 0.99)[0], waves(80, 7, [0.8], 0.97, seed=1)[0]
    level = 5.0 * (name in ("centred", "optimized"))
    model = MODELS[name]().fit(slow + fast + level)
    before = model.forecast((slow + fast)[:9], 3)
    for index, part in (([1], slow), (model.spectrum().frequency > 0.1, fast)):
        torchdmd.save(model.keep(index), tmp_path / "a.pt")
        kept = torchdmd.load(tmp_path / "a.pt")
        forecast = kept.forecast((slow + fast + level)[:9], 20)
        assert not forecast.is_complex()
        assert len(kept.spectrum()) == 2
        assert relative(forecast, part[9:29] + level) < 1e-6
    assert torch.equal(model.forecast((slow + fast)[:9], 3), before)


@pytest.mark.parametrize("name", ["linear", "extended"])
def test_the_kept_parts_of_a_forced_model_add_up(name):
    rng = np.random.default_rng(0)
    x, u = randn(rng, 50, 4), randn(rng, 50, 2)
    model = MODELS[name]().fit(x, inputs=u)
    mask = model.spectrum().eigenvalues.abs() == model.spectrum().eigenvalues.abs()[0]
    first, second = (model.keep(m).forecast(x[:3], 6, u) for m in (mask, ~mask))
    assert relative(first + second, model.forecast(x[:3], 6, u)) < 1e-10


def test_a_drift_is_kept_whole():
    t = np.arange(60.0)[:, None]
    drift = np.array([1.0, 2, 0, 3]) + t * [0.1, 0, 0.2, -0.1]
    data = drift + waves(60, 4, [0.5], 0.95)[0]
    model = LowRankDMD(4).fit(data)
    assert relative(model.keep([0, 1])(data[0], 30), drift[1:31]) < 1e-6
    assert relative(model.keep([2])(data[0], 30), (data - drift)[1:31]) < 1e-6
    assert (
        relative(
            model.at(data[0], 7.5),
            (drift[7] + drift[8]) / 2 + waves(1, 4, [0.5], 0.95, times=np.array([7.5]))[0][0],
        )
        < 1e-6
    )


@pytest.mark.parametrize("name", MODELS)
def test_waves_are_exact_between_steps(name):
    level = 5.0 * (name in ("centred", "optimized"))
    data = waves(60, 7, [0.3, 2.9])[0] + level
    model, times = MODELS[name]().fit(data), np.array([0, 0.25, 1, 1.5, 40.75, 100])
    x0 = data[:3] if name == "delay" else data[2]
    truth = waves(6, 7, [0.3, 2.9], times=times + 2)[0] + level
    assert relative(model.at(x0, times), truth) < 1e-6
    assert relative(model.at(np.stack([x0, x0]), 1.5), truth[[3, 3]]) < 1e-6


def test_a_negative_eigenvalue_swings_as_a_cosine():
    dmd = LowRankDMD().fit(iterate([[-0.9]], [2.0], 20))
    times = np.array([0.5, 1.25, 2.0])
    np.testing.assert_allclose(
        dmd.at([2.0], times)[:, 0], 2 * 0.9**times * np.cos(np.pi * times), atol=1e-12
    )


def test_uneven_times_keep_their_branch_between_steps():
    times = np.sort(np.random.default_rng(0).uniform(0, 20, 300))
    data, values = waves(300, 5, [2.0, 0.25], times=2 * (times - times[0]))
    dmd = LowRankDMD(4, method="optimized").fit(data, times=times)
    assert relative(dmd.at(data[0], times - times[0]), data) < 1e-6
    fast = dmd.keep(dmd.spectrum().frequency > 0.5).spectrum()
    assert distance(fast.eigenvalues, values[::2] ** 2) < 1e-6
    assert fast.frequency.max() == pytest.approx(2 / np.pi)
