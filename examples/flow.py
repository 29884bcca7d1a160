"""A flow: `learn` follows Kuramoto–Sivashinsky chaos, which no linear model can.

python flow.py [EFFORT] [LENGTH]
"""

import sys

import matplotlib.pyplot as plt

import torchdmd
from torchdmd.systems import fields

effort = float(sys.argv[1]) if len(sys.argv) > 1 else 1.0
length = int(sys.argv[2]) if len(sys.argv) > 2 else 1000
*runs, new = fields.kuramoto(11, length=length).states  # each (time, 64 places)
history, truth = new[:-48], new[-48:]

learned = torchdmd.learn(runs, steps=24, effort=effort, fallback=False)
linear = torchdmd.select(runs, steps=24, scale=None, quiet=True)
pictures = {
    "truth": truth,
    "learn": learned.forecast(history, 48).numpy(),
    "select, the best linear model": linear.forecast(history, 48).numpy(),
}
errors = [(picture - truth)[:24].std() / truth.std() for picture in pictures.values()]
print(f"Error over 24 steps of a new run: learned {errors[1]:.2f}, linear {errors[2]:.2f}")

figure, axes = plt.subplots(1, 3, figsize=(9, 2.6), sharey=True, layout="constrained")
for panel, (title, picture) in zip(axes, pictures.items(), strict=True):
    panel.imshow(picture.T, cmap="RdBu_r", vmin=-2.8, vmax=2.8, aspect="auto", origin="lower")
    panel.set(title=title, xlabel="steps ahead")
axes[0].set_ylabel("place")
figure.savefig("flow.png")
