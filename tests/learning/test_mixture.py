"""The mixture of a learned model with closed-form ones."""

import numpy as np
import pytest
import torch

import torchdmd
from tests.helpers import relative
from tests.learning.test_learn import pendulums, rotations
from tests.learning.test_local import fronts
from torchdmd.lightning import TrajectoryDataModule
from torchdmd.search.validation import Backtest, Validation


def share_of_the_first(validation, *backtests):
    return float(validation.weights_of(list(backtests), [False, False], least=0.1)[0].mean())


def weight(learned, rival, runs=60):
    data = TrajectoryDataModule(rotations(runs), 4, test_part=False)
    backtests = [Backtest(each, error=float(each.std())) for each in (learned, rival)]
    return share_of_the_first(Validation(data, 1), *backtests)


def give_the_networks(share, patch):
    patch.setattr(
        Validation,
        "weights_of",
        lambda *given: torch.tensor([[share], [1 - share]], dtype=torch.float64),
    )


def misses(size, seed):
    return size * torch.randn(192, 4, 2, generator=torch.Generator().manual_seed(seed))


def test_equal_errors_get_equal_weights():
    assert weight(misses(1, 0), misses(1, 0).flip(0)) == pytest.approx(0.5)


def test_a_model_that_adds_nothing_gets_no_weight():
    assert weight(misses(0.1, 0), misses(1, 1)) == 1
    assert weight(misses(10, 0), misses(1, 1)) == 0
    assert weight(misses(np.inf, 0), misses(1, 1)) == 0


def test_a_small_gain_counts_for_less_where_validation_is_short():
    short, long = (weight(0.95 * misses(1, 0), misses(1, 0), runs) for runs in (6, 60))
    assert 0.5 < short < long - 0.1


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
    assert share_of_the_first(validation, steady, drifting) > 0.8


@pytest.fixture(scope="module")
def blend():
    with pytest.MonkeyPatch.context() as patch:
        give_the_networks(0.7, patch)
        return torchdmd.learn(pendulums(12), 4, effort=0.01, quiet=True)


def test_a_blend_is_the_weighted_sum_and_says_so(blend):
    history = pendulums(3, seed=1)[:, :20]
    learned, linear = (each.forecast(history, 4) for each in blend.parts)
    assert relative(blend.forecast(history, 4), 0.7 * learned + 0.3 * linear) < 1e-7
    assert blend.describe()["weights"] == {"learned": 0.7, "select": 0.3}
    assert "70% this model's, and 30% that of select" in blend.summary()
    assert torch.equal(blend.spectrum().eigenvalues, blend.lead.spectrum().eigenvalues)
    assert torch.equal(blend.amplitudes(history), blend.lead.amplitudes(history))


def test_a_blend_is_saved_and_fitted_again_whole(blend, tmp_path):
    runs = pendulums(12, seed=1)
    torchdmd.save(blend, tmp_path / "model.pt")
    loaded = torchdmd.load(tmp_path / "model.pt")
    assert loaded.describe() == blend.describe()
    assert torch.equal(loaded.interval(runs, 4)[0], blend.interval(runs, 4)[0])
    loaded.fit(runs)
    for number in range(2):
        before, after = (each.parts[number].forecast(runs, 4) for each in (blend, loaded))
        assert not torch.allclose(before, after)
    loaded.relift = False
    assert not loaded.lead.relift


def test_a_local_blend_on_a_masked_grid_has_intervals_and_survives_a_file(tmp_path, monkeypatch):
    give_the_networks(0.4, monkeypatch)
    runs = fronts((14, 12), (False, True), rows=14)
    runs[..., 3, 4] = np.nan
    recipe = {"kind": "local", "delays": 1, "training_steps": 5, "refitted_pairs": 4096}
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


@pytest.mark.parametrize(("weight", "shown"), [(0.2, 1), (0.8, 0)])
def test_where_nothing_is_confirmed_the_spectrum_goes_by_weight(monkeypatch, weight, shown):
    give_the_networks(weight, monkeypatch)
    noise = np.random.default_rng(0).standard_normal((300, 2))
    model = torchdmd.learn(noise, 2, effort=0.005, quiet=True)
    assert torch.equal(model.S, model.parts[shown].S)
    assert not model.spectrum().confirmed.any()


def test_given_delays_bound_the_history_of_the_whole_blend():
    wave = np.sin(0.3 * np.arange(300))[:, None] + np.random.default_rng(0).normal(0, 0.3, (300, 1))
    assert torchdmd.select(wave, 8, quiet=True).context > 3
    model = torchdmd.learn(wave, 8, recipe={"delays": 3}, effort=0.005, quiet=True)
    assert model.context == 3
