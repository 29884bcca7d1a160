"""Known physics, forward-backward fits and VAMP scores."""

import lightning
import numpy as np
import pydmd
import pytest
import torch
from scipy.linalg import polar, solve_sylvester

import torchdmd
from tests.helpers import distance, randn, relative, waves
from torchdmd import LowRankDMD, functional
from torchdmd.lightning import KoopmanAutoencoder, TrajectoryDataModule
from torchdmd.solvers import Structured


@pytest.mark.parametrize("complex", [False, True])
@pytest.mark.parametrize(("kind", "sign"), [("unitary", 0), ("hermitian", 1), ("skew", -1)])
def test_structured_fits_are_the_textbook_ones(kind, sign, complex, tmp_path):
    x, y = randn(np.random.default_rng(0), 2, 40, 4, complex=complex)
    gram, cross = x.conj().T @ x, x.conj().T @ y
    expected = (
        solve_sylvester(gram, gram, cross + sign * cross.conj().T) if sign else polar(cross)[0]
    )
    torchdmd.save(LowRankDMD(4, 0, method=Structured(kind)).fit_pairs(x, y), tmp_path / "a.pt")
    assert relative(torchdmd.load(tmp_path / "a.pt").matrix(), expected.T) < 1e-12


@pytest.mark.parametrize("noise", [0.1, 10.0])
def test_a_unitary_fit_keeps_energy_at_any_noise_as_pydmd_does(noise):
    data = waves(60, 400, decay=1.0, noise=noise)[0]
    values = LowRankDMD(4, method="unitary").fit(data).spectrum().eigenvalues
    np.testing.assert_allclose(values.abs(), 1, atol=1e-13)
    assert (
        distance(values, pydmd.PiDMD("unitary", svd_rank=4, compute_A=False).fit(data.T).eigs)
        < 1e-9
    )


@pytest.mark.parametrize("angles", [(0.3, 0.8), (0.3, 2.6), (np.pi / 2, 0.4), (1.0, np.pi - 1.0)])
def test_forward_backward_takes_the_right_root_and_cancels_the_bias(angles):
    clean, values = waves(2000, 8, angles, decay=1.0)
    data = clean + 0.3 * clean.std() * randn(np.random.default_rng(1), *clean.shape)
    exact, ours = (
        distance(LowRankDMD(4, method=method).fit(data).spectrum().eigenvalues, values)
        for method in ("exact", "forward_backward")
    )
    assert ours < exact / 5


def test_forward_backward_squares_to_the_textbook_product():
    data = waves(300, 4, noise=0.1)[0]
    forward, backward = (
        np.linalg.lstsq(a, b)[0].T for a, b in ((data[:-1], data[1:]), (data[1:], data[:-1]))
    )
    A = LowRankDMD(4, method="forward_backward").fit(data).matrix().numpy()
    assert relative(A @ A, forward @ np.linalg.inv(backward)) < 1e-10


def test_vamp_scores_are_sums_of_canonical_correlations_with_gradients():
    rng = np.random.default_rng(0)
    x = randn(rng, 50, 3) * [1, 1e6, 1e-6] + 4
    y = x * [1, 1e-6, 1e6] + randn(rng, 50, 3)
    frames = [np.linalg.qr(side - side.mean(0))[0] for side in (x, y)]
    sigma = np.linalg.svd(frames[0].T @ frames[1])[1]
    for order in (1, 2):
        assert functional.vamp_score(x, y, order).item() == pytest.approx(1 + (sigma**order).sum())
    assert functional.vamp_score(x, y, held_out=(x, y)).item() == pytest.approx(1 + sigma @ sigma)
    assert functional.vamp_score(x, y, held_out=(x, y[::-1])) < 1
    pairs = torch.randn(2, 2, 9, 3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda p: functional.vamp_score(*p, 1) + functional.vamp_score(*p), pairs
    )


@pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore:.*LeafSpec")
def test_training_on_vamp_finds_the_slow_time_scale_of_a_double_well(tmp_path):
    h, lag, rng = 0.02, 25, np.random.default_rng(0)

    def drift(x):
        return x + h * 4 * x * (1 - x**2)

    grid = np.linspace(-2.5, 2.5, 500)
    moves = np.exp(-((grid - drift(grid)[:, None]) ** 2) / (4 * h * 0.5))
    second = np.sort(np.linalg.eigvals(moves / moves.sum(1, keepdims=True)).real)[-2]
    states = [rng.uniform(-1.5, 1.5, (400, 1))]
    for _ in range(200 * lag):
        states.append(drift(states[-1]) + h**0.5 * rng.standard_normal((400, 1)))
    data = TrajectoryDataModule(np.stack(states[::lag], 1), steps=1, batch_size=1024, dt=h * lag)
    module = KoopmanAutoencoder(1, latent=1, hidden=[16], loss="vamp2")
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.Trainer(accelerator="cpu", max_epochs=10, **quiet).fit(module, data)
    torchdmd.save(module, tmp_path / "a.pt")
    rate = torchdmd.load(tmp_path / "a.pt").spectrum().growth_rate[1]
    assert rate == pytest.approx(np.log(second) / h, rel=0.05)
    linear = LowRankDMD(dt=h * lag).fit(data.train).spectrum().growth_rate[0]
    assert linear != pytest.approx(np.log(second) / h, rel=0.2)
