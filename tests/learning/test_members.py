"""Several trainings in one model, for records with few rows."""

import copy

import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from scipy.stats import trim_mean
from torch import nn

import torchdmd
from tests.helpers import relative
from tests.learning.test_learn import QUICK, pendulums
from torchdmd.lightning import Recipe, TrajectoryDataModule

RECIPE = {"members": 4, "training_steps": 12, "rollout_steps": 8, "latent": 4}
OPTIONS = {"recipe": RECIPE, "fallback": False, "quiet": True}


def machine(seed, rows=400, size=1.0):
    random = np.random.default_rng(seed)
    u = size * random.standard_normal((rows, 1))
    y = np.tanh(lfilter([0, 0.4], [1, -1.2, 0.45], u, axis=0))
    return y + 0.01 * random.standard_normal(y.shape), u


@pytest.fixture(scope="module")
def model():
    y, u = machine(0)
    return torchdmd.learn(y, 8, u, **OPTIONS)


@pytest.mark.parametrize("count", [2, 3, 5, 7])
def test_members_are_combined_by_a_trimmed_mean(model, count):
    forecasts = torch.randn(count, 6, 1, dtype=torch.float64)
    expected = trim_mean(forecasts.numpy(), 0.34 if count == 3 else 0.29)
    assert np.allclose(model.combined(forecasts), expected)


def test_one_stray_member_spoils_no_forecast_and_widens_the_interval(model):
    y, u = machine(1)
    broken = copy.deepcopy(model)
    broken.lead.parts[1].estimator.autoencoder.last_layer[-1] += 20
    forecasts = [each.forecast(y[:50], 300, u) for each in (model, broken)]
    assert relative(forecasts[1], y[50:350]) < 1.5 * relative(forecasts[0], y[50:350]) < 0.3
    (low, high), (lower, higher) = (each.interval(y[:50], 8, u) for each in (model, broken))
    assert (higher - lower > 10 * (high - low)).all()


@pytest.mark.filterwarnings("ignore:input 0 goes far beyond")
def test_intervals_hold_and_grow_under_inputs_that_no_member_has_seen(model):
    widths = []
    for size in (1.0, 3.0):
        y, u = (
            np.stack(each) for each in zip(*(machine(s, 58, size) for s in range(60)), strict=True)
        )
        low, high = (bound.numpy() for bound in model.interval(y[:, :50], 8, u))
        widths.append((high - low).mean())
        if size == 1:
            assert 0.78 < ((low <= y[:, 50:]) & (y[:, 50:] <= high)).mean() < 0.99
    assert widths[1] > 1.5 * widths[0]


def test_all_members_are_saved_loaded_and_fitted_again(model, tmp_path):
    y, u = machine(1)
    torchdmd.save(model, tmp_path / "model.pt")
    loaded = torchdmd.load(tmp_path / "model.pt")
    assert "combines 4 trainings" in loaded.summary()
    assert torch.equal(loaded.interval(y[:50], 8, u)[0], model.interval(y[:50], 8, u)[0])
    loaded.fit(y, inputs=u)
    for before, after in zip(model.lead.parts, loaded.lead.parts, strict=True):
        assert not torch.equal(before.dynamics.change, after.dynamics.change)


def test_members_share_their_linear_stages_in_a_file(model, tmp_path):
    torchdmd.save(model, tmp_path / "model.pt")
    members = torchdmd.load(tmp_path / "model.pt").lead.parts
    assert len({member.stages[0].unit.data_ptr() for member in members}) == 1


def test_members_are_suggested_for_few_rows_only():
    def members(rows):
        y, u = machine(0, rows)
        return Recipe.suggest(TrajectoryDataModule(y, 8, inputs=u, test_part=False)).members

    assert (members(400), members(20_000)) == (9, 1)


def test_members_with_an_encoder_of_the_users_are_refused():
    with pytest.raises(ValueError, match="one member"):
        torchdmd.learn(pendulums(), 4, encoder=nn.Linear, recipe={"members": 3}, **QUICK)
