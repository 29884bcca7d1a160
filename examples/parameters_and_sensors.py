"""Parameters and sensors: recover a flow's viscosity from three sensors, by gradient descent.

python parameters_and_sensors.py [EFFORT]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import torch

import torchdmd
from torchdmd.systems import fields

effort = float(sys.argv[1]) if len(sys.argv) > 1 else 1.0
runs, _, parameters = fields.viscous(40)  # a viscosity and a drift for each run
sensors = torchdmd.place_sensors(runs, 3)
family = torchdmd.learn(runs, steps=24, parameters=parameters, sensors=sensors, effort=effort)

true = np.array([0.09, 0.4])
flow = torch.tensor(fields.viscous_flow(np.array([0.9j]), true[None])[0])  # the true simulator
seen = flow[:, sensors]
windows = seen.unfold(0, family.context + 24, 1).mT
history, later = windows.split([family.context, 24], 1)
low, high = family.known.aminmax(dim=0)


def miss(values):
    forecast = family.model(values[..., None, :]).forecast(history, 24)
    return (forecast[..., sensors] - later).square().mean((-3, -2, -1))


# The best training value is a start, and the sigmoid keeps the search within their range.
free = (
    ((family.known[miss(family.known).argmin()] - low) / (high - low)).logit(0.05).requires_grad_()
)
optimizer, path = torch.optim.Adam([free], 0.1), []
for _ in range(60):
    guess = low + (high - low) * free.sigmoid()
    optimizer.zero_grad()
    miss(guess).backward()
    optimizer.step()
    path.append(guess[0].item())
print(f"Viscosity: {path[-1]:.4f}, and truly {true[0]}")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 2.8), layout="constrained")
left.plot(path, color="C1")
left.axhline(true[0], color="0.4")
left.set(xlabel="iteration", ylabel="viscosity")
right.plot(flow[-1], color="0.4", label="truth")
right.plot(family.model(guess.detach()).estimate(seen), "--", color="C1", label="estimate")
right.plot(sensors, seen[-1], "ko", label="sensors")
right.set(xlabel="place", ylabel="velocity")
right.legend()
figure.savefig("parameters_and_sensors.png")
