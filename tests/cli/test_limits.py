import os

import pytest
import torch

import torchdmd
from tests.helpers import python, slow, waves
from torchdmd import DelayDMD, DMDLayer, ExtendedDMD, KernelDMD, LowRankDMD
from torchdmd.dictionaries import Polynomial, RandomFourier
from torchdmd.lightning import MLP, ConvEncoder, KoopmanAutoencoder, TrajectoryDataModule
from torchdmd.systems import SYSTEMS, simulate_wake

X, HUGE = torch.tensor(waves(40, 3, noise=0.1)[0]), 10**11


@pytest.mark.parametrize(
    "work",
    [
        lambda: LowRankDMD().fit(X)(X[0], HUGE),
        lambda: LowRankDMD().fit(X).at(X[0], range(HUGE)),
        lambda: LowRankDMD().fit(X).propagate(X[0], X[:2].T, HUGE),
        lambda: KernelDMD(relift=True).fit(X).at(X[0], HUGE),
        lambda: DelayDMD(3, horizon=2).fit(X).forecast(X, HUGE),
        lambda: DMDLayer(200_000),
        lambda: DMDLayer(3)(X[None], HUGE),
        lambda: RandomFourier(HUGE),
        lambda: ExtendedDMD(Polynomial(HUGE)).fit(X),
        lambda: ExtendedDMD(Polynomial(HUGE)).fit(X[:, :1]),
        lambda: Polynomial(HUGE)(X),
        lambda: torchdmd.Bootstrap(LowRankDMD().fit(X), X, samples=HUGE),
        lambda: torchdmd.Bootstrap(LowRankDMD().fit(X), X, samples=2).forecast(X[0], HUGE),
        lambda: torchdmd.MultiresolutionDMD(HUGE, cycles=HUGE).fit(X.repeat(10**4, 1)),
        lambda: MLP(3, 3, [HUGE]),
        lambda: ConvEncoder((1, 8, 8), HUGE),
        lambda: KoopmanAutoencoder(HUGE),
        lambda: TrajectoryDataModule("pendulum", count=HUGE),
        lambda: SYSTEMS["duffing"].simulate(HUGE),
        lambda: simulate_wake(HUGE),
    ],
)
def test_a_size_beyond_memory_is_refused_at_once(work):
    with pytest.raises(ValueError, match="GB of memory"):
        work()


@pytest.mark.parametrize("encoding", [slow("cp1252"), "ascii"])
def test_help_prints_in_any_locale(encoding):
    locale = {"PYTHONIOENCODING": encoding, "LC_ALL": "C", "PYTHONUTF8": "0"}
    result = python("-m", "torchdmd", "train", "--help", env=os.environ | locale, encoding=encoding)
    assert result.returncode == 0, result.stderr
    assert "--data.delays" in result.stdout
