import json
import math
import subprocess
import sys
import time

import lightning
import numpy as np
import pytest
import torch
import yaml
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdmd
from tests.helpers import ROOT, logged_settings, oracle, pairs_of, relative, waves
from torchdmd.lightning import KoopmanAutoencoder, SpectrumLogger, TrajectoryDataModule
from torchdmd.lightning.command_line import CommandLine
from torchdmd.lightning.experiment import Experiment
from torchdmd.report import tensorboard
from torchdmd.solvers.soap import soap
from torchdmd.systems import SYSTEMS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore:.*LeafSpec")
QUICK = ["--config", "slow_manifold", "--data.count", 400, "--trainer.log_every_n_steps", 1]


def trainer(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return lightning.Trainer(accelerator="cpu", enable_model_summary=False, **quiet | options)


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"images": 0, "scalars": 0}).Reload()


def test_training_from_the_command_line(tmp_path, cli):
    cli(
        "train",
        *QUICK,
        "--trainer.max_epochs",
        30,
        "--trainer.check_val_every_n_epoch",
        30,
        "--out",
        tmp_path,
    )
    log = events(tmp_path / "tensorboard")
    losses = [event.value for event in log.Scalars("train_loss")]
    assert np.mean(losses[-5:]) < np.mean(losses[:5]) / 1000
    assert log.Scalars("spectrum/growth_rate_3")[-1].value == pytest.approx(-1, abs=0.01)
    pictures = {"eigenvalues", "eigenfunctions", "singular_values", "forecast"}
    assert set(log.Tags()["images"]) == {f"spectrum/{name}" for name in pictures}

    model, metrics = (
        torchdmd.load(tmp_path / "model.pt"),
        json.loads((tmp_path / "metrics.json").read_text()),
    )
    assert logged_settings(log)["model"] == "KoopmanAutoencoder"
    assert log.Scalars("scores/learned")[0].value == pytest.approx(metrics["scores"]["learned"])
    assert metrics["scores"]["learned"] < 0.1 * metrics["scores"]["last state"]
    test = SYSTEMS["slow_manifold"].simulate(400)[-60:]
    assert (model(test[:, 0], 50) - test[:, 1:]).square().mean() == pytest.approx(
        metrics["test_mse"], rel=1e-3
    )
    assert metrics["test_mse"] < metrics["linear_dmd_mse"] / 1000
    np.testing.assert_allclose(model.spectrum().growth_rate, [-0.05, -0.1, -1], atol=0.01)
    phi = model.eigenfunctions(test)[..., 2]
    assert relative(phi[:, 50], phi[:, 0] * math.exp(-1)) < 0.02
    restored = KoopmanAutoencoder.load_from_checkpoint(tmp_path / "checkpoints/best.ckpt")
    assert relative(restored.to_model()(test[:, 0], 50), model(test[:, 0], 50)) < 1e-6
    assert restored.dt == 0.02
    assert "other model settings" in cli(
        "train", *QUICK, "--model.latent", 2, "--out", tmp_path, status=2
    )


def test_a_users_file_in_its_own_units(tmp_path, cli):
    data = waves(400, 4, decay=1.0)[0] * [1, 100, 0.01, 1] + [0, 5000, 0, -3]
    np.savetxt(
        tmp_path / "a.csv",
        np.c_[0.5 * np.arange(390), data[:390]],
        delimiter=",",
        header="t,a,b,c,d",
    )
    flags = [
        "--data.source",
        tmp_path / "a.csv",
        "--trainer.max_epochs",
        8,
        "--trainer.logger",
        "false",
    ]
    cli("train", "--config", "configs/file.yaml", *flags, "--out", tmp_path)
    cli(
        "forecast",
        tmp_path / "model.pt",
        "--from",
        tmp_path / "a.csv",
        "--steps",
        10,
        "--out",
        tmp_path / "b.csv",
    )
    result = np.loadtxt(tmp_path / "b.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(result[:, 0], 0.5 * np.arange(390, 400))
    assert (np.abs(result[:, 1:] - data[390:]) < 0.05 * data.std(0)).all()


def test_splits_and_scaling_leak_nothing():
    ramp = np.arange(200.0)[:, None] * [1, 2]
    data = TrajectoryDataModule(ramp, steps=5)
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    windows = [torch.cat(list(loader))[..., 0] for loader in loaders]
    assert [(w.min(), w.max()) for w in windows] == [(0, 139), (140, 169), (170, 199)]
    assert all((w.diff() == 1).all() for w in windows)
    np.testing.assert_allclose([data.shift, data.scale], [ramp[:140].mean(0), ramp[:140].std(0)])
    with pytest.raises(ValueError, match="lower steps"):
        TrajectoryDataModule(ramp, steps=50)


def test_the_operator_is_the_fit_of_the_training_data_and_no_parameter():
    data = TrajectoryDataModule("duffing", count=200)
    encoder, decoder = (
        torch.nn.Sequential(torch.nn.Linear(2, 6), torch.nn.Tanh()),
        torch.nn.Linear(6, 2),
    )
    module = KoopmanAutoencoder(2, latent=6, rank=4, ridge=1e-6, encoder=encoder, decoder=decoder)
    run = trainer(max_epochs=2)
    run.fit(module, data)
    run.test(module, data, verbose=False)
    assert len(list(module.parameters())) == 4
    features = module.dictionary(torch.stack(data.train)).detach().numpy()
    assert relative(module.to_model().latent.matrix(), oracle(*pairs_of(features), 4, 1e-6)) < 1e-4


def test_convolutional_networks_on_any_grid(tmp_path):
    np.save(tmp_path / "a.npy", waves(120, 7 * 10, decay=1.0)[0].reshape(120, 7, 10))
    data = TrajectoryDataModule(tmp_path / "a.npy", steps=4, batch_size=16)
    module = KoopmanAutoencoder(data.shape, 6, network="conv", hidden=[8, 8])
    trainer(max_epochs=25, limit_val_batches=0).fit(module, data)
    torchdmd.save(module.to_model(), tmp_path / "model.pt")
    assert (
        relative(torchdmd.load(tmp_path / "model.pt")(data.test[0][0], 4), data.test[0][1:5]) < 0.5
    )


class Anyones(lightning.LightningModule):
    def __init__(self, per_sample):
        super().__init__()
        self.mix, self.dmd = (
            torch.nn.Linear(4, 4, bias=False),
            torchdmd.DMDLayer(4, per_sample=per_sample),
        )

    def training_step(self, batch, index):
        return (self.dmd(history=self.mix(batch[:, :-1]), steps=1) - batch[:, -1:]).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1e-6)


@pytest.mark.parametrize("per_sample", [False, True])
def test_the_callback_in_anyones_module(tmp_path, per_sample):
    data, values = waves(40, 4, [0.3, 0.8], decay=1.0)
    logger, callback = (
        TensorBoardLogger(tmp_path, "", ""),
        SpectrumLogger(0.1, values, every_n_epochs=2),
    )
    trainer(max_epochs=2, logger=logger, callbacks=[callback]).fit(
        Anyones(per_sample), torch.utils.data.DataLoader(torch.tensor(data).float()[None])
    )
    log = events(tmp_path)
    found = sorted(log.Scalars(f"spectrum/frequency_{place}")[0].value for place in (1, 2))
    np.testing.assert_allclose(found, np.array([3, 8]) / (2 * np.pi), atol=1e-3)
    assert len(log.Images("spectrum/modes")) == len(log.Images("spectrum/forecast")) == 1


def test_the_callback_draws_modes_through_a_decoder(tmp_path, monkeypatch):
    logged = {}

    def log_spectrum(writer, spectrum, step, **extras):
        logged.update(extras, spectrum=spectrum)
        real_log(writer, spectrum, step, **extras)

    real_log = tensorboard.log_spectrum
    monkeypatch.setattr(tensorboard, "log_spectrum", log_spectrum)
    data, module, pixels = (
        waves(40, 4, [0.3, 0.8], decay=1.0)[0],
        Anyones(False),
        torch.randn(4, 30),
    )
    callback = SpectrumLogger(decode=lambda z: (z @ pixels + 3).view(-1, 5, 6))
    loader = torch.utils.data.DataLoader(torch.tensor(data).float()[None])
    logger = TensorBoardLogger(tmp_path, "", "")
    trainer(max_epochs=1, logger=logger, callbacks=[callback]).fit(module, loader)
    expected = pixels.mT.cfloat() @ module.dmd.spectrum().modes
    found = logged["spectrum"].modes.cfloat()
    assert relative(found / found.norm(dim=0), expected / expected.norm(dim=0)) < 1e-4
    assert tuple(logged["layout"]) == (5, 6)
    assert relative(*logged["forecast"]) < 1e-2
    assert events(tmp_path).Images("spectrum/modes")
    with pytest.raises(ValueError, match=r"among \['dmd'\]"):
        trainer(callbacks=[SpectrumLogger(decode={"dnd": abs})]).fit(module, loader)


class Sabotage(lightning.Callback):
    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 2:
            trainer.lr_scheduler_configs[0].scheduler.base_lrs = [1e30]


def test_a_diverging_run_stops_and_keeps_its_best_checkpoint(tmp_path, cli):
    flags = ["--trainer.callbacks+", f"{__name__}.Sabotage", "--trainer.check_val_every_n_epoch", 1]
    message = cli("train", *QUICK, *flags, "--trainer.logger", "false", "--out", tmp_path, status=2)
    assert "diverged" in message
    assert "best.ckpt" in message
    best = KoopmanAutoencoder.load_from_checkpoint(tmp_path / "checkpoints/best.ckpt")
    assert best(torch.ones(2), 3).isfinite().all()
    assert not (tmp_path / "model.pt").exists()


@pytest.mark.slow
def test_a_killed_run_resumes(tmp_path, cli):
    flags = [*map(str, QUICK), "--trainer.logger", "false", "--out", str(tmp_path)]
    command = [sys.executable, "-m", "torchdmd", "train", *flags, "--trainer.max_epochs", "100000"]
    last = tmp_path / "checkpoints/last.ckpt"
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        deadline = time.monotonic() + 300
        while not last.exists() and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.1)
        time.sleep(0.5)
        process.kill()
    before = torch.load(last)
    states = SYSTEMS["slow_manifold"].simulate(20)
    interrupted = KoopmanAutoencoder.load_from_checkpoint(last).to_model()
    assert relative(interrupted(states[:, 0], 50), states[:, 1:]) < 0.2
    assert "Resuming" in cli("train", *flags, "--trainer.max_epochs", before["epoch"] + 3)
    assert torch.load(last)["global_step"] == before["global_step"] + 2 * (280 // 32)
    assert (tmp_path / "model.pt").exists()


@pytest.mark.slow
def test_two_cpu_processes(tmp_path):
    flags = [
        "--trainer.accelerator=cpu",
        "--trainer.devices=2",
        "--trainer.strategy=ddp",
        "--trainer.max_epochs=20",
    ]
    command = [
        sys.executable,
        "-m",
        "torchdmd",
        "train",
        *map(str, QUICK),
        *flags,
        "--trainer.check_val_every_n_epoch=20",
    ]
    result = subprocess.run(
        [*command, "--out", tmp_path], capture_output=True, text=True, timeout=400
    )
    assert result.returncode == 0, result.stderr
    model = torchdmd.load(tmp_path / "model.pt")
    features = model.dictionary(SYSTEMS["slow_manifold"].simulate(400)[:280]).numpy()
    assert relative(model.latent.matrix(), oracle(*pairs_of(features), 3)) < 1e-5
    assert json.loads((tmp_path / "metrics.json").read_text())["test_mse"] < 1e-5


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda p: p.stem)
def test_every_config_builds_and_takes_a_step(tmp_path, path):
    flags = ["--config", str(path), "--out", str(tmp_path), "--data.count", "100"]
    if yaml.safe_load(path.read_text())["data"].get("source") not in SYSTEMS:
        np.save(tmp_path / "a.npy", np.random.default_rng(0).standard_normal((200, 8, 8)))
        flags += ["--data.source", str(tmp_path / "a.npy")]
    experiment = Experiment(CommandLine(flags))
    experiment.module.training_step(next(iter(experiment.data.train_dataloader())), 0).backward()
    assert all(weight.grad.isfinite().all() for weight in experiment.module.parameters())


def test_soap_solves_an_ill_conditioned_problem_that_adam_does_not():
    x = torch.randn(200, 8) * torch.logspace(0, -2, 8) @ torch.linalg.qr(torch.randn(8, 8)).Q
    target = torch.randn(8, 8)

    def error(kind):
        weight = torch.zeros(8, 8, requires_grad=True)
        optimizer = kind([weight], 0.1)
        for step in range(400):
            optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / 400)
            optimizer.zero_grad()
            (x @ (weight - target)).square().mean().log().backward()
            optimizer.step()
        return relative(weight.detach(), target)

    assert error(soap) < 0.01 < 0.1 < error(torch.optim.Adam)
