"""The blend of a learned model with a closed-form one."""

import copy

import numpy as np
import pytest
import torch

import torchdmd
from tests.helpers import relative
from tests.learning.test_learn import pendulums, rotations
from tests.learning.test_local import fronts
from torchdmd.lightning import TrajectoryDataModule
from torchdmd.lightning.learning import rivals
from torchdmd.lightning.learning.validation import Backtest, Validation


def weight(learned, rival, runs=60):
    data = TrajectoryDataModule(rotations(runs), 4, test_part=False)
    backtests = [Backtest(each, error=float(each.std())) for each in (learned, rival)]
    return Validation(data, 1).weight_of(*backtests)


def misses(size, seed):
    return size * torch.randn(192, 4, 50, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("size", [0.5, 1.0, 2.0])
def test_independent_errors_are_weighted_by_their_inverse_variances(size):
    expected = 1 / (1 + size**2)
    assert weight(misses(size, 0), misses(1, 1)) == pytest.approx(expected, abs=0.02)


def test_a_model_that_adds_nothing_gets_no_weight():
    assert weight(misses(0.1, 0), misses(1, 1)) == 1
    assert weight(misses(10, 0), misses(1, 1)) == 0
    assert weight(1.05 * misses(1, 1), misses(1, 1)) == 0
    assert weight(misses(np.inf, 0), misses(1, 1)) == 0


def test_a_weight_that_varies_between_origins_is_trusted_less():
    sizes = torch.tensor([0.2, 1.4]).repeat(96)[:, None, None]
    assert 0.2 < weight(sizes * misses(1, 0), misses(1, 1), runs=6) < 0.46
    assert weight(misses(1, 0), misses(1, 1), runs=6) > 0.46


class Leaky:
    """x′ = pole · x + u, with a constant error in each step and a fresh one in each forecast."""

    context = 1

    def __init__(self, bias=0.0, scatter=0.0):
        self.bias, self.scatter = bias, scatter

    def forecast(self, history, steps, inputs):
        x, states = history[:, -1], []
        for u in inputs.unbind(1):
            x = 0.995 * x + u + self.bias
            states.append(x + self.scatter * torch.randn_like(x))
        return torch.stack(states, 1)


@pytest.mark.parametrize("rows", [150, 4000])
def test_a_rival_that_is_better_for_a_few_steps_but_drifts_gets_little_weight(rows):
    u = torch.randn(1, rows, 1, dtype=torch.float64)
    x = Leaky().forecast(0 * u[:, :1], rows, u)[0]
    validation = Validation(TrajectoryDataModule(x, 8, inputs=u[0, 1:], test_part=False), 1)
    steady, drifting = (validation.backtest(each) for each in (Leaky(0, 0.1), Leaky(0.015, 0)))
    assert drifting.error < steady.error
    assert drifting.free_run.error > 5 * steady.free_run.error
    assert validation.backtest(Leaky()).free_run.error < 1e-12
    assert validation.weight_of(steady, drifting) > 0.8


@pytest.fixture(scope="module")
def blend():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Validation, "weight_of", lambda *backtests: 0.7)
        return torchdmd.learn(pendulums(12), 4, effort=0.01, quiet=True)


def test_a_blend_is_the_weighted_sum_and_says_so(blend):
    history = pendulums(3, seed=1)[:, :20]
    learned, linear = (each.forecast(history, 4) for each in (blend.learned, blend.closed_form))
    assert relative(blend.forecast(history, 4), 0.7 * learned + 0.3 * linear) < 1e-7
    assert blend.describe()["weights"] == {"learned": 0.7, "select": 0.3}
    assert "70% this model's, and 30% that of select" in blend.summary()
    assert torch.equal(blend.spectrum().eigenvalues, blend.learned.spectrum().eigenvalues)
    assert torch.equal(blend.amplitudes(history), blend.learned.amplitudes(history))


def test_a_blend_is_saved_and_fitted_again_whole(blend, tmp_path):
    runs = pendulums(12, seed=1)
    torchdmd.save(blend, tmp_path / "model.pt")
    loaded = torchdmd.load(tmp_path / "model.pt")
    assert loaded.describe() == blend.describe()
    assert torch.equal(loaded.interval(runs, 4)[0], blend.interval(runs, 4)[0])
    loaded.fit(runs)
    for member in ("learned", "closed_form"):
        before, after = (getattr(each, member).forecast(runs, 4) for each in (blend, loaded))
        assert not torch.allclose(before, after)
    loaded.relift = False
    assert not loaded.learned.relift


@pytest.mark.parametrize("member", ["learned", "closed_form"])
def test_the_state_dict_of_a_release_that_gave_either_model_fills_a_blend(blend, member):
    released = copy.deepcopy(getattr(blend, member)).fit(pendulums(12, seed=1))
    released.calibrate(2 * blend.spread, blend.quantiles)
    state = {name: value for name, value in released.state_dict().items() if name != "kept"}
    model = copy.deepcopy(blend)
    model.load_state_dict(state)
    history = pendulums(3, seed=2)
    assert torch.equal(model.interval(history, 4)[0], released.interval(history, 4)[0])


def test_a_local_blend_on_a_masked_grid_has_intervals_and_survives_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr(Validation, "weight_of", lambda *backtests: 0.4)
    runs = fronts((14, 12), (False, True), rows=14)
    runs[..., 3, 4] = np.nan
    recipe = {"delays": 1, "training_steps": 5, "refitted_pairs": 4096}
    torchdmd.save(torchdmd.learn(runs, 3, recipe=recipe, quiet=True), tmp_path / "model.pt")
    model, new = (
        torchdmd.load(tmp_path / "model.pt"),
        fronts((14, 12), (False, True), rows=14, seed=1),
    )
    new[..., 3, 4] = np.nan
    low, high = (bound.numpy() for bound in model.interval(new[:, :10], 3))
    is_covered = (low <= new[:, 10:13]) & (new[:, 10:13] <= high)
    assert np.array_equal(np.isnan(low), np.isnan(new[:, 10:13]))
    assert is_covered.mean() > 0.75
    assert len(model.spectrum().confirmed) == len(model.S)


@pytest.mark.parametrize(("weight", "shown"), [(0.2, "closed_form"), (0.8, "learned")])
def test_where_nothing_is_confirmed_the_spectrum_goes_by_weight(monkeypatch, weight, shown):
    monkeypatch.setattr(Validation, "weight_of", lambda *backtests: weight)
    noise = np.random.default_rng(0).standard_normal((300, 2))
    model = torchdmd.learn(noise, 2, effort=0.005, quiet=True)
    assert torch.equal(model.S, getattr(model, shown).S)
    assert not model.spectrum().confirmed.any()


def test_given_delays_bound_the_history_of_the_whole_blend():
    wave = np.sin(0.3 * np.arange(300))[:, None] + np.random.default_rng(0).normal(0, 0.3, (300, 1))
    assert torchdmd.select(wave, 8, quiet=True).context > 3
    model = torchdmd.learn(wave, 8, recipe={"delays": 3}, effort=0.005, quiet=True)
    assert model.context == model.closed_form.context == 3


def spring(force, strength, seed, rows=3000):
    """A damped mass on a spring, under pushes of this strength."""
    random = np.random.default_rng(seed)
    pushes, x = strength * random.standard_normal((rows, 1)), [0.0, 0.0]
    for push in pushes[1:-1, 0]:
        x.append(1.7 * x[-1] - 0.7 * x[-2] - 0.3 * force(x[-1]) + push)
    return np.array(x)[:, None] + 1e-3 * random.standard_normal((rows, 1)), pushes


def half_a_polynomial(force, monkeypatch):
    monkeypatch.setattr(Validation, "weight_of", lambda *backtests: 0.5)
    monkeypatch.setattr(rivals, "rivals_for", only_a_cubic)
    y, u = spring(force, 0.15, seed=0)
    recipe = {"training_steps": 10, "delays": 2, "increments": [], "free_run_steps": 0}
    return torchdmd.learn(y, 8, u, recipe=recipe, quiet=True)


def only_a_cubic(data, recipe, most_context):
    return [rivals.Autoregression(data, recipe, delays=2, degree=3, recent=1)]


def test_beyond_the_training_amplitudes_a_true_polynomial_goes_on_alone(monkeypatch, tmp_path):
    def hardening(x):
        return x + 0.2 * x**3

    model = half_a_polynomial(hardening, monkeypatch)
    assert "goes on alone" in model.summary()
    torchdmd.save(model, tmp_path / "model.pt")
    y, u = spring(hardening, 0.2, seed=1)
    ours, networks, polynomial = (
        each.forecast(y[:2], len(y) - 2, u)
        for each in (torchdmd.load(tmp_path / "model.pt"), model.learned, model.closed_form)
    )
    is_beyond = np.abs(y[2:, 0]) > np.abs(spring(hardening, 0.15, seed=0)[0]).max()
    assert relative(ours[:5], (networks[:5] + polynomial[:5]) / 2) < 1e-6
    assert relative(ours[is_beyond][1:], y[2:][is_beyond][1:]) < 0.005
    assert relative(networks[is_beyond], y[2:][is_beyond]) > 0.01


def test_a_polynomial_of_the_wrong_form_never_does(monkeypatch):
    model = half_a_polynomial(lambda x: np.tanh(2 * x), monkeypatch)
    assert model.handover is None
