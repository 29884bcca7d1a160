"""Which part of a machine's mixture goes on beyond the training amplitudes."""

import numpy as np
import pytest
import torch

import torchdmd
from tests.helpers import relative
from torchdmd.search.validation import Validation

pytestmark = pytest.mark.filterwarnings("ignore::torchdmd.NumericalWarning")


def response(law, pushes):
    states = [0.0]
    for push in pushes[:-1, 0]:
        states.append(law(states[-1]) + push)
    return np.array(states)[:, None]


def learned_with(weights, law, pushes, monkeypatch):
    given = torch.tensor(weights, dtype=torch.float64)[:, None]
    monkeypatch.setattr(Validation, "weights_of", lambda *_: given)
    return torchdmd.learn(response(law, pushes), 4, pushes, effort=0.005, quiet=True)


def swelling_pushes(size):
    """Mostly calm, with a few strong stretches."""
    is_strong = np.arange(1500) % 500 > 440
    pushes = np.random.default_rng(0).standard_normal((1500, 1)).clip(-2, 2)
    return size * np.where(is_strong, 1, 0.5)[:, None] * pushes


def stiffening(y):
    return 0.6 * y - 0.1 * y**3


def saturating(y):
    return 0.9 * np.clip(y, -1.1, 1.1) - 0.15 * y * abs(y)


def test_a_polynomial_that_is_the_law_goes_on_alone(monkeypatch, tmp_path):
    model = learned_with([1, 0, 0], stiffening, swelling_pushes(0.3), monkeypatch)
    torchdmd.save(model, tmp_path / "model.pt")
    model = torchdmd.load(tmp_path / "model.pt")
    assert "the forecast is that of a polynomial of degree 3" in model.summary()

    at_rest = np.zeros((model.context, 1))
    pushes = np.concatenate([at_rest[1:], np.linspace(0, 1.2, 60)[:, None], [[0]]])
    truth = response(stiffening, pushes)[model.context :]
    ours, networks = (each.forecast(at_rest, 60, pushes[:-1]) for each in (model, model.lead))
    assert torch.equal(ours[:10], networks[:10])
    assert relative(ours[-10:], truth[-10:]) < 1e-6
    assert relative(networks[-10:], truth[-10:]) > 0.01


def test_one_that_fits_only_the_calm_stretches_does_not(monkeypatch):
    model = learned_with([1, 0, 0], saturating, swelling_pushes(0.6), monkeypatch)
    assert len(model.parts) == 1


@pytest.mark.parametrize(("weights", "heir"), [([0, 0, 1], 0), ([0.1, 0.3, 0.6], 1)])
def test_where_a_polynomial_runs_away_another_part_goes_on(monkeypatch, weights, heir):
    pushes = 0.18 * np.random.default_rng(0).uniform(-1, 1, (700, 1))
    model = learned_with(weights, lambda y: 0.5 * y + 0.5 * y**3, pushes, monkeypatch)
    at_rest, strong = np.zeros((model.context, 1)), np.full((model.context + 199, 1), 0.27)
    ours, theirs = (each.forecast(at_rest, 200, strong) for each in (model, model.parts[heir]))
    assert not torch.allclose(ours[:2], theirs[:2], atol=1e-6)
    assert torch.equal(ours[50:], theirs[50:])
