import copy
from itertools import combinations_with_replacement

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchdmd
from tests.helpers import distance, oracle, randn, relative, waves
from torchdmd import DelayDMD, ExtendedDMD, KernelDMD, LowRankDMD
from torchdmd._support import memory
from torchdmd.dictionaries import Polynomial, RadialBasis, RandomFourier
from torchdmd.stages import features as feature_stage
from torchdmd.systems import SYSTEMS

TRAIN, TEST = (SYSTEMS["slow_manifold"].simulate(count, seed) for count, seed in ((30, 0), (20, 1)))
MODELS = {
    "polynomial": lambda: ExtendedDMD(Polynomial(2), 6, "auto", dt=0.02),
    "radial": lambda: ExtendedDMD(RadialBasis(30), 20, "auto", dt=0.02),
    "fourier": lambda: ExtendedDMD(RandomFourier(30), 20, "auto", dt=0.02),
    "rbf": lambda: KernelDMD("rbf", 20, dt=0.02),
    "nystrom": lambda: KernelDMD("rbf", 20, "auto", dt=0.02, nystrom=40),
}


def error(model):
    return relative(model(TEST[:, 0], 50), TEST[:, 1:])


@pytest.mark.parametrize("name", MODELS)
def test_ten_times_as_accurate_as_linear_and_a_whole_module(tmp_path, name):
    model = MODELS[name]().fit(TRAIN)
    assert error(model) < error(LowRankDMD(2).fit(TRAIN)) / 10
    torchdmd.save(model, tmp_path / "model.pt")
    fresh = MODELS[name]()
    fresh.load_state_dict(model.state_dict())
    for other in (torchdmd.load(tmp_path / "model.pt"), fresh, copy.deepcopy(model)):
        assert torch.allclose(other(TEST[:, 0], 5), model(TEST[:, 0], 5), atol=1e-12)
        assert other.dt == 0.02
    assert relative(model.at(TEST[:, 0], 9), model(TEST[:, 0], 9)[:, -1]) < 1e-9
    assert model.float()(TEST[:, 0].float(), 2).dtype == torch.float32


@pytest.mark.parametrize("complex", [False, True])
@pytest.mark.parametrize("ridge", [0.0, 1e-3])
@pytest.mark.parametrize("shape", [(60, 5), (9, 40)])
def test_the_linear_kernel_and_the_identity_dictionary_are_linear_dmd(shape, ridge, complex):
    rng = np.random.default_rng(0)
    data, x0 = randn(rng, *shape, complex=complex), randn(rng, 3, shape[1], complex=complex)
    linear = LowRankDMD(3, ridge).fit(data)
    for model in (
        KernelDMD("linear", 3, ridge),
        KernelDMD(lambda a, b: a @ b.mH, 3, ridge),
        ExtendedDMD(lambda x: x, 3, ridge),
    ):
        assert relative(model.fit(data)(x0, 4), linear(x0, 4)) < 1e-8
        assert distance(model.spectrum().eigenvalues, linear.spectrum().eigenvalues) < 1e-9


def test_a_polynomial_kernel_is_its_dictionary():
    def features(x):
        a, b, root = x[..., 0], x[..., 1], 2**0.5
        return torch.stack([1 + 0 * a, root * a, root * b, a * a, root * a * b, b * b], -1)

    data = SYSTEMS["duffing"].simulate(20)
    kernel = KernelDMD("polynomial", 4, 1e-6, bandwidth=1.0).fit(data)
    explicit = ExtendedDMD(features, 4, 1e-6).fit(data)
    assert relative(kernel(TEST[:, 0], 5), explicit(TEST[:, 0], 5)) < 1e-8


@pytest.mark.parametrize("name", ["rbf", "laplacian"])
def test_kernels_agree_with_the_dense_gram_formula(name):
    rng = np.random.default_rng(0)
    x, y, new = randn(rng, 3, 250, 3)

    def k(a, b):
        return np.exp(
            -cdist(a, b, "sqeuclidean") / 8 if name == "rbf" else -cdist(a, b, "cityblock") / 2
        )

    inverse = np.linalg.inv(k(x, x) + 1e-3 * 250 * np.eye(250))
    values, vectors = np.linalg.eig(k(x, x) @ inverse @ k(y, y))
    C = vectors[:, np.argsort(-values.real)[:5]].real
    C /= np.sqrt(np.diag(C.T @ k(y, y) @ C))
    S = C.T @ k(y, y) @ inverse @ k(x, y) @ C
    model = KernelDMD(name, 5, 1e-3, bandwidth=2.0).fit_pairs(x, y)
    assert distance(model.spectrum().eigenvalues, np.linalg.eigvals(S)) < 1e-8
    assert relative(model(new)[:, 0], k(new, x) @ inverse @ k(y, y) @ C @ C.T @ y) < 1e-7


def test_eigenfunctions_and_modes_at_new_points():
    def features(x):
        return torch.cat([x, x[..., :1] ** 2], -1)

    model = ExtendedDMD(features, None, dt=0.02).fit(TRAIN)
    spectrum, phi = model.spectrum(), model.eigenfunctions(TEST)
    np.testing.assert_allclose(spectrum.growth_rate, [-0.05, -0.1, -1], atol=1e-8)
    exact = TEST[..., 1] - TEST[..., 0] ** 2 / 0.9
    assert relative(phi[..., 2] / phi[0, 0, 2], exact / exact[0, 0]) < 1e-7
    assert relative((phi[:, 0] * spectrum.eigenvalues**7) @ spectrum.modes.mT, TEST[:, 7]) < 1e-8


def test_polynomial_lists_every_monomial_once():
    x = torch.randn(2, 4, dtype=torch.float64)
    terms = [
        x[:, list(c)].prod(1) for d in range(4) for c in combinations_with_replacement(range(4), d)
    ]
    assert torch.allclose(Polynomial(3)(x), torch.stack(terms, 1))


def test_fourier_features_estimate_the_rbf_kernel():
    x = torch.randn(10, 3, dtype=torch.float64)
    features = RandomFourier(20_000, bandwidth=2.0).fit(x)(x)[:, 4:]
    assert relative(features @ features.T, np.exp(-cdist(x, x, "sqeuclidean") / 8)) < 0.03


def test_features_too_large_to_keep_are_computed_in_blocks(monkeypatch):
    expected = MODELS["nystrom"]().fit(TRAIN)(TEST[:, 0], 5)
    monkeypatch.setattr(feature_stage, "_KEPT_BYTES", 0)
    assert relative(MODELS["nystrom"]().fit(TRAIN)(TEST[:, 0], 5), expected) < 1e-6


def test_a_huge_kernel_matrix_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda device: 2e10)
    with pytest.raises(ValueError, match="nystrom="):
        KernelDMD("rbf", 5).fit(torch.randn(100_000, 2))


def test_own_code_says_how_to_save_it(tmp_path):
    def build():
        network = torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Dropout(), torch.nn.Tanh())
        return ExtendedDMD(network, 5)

    model, fresh = build().fit(TRAIN), build()
    for own in (model, KernelDMD(lambda a, b: a @ b.T, 2).fit(TRAIN)):
        with pytest.raises(ValueError, match="state_dict"):
            torchdmd.save(own, tmp_path / "model.pt")
    assert not list(tmp_path.iterdir())
    fresh.load_state_dict(model.state_dict())
    assert torch.equal(fresh(TEST[:, 0], 3), model(TEST[:, 0], 3))
    assert model.dictionary.training


def test_bad_callables_are_named_and_the_fit_survives():
    for model, message in (
        (ExtendedDMD(torch.log), "dictionary's output"),
        (ExtendedDMD(lambda x: x.sum(-1)), r"\(\.\.\., d\)"),
        (KernelDMD(lambda a, b: torch.cdist(a, b) + 0.01), "semi-definite"),
    ):
        with pytest.raises(ValueError, match=message):
            model.fit(TRAIN)
    model = MODELS["rbf"]().fit(TRAIN)
    before = error(model)
    with pytest.raises(ValueError, match="all the same"):
        model.fit(torch.ones(9, 2))
    assert error(model) == before


class TestDelays:
    @pytest.mark.parametrize("v", [[1.0], [1.0, -2.0, 0.5], np.linspace(1, 2, 400)])
    def test_a_standing_wave(self, tmp_path, v):
        data = np.cos(0.3 * np.arange(80))[:, None] * np.array(v)
        torchdmd.save(DelayDMD(5, "auto", "auto").fit(data[:60]), tmp_path / "model.pt")
        model = torchdmd.load(tmp_path / "model.pt")
        spectrum = model.spectrum()
        assert distance(spectrum.eigenvalues, np.exp([0.3j, -0.3j])) < 1e-9
        assert relative(model(data[55:60], 20), data[60:]) < 1e-8
        assert relative(model.at(data[:5], 30), data[34]) < 1e-8
        assert relative(spectrum.modes @ spectrum.amplitudes(data[:5]), data[4]) < 1e-8

    def test_equals_the_theorem_on_an_explicit_hankel_matrix(self):
        data = [waves(T, 2, noise=0.1, seed=T)[0] for T in (300, 9)]
        stacks = [np.hstack([t[i : len(t) - 2 + i] for i in range(3)]) for t in data]
        x, y = np.vstack([s[:-1] for s in stacks]), np.vstack([s[1:] for s in stacks])
        assert relative(DelayDMD(3, 4, 0).fit(data).latent.matrix(), oracle(x, y, 4)) < 1e-9

    def test_the_hankel_matrix_is_never_built(self):
        data = torch.randn(60_000, 2, dtype=torch.float64)
        with torch.profiler.profile(profile_memory=True) as profile:
            DelayDMD(50, 4).fit(data)
        assert 0 < max(event.self_cpu_memory_usage for event in profile.events()) < 5 * data.nbytes

    def test_too_little_history_is_named(self):
        with pytest.raises(ValueError, match="more than delays=5"):
            DelayDMD(5).fit(torch.randn(5, 2))
        with pytest.raises(ValueError, match="last 5 snapshots"):
            DelayDMD(5).fit(torch.randn(50, 2))(torch.ones(1, 2))
        with pytest.raises(ValueError, match="give it an axis of time"):
            DelayDMD(5).fit(torch.randn(50, 2))(torch.ones(2))
