"""Flow past a cylinder, on a mesh that the model never saw.

python cylinder.py [EFFORT] [RUNS] [LENGTH]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import torchdmd
from torchdmd.systems.meshes import channel

effort = float(sys.argv[1]) if len(sys.argv) > 1 else 1.0
count, length = map(int, sys.argv[2:] or (17, 120))
(*runs, new), (*meshes, mesh) = channel(count + 1, length)  # Each has its own cylinder and inflow.
steps = length // 5
law = torchdmd.learn(runs, steps, mesh=meshes, effort=effort)

history, truth = new[:-steps], new[-steps:]
forecast = law.on(mesh=mesh).forecast(history, steps).numpy()
error, unchanged = (
    np.std(each - truth) / truth.std((0, 2)).mean() for each in (forecast, history[-1])
)
print(f"Error over {steps} steps: {error:.3f}. That of the last state: {unchanged:.3f}")
torchdmd.write("cylinder.npy", forecast, like=mesh)  # or "cylinder.pvd", for ParaView

figure, axes = plt.subplots(3, figsize=(7, 5.6), layout="constrained")
triangles = (*mesh.points.T, *mesh.cells)
axes[0].triplot(*triangles, linewidth=0.3, color="0.3")
for panel, states in zip(axes[1:], (truth, forecast), strict=True):
    speed = np.linalg.norm(states[-1], axis=0)
    panel.tripcolor(*triangles, speed, shading="gouraud", vmin=0, vmax=abs(truth).max())
titles = (
    "a mesh that the model never saw",
    f"the simulated speed, {steps} steps on",
    "its forecast",
)
for panel, title in zip(axes, titles, strict=True):
    panel.set(title=title, xticks=[], yticks=[], aspect="equal", xlim=(0, 1.6), ylim=(0, 0.41))
figure.savefig("cylinder.png")
