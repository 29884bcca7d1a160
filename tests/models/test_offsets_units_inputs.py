"""Data that is offset, in mixed units, partly observed or forced, with known answers."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import distance, iterate, oracle, randn, relative, waves
from torchdmd import Bootstrap, DelayDMD, ExtendedDMD, KernelDMD, LowRankDMD, NumericalWarning
from torchdmd.dictionaries import Polynomial, RadialBasis, RandomFourier
from torchdmd.solvers import METHODS
from torchdmd.systems import SYSTEMS

WARMING = 80 - 60 * np.exp(-np.arange(25.0) / 15)[:, None]
A, B = np.array([[0.9, 0.3], [-0.3, 0.9]]), np.array([[1.0], [0.5]])


def driven(count, feedback=0.0, excitation=1.0, noise=0.0, offset=0.0):
    rng = np.random.default_rng(0)
    x, u = [np.array([1.0, -1.0])], []
    for _ in range(count):
        u.append(excitation * (randn(rng, 1) + offset) - feedback * x[-1][:1])
        x.append(A @ x[-1] + B @ u[-1] + noise * randn(rng, 2) + offset)
    return np.array(x), np.array(u)


@pytest.mark.parametrize("ridge", [0.0, "auto"])
def test_a_warming_body_settles_where_it_should(ridge):
    dmd = LowRankDMD(ridge=ridge, center=True).fit(WARMING)
    assert dmd.spectrum().eigenvalues.tolist() == pytest.approx([np.exp(-1 / 15)], abs=1e-9)
    assert dmd.at(WARMING[0], 1000).item() == pytest.approx(80)
    assert dmd.equilibrium.item() == pytest.approx(80)
    assert dmd.mean.item() == pytest.approx(WARMING.mean())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [6, 400])
def test_every_method_is_exact_on_a_transient_about_an_offset(method, n):
    data, values = waves(30, n, decay=0.9)
    data = data + 5 + np.arange(n)
    dmd = LowRankDMD("auto" if method == "tikhonov" else 4, 0, method, center=True).fit(data)
    assert distance(dmd.spectrum().eigenvalues, values) < 1e-6
    assert relative(dmd(data[0], 29), data[1:]) < 1e-6
    assert relative(dmd.equilibrium, 5 + np.arange(n)) < 1e-6
    assert not len(dmd.fitted_start) or relative(dmd.fitted_start, data[:1]) < 1e-6


@pytest.mark.parametrize("method", ["optimal", "exact", "refined", "optimized"])
def test_a_ramp_has_no_equilibrium_and_is_still_exact(method):
    data = np.hstack([2 + 0.5 * np.arange(40.0)[:, None], waves(40, 2, [0.3])[0] + 1])
    assert relative(LowRankDMD(3, 0, method, center=True).fit(data)(data[0], 39), data[1:]) < 1e-6


@pytest.mark.parametrize("scale", [None, "std", [2.0, 1e3, 0.1]])
def test_a_stream_equals_one_fit(scale):
    data = (waves(60, 3, noise=0.1)[0] + 4) * [1, 1e3, 1e-2]
    stream = LowRankDMD(2, 1e-3, center=True, scale=scale).fit(data[:11])
    stream.partial_fit(data[10:40]).partial_fit(data[39:])
    whole = LowRankDMD(2, 1e-3, center=True, scale=scale).fit([data[:11], data[10:40], data[39:]])
    assert relative(stream(data[0], 5) / whole(data[0], 5), np.ones((5, 3))) < 1e-9


def test_a_forgetting_stream_is_exact_on_affine_data():
    dmd = LowRankDMD(center=True)
    for start in range(0, 24, 4):
        dmd.partial_fit(WARMING[start : start + 5], forget=0.1)
    assert dmd.equilibrium.item() == pytest.approx(80)


def test_scaling_finds_the_wave_in_the_small_columns():
    t, rng = np.arange(400)[:, None], np.random.default_rng(0)
    data = np.hstack([f(w * t) for w in (0.3, 0.9) for f in (np.cos, np.sin)])
    data = (data + 0.01 * randn(rng, 400, 4)) * [1e4, 1e4, 1, 1]
    values = LowRankDMD(ridge="auto", scale="std").fit(data).spectrum().eigenvalues
    assert distance(values, np.exp(1j * np.array([0.3, -0.3, 0.9, -0.9]))) < 1e-3


@pytest.mark.parametrize(("T", "n", "complex"), [(50, 6, False), (12, 300, False), (9, 300, True)])
def test_a_vector_of_weights_gives_the_theorem_in_those_units(T, n, complex):
    rng = np.random.default_rng(0)
    data, unit = randn(rng, T, n, complex=complex), rng.uniform(0.1, 10, n)
    dmd = LowRankDMD(3, 1e-3, scale=unit).fit(data)
    scaled = oracle(data[:-1] / unit, data[1:] / unit, 3, 1e-3)
    assert relative(dmd.matrix(), unit[:, None] * scaled / unit) < 1e-9
    assert relative(dmd.L.mT @ dmd.R, dmd.S) < 1e-9


RECIPES = [
    lambda **k: LowRankDMD(ridge="auto", center=True, **k),
    lambda **k: DelayDMD(3, ridge="auto", center=True, **k),
    lambda **k: ExtendedDMD(Polynomial(3), ridge="auto", **k),
    lambda **k: ExtendedDMD(Polynomial(2), ridge="auto", delays=2, relift=True, **k),
    lambda **k: ExtendedDMD(RadialBasis(9), ridge="auto", **k),
    lambda **k: ExtendedDMD(RandomFourier(9), ridge="auto", **k),
    lambda **k: KernelDMD("rbf", ridge="auto", delays=2, **k),
    lambda **k: KernelDMD("polynomial", ridge="auto", relift=True, **k),
]


@pytest.mark.parametrize("build", RECIPES)
@pytest.mark.parametrize(("scale", "units"), [("std", [1e5, 1e-3]), (None, 100.0), (None, 1e-4)])
def test_units_change_the_forecast_by_those_units_only(build, scale, units):
    x, u = driven(120, noise=0.1, offset=1)
    plain = build(scale=scale).fit(x, inputs=u).forecast(x[:50], 5, u)
    other = build(scale=scale).fit(x * units, inputs=7 * u).forecast((x * units)[:50], 5, 7 * u)
    assert relative(other.numpy() / units, plain) < 1e-6


@pytest.mark.parametrize("unit", [1.0, 100.0, 1e-3])
def test_the_slow_manifold_in_any_units(unit):
    train, test = (unit * SYSTEMS["slow_manifold"].simulate(40)).split(30)
    edmd = ExtendedDMD(Polynomial(3), ridge="auto").fit(train)
    assert relative(edmd(test[:, 0], 50), test[:, 1:]) < 1e-6


@pytest.mark.parametrize("center", [False, True])
def test_one_sensor_of_a_driven_system(center):
    x, u = driven(400, offset=float(center))
    y = x[:, :1]
    dmd = DelayDMD(2, center=center).fit(y[:300], inputs=u[:299])
    assert distance(dmd.spectrum().eigenvalues, [0.9 + 0.3j, 0.9 - 0.3j]) < 1e-10
    assert np.abs(dmd.forecast(y[:300], 100, u).numpy() - y[300:400]).max() < 1e-9


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("copies", [1, 100])
def test_future_inputs_suffice_where_the_window_tells_the_past_ones(center, copies):
    x, u = driven(60, offset=float(center))
    x = x @ randn(np.random.default_rng(0), 2, 2 * copies)
    dmd = DelayDMD(3, center=center, scale="std").fit(x, inputs=u)
    assert relative(dmd(x[8:11], 20, inputs=u[10:30]), x[11:31]) < 1e-8
    assert (
        relative(dmd.latent(x[8:11].flatten(), 20, inputs=u[10:30])[-1], x[28:31].flatten()) < 1e-8
    )


@given(rank=st.integers(2, 9), spare=st.integers(3, 9), noise=st.sampled_from([0, 1e-10, 1e-6]))
def test_auto_keeps_all_of_clean_data_that_fills_most_of_the_spectrum(rank, spare, noise):
    data = waves(2 * rank + spare + 1, 500, np.linspace(0.3, 2.8, rank), noise=noise)[0]
    assert len(LowRankDMD().fit(data).S) == 2 * rank


@pytest.mark.parametrize(("T", "delays"), [(200, 30), (1000, 30), (5000, 30), (600, 100)])
def test_auto_drops_the_noise_of_stacked_delays(T, delays):
    t = np.arange(T)[:, None]
    signal = np.cos(0.3 * t) + np.cos(0.9 * t) + 0.05 * randn(np.random.default_rng(0), T, 1)
    assert 4 <= len(DelayDMD(delays).fit(signal).S) <= 6


@pytest.mark.parametrize("noise", [0.0, 0.05])
@pytest.mark.parametrize(
    "build", [LowRankDMD, lambda: DelayDMD(2), lambda: ExtendedDMD(Polynomial())]
)
def test_inputs_that_follow_from_the_state_warn(build, noise):
    x, u = driven(80, feedback=0.2, excitation=0.0, noise=noise)
    with pytest.warns(NumericalWarning, match="cannot be told apart"):
        build().fit(x, inputs=u)


def test_feedback_with_a_small_excitation_is_identified():
    x, u = driven(80, feedback=0.2, excitation=1e-3)
    assert relative(LowRankDMD().fit(x, inputs=u).matrix(), A) < 1e-8


@pytest.mark.parametrize(("dt", "center"), [(1.0, False), (0.1, False), (50.0, False), (1.0, True)])
def test_uneven_times_give_the_true_frequency(dt, center):
    t = np.sort(np.random.default_rng(0).uniform(0, 20, 200))
    data = np.stack([np.cos(5 * t), np.sin(5 * t)], 1) + 3 * center
    dmd = LowRankDMD(2, method="optimized", dt=dt, center=center).fit(data, times=t)
    assert sorted(2 * np.pi * dmd.spectrum().frequency) == pytest.approx([-5, 5], abs=1e-6)
    later = np.array([np.cos(5 * (t[0] + dt)), np.sin(5 * (t[0] + dt))]) + 3 * center
    assert relative(dmd(data[0])[0], later) < 1e-5


def test_relifting_follows_a_forced_map_that_no_linear_rollout_holds():
    u = np.random.default_rng(0).uniform(-0.02, 0.02, (300, 1))
    x = [0.1, 0.1]
    for push in u[1:, 0]:
        x.append(1 - 1.1 * x[-1] ** 2 + 0.3 * x[-2] + push)
    x = np.array(x)[:, None]
    errors = [
        relative(model.fit(x[:250], inputs=u[:250]).forecast(x[:250], 20, u), x[250:270])
        for model in (ExtendedDMD(Polynomial(2), delays=2, relift=r) for r in (True, False))
    ]
    assert errors[0] < 1e-8 < 0.01 < errors[1]


def test_a_relifted_forecast_that_overflows_says_so():
    x = torch.linspace(0, 1, 30, dtype=torch.float64)[:, None]
    with pytest.raises(ValueError, match="overflows at step"):
        ExtendedDMD(Polynomial(2), relift=True).fit_pairs(x, x * x)(x[-1] + 1, 50)


def test_a_bootstrap_keeps_the_offset_and_the_units():
    data = iterate(A, [5.0, 0.0], 60, 1.0) * [1e3, 1]
    data = data * (1 + 1e-6 * randn(np.random.default_rng(0), 61, 2))
    dmd = LowRankDMD(2, center=True, scale="std").fit(data)
    for bound in Bootstrap(dmd, data, samples=20).forecast(data[0], 10):
        assert relative(bound / data[1:11], np.ones((10, 2))) < 1e-3


@pytest.mark.parametrize("scale", ["max", [1.0, 0.0], [[1.0, 1.0]], [1.0, np.nan], [1.0], 2.0])
def test_a_wrong_scale_is_refused(scale):
    with pytest.raises(ValueError, match="scale"):
        LowRankDMD(scale=scale).fit(driven(9)[0])
