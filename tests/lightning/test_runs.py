"""A run loses nothing: not to a rerun, new data, averaged weights or an interruption."""

import json
import shutil

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import (
    EMAWeightAveraging,
    ModelCheckpoint,
    StochasticWeightAveraging,
    WeightAveraging,
)

import torchdmd
from tests.helpers import oracle, pairs_of, relative, waves
from torchdmd.lightning import KoopmanAutoencoder, TrajectoryDataModule
from torchdmd.systems import SYSTEMS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore:.*LeafSpec")
QUIET = ["--trainer.logger", "false", "--trainer.enable_progress_bar", "false"]
SMALL = ["train", "--config", "duffing", "--data.count", 100, "--model.hidden", "[8]", *QUIET]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def weights(path):
    return torch.load(path)["state_dict"]


def test_a_rerun_gives_the_same_model_though_the_last_epoch_was_not_validated(tmp_path, cli):
    flags = [*SMALL, "--trainer.max_epochs", 7, "--trainer.check_val_every_n_epoch", 4]
    cli(*flags, "--out", tmp_path)
    before, x0 = contents(tmp_path), torch.tensor([0.3, -0.2])
    forecast = torchdmd.load(tmp_path / "model.pt")(x0, 5)
    assert "finished" in cli(*flags, "--out", tmp_path)
    assert contents(tmp_path) == before
    (tmp_path / "model.pt").unlink()
    cli(*flags, "--out", tmp_path)
    assert relative(torchdmd.load(tmp_path / "model.pt")(x0, 5), forecast) < 1e-6


@pytest.mark.parametrize("change", ["values", "order"])
def test_other_data_under_the_same_path_is_refused(tmp_path, cli, change):
    data, path, out = waves(300, 3)[0], tmp_path / "a.npy", tmp_path / "run"
    flags = ["train", "--config", "file", "--data.source", path, *QUIET, "--out", out]
    np.save(path, data)
    cli(*flags, "--trainer.max_epochs", 1)
    before = contents(out)
    np.save(path, data[[1, 0, *range(2, 300)]] if change == "order" else 1.01 * data)
    assert "other data" in cli(*flags, "--trainer.max_epochs", 2, status=2)
    assert contents(out) == before
    np.save(path, data)
    assert "Resuming" in cli(*flags, "--trainer.max_epochs", 2)


@pytest.mark.parametrize(
    "averaging",
    [
        lambda: StochasticWeightAveraging(1e-2, swa_epoch_start=2, annealing_epochs=1, device=None),
        WeightAveraging,
        lambda: EMAWeightAveraging(decay=0.9),
    ],
    ids=["SWA", "WeightAveraging", "EMA"],
)
def test_the_operator_belongs_to_averaged_weights(tmp_path, averaging):
    data = TrajectoryDataModule("pendulum", count=200)
    module = KoopmanAutoencoder(2, latent=4, ridge=1e-8, keep_state=True, hidden=[8])
    saving = ModelCheckpoint(tmp_path, "best", "val_mse")
    lightning.Trainer(
        accelerator="cpu",
        max_epochs=5,
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        callbacks=[averaging(), saving],
    ).fit(module, data)
    for each in (module, KoopmanAutoencoder.load_from_checkpoint(saving.best_model_path)):
        features = each.dictionary(torch.stack(data.train)).detach().double().numpy()
        refit = oracle(*pairs_of(features), 6, 1e-8)
        assert relative(each.to_model().latent.matrix(), refit) < 1e-4


class Keep(lightning.Callback):
    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 3:
            folder = trainer.checkpoint_callback.dirpath
            shutil.copy(f"{folder}/last.ckpt", f"{folder}/third.ckpt")


@pytest.mark.parametrize("optimizer", [[], ["--optimizer", "AdamW", "--optimizer.lr", 0.01]])
def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path, cli, optimizer):
    flags = [*SMALL, *optimizer, "--trainer.max_epochs", 6, "--data.batch_size", 8]
    flags += ["--trainer.check_val_every_n_epoch", 2]
    cli(*flags, "--trainer.callbacks+", f"{__name__}.Keep", "--out", tmp_path / "a")
    cli(*flags, "--ckpt_path", tmp_path / "a/checkpoints/third.ckpt", "--out", tmp_path / "b")
    unbroken, resumed = (weights(tmp_path / name / "checkpoints/last.ckpt") for name in "ab")
    torch.testing.assert_close(resumed, unbroken, rtol=0, atol=0)
    state = torch.load(tmp_path / "b/checkpoints/last.ckpt")["optimizer_states"][0]["state"][0]
    assert ("Q" in state) != bool(optimizer)


def test_delays_and_inputs_from_a_folder_of_tables(tmp_path, cli):
    runs = SYSTEMS["forced_pendulum"].simulate(41)[..., [2, 0]].numpy()
    (tmp_path / "runs").mkdir()
    table = {"delimiter": ",", "header": "torque,angle", "comments": ""}
    for index, run in enumerate(runs[:40]):
        np.savetxt(tmp_path / "runs" / f"{index}.csv", run, **table)
    np.savetxt(tmp_path / "past.csv", runs[40, :30], **table)
    np.savetxt(tmp_path / "next.csv", runs[40, 29:39, 0], header="torque", comments="")
    cli(
        *("train", "--config", "file", "--data.source", tmp_path / "runs", *QUIET),
        *("--data.delays", 3, "--data.inputs", "torque", "--data.steps", 10),
        *("--data.batch_size", 32, "--trainer.max_epochs", 6, "--out", tmp_path),
    )
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["test_mse"] < metrics["linear_dmd_mse"] < metrics["persistence_mse"] / 10
    assert metrics["select_mse"] < metrics["persistence_mse"] / 10
    cli(
        *("forecast", tmp_path / "model.pt", "--from", tmp_path / "past.csv", "--steps", 10),
        *("--inputs", tmp_path / "next.csv", "--out", tmp_path / "ahead.csv"),
    )
    written = np.loadtxt(tmp_path / "ahead.csv", delimiter=",", skiprows=1, ndmin=2)[:, -1:]
    model = torchdmd.load(tmp_path / "model.pt")
    assert model.context == 3
    assert relative(written, model.forecast(runs[40, :30, 1:], 10, runs[40, :, :1])) < 1e-5
    assert relative(written, runs[40, 30:40, 1:]) < 0.1
