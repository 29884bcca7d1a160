"""A measured flow: forecast the velocities of an impinging jet, from time-resolved PIV.

python jet.py jet.npz [EFFORT]

The file's `x` is (1, time, 2 components, height, width), in m/s.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import torchdmd

velocities = np.load(sys.argv[1])["x"][0].astype(np.float32)
effort = float(sys.argv[2]) if len(sys.argv) > 2 else 1.0
cut = len(velocities) * 85 // 100
past, truth = velocities[:cut], velocities[cut : cut + 4]

model = torchdmd.learn(past, steps=4, shape=past.shape[1:], effort=effort)
forecast = model.forecast(past, 4).numpy()
low, high = (bound.numpy() for bound in model.interval(past, 4))
mean = past.mean(0)
error = (forecast - truth).std() / (mean - truth).std()
covered = np.mean((low <= truth) & (truth <= high))
print(f"Error {error:.2f}, where the mean flow has 1. The 90% interval covers {covered:.0%}.")

pictures = {
    "the last frame": past[-1] - mean,
    "3 steps later": truth[2] - mean,
    "its forecast": forecast[2] - mean,
    "half the 90% interval": (high - low)[2] / 2,
}
figure, axes = plt.subplots(1, 4, figsize=(9, 4.2), layout="constrained")
for panel, (title, field) in zip(axes, pictures.items(), strict=True):
    image = panel.imshow(field[0], cmap="RdBu_r", vmin=-2, vmax=2)
    panel.set(title=title, xticks=[], yticks=[])
figure.colorbar(image, ax=axes, label="first component, less its mean (m/s)", shrink=0.8)
figure.savefig("jet.png")
