"""Rows that repeat the training rows must not judge a model."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import torchdmd
from torchdmd.evaluation.repeats import Repeats
from torchdmd.evaluation.splits import Span
from torchdmd.lightning import TrajectoryDataModule


def machine(u, noise=0.01, seed=0):
    """A filter with a square in its output, which no linear model can learn."""
    state = lfilter([0, 1], [1, -1.2, 0.5], u, axis=0)
    return state + 0.2 * state**2 + noise * np.random.default_rng(seed).standard_normal(u.shape)


def periodic(period, length, seed=0):
    return np.resize(np.random.default_rng(seed).standard_normal(period), length)[:, None]


def found(states, inputs, steps=8):
    return Repeats.of([*map(torch.tensor, states)], [*map(torch.tensor, inputs)], steps)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(period=st.integers(300, 900), turns=st.floats(2, 6), test_part=st.booleans())
def test_training_sees_the_held_out_phases_in_no_period(period, turns, test_part):
    u = periodic(period, round(turns * period))
    split = TrajectoryDataModule(machine(u), 8, inputs=u, test_part=test_part).split

    def phases(spans):
        return [row % period for span in spans for row in range(span.start, span.stop)]

    held_out = set(phases(split.validation + split.test))
    assert len(held_out) == pytest.approx((0.3 if test_part else 0.15) * period, abs=2)
    assert held_out.isdisjoint(phases(split.training))
    expected = sum(row % period not in held_out for row in range(len(u)))
    assert len(phases(split.training)) >= expected - 1


def test_an_experiment_that_was_run_again_counts_once():
    first, second = periodic(400, 400), periodic(400, 400, seed=1)
    inputs = [first[:300], second, first, second]
    states = [machine(u, seed=seed) for seed, u in enumerate(inputs)]
    assert found(states, inputs).distinct == [Span(1, 0, 400), Span(2, 0, 400)]


@pytest.mark.parametrize(
    "u",
    [
        periodic(3000, 3000),
        periodic(24, 3000),
        np.sin(np.arange(3000) / 60)[:, None],
        np.ones((3000, 1)),
        np.pad(periodic(600, 600), ((1200, 1200), (0, 0))),
    ],
    ids=["noise", "a short cycle", "a slow cycle", "constant", "quiet at both ends"],
)
def test_other_inputs_are_no_repeats(u):
    assert not found([machine(u)], [u])


def test_the_same_inputs_with_other_states_are_no_repeats():
    u = periodic(500, 1500)
    states = [machine(u, noise=2.0, seed=seed) for seed in range(3)]
    assert not found(states, [u] * 3)


def test_select_reports_the_error_that_new_inputs_give():
    u, new = periodic(320, 1920), periodic(2000, 2000, seed=1)
    y, truth = machine(u), machine(new)
    model = torchdmd.select(y, 8, u, quiet=True)
    origins = np.arange(800, 1990, 4)[:, None]
    past = origins + np.arange(-model.context, 0)
    forecast = model.forecast(truth[past], 8, new[origins + np.arange(-model.context, 7)])
    error = (forecast.numpy() - truth[origins + np.arange(8)]).std() / y.std()
    assert model.describe()["scores"]["this model"] > error / 2
    assert "only 320 of 1,920 rows are new" in model.summary()
