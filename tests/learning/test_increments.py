"""Positions and trends, which leave the range that the networks were trained on."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import torchdmd
from tests.helpers import relative
from tests.learning.test_learn import QUICK, pendulums
from torchdmd.lightning import Recipe, TrajectoryDataModule

TIMES = np.arange(1400)[:, None]


def cart(seed, rows=300, count=8):
    """The position and the speed of a cart with drag, under a force that saturates."""
    random = np.random.default_rng(seed)
    u = random.standard_normal((count, rows, 1))
    speed = lfilter([0, 0.2], [1, -0.9], np.tanh(u), axis=1)
    return np.concatenate(
        [speed.cumsum(1) + 5 * random.standard_normal((count, 1, 1)), speed], -1
    ), u


def suggested(runs, inputs=None):
    return Recipe.suggest(TrajectoryDataModule(runs, 12, inputs=inputs, test_part=False))


def test_only_a_level_that_the_dynamics_ignore_is_hidden():
    runs, u = cart(0)
    assert suggested(runs, u).increments == (0,)
    assert suggested(lfilter([0, 1], [1, -1.9, 0.903], u, axis=1), u).increments == ()
    assert suggested(pendulums()).increments == ()


@pytest.fixture(scope="module")
def of_the_cart():
    runs, u = cart(0)
    recipe = {"increments": [0], "training_steps": 30, "rollout_steps": 8}
    return torchdmd.learn(runs, 12, u, recipe=recipe, fallback=False, quiet=True)


def test_a_cart_is_followed_far_from_where_it_was_trained(of_the_cart, tmp_path):
    torchdmd.save(of_the_cart, tmp_path / "model.pt")
    model = torchdmd.load(tmp_path / "model.pt")
    runs, u = cart(1, count=2)
    far = runs + np.array([1e4, 0])
    forecast = model.forecast(far[:, :30], 270, u).numpy()
    assert relative(forecast - far[:, 29:30], far[:, 30:] - far[:, 29:30]) < 0.05
    assert relative(model.decode(model.encode(runs)), runs[:, model.context - 1 :]) < 0.02
    assert relative(model.estimate(far, u)[:, 0], far[:, -1, 0]) < 1e-9
    assert model.amplitudes(runs).shape == (2, len(model.S))
    assert "forecasts increments" in model.summary()


def test_its_stages_alone_are_refused(of_the_cart):
    with pytest.raises(ValueError, match="learned increments"):
        torchdmd.Chain(*of_the_cart.stages).fit(cart(0)[0])


@pytest.mark.parametrize("places", [[0.0], np.linspace(0, 5, 48)], ids=["series", "field"])
def test_a_wave_on_a_trend_goes_on_rising(places):
    wave = np.exp(np.cos(np.array(places) - 0.3 * TIMES))
    rising = wave + 0.004 * TIMES
    model = torchdmd.learn(rising[:600], 12, **QUICK | {"effort": 0.03})
    assert (model.forecast(rising[:1300], 12) - torch.tensor(rising[1300:1312])).std() < 0.02
    assert abs(float(model.forecast(rising[:1300], 100).mean()) - rising[1300:].mean()) < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"recipe": {"increments": [2]}}, "different numbers below 2"),
        ({"recipe": {"increments": [0], "delays": 1}}, "needs 2 delays"),
        ({"recipe": {"increments": [0]}, "sensors": [1]}, "sensors do not give"),
    ],
)
def test_increments_that_cannot_be_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        torchdmd.learn(pendulums(), 4, **options, **QUICK)


def servo(pushes):
    """A mass with dry friction follows a sine under feedback, so its force tells its state."""
    goal = np.sin(0.02 * np.arange(len(pushes))) + 0.002 * np.arange(len(pushes))
    position, speed, force = np.zeros((3, len(pushes), 1))
    for t in range(len(pushes) - 1):
        force[t] = 0.2 * (goal[t] - position[t]) - 0.5 * speed[t] + pushes[t]
        speed[t + 1] = 0.95 * speed[t] - 0.001 * np.tanh(speed[t] / 0.005) + force[t]
        position[t + 1] = position[t] + speed[t + 1]
    return position, force


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:input 0 goes far beyond")
def test_a_law_from_a_closed_loop_holds_under_other_inputs(tmp_path):
    position, force = servo(np.zeros(1500))
    recipe = {"increments": [0], "delays": 2, "training_steps": 20, "rollout_steps": 8}
    new_position, new_force = servo(0.002 * np.sign(np.sin(0.1 * np.arange(600))))
    errors = []
    for is_additive in (True, False):
        given = recipe | {"additive_controls": is_additive}
        model = torchdmd.learn(position, 12, force, recipe=given, fallback=False, quiet=True)
        torchdmd.save(model, tmp_path / "model.pt")
        forecast = torchdmd.load(tmp_path / "model.pt").forecast(new_position[:100], 500, new_force)
        errors.append(relative(forecast, new_position[100:]))
    assert errors[0] < min(0.05, errors[1] / 2)


def test_validation_tells_whether_inputs_act_linearly():
    random = np.random.default_rng(0)
    u = random.standard_normal((2000, 1))
    recipe = {"delays": 3, "increments": [0], "training_steps": 200, "rollout_steps": 8}
    for force, is_additive in ((u, True), (np.tanh(2 * u), False)):
        speed = lfilter([0, 0.2], [1, -0.9], force, axis=0)
        position = speed.cumsum(0) + 0.001 * random.standard_normal(u.shape)
        options = QUICK | {"recipe": recipe | {"free_run_steps": 0}}
        model = torchdmd.learn(position, 12, u, **options)
        free, additive = model.describe()["candidates"][:2]
        assert "additive" in additive["name"]
        if is_additive:  # Both can hold this law, so either may win.
            assert additive["error"] < 2 * free["error"] < 0.005
        else:
            assert additive["error"] > 5 * free["error"]
            assert not model.describe()["recipe"]["additive_controls"]
