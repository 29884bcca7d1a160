"""A training fits its spectrum only where something needs it, and nothing shows the difference."""

from unittest import mock

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import torchdmd
from tests.learning.test_learn import QUICK, pendulums, pulses, simulate
from tests.learning.test_learned_dmd import small_module
from tests.lightning.test_training import trainer
from torchdmd.learned.spectrum import operator
from torchdmd.lightning import LearnedDMD, Recipe, TrajectoryDataModule
from torchdmd.training.trainee import Trainee

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore:.*LeafSpec")


@pytest.fixture
def fits():
    with mock.patch.object(operator, "fit_features", wraps=operator.fit_features):
        yield operator.fit_features


def driven():
    pushes = np.random.default_rng(0).uniform(-1, 1, (12, 59, 1))
    return TrajectoryDataModule(simulate(np.full(12, 0.5), pushes), 4, inputs=pushes)


def test_learn_fits_one_spectrum_for_all_validations_and_members(fits):
    recipe = {"relift": True, "members": 2, "training_steps": 4, "shortest_epoch": 2}
    model = torchdmd.learn(pendulums(), 4, recipe=recipe, **QUICK)
    assert len(model.describe()["curve"]) == 2
    assert len(model.spectrum())
    assert fits.call_count == 1


@pytest.mark.parametrize("has_inputs", [False, True])
def test_a_checkpoint_gives_the_spectrum_without_the_data(has_inputs, fits, tmp_path):
    data = driven() if has_inputs else TrajectoryDataModule(pendulums(), 4)
    module, best = small_module(data, relift=True), ModelCheckpoint(tmp_path)
    trainer(max_steps=5, enable_checkpointing=True, callbacks=[best]).fit(module, data)
    assert fits.call_count == 1
    theirs = LearnedDMD.load_from_checkpoint(best.best_model_path).to_model()
    ours = module.to_model()
    torch.testing.assert_close(theirs.state_dict(), ours.state_dict())
    assert theirs.spectrum().confirmed is not None


@pytest.mark.parametrize("increments", [[], [0]])
def test_no_linear_rollout_beats_the_bound_by_which_it_is_skipped(increments):
    data = TrajectoryDataModule(pulses(), 6)
    recipe = Recipe.suggest(data, kind="global", increments=increments, dictionary_width=8)
    trainee = Trainee(recipe)
    trainee.train_on(data)
    trainee.refit()
    held_out = trainee.held_out(data, data.split.validation)
    with torch.no_grad():
        bound = trainee.least_linear_squared_errors(held_out).mean()
        linear = trainee.squared_errors(held_out, relift=False).mean()
    assert 0.01 * linear < bound <= linear
