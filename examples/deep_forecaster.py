"""The layer in a deep forecaster: each sequence gets its own optimal dynamics, with gradients.

python deep_forecaster.py [STEPS]
"""

import sys

import matplotlib.pyplot as plt
import torch
from torch import nn

from torchdmd import DMDLayer


class Forecaster(nn.Module):
    def __init__(self, window=4, features=4):
        super().__init__()
        self.window = window
        self.encode = nn.Sequential(nn.Linear(window, 32), nn.SiLU(), nn.Linear(32, features))
        self.dynamics = DMDLayer(features, ridge=1e-4, per_sample=True, max_radius=1.05)
        self.decode = nn.Sequential(nn.Linear(features, 32), nn.SiLU(), nn.Linear(32, 1))

    def forward(self, series, steps):
        latent = self.encode(series.unfold(1, self.window, 1))
        return self.decode(self.dynamics(latent, steps))[..., 0]


def waves(count):
    """Distorted, and each with its own frequency."""
    angle = (0.3 + 0.4 * torch.rand(count, 1)) * torch.arange(48) + 6.3 * torch.rand(count, 1)
    return torch.tanh(1.5 * angle.sin())


torch.manual_seed(0)
network = Forecaster()
optimizer = torch.optim.Adam(network.parameters(), 1e-2)
for _ in range(int(sys.argv[1]) if len(sys.argv) > 1 else 600):
    series = waves(32)
    loss = (network(series[:, :32], steps=16) - series[:, 32:]).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()

series = waves(64)
forecast = network(series[:, :32], steps=16).detach()
error = float((forecast - series[:, 32:]).std() / series.std())
print(f"Relative error on new sequences: {error:.3f}")

figure, axes = plt.subplots(3, sharex=True, figsize=(6.4, 3.6), layout="constrained")
for panel, truth, ahead in zip(axes, series, forecast, strict=False):
    panel.plot(truth, color="0.4", label="truth")
    panel.plot(range(32, 48), ahead, "o", color="C1", markersize=4, label="forecast")
axes[0].legend(loc="lower left")
figure.savefig("deep_forecaster.png")
