import numpy as np
import pytest
import torch

from tests.helpers import distance, iterate, randn, relative, waves
from torchdmd import LowRankDMD


@pytest.mark.parametrize("complex", [False, True])
@pytest.mark.parametrize(("T", "n"), [(12, 300), (90, 7)])
def test_algorithm_2(T, n, complex):
    data = 3 + randn(np.random.default_rng(0), T, n, complex=complex)
    dmd = LowRankDMD(5, center=True).fit(data)
    s, A = dmd.spectrum(), dmd.matrix().numpy()
    values, modes, left = (part.numpy() for part in (s.eigenvalues, s.modes, s.left_modes))
    assert distance(values, sorted(np.linalg.eigvals(A), key=abs)[-5:]) < 1e-10
    assert (np.diff(np.abs(values)) <= 1e-15).all()
    assert relative(A @ modes, modes * values) < 1e-10
    assert relative(A.T @ left, left * values) < 1e-10
    assert relative(left.T @ modes, np.eye(5)) < 1e-10
    modal = (s.amplitudes(data[:2]).numpy() * values**4) @ modes.T + dmd.equilibrium.numpy()
    assert relative(modal, dmd.at(data[:2], 4)) < 1e-10


@pytest.mark.parametrize("values", [[0.9, 0.9, 0.5, 0.5], [0.7, 0.7, 0.7, -0.2]])
def test_repeated_eigenvalues_pair_rightly(values):
    rng = np.random.default_rng(0)
    basis, x = randn(rng, 4, 4), randn(rng, 30, 4)
    A = basis @ np.diag(values) @ np.linalg.inv(basis)
    s = LowRankDMD(4).fit_pairs(x, x @ A.T).spectrum()
    assert relative((s.modes * s.eigenvalues) @ s.left_modes.mT, A) < 1e-9


def test_a_zero_eigenvalue_gives_no_nan():
    s = LowRankDMD(1).fit_pairs([[1.0, 0.0]], [[0.0, 1.0]]).spectrum()
    assert s.eigenvalues.item() == 0
    assert s.growth_rate.item() == -np.inf
    assert (s.left_modes.mT @ s.modes).item() == pytest.approx(1)


def test_residuals_mark_spurious_eigenvalues():
    data, true = waves(160, 40, decay=1.0, noise=0.02)
    s = LowRankDMD(10, 1e-5).fit(data[:100]).spectrum()
    residuals = s.residuals(data[100:-1], data[101:]).numpy()
    genuine = np.abs(s.eigenvalues.numpy()[:, None] - true).min(1) < 0.01
    assert genuine.sum() == 4
    assert residuals[genuine].max() < 0.05
    assert residuals[~genuine].min() > 0.5


def test_residuals_vanish_on_an_exact_system():
    data = iterate(np.array([[0.9, 0.3], [-0.3, 0.8]]), [1.0, 0.5], 20)
    assert LowRankDMD(2).fit(data[:5]).spectrum().residuals(data[5:-1], data[6:]).max() < 1e-12
    assert LowRankDMD(2).fit(torch.tensor(data).float()).spectrum().modes.dtype == torch.complex64


@pytest.mark.parametrize("seed", range(6))
def test_of_equal_moduli_the_slowest_comes_first(seed):
    values = LowRankDMD(6).fit(waves(40, 9, (0.8, 0.3, 1.4), seed=seed)[0]).spectrum().eigenvalues
    assert np.allclose(values.angle().abs(), [0.3, 0.3, 0.8, 0.8, 1.4, 1.4])
