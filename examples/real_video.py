"""A real video: one call forecasts its frames, with the learned model or a better closed-form one.

python real_video.py swing.mov [EFFORT] [PIXELS]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import torch

import torchdmd

recording = torchdmd.read(sys.argv[1])
effort = float(sys.argv[2]) if len(sys.argv) > 2 else 0.5
pixels = int(sys.argv[3]) if len(sys.argv) > 3 else 48  # along the shorter side

source, shape = recording.trajectories[0], recording.layout.shape
frames = (np.array(source[row : row + 1, :]) for row in range(0, len(source), 2))
shrink = torch.nn.AvgPool2d(max(min(shape) // pixels, 1))
movie = torch.cat([shrink(torch.from_numpy(frame).view(1, *shape)) for frame in frames])
past, truth = movie[:-24], movie[-24:]

# Without shape=, a 3-D array would be several runs.
model = torchdmd.learn(past, steps=24, shape=movie.shape[1:], effort=effort)
forecast = model.forecast(past, 24)
error = float((forecast - truth).norm() / (past[-1] - truth).norm())
print(f"The error is {error:.2f} times that of repeating the last frame.")

figure, axes = plt.subplots(2, 4, figsize=(8, 3.6), layout="constrained")
for row, name, frames in zip(axes, ("truth", "forecast"), (truth, forecast), strict=True):
    for panel, step in zip(row, (1, 8, 16, 24), strict=True):
        panel.imshow(frames[step - 1].numpy(), cmap="gray", vmin=0, vmax=float(movie.max()))
        panel.set(xticks=[], yticks=[], title=f"{name}, step {step}")
figure.savefig("real_video.png")
