"""A `KoopmanAutoencoder` under whatever a user's Trainer and data do to it."""

import errno
import json

import numpy as np
import pytest
import torch
from lightning.pytorch.tuner import Tuner
from torch.utils.checkpoint import checkpoint

import torchdmd
from tests.helpers import relative
from tests.learning.test_learn import rotations
from tests.lightning.test_runs import SMALL, contents
from tests.lightning.test_training import trainer
from torchdmd.lightning import KoopmanAutoencoder, TrajectoryDataModule

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore:.*LeafSpec")


def data(runs):
    return TrajectoryDataModule(list(torch.tensor(runs)), steps=4)


def trained(runs, **options):
    torch.manual_seed(0)
    module = KoopmanAutoencoder(runs.shape[2], 2, keep_state=True, hidden=[8])
    (fitting := trainer(max_epochs=1, **options)).fit(module, data(runs))
    return module, fitting


@pytest.mark.parametrize("offset", [0, 1e6])
def test_a_constant_channel_and_an_offset_cost_no_digits(offset):
    runs = np.concatenate([rotations(30) + offset, np.full((30, 30, 1), 101325.3)], -1)
    module = trained(runs)[0]
    forecast = module.to_model().forecast(runs[:, :1], 5).numpy()
    np.testing.assert_allclose(module(torch.tensor(runs[:, 0]), 5).detach(), forecast, 0, 1e-4)
    misses = np.abs(forecast - runs[:, 1:6])
    assert misses[..., :2].max() < 0.01  # as after one epoch without either
    assert misses[..., 2].max() < 1e-6


def test_a_checkpoint_in_double_precision_forecasts(tmp_path):
    module, fitting = trained(rotations(30), precision="64-true")
    fitting.save_checkpoint(tmp_path / "a.ckpt")
    x0, loaded = torch.ones(2), KoopmanAutoencoder.load_from_checkpoint(tmp_path / "a.ckpt")
    assert relative(loaded.eval()(x0, 3).detach(), module.eval()(x0, 3).detach()) < 1e-9


def test_half_precision_is_refused_with_the_reason():
    with pytest.raises(ValueError, match="precision 16-true"):
        trained(rotations(30), precision="16-true")


def test_a_second_fit_keeps_the_scaling_of_the_weights():
    module = trained(rotations(30))[0]
    before = module.dictionary.scale.mean.clone(), module.dictionary.scale.unit.clone()
    trainer(max_epochs=1).fit(module, data(3 * rotations(30)[:, 5:]))
    assert torch.equal(module.dictionary.scale.mean, before[0])
    assert torch.equal(module.dictionary.scale.unit, before[1])


def test_the_learning_rate_finder_runs_on(tmp_path):
    module, tuner = KoopmanAutoencoder(2, 3, hidden=[8]), Tuner(trainer(default_root_dir=tmp_path))
    found = tuner.lr_find(module, datamodule=data(rotations(30)), num_training=22, max_lr=1e-2)
    assert len(found.results["lr"]) > 20


@pytest.mark.parametrize("lengths", [[30] * 9, [120] * 5], ids=["nine runs", "four gaps"])
def test_few_short_runs_are_split(lengths):
    module = TrajectoryDataModule([torch.randn(length, 2) for length in lengths], steps=16)
    assert sum(map(len, module.train + module.val + module.test)) == sum(lengths)
    assert min(max(map(len, part)) for part in (module.train, module.val, module.test)) > 16


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_counts_a_batch_once(reentrant):
    x, layers = torch.randn(4, 9, 3, requires_grad=True), [torchdmd.DMDLayer(3) for _ in "ab"]
    layers[0](x, 2).sum().backward()
    checkpoint(layers[1], x, 2, use_reentrant=reentrant).sum().backward()
    assert layers[1].running_weight == layers[0].running_weight


def test_a_run_that_stopped_early_is_not_trained_again(tmp_path, cli):
    stopping = {"class_path": "EarlyStopping", "init_args": {"monitor": "val_mse", "patience": 1}}
    stopping["init_args"]["min_delta"] = 1e9
    flags = [*SMALL, "--trainer.max_epochs", 50, "--trainer.check_val_every_n_epoch", 1]
    flags += ["--trainer.callbacks", json.dumps([stopping]), "--out", tmp_path]
    cli(*flags)
    before = contents(tmp_path)
    assert "finished" in cli(*flags)
    assert contents(tmp_path) == before


def test_a_full_disk_keeps_the_last_checkpoint(tmp_path, cli, monkeypatch):
    cli(*SMALL, "--trainer.max_epochs", 1, "--out", tmp_path)
    before = contents(tmp_path / "checkpoints")

    def cut_short(content, file):
        file.write(b"PK")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(torch, "save", cut_short)
    assert "No space" in cli(*SMALL, "--trainer.max_epochs", 2, "--out", tmp_path, status=2)
    assert contents(tmp_path / "checkpoints") == before


def test_an_offset_on_an_input_costs_nothing_and_is_no_feedback(tmp_path):
    u, x = torch.randn(30, 30, 1, dtype=torch.float64), [torch.randn(30, 1, dtype=torch.float64)]
    for push in u.unbind(1)[:-1]:
        x.append(0.9 * x[-1] + push)
    x, u = torch.stack(x, 1), u + 300
    module = KoopmanAutoencoder(1, 2, keep_state=True, hidden=[8], inputs=1, delays=2)
    runs = TrajectoryDataModule(list(torch.cat([x, u], -1)), steps=4, inputs=1, delays=2)
    trainer(max_epochs=2).fit(module, runs)
    torchdmd.save(module, tmp_path / "a.pt")
    forecast = torchdmd.load(tmp_path / "a.pt").forecast(x[:, :5], 5, u)
    assert relative(forecast, x[:, 5:10]) < 0.005
    assert relative(module(x[:, 3:5], 5, inputs=u[:, 3:]).detach(), forecast) < 1e-4


def test_an_encoder_with_batch_statistics():
    encoder = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.BatchNorm1d(3), torch.nn.Tanh())
    module = KoopmanAutoencoder(2, 3, keep_state=True, encoder=encoder)
    trainer(max_epochs=1).fit(module, data(runs := rotations(30)))
    assert relative(module.forecast(runs[:, :1], 5), runs[:, 1:6]) < 0.05
