"""Small chains and learned models of every kind, which releases have had since format 3."""

import numpy as np
import torch
from torch import nn

import torchdmd
from tests.helpers import waves
from torchdmd import Chain, DelayDMD, LowRankDMD, stages
from torchdmd.dictionaries import Polynomial

STEPS = 4
HISTORY = 20
QUICK = {"effort": 0.01, "fallback": False, "quiet": True}


class Squash(stages.Stage, name="ReleasedSquash"):
    """A user's stage, with an argument and a value that its fit finds."""

    def __init__(self, gain):
        super().__init__()
        self.gain = gain

    def fit(self, trajectories):
        self.size = torch.cat(trajectories).abs().max()

    def encode(self, x):
        return torch.asinh(self.gain * x / self.size)

    def decode(self, z):
        return torch.sinh(z) * self.size / self.gain


def own_encoder(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, outputs))


CHAINS = {
    "chain_linear": lambda: Chain(
        stages.Scale(center=True),
        stages.POD(2),
        stages.Delays(2),
        operator=LowRankDMD(3, 1e-6, center=True),
    ),
    "chain_relifted_forced": lambda: Chain(
        stages.Delays(2),
        stages.Lift(Polynomial(2)),
        operator=LowRankDMD(None, 1e-4),
        relift=True,
    ),
    "chain_horizon": lambda: Chain(stages.POD(2), operator=DelayDMD(4, 3, 1e-6, horizon=3)),
    "chain_own_stage": lambda: Chain(Squash(2.0), operator=LowRankDMD(3, 1e-6, center=True)),
}
LEARNED = (
    "learned_table",
    "learned_linear",
    "learned_field",
    "learned_shifted",
    "learned_forced",
    "learned_parameters",
    "learned_sensors",
    "learned_in_a_chain",
    "fallback_select",
    "fallback_polynomial_forced",
)


def rotations(speeds):
    times = np.arange(30)
    phase = np.arange(len(speeds))[:, None] + speeds[:, None] * times
    size = np.linspace(1, 2, len(speeds))[:, None] * 0.99**times
    return np.stack([size * np.cos(phase), size * np.sin(phase)], -1)


def travelling_bumps(cells):
    """Bumps on a ring, whose speeds follow their heights."""
    random = np.random.default_rng(0)
    start = random.uniform(0, 1, (30, 1, 1))
    height = random.uniform(0.6, 1.4, (30, 1, 1))
    centre = start + height * np.arange(30)[:, None] / 30
    return height * np.exp(-3 * np.sin(np.pi * (np.arange(cells) / cells - centre)) ** 2)


def machine():
    pushes = np.random.default_rng(0).uniform(-1, 1, (700, 1))
    outputs = [0.0, 0.0]
    for push in pushes[1:-1, 0]:
        outputs.append(0.9 * outputs[-1] - 0.5 * outputs[-2] - 0.2 * outputs[-1] ** 3 + 0.4 * push)
    return np.array(outputs)[None, :, None], pushes[None]


def data(name):
    """Runs, and any inputs."""
    if name in CHAINS:
        inputs = np.random.default_rng(1).standard_normal((1, 80, 1)) if "forced" in name else None
        return waves(80, 3, noise=0.05)[0][None] + 1, inputs
    if "forced" in name:
        return machine()
    if name == "learned_field":
        return travelling_bumps(36).reshape(30, 30, 6, 6), None
    if name in ("learned_shifted", "learned_sensors"):
        return travelling_bumps(40), None
    if name == "learned_parameters":
        return rotations(np.linspace(0.2, 0.4, 12)), None
    return rotations(np.full(12, 0.3)), None


def made(name):
    runs, inputs = data(name)
    if name in CHAINS:
        return CHAINS[name]().fit(runs, inputs=inputs)
    options = dict(QUICK, dt=0.5, fallback=name.startswith("fallback"))
    if name == "learned_parameters":
        options["parameters"] = np.linspace(0.2, 0.4, 12)
    if name == "learned_sensors":
        options["sensors"] = [3, 17]
    if name == "own_encoder":
        options["encoder"] = own_encoder
    model = torchdmd.learn(runs, STEPS, inputs, **options)
    if name in ("learned_table", "learned_linear", "own_encoder"):
        model.relift = name != "learned_linear"
    if name == "learned_in_a_chain":
        return Chain(Squash(0.1), operator=model).fit(runs)
    return model


def results(name, model):
    runs, inputs = data(name)
    history = torch.tensor(runs[0, :HISTORY])
    inputs = None if inputs is None else inputs[0]
    if name == "learned_parameters":
        model = model.model(0.25)
    found = {
        "forecast": model.forecast(history, 7, inputs),
        "spectral radius": model.spectrum().eigenvalues.abs().max(),
        "described": model.describe(),
    }
    if hasattr(model, "interval"):
        found["interval"] = model.interval(history, STEPS, inputs)[0]
        found["summary"] = model.summary()
    if hasattr(model, "encode"):
        found["estimate"] = model.estimate(history, inputs)
        found["decoded"] = model.decode(model.encode(history))
    return found


def record_learned(folder):
    """A model file holds the state dict too. One with a user's encoder had only that."""
    folder.mkdir()
    expected = {}
    for name in (*CHAINS, *LEARNED, "own_encoder"):
        model = made(name)
        expected[name] = results(name, model)
        if name == "own_encoder":
            torch.save(model.state_dict(), folder / "own_encoder.state_dict.pt")
        else:
            torchdmd.save(model, folder / f"{name}.pt")
    torch.save(expected, folder / "expected.pt")
