"""What the data obeys, a forecast obeys: bounds and sums."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import torchdmd
from tests.learning.test_local import fronts, laplacian, smooth_noise
from tests.learning.test_places import learned, plates

pytestmark = pytest.mark.filterwarnings("ignore::torchdmd.NumericalWarning")
T = np.arange(400)[:, None]


def brief(*arguments, **options):
    """Constraints must hold however poor the networks are."""
    recipe = {"training_steps": 1, "delays": 2} | options.pop("recipe", {})
    return torchdmd.learn(*arguments, recipe=recipe, quiet=True, **options)


def showers(count, seed):
    """Clipped waves, which cross the ring."""
    phases = np.random.default_rng(seed).uniform(0, 6, (count, 1, 1)) - 0.3 * T[:30]
    x = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    return np.maximum(np.sin(x + phases) + 0.5 * np.sin(2 * x + 0.7 * phases), 0.25)


def pouring(count, seed, pours=None):
    """Mass that spreads faster where there is more of it. It may get so much of each pour."""
    mass, frames = 3 + smooth_noise(count, (40,), [False], seed), []
    for row in range(12):
        frames.append(mass)
        mass = mass + 0.02 * laplacian(mass**2, [False])
        if pours is not None:
            mass[:, 5] += 0.7 * pours[:, row, 0]
    return np.stack(frames, 1)


@pytest.mark.parametrize("kind", ["global", "local"])
@pytest.mark.parametrize("sign", [1, -1])
def test_forecasts_intervals_and_folded_steps_rest_on_a_bound(kind, sign, tmp_path):
    torchdmd.save(brief(sign * showers(8, 0), 4, recipe={"kind": kind}), tmp_path / "a.pt")
    model, new = torchdmd.load(tmp_path / "a.pt"), torch.tensor(sign * showers(3, 1))
    assert f"never goes {'below 0.25' if sign > 0 else 'above -0.25'}" in model.summary()
    assert (sign * model.free_rollout(new[:, -2:], 4, None)).min() < 0.25
    for states in (model.forecast(new, 4), *model.interval(new, 4), model.folded()(new, 4)):
        assert (sign * states).min() >= 0.25
    assert (sign * model.forecast(new.float(), 4)).min() == 0.25
    new[:, -1, 7:12] = torch.nan
    assert (sign * model.forecast(new, 4)).min() == 0.25


def test_a_bound_holds_from_sensors_and_for_one_column_of_a_table():
    table = np.c_[np.maximum(np.sin(0.3 * T), 0), np.cos(0.3 * T)]
    model = brief(table, 4, sensors=[1], fallback=False)
    forecast = model.forecast(table[:, 1:], 50)
    assert "column 0 never goes below 0." in model.summary()
    assert forecast[:, 0].min() == 0 > forecast[:, 1].min()


def test_data_that_passes_a_bound_ends_it():
    model, lower = brief(showers(8, 0), 4), showers(8, 1) - 0.2
    assert model.forecast(lower, 4).min() < 0.2
    assert model.fit(showers(2, 2)).constraints.are_any
    assert not model.fit(lower).constraints.are_any


@pytest.mark.parametrize(
    "states",
    [
        np.sin(2 * np.pi * (T + 0.5) / 20),
        np.round(5 * np.sin(0.1 * T)),
        lfilter([1], [1, -0.9], (T > 40) * (1 + np.sin(0.3 * T)), axis=0),
        fronts((45,), (True,)),
    ],
    ids=["a period of whole rows", "rounded", "starting at rest", "a field that grows"],
)
def test_nothing_is_found_where_nothing_is_obeyed(states):
    assert "As in the data" not in brief(states, 2, fallback=False).summary()


@pytest.mark.parametrize("kind", ["global", "local"])
@pytest.mark.parametrize("has_inputs", [False, True])
def test_a_sum_is_kept(kind, has_inputs):
    pours = np.random.default_rng(0).uniform(0, 1, (2, 10, 12, 1)) if has_inputs else [None] * 2
    model = brief(pouring(10, 0, pours[0]), 2, pours[0], recipe={"kind": kind})
    new, u = pouring(10, 1, pours[1]), pours[1]
    assert ("only by the inputs" if has_inputs else "the state is constant") in model.summary()
    u = None if u is None else torch.tensor(u)
    history = torch.tensor(new[:, :4])
    for forecast in (model.forecast(history, 8, u), model.folded()(history, 8, inputs=u)):
        assert np.allclose(forecast.sum(-1), new[:, 4:].sum(-1), rtol=1e-12, atol=0)
    low, high = model.interval(history, 2, u)
    assert ((low <= model.forecast(history, 2, u)) & (model.forecast(history, 2, u) <= high)).all()
    noisy = new + 0.01 * np.random.default_rng(1).standard_normal(new.shape)
    assert not model.fit(noisy, inputs=u).constraints.are_any


def test_a_sum_follows_a_field_of_inputs_at_any_place():
    law = learned(*plates(8, 0))
    heat, conductivity, heaters = (each[0] for each in plates(1, 1, (25, 31)))
    forecast = law.on(static=conductivity).forecast(heat[:1], 9, heaters)
    assert np.allclose(
        forecast.nansum((1, 2, 3)), np.nansum(heat[1:], (1, 2, 3)), rtol=0, atol=1e-9
    )


def test_a_sum_and_a_bound_hold_together():
    runs = np.stack([np.roll(showers(8, 0)[:, 0], 2 * row, 1) for row in range(24)], 1)
    forecast = brief(runs, 4, fallback=False, recipe={"kind": "global"}).forecast(runs, 20)
    assert np.allclose(forecast.sum(-1), runs[:, :1].sum(-1), rtol=1e-12, atol=0)
    assert forecast.min() == 0.25
