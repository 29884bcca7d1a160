"""A first fit: the frequencies and modes of two noisy waves, and their forecast."""

import torch

import torchdmd
from torchdmd.report import modes_figure

torch.manual_seed(0)
t, x = 0.1 * torch.arange(300)[:, None], torch.linspace(0, 6, 500)
waves = torch.sin(x - 2 * t) + 0.5 * torch.exp(-((x - 3) ** 2)) * torch.cos(4 * x + 5 * t)
measured = waves + 0.05 * torch.randn(300, 500)  # (time, state)

dmd = torchdmd.LowRankDMD(dt=0.1).fit(measured[:250])
spectrum = dmd.spectrum()
error = float((dmd.forecast(measured[:250], 50) - waves[250:]).std() / waves.std())

print("Angular frequencies:", 2 * torch.pi * spectrum.frequency)  # ±2 and ±5
print(f"Relative error over 50 steps: {error:.3f}")
modes_figure(spectrum).savefig("first_fit.png")
