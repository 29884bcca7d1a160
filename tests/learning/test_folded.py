"""The short path of a learned forecast, against the model itself."""

import copy

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

import torchdmd
from tests.helpers import relative
from tests.learning.test_increments import cart
from tests.learning.test_learn import QUICK, pulses
from torchdmd import NumericalWarning
from torchdmd.learned.export import Folded
from torchdmd.linalg.lifted_dynamics import Step, advance

RECIPE = {"kind": "global", "delays": 2, "relift": True, "members": 1}


@pytest.fixture(scope="module")
def runs():
    return torch.tensor(pulses(12, sharpness=6))


@pytest.fixture(scope="module")
def model(runs):
    return torchdmd.learn(runs, 4, recipe=RECIPE, **QUICK)


@pytest.mark.parametrize("steps", [1, 5])
@pytest.mark.parametrize("batch", [0, slice(1), slice(5), slice(0)])
def test_it_forecasts_as_the_model_does(model, runs, batch, steps):
    precise = copy.deepcopy(model).double()
    assert any(isinstance(part, Folded) for part in precise.folded().modules())
    ours, theirs = (each(runs[batch, :9], steps) for each in (precise.folded(), precise))
    torch.testing.assert_close(ours, theirs, atol=1e-9, rtol=0)


@pytest.mark.parametrize("more", [{"increments": []}, {"increments": [0], "members": 2}])
def test_with_inputs_and_parameters_whose_batches_broadcast(more):
    runs, u = map(torch.tensor, cart(0, rows=40))
    recipe = RECIPE | {"delays": 3, "free_run_steps": 0} | more
    family = torchdmd.learn(runs, 4, u, parameters=np.arange(8.0), recipe=recipe, **QUICK).double()
    model = family.model(np.array([1.0, 2.0])[:, None, None])
    for steps in (1, 3):
        ours, theirs = (each(runs[0, :9], steps, inputs=u[:3]) for each in (model.folded(), model))
        assert ours.shape == (2, 3, steps, 2)
        torch.testing.assert_close(ours, theirs, atol=1e-7, rtol=0)


def test_with_sensors(runs):
    model = torchdmd.learn(runs, 4, sensors=[17, 3, 9], recipe=RECIPE, **QUICK).double()
    history = runs[:, :9, model.sensors]
    torch.testing.assert_close(model.folded()(history, 3), model(history, 3), atol=1e-7, rtol=0)


def test_it_is_exported_with_a_free_batch_and_outlives_a_new_fit(model, runs):
    other = copy.deepcopy(model)
    step, batch = other.folded(), {0: torch.export.Dim("batch")}
    other.fit(runs.flip(1))
    exported = torch.export.export(step, (runs[:2, :9],), dynamic_shapes=(batch,)).module()
    assert relative(exported(runs[:, :9]), model(runs[:, :9])) < 1e-3
    assert relative(other(runs[:, :9]), model(runs[:, :9])) > 1e-2


def test_a_distant_level_costs_no_digits_of_the_increments():
    runs, u = cart(0, rows=40)
    recipe = RECIPE | {"delays": 4, "increments": [0], "free_run_steps": 0}
    model, far = torchdmd.learn(runs, 4, u, recipe=recipe, **QUICK), np.array([1e6, 0])
    moved = model.forecast(runs[:, :9] + far, 3, u).numpy() - far
    assert relative(moved, model.forecast(runs[:, :9], 3, u)) < 1e-4


def test_units_beyond_single_precision_cost_no_digits(runs):
    moved = 1e-60 * (runs + 1e6)
    model = torchdmd.learn(moved, 4, recipe=RECIPE, **QUICK)
    ours, theirs = (each(moved[:, :9]) * 1e60 - 1e6 for each in (model.folded(), model))
    assert relative(ours, theirs) < 1e-3


def test_bad_histories_are_still_named(model, runs):
    history = runs[0, :2].clone()
    with pytest.raises(ValueError, match="from the last 2 snapshot"):
        model(history[:1])
    with pytest.raises(ValueError, match="got inputs"):
        model(history, inputs=torch.zeros(2, 1))
    with pytest.warns(NumericalWarning, match="far outside"):
        model(history + 100)
    history[1, 3] = torch.nan
    assert model(history).isfinite().all()
    history[1, 3] = torch.inf
    with pytest.raises(ValueError, match="inf"):
        model(history)


def test_steps_in_place_keep_both_kinds_of_derivative(model, runs):
    precise, history = copy.deepcopy(model).double(), runs[0, :2]
    direction = runs[1, :2] - history
    differences = precise(history + 1e-6 * direction, 4) - precise(history - 1e-6 * direction, 4)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(precise(forward_ad.make_dual(history, direction), 4))[1]
    assert relative(tangent, differences / 2e-6) < 1e-4
    weight = torch.ones((), requires_grad=True)
    (weight * precise(history, 4)).sum().backward()
    assert weight.grad == pytest.approx(float(precise(history, 4).sum()), rel=1e-5)


@pytest.mark.parametrize("histories", [1, 3])
@pytest.mark.parametrize("bound", [0.5, 1e3])
def test_steps_in_place_are_the_plain_ones_within_any_bound(histories, bound):
    shapes = [(2, 5), (7, 1, 5), (5, 5), (5,), (2, 2), (5, 2), (7, histories, 2)]
    step = Step(*(0.5 * torch.randn(shape, dtype=torch.float64) for shape in shapes))
    z, limit = torch.randn(histories, 2, dtype=torch.float64), torch.tensor([bound, bound])
    torch.testing.assert_close(advance(z, step, limit), advance(z, step, limit, tape=[]))
