"""Your own encoder and stage, trained under Lightning and logged to TensorBoard.

python own_encoder.py [EFFORT]; then: tensorboard --logdir runs/own_encoder
"""

import sys

import numpy as np
import torch
from scipy.integrate import odeint
from torch import nn

import torchdmd
from torchdmd.report import forecast_figure


class Logarithm(torchdmd.stages.Stage):
    """Populations are positive, and so will be their forecasts."""

    def encode(self, x):
        return x.log()

    def decode(self, z):
        return z.exp()


def encoder(inputs, outputs):
    return nn.Sequential(
        nn.Linear(inputs, 32), nn.BatchNorm1d(32), nn.GELU(), nn.Linear(32, outputs)
    )


def prey_and_predators(state, _):
    return state * [1 - state[1], state[0] - 1]


starts = np.random.default_rng(0).uniform(0.3, 2.5, (41, 2))
times = 0.25 * np.arange(70)
runs = torch.tensor(np.stack([odeint(prey_and_predators, start, times) for start in starts]))
runs, new = runs[:-1], runs[-1]

effort = float(sys.argv[1]) if len(sys.argv) > 1 else 0.3
options = {"encoder": encoder, "logdir": "runs/own_encoder", "effort": effort, "fallback": False}
learned = torchdmd.learn(Logarithm().encode(runs), steps=24, dt=0.25, **options)
# A fit of the chain repeats the closed-form fits, and leaves the trained networks as they are.
model = torchdmd.Chain(Logarithm(), operator=learned).fit(runs)

forecast = model.forecast(new[:24], 46)
error = float((forecast - new[24:]).std() / new.std())
print(f"Relative error on a new run: {error:.4f}")
forecast_figure(forecast, new[24:]).savefig("own_encoder.png")
