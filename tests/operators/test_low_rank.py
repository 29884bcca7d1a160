import copy

import numpy as np
import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

from tests.helpers import distance, iterate, oracle, pairs_of, randn, relative, waves
from torchdmd import LowRankDMD, NumericalWarning

DTYPES = {np.float64: 1e-8, np.complex128: 1e-8, np.float32: 1e-4, np.complex64: 1e-4}


@given(
    lengths=st.lists(st.sampled_from([2, 3, 7, 20, 90]), min_size=1, max_size=3),
    n=st.sampled_from([1, 2, 5, 16, 40, 300]),
    rank=st.integers(1, 8),
    ridge=st.sampled_from([0.0, 1e-3]),
    dtype=st.sampled_from(list(DTYPES)),
    center=st.booleans(),
    seed=st.integers(0, 999),
)
def test_agrees_with_the_dense_theorem(lengths, n, rank, ridge, dtype, center, seed):
    rng = np.random.default_rng(seed)
    data = [
        (1 + randn(rng, T, n, complex=np.dtype(dtype).kind == "c")).astype(dtype) for T in lengths
    ]
    exact = [t.astype(np.result_type(dtype, float)) for t in data]
    x, y = pairs_of(exact)
    assume(len(x) > center)
    before, after = x.mean(0) * center, y.mean(0) * center
    x, y = x - before, y - after
    A = oracle(x, y, rank, ridge)
    dmd = LowRankDMD(rank, ridge, center=center).fit(data)
    assert dmd.R.numpy().dtype == dmd.S.numpy().dtype == dmd.L.numpy().dtype == dtype
    assert relative(dmd.matrix(), A) < DTYPES[dtype]
    assert relative(dmd.R.mH @ dmd.R, np.eye(len(dmd.S))) < DTYPES[dtype]
    assert torch.allclose(dmd.L.mT @ dmd.R, dmd.S, atol=10 * DTYPES[dtype] * dmd.L.norm())
    error = np.linalg.norm(y - x @ A.T) ** 2
    assert float(dmd.squared_error) == pytest.approx(error, rel=1e-5, abs=1e-9)
    x0 = exact[0][:2]
    expected = iterate(A, x0, 3, after - A @ before)[:, 1:]
    assert relative(dmd(x0, 3), expected) < 100 * DTYPES[dtype]


@pytest.mark.parametrize(("m", "n"), [(12, 400), (400, 12), (15, 15)])
@pytest.mark.parametrize("complex", [False, True])
def test_rank_deficient_pairs(m, n, complex):
    rng = np.random.default_rng(1)
    x = randn(rng, m, 5, complex=complex) @ randn(rng, 5, n, complex=complex)
    y = randn(rng, m, n, complex=complex)
    assert relative(LowRankDMD(3, 0).fit_pairs(x, y).matrix(), oracle(x, y, 3)) < 1e-9
    assert len(LowRankDMD(9, 0).fit_pairs(x, y).S) == 5


@pytest.mark.parametrize("ridge", [0.0, 0.01])
@pytest.mark.parametrize(("T", "n"), [(9, 300), (80, 8)])
def test_error_at_every_rank_from_one_fit(T, n, ridge):
    data = randn(np.random.default_rng(0), T, n)
    x, y = data[:-1], data[1:]
    expected = [np.linalg.norm(y - x @ oracle(x, y, k, ridge).T) ** 2 for k in range(9)]
    errors = LowRankDMD(2, ridge).fit(data).squared_error_by_rank
    np.testing.assert_allclose(errors, expected, rtol=1e-8, atol=1e-15)


def test_forms_of_input_agree():
    batch = torch.randn(40, 6, 3, dtype=torch.float64)
    A = oracle(*pairs_of(batch.numpy()), 2)
    strided = batch.transpose(0, 1).contiguous().transpose(0, 1)
    backwards = batch.numpy()[:, ::-1].copy()[:, ::-1]
    for form in (
        batch,
        list(batch),
        batch.tolist(),
        strided,
        backwards,
        batch.numpy().astype(">f8"),
    ):
        assert relative(LowRankDMD(2, 0).fit(form).matrix(), A) < 1e-10
    assert LowRankDMD(1).fit([[1], [2], [4]]).S.item() == pytest.approx(2)
    assert LowRankDMD(2, 0).fit(batch.half()).R.dtype == torch.float32


def test_the_data_is_left_alone():
    for shape in ((10, 500), (500, 10)):
        data = torch.randn(shape, dtype=torch.float64, requires_grad=True)
        before = data.detach().clone()
        dmd = LowRankDMD(3, "auto", center=True).fit(data)
        assert torch.equal(data, before)
        assert not dmd.R.requires_grad


def test_a_validated_ridge_on_explicit_pairs():
    rng = np.random.default_rng(0)
    x, A = randn(rng, 400, 30), 0.2 * randn(rng, 30, 30)
    assert LowRankDMD(None, "auto").fit_pairs(x, x @ A).fitted_ridge == 0
    # For a Gaussian prior on A, the best penalty is the ratio of the variances.
    noisy = LowRankDMD(None, "auto").fit_pairs(x, x @ A + 2 * randn(rng, 400, 30))
    assert 0.2 < noisy.fitted_ridge * np.sum(x**2) / (2 / 0.2) ** 2 < 2


def test_rank_settings():
    data, _ = waves(200, 30, strengths=[1, 0.05], decay=1.0)
    assert len(LowRankDMD(0.9).fit(data).S) == 2
    assert len(LowRankDMD(0.99999).fit(data).S) == 4
    assert len(LowRankDMD(None).fit(data).S) == 4
    for T, n in ((400, 20), (60, 900)):
        assert len(LowRankDMD("auto").fit(waves(T, n, noise=0.05)[0]).S) == 4


@pytest.mark.parametrize("batch", [3, 50])
@pytest.mark.parametrize("center", [False, True])
def test_rollout_at_and_dense_powers_agree(center, batch):
    data, _ = waves(60, 9, noise=0.01)
    dmd = LowRankDMD(4, center=center).fit(data + 2)
    mean, offset = (dmd.mean.numpy(), dmd.offset.numpy()) if center else (0, 0)
    x0 = np.random.default_rng(0).standard_normal((2, batch, 9))
    expected = iterate(dmd.matrix(), x0 - mean, 37, offset) + mean
    assert relative(dmd(x0, 37), expected[..., 1:, :]) < 1e-12
    assert dmd(x0[0, 0]).shape == (1, 9)
    for t in (0, 1, 37):
        assert relative(dmd.at(x0, t), expected[..., t, :]) < 1e-12


def test_few_steps_at_high_rank():
    data = np.random.default_rng(0).standard_normal((200, 40))
    dmd = LowRankDMD(None).fit(data)
    assert relative(dmd(data[0], 3), iterate(dmd.matrix(), data[0], 3)[1:]) < 1e-12


def test_a_drift_is_defective_and_still_forecast():
    t = np.arange(30.0)[:, None]
    data = np.array([1.0, 2.0, 0.5]) + t * np.array([0.5, -1.0, 2.0])
    dmd = LowRankDMD(2).fit(data[:20])
    assert relative(dmd(data[19], 10), data[20:]) < 1e-10
    assert relative(dmd.at(data[0], 1000), data[0] + 1000 * (data[1] - data[0])) < 1e-7
    with pytest.warns(NumericalWarning, match="defective"):
        dmd.spectrum().amplitudes(data[0])


def test_an_overflowing_forecast_is_refused():
    dmd = LowRankDMD(1).fit([[1.0], [2.0], [4.0]])
    for call in (dmd, dmd.at):
        for x0, steps in (([1.0], 5000), (np.full((20, 1), 1e300), 100)):
            with pytest.raises(ValueError, match="overflows"):
                call(x0, steps)


def test_propagated_moments_match_monte_carlo():
    dmd = LowRankDMD(4, center=True).fit(waves(80, 6, noise=0.01)[0] + 3)
    mean, factor = torch.randn(6, dtype=torch.float64), torch.randn(6, 2, dtype=torch.float64)
    means, factors = dmd.propagate(mean, factor, 5)
    paths = dmd(mean + torch.randn(100_000, 2, dtype=torch.float64) @ factor.T, 5)
    assert relative(means, paths.mean(0)) < 0.01
    for step in range(5):
        assert relative(factors[step] @ factors[step].T, paths[:, step].T.cov()) < 0.02


class TestAsAModule:
    @pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
    def test_state_dict_into_a_fresh_module(self, dtype):
        data = torch.randn(30, 5, dtype=dtype)
        dmd = LowRankDMD(3, dt=0.25, center=True).fit(data)
        fresh = torch.nn.Sequential(LowRankDMD())
        fresh.load_state_dict(torch.nn.Sequential(dmd).state_dict())
        for other in (fresh[0], copy.deepcopy(dmd)):
            assert torch.equal(other(data[0], 4), dmd(data[0], 4))
            assert torch.equal(other.spectrum().frequency, dmd.spectrum().frequency)
            assert other.squared_error == dmd.squared_error

    def test_casts_keep_imaginary_parts_and_errors(self):
        dmd = LowRankDMD(2).fit(1e25 * torch.randn(20, 4, dtype=torch.complex128))
        A, error = dmd.matrix(), dmd.squared_error
        assert dmd.to(torch.float32).R.dtype == torch.complex64
        assert dmd.to(torch.float64).R.dtype == torch.complex128
        assert relative(dmd.matrix(), A) < 1e-6
        assert dmd.squared_error == error

    def test_repr_and_use_before_a_fit(self):
        dmd = LowRankDMD(2, "auto")
        assert "rank=2, ridge='auto'" in repr(dmd)
        for use in (dmd.matrix, dmd.spectrum, lambda: dmd([1.0]), lambda: dmd.squared_error):
            with pytest.raises(ValueError, match="not fitted"):
                use()
        assert "features=5, fitted_rank=2" in repr(dmd.fit(torch.randn(30, 5)))

    def test_a_fit_ignores_autocast_and_inference_mode(self):
        data = torch.randn(12, 600)
        with torch.autocast("cpu"), torch.inference_mode():
            dmd = LowRankDMD(3, 0, precision="single").fit(data)
        assert relative(dmd.matrix(), oracle(data[:-1].double(), data[1:].double(), 3)) < 1e-4
        x0 = data[0].clone().requires_grad_()
        dmd(x0, 2).sum().backward()
        assert x0.grad.abs().sum() > 0


def spoiled(T, n, value):
    data = np.random.default_rng(0).standard_normal((T, n))
    data[T // 2, 1] = value
    return data


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (spoiled(10, 3, np.nan), "NaN.*snapshot 5, feature 1"),
        (spoiled(900, 3, np.inf), "inf.*snapshot 450"),
        (spoiled(6, 9000, -np.inf), "inf.*snapshot 3"),
        (np.ma.masked_invalid(spoiled(6, 900, np.nan)), "NaN"),
        (np.ones((1, 3)), "at least two snapshots"),
        (np.ones(5), r"\(T, 1\)"),
        ([], "empty"),
        ([np.ones((4, 3)), np.ones((4, 2))], "same, non-zero number of features"),
        (np.array([["a", "b"]] * 3), "numbers"),
        (np.zeros((9, 3)), "all zero"),
        (np.zeros((9, 900)), "all zero"),
    ],
)
def test_bad_data_is_named_and_the_earlier_fit_survives(data, message):
    dmd = LowRankDMD(2).fit(waves(20, 3)[0])
    before = dmd.matrix()
    with pytest.raises(ValueError, match=message):
        dmd.fit(data)
    assert torch.equal(dmd.matrix(), before)


@pytest.mark.parametrize(
    "options",
    [
        *({"rank": rank} for rank in (0, -1, 1.5, True, "best")),
        *({"ridge": ridge} for ridge in (-1e-3, float("nan"), "best")),
        {"dt": 0},
        {"method": "best"},
        {"precision": "half"},
    ],
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        LowRankDMD(**options)


def test_bad_calls_are_named():
    dmd = LowRankDMD(2).fit(waves(20, 3)[0])
    with pytest.raises(ValueError, match="same shape"):
        dmd.fit_pairs(np.ones((4, 3)), np.ones((5, 3)))
    with pytest.raises(ValueError, match=r"\(\.\.\., 3\)"):
        dmd(np.ones(4))
    with pytest.raises(ValueError, match="NaN"):
        dmd([1, np.nan, 1])
    with pytest.raises(ValueError, match="steps"):
        dmd(np.ones(3), 0)


class TestReportsFromOtherTools:
    v = np.array([1.0, -2.0, 3.0])

    def test_negative_eigenvalue(self):
        data = (-0.9) ** np.arange(20)[:, None] * self.v
        dmd = LowRankDMD(dt=0.1).fit(data)
        spectrum = dmd.spectrum()
        assert spectrum.eigenvalues.item() == pytest.approx(-0.9)
        assert spectrum.modes.norm() == pytest.approx(1)
        assert spectrum.frequency.item() == pytest.approx(5)
        assert relative(dmd(data[0], 19), data[1:]) < 1e-12

    @pytest.mark.parametrize("dtype", [np.float32, np.float64])
    @pytest.mark.parametrize(("T", "n"), [(30, 10), (30, 2000), (3000, 10)])
    def test_no_eigenvalue_is_invented(self, T, n, dtype):
        data, values = waves(T, n, [0.3], decay=1.0)
        assert distance(LowRankDMD(8).fit(data.astype(dtype)).spectrum().eigenvalues, values) < 1e-6

    @pytest.mark.parametrize("ridge", [0.0, "auto"])
    @pytest.mark.parametrize("shape", [(200, 10), (20, 500)])
    def test_white_noise(self, shape, ridge):
        dmd = LowRankDMD("auto", ridge).fit(torch.randn(shape))
        assert len(dmd.S) == 1
        assert dmd(torch.ones(shape[1]), 5).isfinite().all()

    def test_no_pair_across_a_seam(self):
        data = 0.9 ** np.arange(6)[:, None] * self.v
        assert LowRankDMD().fit([data, -data]).S.item() == pytest.approx(0.9, abs=1e-12)

    @pytest.mark.parametrize("ridge", [0.0, 1e-4, "auto"])
    @pytest.mark.parametrize(("T", "n"), [(30, 600), (600, 6)])
    @pytest.mark.parametrize(
        ("scale", "dtype"),
        [(1e-13, "f8"), (1e13, "f8"), (1e200, "f8"), (1e-200, "f8"), (1e20, "f4")],
    )
    def test_units_never_matter(self, T, n, scale, dtype, ridge):
        data, _ = waves(T, n, noise=0.01)
        plain, scaled = (LowRankDMD(4, ridge).fit((data * s).astype(dtype)) for s in (1, scale))
        assert distance(plain.spectrum().eigenvalues, scaled.spectrum().eigenvalues) < 1e-5

    def test_duplicate_and_constant_columns(self):
        data, _ = waves(60, 4)
        padded = np.hstack([data, data[:, :2], np.full((60, 1), 7.0), np.zeros((60, 1))])
        assert relative(LowRankDMD().fit(padded[:40])(padded[39], 20), padded[40:]) < 1e-9

    def test_a_real_rotation(self):
        A = np.array([[np.cos(0.4), -np.sin(0.4)], [np.sin(0.4), np.cos(0.4)]])
        data = iterate(A, [1.0, 0.0], 100)
        forecast = LowRankDMD().fit(data[:10])(data[0], 100)
        assert forecast.dtype == torch.float64
        np.testing.assert_allclose(forecast, data[1:], atol=1e-12)

    def test_complex_snapshots(self):
        data = (0.95 * np.exp(0.5j)) ** np.arange(20)[:, None] * (self.v + 1j * self.v[::-1])
        dmd = LowRankDMD().fit(data)
        assert dmd.S.item() == pytest.approx(0.95 * np.exp(0.5j))
        assert relative(dmd(data[0], 19), data[1:]) < 1e-12

    def test_growth_rate_takes_the_logarithm(self):
        data = np.exp(-0.3 * 0.1 * np.arange(30))[:, None] * self.v
        assert LowRankDMD(dt=0.1).fit(data).spectrum().growth_rate.item() == pytest.approx(-0.3)

    @pytest.mark.parametrize("shape", [(20, 100_000), (100_000, 20)])
    def test_the_large_side_is_never_squared(self, shape):
        data, values = waves(*shape, decay=1.0)
        with torch.profiler.profile(profile_memory=True) as profile:
            dmd = LowRankDMD(4).fit(data)
        assert 0 < max(event.self_cpu_memory_usage for event in profile.events()) <= data.nbytes
        assert distance(dmd.spectrum().eigenvalues, values) < 1e-9


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
def test_one_step_from_one_state_is_the_first_of_a_rollout(center, dtype):
    states = torch.randn(30, 5, dtype=dtype) + 2
    dmd = LowRankDMD(3, center=center).fit(states)
    x = states[-1].clone().requires_grad_()
    torch.testing.assert_close(dmd(x), dmd(x, 3)[:1])
    torch.testing.assert_close(dmd(states[-2:]), dmd(states[-2:], 3)[:, :1])
    gradients = [torch.autograd.grad(dmd(x, steps)[0].real.sum(), x)[0] for steps in (1, 3)]
    torch.testing.assert_close(*gradients)
    for bad in (torch.nan, torch.inf):
        with pytest.raises(ValueError, match="expected x0 to be finite"):
            dmd(torch.where(torch.arange(5) == 2, bad, states[-1]))
