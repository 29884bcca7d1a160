"""`LearnedDMD` and its `Recipe` under a user's own Trainer."""

import dataclasses
import json

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import (
    EarlyStopping,
    EMAWeightAveraging,
    ModelCheckpoint,
    StochasticWeightAveraging,
)
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.tuner import Tuner
from torch import nn
from torch.utils.data import DataLoader

import torchdmd
from tests.helpers import relative
from tests.learning.test_learn import miss, pendulums, pulses, rotations, simulate
from tests.lightning.test_training import events, trainer
from torchdmd.dictionaries import Polynomial
from torchdmd.lightning import (
    KoopmanAutoencoder,
    LearnedDMD,
    Recipe,
    SpectrumLogger,
    TrajectoryDataModule,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore:.*LeafSpec")
SMALL = {"dictionary_width": 16, "encoder_width": 16, "decoder_width": 32, "pairs": 256}


@pytest.fixture(scope="module")
def swings():
    return TrajectoryDataModule(pendulums(), steps=6, batch_size=32)


def small_module(data, encoder=None, dictionary=None, **fixed):
    torch.manual_seed(0)
    return LearnedDMD(Recipe.suggest(data, **SMALL | fixed), encoder, dictionary)


def weights(module):
    return torch.cat([weight.detach().flatten() for weight in module.parameters()])


def test_training_under_a_users_trainer(swings, tmp_path):
    new = pendulums(8, seed=1)
    untrained = small_module(swings, learning_rate=0.0)
    trainer(max_steps=1).fit(untrained, swings)

    module, best = small_module(swings), ModelCheckpoint(tmp_path, monitor="val_error")
    fitting = trainer(
        max_steps=130,
        logger=TensorBoardLogger(tmp_path, "", ""),
        enable_checkpointing=True,
        callbacks=[best, SpectrumLogger(every_n_epochs=4), EarlyStopping("val_error")],
    )
    fitting.fit(module, swings)
    model = module.to_model()
    assert miss(model, new) < 0.25 * miss(untrained.to_model(), new)
    assert [step for step, _ in model.describe()["curve"]] == [33, 66, 99, 130]
    assert model.describe()["recipe"] == module.recipe.to_dict()

    # The logged error is that of a plain backtest, in units of each column's spread.
    held_out = torch.stack(swings.val)
    rmse = torchdmd.backtest(model, held_out, 6).rmse / swings.scale
    assert float(fitting.callback_metrics["val_error"]) == pytest.approx(
        float(rmse.square().mean().sqrt()), rel=1e-2
    )
    assert fitting.test(module, swings, verbose=False)[0]["test_error"] < 0.1

    at_its_best = LearnedDMD.load_from_checkpoint(best.best_model_path)
    assert at_its_best.curve[-1] == min(module.curve, key=lambda point: point[1])
    fitting.save_checkpoint(tmp_path / "last.ckpt")
    restored = LearnedDMD.load_from_checkpoint(tmp_path / "last.ckpt").to_model()
    assert torch.equal(restored.forecast(new, 6), model.forecast(new, 6))
    pictures = set(events(tmp_path).Tags()["images"])
    assert {"spectrum/eigenvalues", "spectrum/forecast"} <= pictures
    with pytest.raises(ValueError, match="no intervals"):
        model.interval(new, 6)


def test_the_operator_is_the_ridge_fit_of_the_lifted_training_pairs(swings):
    module = small_module(swings, ridge=1e-5)
    trainer(max_steps=5).fit(module, swings)
    model = module.to_model()
    z = model.encode(torch.stack(swings.train))
    features = (
        model.dynamics.features_of_rows(z[:, :-1], z[0, 0, :0]).flatten(0, 1).double().numpy()
    )
    changes = (z[:, 1:] - z[:, :-1]).flatten(0, 1).double().numpy()
    penalty = 1e-5 * np.square(features).sum() * np.eye(features.shape[1])
    dense = np.linalg.solve(features.T @ features + penalty, features.T @ changes)
    assert relative(model.dynamics.change, dense) < 1e-3
    assert not any(name.endswith(("R", "S", "L")) for name, _ in module.named_parameters())


def test_it_trains_on_the_batches_that_it_is_given(swings):
    class Doubled(TrajectoryDataModule):
        def train_dataloader(self):
            return DataLoader(2 * torch.stack(self.train), batch_size=8)

    class Plain(TrajectoryDataModule):
        def train_dataloader(self):
            return DataLoader(torch.stack(self.train), batch_size=8)

    larger = TrajectoryDataModule(pendulums(), steps=6, batch_size=33)
    trained = []
    for data in (swings, swings, larger, Plain(pendulums(), 6), Doubled(pendulums(), 6)):
        module = small_module(swings)
        trainer(max_steps=3).fit(module, data)
        trained.append(weights(module))
    assert torch.equal(trained[0], trained[1])
    assert len(torch.stack(trained).unique(dim=0)) == 4


def test_plain_loaders_of_windows_with_inputs_and_parameters():
    speeds = np.linspace(0.4, 0.8, 40)
    pushes = 300 + np.random.default_rng(0).uniform(-1, 1, (40, 19, 1))
    runs = simulate(speeds, pushes)
    data = TrajectoryDataModule(runs, steps=4, inputs=pushes, parameters=speeds, delays=2)
    errors = []
    for steps, rate in ((120, Recipe.learning_rate), (1, 0.0)):
        module = small_module(data, delays=2, dictionary_width=48, learning_rate=rate)
        fitting = trainer(max_steps=steps, num_sanity_val_steps=2)
        fitting.fit(module, data.train_dataloader(), data.val_dataloader())
        model = module.to_model().model(speeds[:20, None])
        errors.append(relative(model.forecast(runs[:20, :8], 4, pushes[:20]), runs[:20, 8:12]))
    assert errors[0] < min(0.1, 0.5 * errors[1])


class Tanh(nn.Sequential):
    def __init__(self, inputs, outputs):
        super().__init__(nn.Linear(inputs, 16), nn.Dropout(0.01), nn.Tanh(), nn.Linear(16, outputs))


def without_dropout(inputs, outputs):
    network = Tanh(inputs, outputs)
    network[1].p = 0.0  # Its noise would hide what so short a training gains.
    return network


def test_a_users_encoder_and_dictionary(swings, tmp_path):
    new = pendulums(8, seed=1)
    module = small_module(swings, without_dropout, without_dropout)
    before = weights(module.networks["network"])
    trainer(max_steps=80).fit(module, swings)
    untrained = small_module(swings, Tanh, Tanh, learning_rate=0.0)
    trainer(max_steps=1).fit(untrained, swings)
    assert not torch.allclose(weights(module.networks["network"]), before, atol=1e-2)
    torchdmd.save(module, tmp_path / "a.pt")
    loaded = torchdmd.load(tmp_path / "a.pt", encoder=Tanh, dictionary=Tanh)
    assert torch.equal(loaded.forecast(new, 6), module.to_model().forecast(new, 6))
    assert miss(loaded, new) < min(0.1, 0.7 * miss(untrained.to_model(), new))


def test_a_fixed_dictionary_of_any_width_is_saved_whole(swings, tmp_path):
    module = small_module(swings, dictionary=Polynomial(3))
    trainer(max_steps=5).fit(module, swings)
    torchdmd.save(module, tmp_path / "a.pt")
    assert miss(torchdmd.load(tmp_path / "a.pt"), pendulums(8, seed=1)) < 0.1


def test_the_fast_backward_is_that_of_autograd_on_the_same_dictionary(swings):
    fast = small_module(swings)
    layers = fast.networks["network"]
    plain = small_module(
        swings, dictionary=nn.Sequential(layers.first, nn.SiLU(), layers.second, nn.SiLU())
    )
    gradients = []

    class Keep(lightning.Callback):
        def on_after_backward(self, trainer, module):
            gradients.append(torch.cat([each.grad.flatten() for each in module.parameters()]))
            module.zero_grad()

    for module in (fast, plain):
        trainer(max_steps=1, precision="64-true", callbacks=[Keep()]).fit(module, swings)
    assert gradients[0].norm() > 0.1
    assert relative(*gradients) < 1e-8


@pytest.mark.parametrize(
    "saving",
    [
        {"every_n_train_steps": 5},
        {"every_n_train_steps": 4},
        {"monitor": "val_error"},
        {"save_on_train_epoch_end": True},
    ],
    ids=["within an epoch", "before a validation", "after a validation", "after an epoch"],
)
def test_any_checkpoint_resumes_to_the_weights_of_an_unbroken_run(swings, tmp_path, saving):
    def fit(**options):
        module = small_module(swings, Tanh, shortest_epoch=4)
        checkpoints = ModelCheckpoint(tmp_path, "{step:02}", save_top_k=-1, **saving)
        fitting = trainer(
            max_steps=12,
            accumulate_grad_batches=2,
            enable_checkpointing=True,
            callbacks=[checkpoints],
        )
        fitting.fit(module, swings, **options)
        return module.to_model().state_dict()

    unbroken = fit()
    resumed = fit(ckpt_path=min(tmp_path.glob("*.ckpt")))
    torch.testing.assert_close(resumed, unbroken, rtol=0, atol=0)


@pytest.mark.parametrize(
    "averaging",
    [
        lambda: StochasticWeightAveraging(1e-2, swa_epoch_start=2, annealing_epochs=1, device=None),
        lambda: EMAWeightAveraging(decay=0.9),
    ],
    ids=["SWA", "EMA"],
)
def test_the_operator_belongs_to_averaged_weights(swings, tmp_path, averaging):
    module, saving = (
        small_module(swings, training_steps=16, shortest_epoch=4),
        ModelCheckpoint(tmp_path),
    )
    options = {"enable_checkpointing": True, "callbacks": [averaging(), saving]}
    trainer(max_epochs=4, **options).fit(module, swings)
    for each in (module, LearnedDMD.load_from_checkpoint(saving.best_model_path)):
        model = each.to_model()
        operator = model.dynamics.change.clone()
        assert relative(operator, model.fit(swings.train).dynamics.change) < 1e-4


@pytest.mark.parametrize("precision", ["bf16-mixed", "64-true"])
def test_other_precisions_cost_no_accuracy(swings, precision, tmp_path):
    errors = []
    for each in ("32-true", precision):
        module = small_module(swings)
        fitting = trainer(max_steps=5, precision=each)
        fitting.fit(module, swings)
        fitting.save_checkpoint(tmp_path / "a.ckpt")
        restored = LearnedDMD.load_from_checkpoint(tmp_path / "a.ckpt")
        errors.append(miss(restored.to_model(), pendulums(8, seed=1)))
    assert errors[1] == pytest.approx(errors[0], rel=0.2)
    with pytest.raises(ValueError, match="precision bf16-true"):
        trainer(max_steps=1, precision="bf16-true").fit(small_module(swings), swings)


@pytest.mark.parametrize("kind", ["LearnedDMD", "KoopmanAutoencoder"])
def test_training_leaves_the_users_generator_alone(swings, kind):
    if kind == "LearnedDMD":
        module = small_module(swings, Tanh, training_steps=4, shortest_epoch=2)
    else:
        module = KoopmanAutoencoder(2, 3, keep_state=True, encoder=Tanh(2, 3))
    before = torch.get_rng_state()
    trainer(max_epochs=2, limit_train_batches=2).fit(module, swings)
    assert torch.equal(torch.get_rng_state(), before)


def test_the_learning_rate_finder_sets_the_recipe(swings, tmp_path):
    module, tuner = small_module(swings), Tuner(trainer(default_root_dir=tmp_path))
    found = tuner.lr_find(module, datamodule=swings, num_training=22, max_lr=1e-2)
    assert module.recipe.learning_rate == found.suggestion() < 1e-2


def test_the_datamodule_takes_fields_on_disk_and_recordings(tmp_path):
    runs = pulses(12, sharpness=6).reshape(12, 20, 8, 8)
    np.save(tmp_path / "a.npy", runs)
    sources = (
        runs,
        list(torch.tensor(runs)),
        np.load(tmp_path / "a.npy", mmap_mode="r"),
        torchdmd.read(tmp_path / "a.npy", runs=True),
    )
    recipes = {Recipe.suggest(TrajectoryDataModule(source, steps=4)) for source in sources}
    assert [recipe.shape for recipe in recipes] == [(8, 8)]


def test_a_recipe_is_plain_and_documented(swings):
    recipe = Recipe.suggest(swings, delays=np.int64(3), latent=5)
    assert (recipe.delays, recipe.latent) == (3, 5)
    assert Recipe.from_dict(json.loads(json.dumps(recipe.to_dict()))) == recipe
    for field in dataclasses.fields(Recipe):
        assert any(f" {field.name}: " in group.__doc__ for group in Recipe.__mro__)
    with pytest.raises(dataclasses.FrozenInstanceError):
        recipe.latent = 3


def test_replaced_sizes_are_those_of_the_model():
    data = TrajectoryDataModule(pulses(12, sharpness=6), steps=4)
    sizes = {"latent": 12, "delays": 3, "modes": 9, "dictionary_width": 7}
    module = LearnedDMD(dataclasses.replace(Recipe.suggest(data), **sizes))
    trainer(max_steps=1).fit(module, data)
    model = module.to_model()
    assert model.encode(pulses(1)[0]).shape == (18, 12)
    assert (model.stages[1].basis.shape, model.dynamics.size) == ((64, 9), 1 + 12 + 7)


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"latnet": 3}, "no 'latnet'"),
        ({"latent": 0}, "latent to be an integer of at least 1"),
        ({"ridge": -1.0}, "ridge to be a positive"),
        ({"kind": "other"}, "kind"),
        ({"shape": [3]}, r"for data with shape \[3\]"),
        ({"delays": 26}, "26 delays and 6 steps need a validation run of 32"),
        ({"shift_axes": [1]}, "shift_axes among"),
    ],
)
def test_a_wrong_recipe_is_named(swings, fixed, message):
    with pytest.raises(ValueError, match=message):
        Recipe.suggest(swings, **fixed)


def test_wrong_use_is_named(swings):
    with pytest.raises(ValueError, match="seen no data"):
        small_module(swings).to_model()
    other = TrajectoryDataModule(rotations(), steps=4, sensors=[0])
    with pytest.raises(ValueError, match="for data with sensors None"):
        trainer(max_steps=1).fit(small_module(swings), other)
    with pytest.raises(ValueError, match="for sensors, use LearnedDMD"):
        trainer(max_steps=1).fit(KoopmanAutoencoder(2), other)
    with pytest.raises(ValueError, match=r"expected batches \(N, T, 2\)"):
        trainer(max_steps=1).fit(small_module(swings), DataLoader(torch.zeros(4, 9, 3)))
    with pytest.raises(ValueError, match="expected the dictionary to map"):
        small_module(swings, dictionary=nn.Linear(7, 7))
