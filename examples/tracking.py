"""Track turbulence from a few sensors that wander, and animate the estimate and its uncertainty.

python tracking.py [EFFORT] [LENGTH] [SENSORS]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation

import torchdmd
from torchdmd.systems.fields import turbulence

effort = float(sys.argv[1]) if len(sys.argv) > 1 else 1.0
length = int(sys.argv[2]) if len(sys.argv) > 2 else 120
count = int(sys.argv[3]) if len(sys.argv) > 3 else 24
*runs, truth = turbulence(length // 8 + 3, length=length).states
model = torchdmd.learn(runs, 4, effort=effort, fallback=False, recipe={"kind": "local"})

random, spread = np.random.default_rng(0), float(truth.std())
places, velocities = random.uniform(0, 48, (2, count)), random.normal(0, 1.5, (2, count))
tracker, frames = model.filter(noise=0.1 * spread), []
for step, state in enumerate(truth[:36]):
    rows, columns = (places + step * velocities).astype(int) % 48
    reading = np.full_like(state, np.nan)
    reading[0, rows, columns] = state[0, rows, columns] + random.normal(0, 0.1 * spread, count)
    mean = tracker.update(reading)
    frames.append((state[0], mean[0].numpy(), tracker.std[0].numpy(), (columns, rows)))

errors = [np.std(mean - state) / spread for state, mean, *_ in frames]
claimed = np.sqrt(np.mean(frames[-1][2] ** 2)) / spread
print(f"From {count} of 2,304 cells, the error falls from {errors[0]:.2f} to {errors[-1]:.2f}.")
print(f"The filter itself reckons {claimed:.2f}.")

figure, axes = plt.subplots(1, 3, figsize=(8.4, 2.9), layout="constrained", dpi=80)
vorticity = {"cmap": "RdBu_r", "vmin": -3 * spread, "vmax": 3 * spread}
styles = (vorticity, vorticity, {"cmap": "magma", "vmin": 0, "vmax": 0.5 * spread})
titles = ("the simulation, and the sensors", "the estimate", "its standard deviation")


def draw(number):
    *fields, sensors = frames[number]
    for panel, field, style, title in zip(axes, fields, styles, titles, strict=True):
        panel.clear()
        panel.imshow(field, **style)
        panel.set(title=title, xticks=[], yticks=[])
    axes[0].scatter(*sensors, s=12, color="black")


FuncAnimation(figure, draw, len(frames)).save("tracking.gif", writer="pillow", fps=5)
figure.savefig("tracking.png")
