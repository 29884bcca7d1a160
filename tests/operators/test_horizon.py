import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from experiments.series import randomly_driven
from tests.helpers import distance, oracle, randn, relative, waves
from tests.models.test_offsets_units_inputs import driven
from torchdmd import DelayDMD
from torchdmd.linalg import hankel


def windows(data, width):
    return np.concatenate(
        [np.lib.stride_tricks.sliding_window_view(x, width, 0) for x in data if len(x) >= width]
    ).swapaxes(1, 2)


@given(
    rows=st.sampled_from([1, 3, 20]),
    columns=st.sampled_from([1, 5, 40]),
    counts=st.lists(st.sampled_from([1, 7, 900]), min_size=1, max_size=2),
    complex=st.booleans(),
)
def test_hankel_products_equal_those_of_the_windows(rows, columns, counts, complex):
    rng = np.random.default_rng(0)
    a = [randn(rng, 2, m + rows - 1, 3, complex=complex) for m in counts]
    b = [randn(rng, 2, m + columns - 1, 2, complex=complex) for m in counts]
    left, right = (
        windows([x for v in a for x in v], rows),
        windows([x for v in b for x in v], columns),
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(hankel, "_BLOCK_ELEMENTS", 500)
        parts = zip(map(torch.tensor, a), map(torch.tensor, b), counts, strict=True)
        product = hankel.product(parts, rows, columns)
    assert relative(product, np.einsum("tip,tjq->ipjq", left.conj(), right)) < 1e-13


@given(
    delays=st.sampled_from([2, 5, 15]),
    horizon=st.sampled_from([2, 4, 16]),
    n=st.sampled_from([1, 3, 200]),
    rank=st.integers(1, 6),
    shared=st.booleans(),
    center=st.sampled_from([False, True, "last", "window"]),
    complex=st.booleans(),
    scaled=st.booleans(),
)
def test_it_is_the_dense_theorem_on_windows(
    delays, horizon, n, rank, shared, center, complex, scaled
):
    delays, horizon = (2, 2) if n == 200 else (delays, horizon)
    rng = np.random.default_rng(0)
    data = [2 + randn(rng, T, n, complex=complex).cumsum(0) for T in (90, 3, 50)]
    unit = rng.uniform(0.5, 2, n) if scaled else np.ones(n)
    options = {"shared": shared, "center": center, "scale": unit if scaled else None}
    model = DelayDMD(delays, rank, 1e-4, horizon=horizon, **options).fit(data)
    mean = np.vstack(data).mean(0) * (center is True)
    whole = windows([(x - mean) / unit for x in data], delays + horizon)
    z = whole.swapaxes(1, 2).reshape(-1, delays + horizon, 1) if shared else whole
    base = {"last": z[:, delays - 1, None], "window": z[:, :delays].mean(1)[:, None]}.get(center, 0)
    x, y = (part.reshape(len(z), -1) for part in np.split(z - base, [delays], 1))
    before, after = (part.mean(0) * (center is True) for part in (x, y))
    fitted = (x - before) @ oracle(x - before, y - after, rank, 1e-4).T + after
    assert float(model.squared_error) == pytest.approx(np.linalg.norm(y - fitted) ** 2, rel=1e-6)
    fitted = fitted.reshape(len(z), horizon, -1) + base
    fitted = fitted.reshape(-1, n, horizon).swapaxes(1, 2) if shared else fitted
    forecast = model.forecast(whole[:, :delays] * unit + mean, horizon)
    assert relative(forecast, fitted * unit + mean) < 1e-8
    assert model.spectrum().modes.shape == (n, len(model.spectrum()))


@pytest.mark.parametrize("center", [False, True, "last", "window"])
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("ridge", [0.0, "auto"])
def test_waves_are_exact_for_fewer_and_more_steps(center, shared, ridge):
    data, values = waves(200, 3)
    data = data + 4 * bool(center)
    rank = 5 if shared and center is True else "auto"  # Each feature's mean misses its offset.
    model = DelayDMD(8, rank, ridge, horizon=8, shared=shared, center=center).fit(data[:150])
    assert distance(model.spectrum().eigenvalues[-4:], values) < 1e-6
    for steps in (3, 50):
        assert relative(model.forecast(data[:150], steps), data[150 : 150 + steps]) < 1e-6


@pytest.mark.parametrize(
    "options", [{"horizon": 6}, {"horizon": 6, "shared": True}, {"horizon": 7, "center": "last"}]
)
def test_modes_and_amplitudes_sum_to_the_forecast(options):
    data, _ = waves(100, 3)
    model = DelayDMD(6, scale=[1.0, 2.0, 3.0], **options).fit(data)
    s = model.spectrum()
    assert relative(s.modes @ (model.amplitudes(data[:20]) * s.eigenvalues**5), data[24]) < 1e-7


def test_too_short_a_horizon_gives_the_spectrum_of_the_recursion():
    data, values = waves(100, 1)
    model = DelayDMD(5, center="last").fit(data + 3)
    assert distance(model.spectrum().eigenvalues, [1, *values]) < 1e-7


@pytest.mark.parametrize("center", [False, True])
def test_inputs_act_only_on_later_states(center):
    x, u = driven(400, offset=float(center))
    y = x[:, :1]
    model = DelayDMD(3, horizon=10, center=center).fit(y[:300], inputs=u[:300])
    assert distance(model.spectrum().eigenvalues, [0.9 + 0.3j, 0.9 - 0.3j]) < 1e-7
    assert relative(model.forecast(y[:300], 95, u), y[300:395]) < 1e-7
    noisy = DelayDMD(3, horizon=10).fit(y + randn(np.random.default_rng(1), 401, 1), inputs=u)
    assert relative(noisy.forecast(y[:9], 4, u[:12]), noisy.forecast(y[:9], 10, u)[:4]) < 1e-12


def test_sensor_noise_does_not_bias_the_spectrum():
    errors = []
    for seed in range(5):
        data, values = randomly_driven(seed)
        model = DelayDMD(12, 4, horizon=12).fit(data)
        errors.append(distance(model.spectrum().eigenvalues, values))
    assert np.median(errors) < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 60}, "delays \\+ horizon = 63"),
        ({"horizon": 0}, "horizon"),
        ({"center": "first"}, "center"),
        ({"horizon": 2, "method": "tls"}, "need method='optimal'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        DelayDMD(3, **options).fit(waves(50, 2)[0])
