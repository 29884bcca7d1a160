"""No file holds rows of the data, but for a kernel's points, of which `describe()` tells."""

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import torchdmd
from tests.learning.test_learn import QUICK
from tests.lightning.test_training import trainer
from torchdmd import DelayDMD, ExtendedDMD, KernelDMD, LowRankDMD
from torchdmd.dictionaries import RadialBasis
from torchdmd.lightning import LearnedDMD, Recipe, TrajectoryDataModule

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore:.*LeafSpec")
RANDOM = np.random.default_rng(0)
PHASES = RANDOM.uniform(0, 6, (8, 1, 1)) + 0.3 * np.arange(40)[:, None] + np.arange(48) / 7.64
RUNS = np.sin(PHASES) + 0.1 * RANDOM.standard_normal(PHASES.shape)
PUSHES = RANDOM.standard_normal((8, 40, 1))
TABLE = np.c_[np.zeros(40), RUNS[0, :, :11]]
SHORT = {"training_steps": 2}
LOCAL = SHORT | {"kind": "local", "delays": 2, "fine_width": 4, "coarse_width": 4}


def learned(recipe, inputs=None, **options):
    return torchdmd.learn(RUNS, 3, inputs, recipe=recipe, **QUICK, **options)


def streamed():
    model = LowRankDMD()
    for start in range(11):
        model.partial_fit(TABLE[start : start + 2])
    return model


MODELS = {
    "plain": lambda: LowRankDMD().fit(TABLE),
    "fixed ridge": lambda: LowRankDMD(3, 0, center=True).fit(TABLE, inputs=PUSHES[0]),
    "stream": streamed,
    "delays": lambda: DelayDMD(2).fit(TABLE),
    "sensors": lambda: learned(SHORT, sensors=[0, 1, 2]),
    "sensors and inputs": lambda: learned(SHORT, PUSHES, sensors=[0, 1, 2]),
    "inputs": lambda: learned(SHORT | {"kind": "global", "members": 2}, PUSHES),
    "local": lambda: learned(LOCAL),
    "local with inputs": lambda: learned(LOCAL, PUSHES, parameters=np.arange(8)),
}


def has_readings(state):
    """Whether it has many of them, in the data's own units or in standard ones."""
    values = [v.double().flatten() for v in state.values() if v.is_floating_point()]
    held = torch.cat(values).unique().numpy()
    standard = [(RUNS - state[k].numpy()) / state[k[:-4] + "unit"].numpy() for k in means(state)]
    pushes = [
        (PUSHES - float(v[0])) / float(state[k[:-4] + "unit"][0])
        for k, v in state.items()
        if k.endswith("forcing.mean") and len(v)
    ]
    table = RUNS[:1, :, :11]
    for readings in (RUNS, table - table.mean(1), *standard, *pushes):
        for some in (run[:, :3].ravel() for run in readings):
            if share_held(some, held) > 0.15 + share_held(some + 1e-3, held):
                return True
    return False


def means(state):
    return [key for key in state if key.endswith("stages.0.mean") and len(state[key]) == 48]


def share_held(readings, held):
    after = np.searchsorted(held, readings).clip(1, len(held) - 1)
    return (np.minimum(abs(held[after] - readings), abs(held[after - 1] - readings)) < 3e-7).mean()


def saved(model, path):
    torchdmd.save(model, path)
    return torch.load(path)["state"]


@pytest.mark.parametrize("name", MODELS)
def test_a_model_file_holds_none(name, tmp_path):
    model = MODELS[name]()
    assert not has_readings(saved(model, tmp_path / "a.pt"))
    assert "data_rows" not in model.describe()


@pytest.mark.parametrize("recipe", [SHORT | {"kind": "global", "relift": True}, LOCAL])
def test_nor_does_a_checkpoint(recipe, tmp_path):
    data, last = TrajectoryDataModule(RUNS, 3), ModelCheckpoint(tmp_path)
    module = LearnedDMD(Recipe.suggest(data, **recipe))
    trainer(max_steps=2, enable_checkpointing=True, callbacks=[last]).fit(module, data)
    assert not has_readings(torch.load(last.best_model_path)["state_dict"])


@pytest.mark.parametrize(
    ("model", "count"), [(KernelDMD(nystrom=30), 30), (ExtendedDMD(RadialBasis(35)), 35)]
)
def test_a_kernels_points_are_counted(model, count, tmp_path):
    assert has_readings(saved(model.fit(RUNS[0]), tmp_path / "a.pt"))
    assert torchdmd.load(tmp_path / "a.pt").describe()["data_rows"] == count
