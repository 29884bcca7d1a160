"""Sampled rain beside the radar. A mean forecast is a blur, and each sample has a texture.

python rain.py rain.npz [EFFORT]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import torchdmd

(radar,) = np.load(sys.argv[1])["x"].astype(np.float32)  # (time, 1, rows, columns)
effort = float(sys.argv[2]) if len(sys.argv) > 2 else 1.0
radar[:, np.isnan(radar).any(0)] = np.nan
past, later = np.split(radar, [len(radar) * 85 // 100])
model = torchdmd.learn([past], 6, effort=effort, fallback=False, recipe={"kind": "local"})

wettest = 3 + np.nansum(later[3:-6], (1, 2, 3)).argmax()
history, truth = later[:wettest], later[wettest + 5]
forecast = model.forecast(history, 6)[-1].numpy()
samples = model.sample(history, 6, 12)[:, -1].numpy()

apart = np.nanmean(abs(samples[1:] - samples[:-1]))
crps, missed = np.nanmean(abs(samples - truth)) - apart / 2, np.nanmean(abs(forecast - truth))
print(f"Six steps on, the samples' CRPS is {crps:.3f}, where the mean forecast has {missed:.3f}.")

figure, axes = plt.subplots(1, 4, figsize=(10, 2.4), layout="constrained")
titles = ("the radar, 6 steps on", "the mean forecast", "a sample", "another")
for panel, field, title in zip(axes, (truth, forecast, *samples), titles, strict=False):
    panel.imshow(field[0], cmap="Blues", vmin=0, vmax=np.nanquantile(truth, 0.999))
    panel.set(title=title, xticks=[], yticks=[], facecolor="lightgrey")
figure.savefig("rain.png")
