"""`learn` and its commands lose nothing to a signal, a scheduler or the caller's settings."""

import json
import os
import signal
import subprocess
import sys

import lightning
import numpy as np
import pytest
import torch

import torchdmd
from tests.helpers import ROOT, relative
from tests.learning.test_learn import QUICK, miss, pendulums
from tests.learning.test_learned_dmd import SMALL, Tanh
from tests.learning.test_local import fronts
from tests.lightning.test_runs import QUIET, contents, weights
from tests.lightning.test_runs import SMALL as SMALL_KOOPMAN
from torchdmd.lightning import LearnedDMD

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore:.*LeafSpec")
SHORT = SMALL | {"training_steps": 12, "shortest_epoch": 4}


class Terminate(lightning.Callback):
    """Sends SIGTERM to this process within a step."""

    def __init__(self, step: int = 6):
        self.step = step

    def on_after_backward(self, trainer, module):
        if trainer.global_step == self.step:
            os.kill(os.getpid(), signal.SIGTERM)


class Crash(lightning.Callback):
    """Ends the run as SIGKILL would, with no chance to save anything."""

    def on_after_backward(self, trainer, module):
        if trainer.global_step == 6:
            raise ZeroDivisionError


class CountSteps(lightning.Callback):
    steps = 0

    def on_train_batch_end(self, *arguments):
        self.steps += 1


def learn(*callbacks, runs=None, **options):
    runs = pendulums() if runs is None else runs
    options = {"recipe": SHORT, "encoder": Tanh, "trainer": {"callbacks": [*callbacks]}} | options
    return torchdmd.learn(runs, 6, **QUICK | options)


@pytest.fixture(scope="module")
def unbroken():
    return learn()


@pytest.mark.parametrize(
    ("ending", "steps_left"),
    [(Terminate(6), 5), (Terminate(7), 4), (Terminate(11), 0), (Crash(), 8)],
)
def test_a_killed_learn_resumes_to_the_model_of_an_unbroken_one(
    tmp_path, unbroken, ending, steps_left
):
    handler = signal.getsignal(signal.SIGTERM)
    with pytest.raises((SystemExit, ZeroDivisionError)) as caught:
        learn(ending, checkpoints=tmp_path)
    assert getattr(caught.value, "code", 143) == 143
    assert signal.getsignal(signal.SIGTERM) is handler

    resumed = learn(counter := CountSteps(), checkpoints=tmp_path)
    assert counter.steps == steps_left
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)
    assert resumed.summary() == unbroken.summary()


def test_a_killed_local_training_resumes_with_its_memory(tmp_path):
    recipe = {"training_steps": 12, "shortest_epoch": 4, "delays": 2, "crop": [16], "crops": 3}
    options = {"runs": fronts((45,), (True,), rows=20), "recipe": recipe, "encoder": None}
    with pytest.raises(SystemExit):
        learn(Terminate(6), checkpoints=tmp_path, **options)
    resumed = learn(checkpoints=tmp_path, **options)
    torch.testing.assert_close(resumed.state_dict(), learn(**options).state_dict(), rtol=0, atol=0)


def test_a_moved_folder_keeps_its_best_weights(tmp_path):
    class Spoil(lightning.Callback):
        def on_train_epoch_start(self, trainer, module):
            if trainer.current_epoch == 1:
                for weight in module.parameters():
                    weight.data.mul_(30)

    with pytest.raises(ZeroDivisionError):
        learn(Crash(), checkpoints=tmp_path / "a")
    (tmp_path / "a").rename(tmp_path / "b")
    learn(Spoil(), checkpoints=tmp_path / "b")
    assert torch.load(tmp_path / "b/full/checkpoints/best.ckpt")["global_step"] == 4


def test_checkpoints_of_another_call_are_refused_and_kept(tmp_path):
    learn(checkpoints=tmp_path)
    before = contents(tmp_path)
    for options, message in [
        ({"runs": 1.01 * pendulums()}, "other data"),
        ({"seed": 1}, "other data settings"),
        ({"recipe": SHORT | {"latent": 3}}, "other model settings"),
        ({"encoder": None}, "other networks settings"),
        ({"trainer": {"enable_checkpointing": False}}, "cannot go with"),
        ({"trainer": {"max_stepz": 3}}, "max_stepz"),
    ]:
        with pytest.raises(ValueError, match=message):
            learn(checkpoints=tmp_path, **options)
    assert contents(tmp_path) == before


def test_the_recipe_that_was_trained_can_be_given_again(unbroken):
    recipe = unbroken.describe()["recipe"]
    assert recipe["training_steps"] == 12
    assert learn(recipe=recipe).describe()["recipe"] == recipe


def test_a_scheduler_and_autocast_change_nothing(unbroken, monkeypatch):
    for name, value in {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "job", "SLURM_PROCID": "2"}.items():
        monkeypatch.setenv(name, value)
    with torch.autocast("cpu", torch.bfloat16):
        forecast = learn().forecast(pendulums(), 6)
    assert torch.equal(forecast, unbroken.forecast(pendulums(), 6))


def test_a_default_type_of_double_precision(unbroken, tmp_path):
    torchdmd.save(unbroken, tmp_path / "single.pt")
    torch.set_default_dtype(torch.float64)
    try:
        models = learn(), torchdmd.load(tmp_path / "single.pt", encoder=Tanh)
        errors = [miss(model, pendulums().astype(np.float32)) for model in models]
    finally:
        torch.set_default_dtype(torch.float32)
    assert max(errors) < 2 * miss(unbroken, pendulums())


def test_no_other_devices_generator_is_seeded(monkeypatch):
    monkeypatch.setattr(torch.cuda, "manual_seed_all", pytest.fail)
    assert learn().describe()["learned"]


TERMINATED = ["--trainer.callbacks+", f"{__name__}.Terminate"]


@pytest.mark.slow
def test_fit_keeps_earlier_results_when_stopped_and_then_resumes(tmp_path, cli, monkeypatch):
    np.save(tmp_path / "a.npy", pendulums(90))
    flags = ["fit", tmp_path / "a.npy", "--runs", "--learn", "--steps", 4, "--effort", 0.05]
    flags += ["--no-fallback", "--out", out := tmp_path / "fit"]
    cli(*flags)
    before, unbroken = contents(out), torchdmd.load(out / "model.pt")
    assert not (out / "checkpoints").exists()

    def interrupt(trainer, module):
        if trainer.current_epoch:
            raise KeyboardInterrupt

    stops = [("SIGTERM", 143, Terminate().on_after_backward), ("Ctrl-C", 130, interrupt)]
    for cause, status, stop in stops:
        with monkeypatch.context() as patch:
            patch.setattr(LearnedDMD, "on_after_backward", lambda me, f=stop: f(me.trainer, me))
            assert cause in cli(*flags, status=status)
        assert before.items() <= contents(out).items()
    assert "Resuming" in cli(*flags)
    resumed = torchdmd.load(out / "model.pt")
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)
    assert not (out / "checkpoints").exists()
    assert any(out.glob("tensorboard/events*"))


LEARNED = ["train", "--data.source", "duffing", "--data.count", 40, "--data.steps", 6, *QUIET]
LEARNED += ["--recipe", json.dumps(SHORT)]
KOOPMAN = [*SMALL_KOOPMAN, "--trainer.max_epochs", 3, "--data.batch_size", 16]


@pytest.mark.parametrize("flags", [LEARNED, KOOPMAN], ids=["LearnedDMD", "KoopmanAutoencoder"])
def test_train_saves_a_checkpoint_at_sigterm_and_resumes_from_it(tmp_path, cli, flags):
    cli(*flags, "--out", tmp_path / "a")
    metrics = json.loads((tmp_path / "a/metrics.json").read_text())
    assert metrics["test_mse"] < metrics["persistence_mse"]
    assert "finished" in cli(*flags, "--out", tmp_path / "a")

    cli(*flags, *TERMINATED, "--out", tmp_path / "b", status=143)
    assert torch.load(tmp_path / "b/checkpoints/last.ckpt")["global_step"] == 7
    assert not (tmp_path / "b/model.pt").exists()
    assert "Resuming" in cli(*flags, "--out", tmp_path / "b")
    unbroken, resumed = (weights(tmp_path / name / "checkpoints/last.ckpt") for name in "ab")
    torch.testing.assert_close(resumed, unbroken, rtol=0, atol=0)


@pytest.mark.slow
def test_two_processes_train_as_one_with_the_same_total_batch(tmp_path):
    command = [sys.executable, "-m", "tests.learning.two_processes", str(tmp_path)]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=400)
    assert result.returncode == 0, result.stderr
    found = torch.load(tmp_path / "found.pt")
    for one, two in zip(found["one"], found["two"], strict=True):  # of each kind
        assert one["gradient"].norm() > 0.1
        assert relative(two["gradient"], one["gradient"]) < 1e-7
        assert relative(two["forecast"], one["forecast"]) < 1e-7
    assert relative(found["learn"], found["learn alone"]) < 1e-2
