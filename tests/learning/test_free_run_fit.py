"""The correction of a machine's fit on free runs."""

import copy

import lightning
import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from torch import nn

import torchdmd
from tests.helpers import relative
from torchdmd.lightning import LearnedDMD, Recipe, TrajectoryDataModule

OPTIONS = {"fallback": False, "quiet": True}


def lag(seed, noise=0.0, summed=False):
    """Sensor noise pulls the pole of a one-step fit towards 0."""
    random = np.random.default_rng(seed)
    u = random.standard_normal((900, 1))
    y = lfilter([0, 0.3], [1, -0.95], u, axis=0)
    y += noise * random.standard_normal(y.shape)
    return (y.cumsum(0) if summed else y), u


@pytest.mark.parametrize("summed", [False, True], ids=["levels", "increments"])
def test_it_removes_the_bias_that_noise_gives_a_fit_of_single_steps(summed):
    y, u = lag(0, noise=0.2, summed=summed)
    recipe = {"delays": 1 + summed, "increments": [0] * summed, "ridge": 1e-3}
    recipe |= {"training_steps": 2, "members": 1}
    corrected = torchdmd.learn(y, 8, u, recipe=recipe, **OPTIONS)
    plain = copy.deepcopy(corrected)
    plain.estimator.free_run_steps = 0
    plain.fit(y, inputs=u)
    truth = lag(0, summed=summed)[0]
    errors = [
        relative(each.forecast(truth[:10], 890, u), truth[10:]) for each in (corrected, plain)
    ]
    assert errors[0] < 0.6 * errors[1]


def test_it_works_with_a_dictionary_of_the_users():
    y, u = lag(0, noise=0.2)
    data = TrajectoryDataModule(y, 8, inputs=u)
    errors = []
    for steps in (0, 100):
        torch.manual_seed(0)
        recipe = Recipe.suggest(data, delays=1, free_run_steps=steps)
        module = LearnedDMD(recipe, dictionary=nn.Sequential(nn.Linear(2, 6), nn.Tanh()))
        lightning.Trainer(max_steps=1, barebones=True).fit(module, data)
        errors.append(relative(module.to_model().forecast(y[:10], 890, u), lag(0)[0][10:]))
    assert errors[1] < 0.6 * errors[0]
