import warnings

import numpy as np
import pydmd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdmd
from tests.helpers import distance, iterate, randn, relative, waves
from torchdmd import LowRankDMD, NumericalWarning
from torchdmd.solvers import METHODS, OMD, GroupSparse, Nuclear, Optimized, Refined, Sparse

BOUNDED = [method for method in METHODS if method != "tikhonov"]
X1, X2 = np.array([[1.0, 0, 1], [0, 10, 10]]), np.array([[1.0, 0, 1], [0, 1, 1]])
pytestmark = pytest.mark.filterwarnings("ignore:Input data condition number")


def eigenvalues(data, rank, method, **options):
    return LowRankDMD(rank, method=method).fit(data, **options).spectrum().eigenvalues


@pytest.mark.parametrize(
    ("method", "x", "value", "slope", "error"),
    [
        ("optimal", X1, 6.66667, -0.34160, 2.00000),
        ("optimal", X2, 6.66667, -0.31680, 2.00000),
        ("tls", X1, 0.17540, 0.03122, 11.09310),
        ("tls", X2, 6.67457, -0.31274, 2.00206),
        ("tls_hemati", X1, 0.16299, 0.01857, 11.19878),
        ("tls_hemati", X2, 7.47907, -0.03829, 5.97739),
    ],
)
def test_the_appendix(method, x, value, slope, error):
    def fit(epsilon):
        return LowRankDMD(1, 0, method=method).fit_pairs(x, [[5, epsilon, 10], [0, 2, 0]])

    assert fit(0).S.item() == pytest.approx(value, abs=1e-5)
    assert (fit(1e-5).S - fit(-1e-5).S).item() / 2e-5 == pytest.approx(slope, abs=1e-5)
    assert fit(0).squared_error.sqrt() == pytest.approx(error, abs=1e-5)


@pytest.mark.parametrize("method", BOUNDED)
@settings(max_examples=8)
@given(
    shape=st.sampled_from([(8, 300), (30, 5), (9, 8)]),
    rank=st.integers(2, 4),
    complex=st.booleans(),
    seed=st.integers(0, 999),
)
def test_no_method_beats_the_optimum(method, shape, rank, complex, seed):
    data = waves(*shape, seed=seed)[0] + 0.2 * randn(
        np.random.default_rng(seed), *shape, complex=complex
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)  # The bound holds at every iterate.
        dmd = LowRankDMD(rank, 0, method=method).fit(data)
    error = np.linalg.norm(data[1:] - data[:-1] @ dmd.matrix().numpy().T) ** 2
    assert len(dmd.S) <= rank
    assert dmd.R.is_complex() == complex
    assert relative(dmd.R.mH @ dmd.R, np.eye(len(dmd.S))) < 1e-8
    assert float(dmd.squared_error) == pytest.approx(error, rel=1e-6)
    assert error >= float(LowRankDMD(rank, 0).fit(data).squared_error) * (1 - 1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(30, 100_000), (200, 6)])
def test_every_method_recovers_exact_dynamics_and_is_saved(tmp_path, method, shape):
    data, values = waves(*shape)
    dmd = LowRankDMD(None if method == "tikhonov" else 6, method=method).fit(data)
    torchdmd.save(dmd, tmp_path / "model.pt")
    dmd = torchdmd.load(tmp_path / "model.pt")
    assert distance(dmd.spectrum().eigenvalues, values) < 1e-7
    assert relative(dmd(data[0], 10), data[1:11]) < 1e-6


@pytest.mark.parametrize("shape", [(10, 300), (40, 6)])
def test_closed_forms_equal_their_dense_formulas(shape):
    data, k = randn(np.random.default_rng(0), *shape, complex=True), 3
    X, Y = data[:-1].T, data[1:].T
    U, sigma, Vh = np.linalg.svd(X, full_matrices=False)
    full = Y @ np.linalg.pinv(X)

    def cut(matrix):
        u, s, vh = np.linalg.svd(matrix)
        return (u[:, :k] * s[:k]) @ vh[:k]

    values, vectors = np.linalg.eig(U.conj().T @ full @ U)
    top = np.argsort(-np.abs(values))[:k]
    companion = np.eye(X.shape[1], k=-1, dtype=complex)
    companion[:, -1] = np.linalg.pinv(X) @ Y[:, -1]
    penalty = 0.01 * np.linalg.norm(X) ** 2
    for model, A in (
        (LowRankDMD(k, 0, method="exact"), Y @ np.linalg.pinv(cut(X), 1e-10)),
        (LowRankDMD(k, 0, method="truncated_svd"), cut(full)),
        (
            LowRankDMD(k, 0, method="truncated_evd"),
            full @ U @ vectors[:, top] @ np.linalg.inv(vectors)[top] @ U.conj().T,
        ),
        (
            LowRankDMD(k, 0, method="projected"),
            U @ cut(U.conj().T @ Y @ Vh.conj().T) / sigma @ U.conj().T,
        ),
        (LowRankDMD(None, 0, method="companion"), X @ companion @ np.linalg.pinv(X)),
        (
            LowRankDMD(None, 0.01, "tikhonov"),
            Y @ X.conj().T @ np.linalg.inv(X @ X.conj().T + penalty * np.eye(len(X))),
        ),
    ):
        assert relative(model.fit(data).matrix(), A) < 1e-9, model.method


class TestAgainstPyDMD:
    data = waves(80, 300, [0.3, 0.8, 1.4], strengths=[1, 0.3, 0.05], noise=0.02)[0]

    def test_exact(self):
        theirs = pydmd.DMD(svd_rank=6, exact=True).fit(self.data.T)
        ours = LowRankDMD(6, method="exact").fit(self.data)
        assert distance(ours.spectrum().eigenvalues, theirs.eigs) < 1e-10
        assert relative(ours.matrix().numpy() @ theirs.modes, theirs.modes * theirs.eigs) < 1e-9

    def test_total_least_squares(self):
        theirs = pydmd.DMD(svd_rank=6, tlsq_rank=6).fit(self.data.T).eigs
        assert distance(eigenvalues(self.data, 6, "tls_hemati"), theirs) < 1e-10

    @pytest.mark.parametrize(("gamma", "count"), [(10, 6), (200, 4), (700, 2)])
    def test_sparse(self, gamma, count):
        theirs = pydmd.SpDMD(svd_rank=6, exact=False, gamma=gamma, rho=50, verbose=False)
        theirs.fit(self.data.T)
        kept = np.abs(theirs.amplitudes) > 1e-8
        ours = LowRankDMD(None, method=Sparse(gamma, candidates=6)).fit(self.data)
        assert len(ours.S) == count
        assert distance(ours.spectrum().eigenvalues, theirs.eigs[kept]) < 1e-9
        # PyDMD polishes on one more snapshot than the paper does.
        assert relative(ours.fitted_start[0], theirs.modes @ theirs.amplitudes) < 0.01

    @pytest.mark.parametrize("uneven", [False, True])
    @pytest.mark.filterwarnings("ignore::UserWarning")
    def test_optimized(self, uneven):
        times = np.arange(80) + uneven * np.random.default_rng(0).uniform(-0.4, 0.4, 80)
        data, true = waves(80, 10, noise=0.05, times=times)
        theirs = pydmd.BOPDMD(
            4, use_proj=False, varpro_opts_dict={"tol": 1e-14, "eps_stall": 1e-14}
        )
        theirs.fit(data.T, times)
        ours = eigenvalues(data, 4, Optimized(tolerance=1e-12), times=times if uneven else None)
        assert distance(ours, np.exp(theirs.eigs)) < 1e-6
        assert distance(ours, true) < 1e-3


class TestOptimalityConditions:
    data = waves(40, 7, noise=0.3)[0] * 3
    X, Y = data[:-1].T, data[1:].T

    def pull(self, method, rank=None):
        """A, and minus the gradient of the squared error there."""
        A = LowRankDMD(rank, method=method).fit(self.data).matrix().numpy()
        return A, 2 * (self.Y - A @ self.X) @ self.X.T

    @pytest.mark.parametrize(("alpha", "rank"), [(40.0, None), (None, 3)])
    def test_nuclear(self, alpha, rank):
        A, pull = self.pull(Nuclear(alpha, tolerance=1e-9), rank)
        u, sigma, vh = np.linalg.svd(A)
        r, alpha = (sigma > 1e-9).sum(), alpha or np.linalg.norm(pull, 2)
        assert r == (rank or 4)
        assert relative(pull @ vh[:r].T, alpha * u[:, :r]) < 1e-5
        assert relative(u[:, :r].T @ pull, alpha * vh[:r]) < 1e-5
        assert np.linalg.norm(pull, 2) <= alpha * (1 + 1e-5)

    def test_group_sparse(self):
        U = np.linalg.svd(self.X)[0]
        A, pull = (matrix @ U for matrix in self.pull(GroupSparse(60.0)))
        norms = np.linalg.norm(A, axis=0)
        active = norms > 1e-12
        assert 0 < active.sum() < 7
        assert relative(pull[:, active], 60 * A[:, active] / norms[active]) < 1e-9
        assert np.linalg.norm(pull[:, ~active], axis=0).max() <= 60

    def test_sparse(self):
        """It keeps what proximal gradient descent on the dense problem keeps, and polishes."""
        values, modes = np.linalg.eig(self.Y @ np.linalg.pinv(self.X))
        atoms = (modes[:, None, :] * values ** np.arange(39)[:, None]).reshape(-1, 7)
        b, step = np.zeros(7, complex), 0.5 / np.linalg.norm(atoms, 2) ** 2
        for _ in range(3000):
            b = b - 2 * step * atoms.conj().T @ (atoms @ b - self.X.ravel())
            b = b * np.maximum(1 - 20 * step / np.abs(b), 0)
        kept = b != 0
        dmd = LowRankDMD(None, method=Sparse(20.0)).fit(self.data)
        assert 0 < kept.sum() < 7
        assert distance(dmd.spectrum().eigenvalues, values[kept]) < 1e-9
        polished = np.linalg.lstsq(atoms[:, kept], self.X.ravel())[0]
        assert relative(dmd.fitted_start[0], modes[:, kept] @ polished) < 1e-9

    def test_omd_is_stationary_and_improves_on_pod(self):
        X, Y = torch.tensor(self.X), torch.tensor(self.Y)

        def error(free):
            P = torch.linalg.qr(free).Q
            return (Y - P @ P.T @ Y @ torch.linalg.pinv(P.T @ X) @ P.T @ X).square().sum()

        dmd = LowRankDMD(3, method=OMD(tolerance=1e-12)).fit(self.data)
        P = dmd.R.clone().requires_grad_()
        assert error(P).item() == pytest.approx(dmd.squared_error.item())
        assert torch.autograd.grad(error(P), P)[0].norm() < 1e-4 * dmd.squared_error
        assert dmd.squared_error < error(torch.linalg.svd(X).U[:, :3])


@pytest.mark.parametrize("method", ["sparse", "truncated_evd", "companion"])
def test_an_odd_rank_never_splits_a_pair(method):
    data, true = waves(60, 8, strengths=[1, 0.1])
    values = eigenvalues(data, 3, method).numpy()
    assert len(values) == 2
    assert np.abs(values[:, None] - true).min(1).max() < 1e-8


@pytest.mark.parametrize("method", ["sparse", "optimized", "refined"])
def test_several_trajectories(method):
    data, values = waves(90, 6)
    parts = [data[:30], -2 * data[40:]]
    assert distance(eigenvalues(parts, 4, method), values) < 1e-7


@pytest.mark.parametrize("shape", [(60, 6), (30, 300)])
def test_refinement_lowers_the_multi_step_error_and_never_raises_it(shape):
    data = waves(*shape, noise=0.3)[0]

    def error(method):
        A = LowRankDMD(4, method=method).fit(data).matrix()
        return np.linalg.norm(iterate(A, data[0], len(data) - 1) - data) ** 2

    assert error("refined") < 0.99 * error("optimal")
    with pytest.warns(NumericalWarning, match="did not converge"):
        assert error(Refined(max_iterations=1)) <= error("optimal") * (1 + 1e-12)


@pytest.mark.parametrize("solver", [Sparse, Nuclear, Optimized, OMD])
def test_running_out_of_iterations_warns(solver):
    with pytest.warns(NumericalWarning, match="did not converge in 1 iterations"):
        LowRankDMD(2, method=solver(max_iterations=1)).fit(waves(40, 7, noise=0.3)[0])


def test_a_method_says_what_it_cannot_take():
    data = waves(30, 5)[0]
    with pytest.raises(ValueError, match="one trajectory"):
        LowRankDMD(2, method="companion").fit([data, data])
    with pytest.raises(ValueError, match="whole trajectories"):
        LowRankDMD(2, method="optimized").fit_pairs(data[:-1], data[1:])
    with pytest.raises(ValueError, match="takes no ridge"):
        LowRankDMD(2, 0.1, "tls")
    with pytest.raises(ValueError, match="takes no times"):
        LowRankDMD(2).fit(data, times=np.arange(30))
    with pytest.raises(ValueError, match="conjugate pairs"):
        LowRankDMD(1, method="truncated_evd").fit(data)
    with pytest.warns(NumericalWarning, match="no bound on the rank"):
        LowRankDMD(2, 0.1, "tikhonov").fit(data)
