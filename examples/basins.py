"""One law for any place: train on small basins, forecast a large one, and find unknown hills.

python basins.py [EFFORT] [LARGE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import torch

import torchdmd
from torchdmd.systems.planes import basins

effort = float(sys.argv[1]) if len(sys.argv) > 1 else 1.0
large = int(sys.argv[2]) if len(sys.argv) > 2 else 120
surface, depth, pumps = basins(25)  # The surface is NaN on each basin's own islands.
recipe = {"delays": 3}  # One frame does not show the flow. At full effort, `learn` finds that.
law = torchdmd.learn(surface, 16, pumps, static=depth, effort=effort, recipe=recipe)

surface, depth, pumps = (each[0] for each in basins(1, seed=1, size=large))
there = law.on(static=depth, mask=~np.isnan(surface[0]))
forecast, truth = there.forecast(surface[:28], 16, pumps).numpy(), surface[28:44]
error = np.nanstd(forecast - truth) / np.nanstd(truth)
print(f"Error over 16 steps on {large} × {large} cells: {error:.3f}")

# Start from a flat floor, and bend it until the forecasts match the waves that were seen.
surface, floor, pumps = (torch.tensor(each[0]) for each in basins(1, seed=2))
windows, pushes = (each.unfold(0, 7, 6).movedim(-1, 1) for each in (surface, pumps))
is_wet = ~surface[0].isnan()
knots = torch.ones(1, 1, 12, 12, requires_grad=True)
optimizer = torch.optim.Adam([knots], 0.03)
for _ in range(40):
    guess = torch.nn.functional.interpolate(knots, (48, 48), mode="bicubic")[0]
    ahead = law.on(static=guess, mask=is_wet).forecast(windows[:, :3], 4, pushes)
    optimizer.zero_grad()
    (ahead - windows[:, 3:])[..., is_wet].square().mean().log().backward()
    optimizer.step()
floor_error = float((guess.detach() - floor)[is_wet].norm() / (1 - floor)[is_wet].norm())
print(f"The floor is off by {floor_error:.0%} of its hills")

figure, axes = plt.subplots(1, 4, figsize=(10, 2.8), layout="constrained")
waves = {"cmap": "RdBu_r", "vmin": -0.15, "vmax": 0.15}
floors = {"cmap": "cividis_r", "vmin": 0.4, "vmax": 1.0}
pictures = {
    "a large basin, 16 steps on": (truth[-1], waves),
    "its forecast": (forecast[-1], waves),
    "an unknown floor": (floor.where(is_wet, torch.nan), floors),
    "as its waves show it": (guess.detach().where(is_wet, torch.nan), floors),
}
for panel, (title, (field, style)) in zip(axes, pictures.items(), strict=True):
    panel.imshow(field[0], **style)
    panel.set(title=title, xticks=[], yticks=[], facecolor="grey")
figure.savefig("basins.png")
