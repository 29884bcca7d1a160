"""The short path of a learned forecast, against the same model's separate stages."""

import copy

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

import torchdmd
from tests.helpers import relative
from tests.learning.test_increments import cart
from tests.learning.test_learn import QUICK, pulses
from torchdmd import Chain, NumericalWarning
from torchdmd.linalg.lifted_dynamics import Step, advance

RECIPE = {"kind": "global", "delays": 2, "relift": True, "members": 1}


def by_stages(model):
    other = copy.deepcopy(model)
    assert other.folded is not None
    other.folded = None
    return other


@pytest.fixture(scope="module")
def runs():
    return torch.tensor(pulses(12, sharpness=6))


@pytest.fixture(scope="module")
def model(runs):
    return torchdmd.learn(runs, 4, recipe=RECIPE, **QUICK)


@pytest.mark.parametrize("steps", [1, 5])
@pytest.mark.parametrize("batch", [0, slice(1), slice(5), slice(0)])
def test_it_forecasts_as_the_stages_do(model, runs, batch, steps):
    precise = copy.deepcopy(model).double()
    ours, theirs = (each.forecast(runs[batch, :9], steps) for each in (precise, by_stages(precise)))
    torch.testing.assert_close(ours, theirs, atol=1e-9, rtol=0)


@pytest.mark.parametrize("steps", [1, 3])
def test_with_inputs_and_parameters_whose_batches_broadcast(steps):
    runs, u = cart(0, rows=40)
    recipe = RECIPE | {"increments": [], "free_run_steps": 0}
    family = torchdmd.learn(runs, 4, u, parameters=np.arange(8.0), recipe=recipe, **QUICK).double()
    model = family.model(np.array([1.0, 2.0])[:, None, None])
    ours, theirs = (each.forecast(runs[0, :9], steps, u[:3]) for each in (model, by_stages(model)))
    assert ours.shape == (2, 3, steps, 2)
    torch.testing.assert_close(ours, theirs, atol=1e-7, rtol=0)


MACHINES = {
    "members": {"members": 3, "increments": []},
    "increments": {"increments": [0]},
    "both": {"members": 2, "increments": [0]},
}
FIELDS = {
    "members": {"recipe": RECIPE | {"members": 3}},
    "increments of some modes": {"recipe": RECIPE | {"delays": 3, "increments": [0, 2]}},
    "sensors": {"recipe": RECIPE | {"delays": 4}, "sensors": [17, 3, 9]},
    "sensors and members": {"recipe": RECIPE | {"members": 2}, "sensors": [3, 17]},
}


@pytest.mark.parametrize("name", MACHINES)
def test_a_machine_with_members_or_increments(name):
    runs, u = cart(0, rows=40)
    recipe = RECIPE | {"delays": 4, "free_run_steps": 0, "training_steps": 3} | MACHINES[name]
    model = torchdmd.learn(runs, 4, u, recipe=recipe, **QUICK).double()
    for steps in (1, 3):
        ours, theirs = (each.forecast(runs[:, :9], steps, u) for each in (model, by_stages(model)))
        torch.testing.assert_close(ours, theirs, atol=1e-7, rtol=0)


@pytest.mark.parametrize("name", FIELDS)
def test_a_field_with_members_increments_or_sensors(runs, name):
    model = torchdmd.learn(runs, 4, **FIELDS[name], **QUICK).double()
    for history in (runs[:, :9], runs[0, :9, model.sensors or slice(None)]):
        for steps in (1, 3):
            ours, theirs = (each.forecast(history, steps) for each in (model, by_stages(model)))
            torch.testing.assert_close(ours, theirs, atol=1e-7, rtol=0)


def test_a_distant_level_costs_no_digits_of_the_increments():
    runs, u = cart(0, rows=40)
    recipe = RECIPE | {"delays": 4, "increments": [0], "free_run_steps": 0}
    model, far = torchdmd.learn(runs, 4, u, recipe=recipe, **QUICK), np.array([1e6, 0])
    moved = model.forecast(runs[:, :9] + far, 3, u).numpy() - far
    assert relative(moved, model.forecast(runs[:, :9], 3, u)) < 1e-4


def test_units_beyond_single_precision_cost_no_digits(runs):
    moved = 1e-60 * (runs + 1e6)
    model = torchdmd.learn(moved, 4, recipe=RECIPE, **QUICK)
    ours, theirs = (each(moved[:, :9]) * 1e60 - 1e6 for each in (model, by_stages(model)))
    assert relative(ours, theirs) < 1e-3


def test_it_follows_a_new_fit_a_state_dict_and_changed_weights(model, runs):
    other = torch.tensor(pulses(12, seed=3, sharpness=6)).flip(1)
    refitted = copy.deepcopy(model).fit(other)
    loaded, shared, tuned = (copy.deepcopy(model) for _ in range(3))
    loaded.load_state_dict(refitted.state_dict())
    Chain(*shared.stages, operator=shared.operator).fit(other)
    tuned.autoencoder.hidden.weight.data.mul_(1.2)
    for each in (refitted, loaded, shared, tuned):
        assert relative(each(runs[:, :9]), by_stages(each)(runs[:, :9])) < 1e-3
        assert relative(each(runs[:, :9]), model(runs[:, :9])) > 1e-2


def test_bad_histories_are_still_named(model, runs):
    history = runs[0, :2].clone()
    with pytest.raises(ValueError, match="T of at least 2"):
        model(history[:1])
    with pytest.raises(ValueError, match="got inputs"):
        model(history, inputs=torch.zeros(2, 1))
    with pytest.warns(NumericalWarning, match="far outside"):
        model(history + 100)
    history[1, 3] = torch.nan
    with pytest.warns(NumericalWarning, match="were missing"):
        model(history)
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
