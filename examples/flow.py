"""A flow: `learn` follows two-dimensional turbulence, which no linear model can.

python flow.py [EFFORT] [LENGTH]
"""

import sys

import matplotlib.pyplot as plt

import torchdmd
from torchdmd.systems import fields

effort = float(sys.argv[1]) if len(sys.argv) > 1 else 1.0
length = int(sys.argv[2]) if len(sys.argv) > 2 else 120
*runs, new = fields.turbulence(11, length=length).states[:, :, 0]  # each (time, 48, 48)
history, truth = new[:-16], new[-16:]

model = torchdmd.learn(runs, steps=8, effort=effort, fallback=False)
forecast = model.forecast(history, 16).numpy()
error = (forecast - truth)[:8].std() / truth.std()
unchanged = (history[-1] - truth)[:8].std() / truth.std()
print(f"Error over 8 steps of a new run: {error:.3f}, against {unchanged:.2f} for no change")

figure, axes = plt.subplots(2, 5, figsize=(9, 3.9), layout="constrained")
for panels, name, frames in zip(axes, ("truth", "forecast"), (truth, forecast), strict=True):
    panels[0].set_ylabel(name)
    for panel, step in zip(panels, (1, 4, 8, 12, 16), strict=True):
        panel.imshow(frames[step - 1], cmap="RdBu_r", vmin=-10, vmax=10, interpolation="bicubic")
        panel.set(xticks=[], yticks=[], title=f"step {step}" if name == "truth" else "")
figure.savefig("flow.png")
