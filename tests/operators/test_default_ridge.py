"""The default ridge is validated: none on clean data, and enough on noisy data."""

import numpy as np
import pytest
import scipy.io
import torch

import torchdmd
from tests.helpers import iterate, oracle, pairs_of, randn, relative, waves
from torchdmd import DelayDMD, ExtendedDMD, KernelDMD, LowRankDMD, ParametricDMD
from torchdmd.dictionaries import Polynomial
from torchdmd.solvers import METHODS


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(6, 4), (7, 500), (40, 9), (3000, 6), (300, 300)])
@pytest.mark.parametrize("rank", [2, 4])
def test_clean_data_gets_the_theorem(shape, rank, dtype):
    data = waves(*shape, decay=0.9)[0].astype(dtype)
    dmd = LowRankDMD(rank).fit(data)
    assert dmd.fitted_ridge == 0
    assert relative(dmd.matrix(), LowRankDMD(rank, 0).fit(data).matrix()) < 1e-4


@pytest.mark.parametrize("center", [False, True])
def test_so_do_large_clean_data_and_windows(center):
    rng = np.random.default_rng(0)
    x = randn(rng, 900, 270)
    y = x @ randn(rng, 270, 270) + center
    assert LowRankDMD(5, center=center).fit_pairs(x, y).fitted_ridge == 0
    noisy = y + 20 * randn(rng, 900, 270)
    assert LowRankDMD(5, center=center).fit_pairs(x, noisy).fitted_ridge > 0
    assert DelayDMD(6, 2, horizon=3, center=center).fit(waves(80, 1)[0]).fitted_ridge == 0


@pytest.mark.parametrize(
    "build",
    [
        LowRankDMD,
        lambda: DelayDMD(2),
        lambda: DelayDMD(2, horizon=2),
        lambda: ExtendedDMD(Polynomial(1)),
        KernelDMD,
    ],
)
def test_noisy_data_gets_a_ridge_and_the_least_data_a_model(build):
    data = waves(60, 30, noise=0.5)[0]
    assert build().fit(data).fitted_ridge > 1e-8
    assert build().fit(data[:4]).forecast(data[:4], 2).isfinite().all()


def test_one_pair_and_a_family():
    assert LowRankDMD().fit([[1.0], [3.0]]).S.item() == pytest.approx(3)
    runs = [waves(30, 5, [0.3 + p])[0] for p in (0, 0.1, 0.2)]
    spectrum = ParametricDMD(2).fit(runs, [0, 1, 2]).model(1).spectrum()
    assert spectrum.eigenvalues.angle().max() == pytest.approx(0.4)


@pytest.mark.filterwarnings("ignore::torchdmd.NumericalWarning")
@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_the_default(method):
    data, truth = waves(40, 5)
    found = LowRankDMD(method=method).fit(data).spectrum().eigenvalues.numpy()
    assert np.abs(found[:, None] - truth).min(0).max() < 0.05


def test_a_published_method_gets_a_ridge_only_if_asked():
    data = waves(60, 30, noise=0.5)[0]
    for build in (LowRankDMD, lambda **options: DelayDMD(2, **options)):
        assert build(rank=None, method="exact").fit(data).fitted_ridge == 0
        assert build(rank=None, method="exact", ridge="auto").fit(data).fitted_ridge > 0


def test_chaos_is_not_overfitted(shared):
    field = scipy.io.loadmat(shared / "pde/kuramoto_sivishinky.mat")["uu"].T
    train, test = field[:188], field[188:]
    stream = LowRankDMD()
    for start in range(0, 187, 11):
        stream.partial_fit(train[start : start + 12])
    assert relative(LowRankDMD(ridge=0).fit(train)(test[:-1])[:, 0], test[1:]) > 10
    for model in (LowRankDMD().fit(train), stream):
        assert relative(model(test[:-1])[:, 0], test[1:]) < 1


@pytest.mark.parametrize("forget", [0, 0.01])
@pytest.mark.parametrize("chunk", [1, 7, 50])
def test_a_stream_is_the_ridge_fit_of_all_its_pairs(chunk, forget, tmp_path):
    data = waves(101, 30, noise=0.5)[0]
    stream = LowRankDMD(4)
    for start in range(0, 100, chunk):
        stream.partial_fit(data[start : start + chunk + 1], forget=forget)
        if start == 49:
            torchdmd.save(stream, tmp_path / "a.pt")
            stream = torchdmd.load(tmp_path / "a.pt")
    x, y = pairs_of([data])
    root = np.sqrt((1 - forget) ** np.arange(100)[::-1])[:, None]
    assert 0.1 < stream.fitted_ridge / LowRankDMD(4).fit(data).fitted_ridge < 11
    assert relative(stream.matrix(), oracle(root * x, root * y, 4, stream.fitted_ridge)) < 1e-8


def test_a_clean_stream_is_exact():
    A = np.linalg.qr(randn(np.random.default_rng(0), 3, 3))[0]
    states, stream = iterate(A, np.ones(3), 30), LowRankDMD(3)
    for start in range(30):
        stream.partial_fit(states[start : start + 2])
    assert torch.allclose(stream.matrix(), torch.tensor(A))
