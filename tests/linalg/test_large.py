"""The routes for problems with no short side give the optimum of the dense formula."""

import copy

import numpy as np
import pytest
import torch

import torchdmd
from tests.helpers import distance, oracle, pairs_of, randn, relative, waves
from torchdmd import DelayDMD, KernelDMD, LowRankDMD
from torchdmd._support import shelf
from torchdmd.linalg import krylov, long, stacked, truncated, wide
from torchdmd.linalg.pairs import Pairs
from torchdmd.solvers import by_moments


@pytest.fixture
def calls(monkeypatch):
    """Record what a function returns."""

    def watch(owner, name):
        results, original = [], getattr(owner, name)

        def watched(*args, **options):
            results.append(original(*args, **options))
            return results[-1]

        monkeypatch.setattr(owner, name, watched)
        return results

    return watch


@pytest.mark.parametrize("kind", ["plain", "centred", "complex"])
@pytest.mark.parametrize("ridge", [0.0, 1e-4, 1e-12])
@pytest.mark.parametrize(("T", "n"), [(300, 300), (270, 330), (330, 280), (700, 270), (260, 530)])
def test_iteration_gives_the_optimum(calls, T, n, ridge, kind):
    data, found = waves(T, n, decay=1.0, noise=0.1)[0], calls(truncated, "fit")
    if kind == "complex":
        data = data + 0.1 * randn(np.random.default_rng(1), T, n, complex=True)
    dmd = LowRankDMD(4, ridge, center=kind == "centred").fit(data)
    x, y = (v - v.mean(0) * (kind == "centred") for v in (data[:-1], data[1:]))
    assert found[0] is not None
    assert relative(dmd.matrix(), oracle(x, y, 4, ridge)) < 1e-8
    assert relative(dmd.R.mH @ dmd.R, np.eye(4)) < 1e-10


@pytest.mark.parametrize("kind", ["plain", "centred", "complex"])
@pytest.mark.parametrize("ridge", [0.0, 1e-4])
@pytest.mark.parametrize(("T", "n"), [(270, 330), (330, 280), (700, 270)])
def test_errors_by_rank_are_those_of_the_full_decomposition(monkeypatch, calls, T, n, ridge, kind):
    data, found = waves(T, n, decay=1.0, noise=0.1)[0], calls(truncated, "errors_by_rank")
    if kind == "complex":
        data = data + 0.1 * randn(np.random.default_rng(1), T, n, complex=True)
    dmd = LowRankDMD(4, ridge, center=kind == "centred")
    errors = dmd.fit(data).squared_error_by_rank
    assert found[0] is not None
    monkeypatch.setattr(truncated, "worthwhile", lambda pairs, rank: False)
    expected = dmd.fit(data).squared_error_by_rank
    np.testing.assert_allclose(errors, expected, rtol=1e-8, atol=1e-13 * expected[0])


def test_errors_of_nearly_exact_data_keep_their_digits():
    data = waves(600, 280, decay=1.0, noise=1e-7)[0]
    dmd = LowRankDMD(4).fit(data)
    np.testing.assert_allclose(dmd.squared_error_by_rank[4], dmd.squared_error, rtol=1e-6)


def test_errors_by_rank_come_on_demand_and_are_saved(tmp_path):
    data = waves(300, 300, decay=1.0, noise=0.1)[0]
    x, y = data[:-1].copy(), data[1:].copy()
    models = [LowRankDMD(4, 1e-4).fit(data) for _ in range(2)]
    data[:] = 0
    torchdmd.save(models[0], tmp_path / "a.pt")
    expected = [np.linalg.norm(y - x @ oracle(x, y, k, 1e-4).T) ** 2 for k in (1, 4, 50)]
    early = torchdmd.load(tmp_path / "a.pt").squared_error_by_rank
    np.testing.assert_allclose(early, models[0].squared_error_by_rank[:5], 1e-9)
    torchdmd.save(models[0], tmp_path / "a.pt")
    for model in (torchdmd.load(tmp_path / "a.pt"), copy.deepcopy(models[1]).float()):
        np.testing.assert_allclose(model.squared_error_by_rank[[1, 4, 50]], expected, 1e-9)
    models[1].load_state_dict(LowRankDMD(1).fit(x[:9, :3]).state_dict())
    assert len(models[1].squared_error_by_rank) == 4


@pytest.mark.parametrize(("noise", "weak"), [(0.0, 1.0), (1e-9, 1e-6)])
def test_the_full_decomposition_takes_over(noise, weak):
    data, values = waves(300, 300, decay=1.0, strengths=[1, weak], noise=noise)
    assert distance(LowRankDMD(4).fit(data).spectrum().eigenvalues, values) < 1e-4


def test_an_eigenvalue_that_repeats_beyond_a_block_is_not_missed():
    values = torch.cat([torch.full((9,), 5.0), 2 * 0.8 ** torch.arange(391.0)]).double()
    frame = torch.linalg.qr(torch.randn(400, 400, dtype=torch.float64)).Q
    matrix = frame * values @ frame.T
    assert krylov.leading(lambda rows: rows @ matrix, 400, 8, matrix) is None
    matrix = frame * values.roll(-7).where(torch.arange(400) < 393, 0) @ frame.T
    torch.testing.assert_close(
        krylov.leading(lambda rows: rows @ matrix, 400, 8, matrix)[0], values[7:15]
    )


@pytest.mark.parametrize("complex", [False, True])
@pytest.mark.parametrize("ridge", [0.0, "auto"])
@pytest.mark.parametrize("options", [{}, {"center": True, "scale": "std"}])
def test_hankel_products_give_the_fit_of_the_stacked_rows(
    calls, monkeypatch, options, ridge, complex
):
    rng = np.random.default_rng(0)
    data = [
        waves(T, 4, decay=1.0)[0] + 3 + randn(rng, T, 4, complex=complex) for T in (500, 41, 330)
    ]
    u = [randn(rng, len(rows), 1) for rows in data] if options else None
    used = calls(stacked.Stacked, "summarise")
    ours = DelayDMD(40, 6, ridge, **options).fit(data, inputs=u)
    monkeypatch.setattr(stacked, "_FEWEST_DELAYS", 99)
    plain = DelayDMD(40, 6, ridge, **options).fit(data, inputs=u)
    assert [rows is None for rows in used] == [False, True]
    forecasts = (model.forecast(data[0][:99], 9, u and u[0]) for model in (ours, plain))
    assert relative(*forecasts) < 1e-8
    assert relative(ours.squared_error_by_rank[:9], plain.squared_error_by_rank[:9]) < 1e-9


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("shape", [(900, 270), (300, 290), (300, 420)])
def test_a_large_fit_validates_its_ridge_as_a_small_one_does(monkeypatch, center, shape):
    data = waves(*shape, decay=1.0, noise=2.0)[0] + center
    quick = LowRankDMD(4, "auto", center=center).fit(data).fitted_ridge
    monkeypatch.setattr(by_moments, "suits", lambda *_: False)
    full = LowRankDMD(4, "auto", center=center).fit(data).fitted_ridge
    assert full > 1e-4
    assert abs(np.log10(quick / full)) < 0.6


@pytest.mark.parametrize("shape", [(500, 270), (300, 420)])
def test_a_large_fit_of_high_rank_chooses_a_ridge_that_is_about_the_best(shape):
    data = waves(shape[0] + 200, shape[1], decay=1.0, noise=0.5)[0]
    given, (x, y) = data[:-200], pairs_of([data[-200:]])

    def error(ridge):
        return np.linalg.norm(LowRankDMD(60, ridge).fit(given)(x)[:, 0].numpy() - y)

    best = min(error(ridge) for ridge in (1e-5, 1e-4, 1e-3, 1e-2, 1e-1))
    assert error("auto") < 1.02 * best < error(0.0)


@pytest.mark.parametrize("shape", [(900, 270), (300, 420)])
def test_a_trial_by_a_gram_matrix_is_the_fit_without_its_block(shape):
    data = waves(*shape, decay=1.0, noise=0.1)[0] + 1j * waves(*shape, decay=0.99)[0]
    x, y = torch.from_numpy(data[:-1]), torch.from_numpy(data[1:])
    folds = (len(x) - 60, 60)
    pairs = Pairs(x, y, x[:, :0], len(x), shape[1], 1.0, 1e-13, 1e-13, folds=folds)
    (R, L, *_), _ = by_moments.Trials(pairs, 1, 4)(1e-3)
    share = float(x.norm() / x[:-60].norm()) ** 2 / 2
    assert relative(R @ L.mT, oracle(data[:-61], data[1:-60], 4, 1e-3 * share)) < 1e-3


def test_faint_noise_on_strong_directions_gets_a_faint_ridge():
    rng = np.random.default_rng(0)
    A = np.linalg.qr(randn(rng, 270, 4))[0] @ randn(rng, 4, 270)
    x = randn(rng, 900, 270)
    dmd = LowRankDMD(4).fit_pairs(x, x @ A.T + 1e-4 * randn(rng, 900, 270))
    assert relative(dmd.matrix(), A) < 1.01 * relative(oracle(x, x @ A.T, 4), A) + 1e-4


def test_a_kernel_of_full_rank_gives_the_dense_formula():
    x = torch.randn(451, 5, dtype=torch.float64)
    K = (-torch.cdist(x, x, p=1) / 9).exp()
    dmd = KernelDMD("laplacian", 6, 1e-4, bandwidth=9).fit(x)
    values, vectors = np.linalg.eigh(K.numpy())
    A = oracle(*pairs_of([vectors * np.sqrt(values)]), 6, 1e-4)
    expected = sorted(np.linalg.eigvals(A), key=abs)[-6:]
    assert distance(dmd.spectrum().eigenvalues, expected) < 1e-9


@pytest.mark.parametrize("noise", [1e-2, 2e-4, 1e-5, 1e-8])
def test_long_data_takes_one_route(calls, noise):
    data = waves(9000, 40, decay=1.0, noise=noise)[0]
    by_gram, by_qr = calls(long, "_products"), calls(long, "_by_qr")
    assert relative(LowRankDMD(4, 0).fit(data).matrix(), oracle(*pairs_of([data]), 4)) < 1e-6
    assert len(by_gram) + len(by_qr) == 1


@pytest.mark.parametrize("n", [400, 40_000])
def test_ill_conditioned_data_on_disk_skips_the_gram_route(calls, monkeypatch, tmp_path, n):
    monkeypatch.setattr(shelf, "_IN_MEMORY", 0)
    data, values = waves(60, n, decay=1.0, strengths=[1, 1e-8])
    np.save(tmp_path / "a.npy", data)
    grams = calls(wide, "lower_gram")
    dmd = LowRankDMD(4).fit(np.load(tmp_path / "a.npy", mmap_mode="r"))
    assert not grams
    assert distance(dmd.spectrum().eigenvalues, values) < 1e-5
    assert relative(dmd(data[0], 5), data[1:6]) < 1e-7


@pytest.mark.parametrize("shape", [(300, 420), (420, 300)])
@pytest.mark.parametrize("weakest", [1e-3, 1e-9])
def test_a_rough_svd_has_the_singular_values_of_numpy(shape, weakest):
    x = torch.randn(shape, dtype=torch.float64) * torch.tensor(np.geomspace(1, weakest, shape[1]))
    pairs = Pairs(x, x, x[:, :0], len(x), shape[1], 1.0, 1e-13, 1e-13, folds=(len(x),))
    u, sigma, v = pairs.rough_svd_of_x()
    assert np.allclose(sigma, np.linalg.svd(x, compute_uv=False), rtol=1e-4, atol=0)
    assert torch.allclose(u * sigma @ v.mH, x)
