"""Control: steer a ball to a target from its video alone, by model-predictive control.

python control.py [EFFORT] [FRAMES]

At its end it compiles one step, which needs a C++ compiler.
"""

import sys
import timeit

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch._inductor import aoti_compile_and_package, aoti_load_package

import torchdmd
from torchdmd.systems import fields

effort = float(sys.argv[1]) if len(sys.argv) > 1 else 0.5
video, forces, _ = fields.ball(int(sys.argv[2]) if len(sys.argv) > 2 else 6000)
model = torchdmd.learn(video, steps=8, inputs=forces, effort=effort, fallback=False)

target = np.array([0.62, 0.36])
goal = torch.tensor(fields.ball_frames(target))
state = np.array([[0.5, 0.5], [0.0, 0.0]])  # the true simulator's position and velocity
places, pushes = [state[0]] * model.context, torch.zeros(model.context - 1, 2)
plan = torch.zeros(8, 2)
for _ in range(25):
    history = fields.ball_frames(np.stack(places[-model.context :]))
    past = pushes[len(pushes) - model.context + 1 :]
    optimizer = torch.optim.Adam([plan.requires_grad_()], 0.08)
    for _ in range(15):
        loss = (model.forecast(history, 8, torch.cat([past, plan])) - goal).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        plan.data.clamp_(-1, 1)
    plan = plan.detach()
    state = fields.ball_step(state, plan[0].numpy())
    places.append(state[0])
    pushes, plan = torch.cat([pushes, plan[:1]]), torch.cat([plan[1:], plan[-1:]])

distance = np.linalg.norm(places[-1] - target)
print(f"Distance to the target: {np.linalg.norm(places[0] - target):.3f}, then {distance:.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 2.8), layout="constrained")
left.plot(places, label=["x", "y"])
left.hlines(target, 0, len(places) - 1, colors="0.4", linestyles="dotted", label="target")
left.set(xlabel="step", ylabel="position")
left.legend()
right.plot(pushes)
right.set(xlabel="step", ylabel="force")
figure.savefig("control.png")

# For a fast loop, compile one step. It takes any number of histories, and runs without torchdmd.
frames = torch.tensor(history).repeat(2, 1, 1, 1)
inputs = pushes[-model.context :].repeat(2, 1, 1)
batch = {0: torch.export.Dim("batch")}
shapes = {"history": batch, "inputs": batch}
program = torch.export.export(model, (frames,), {"inputs": inputs}, dynamic_shapes=shapes)
step = aoti_load_package(aoti_compile_and_package(program, package_path="step.pt2"))

frames, inputs = frames[:1], inputs[:1]
difference = (step(frames, inputs=inputs) - model(frames, inputs=inputs)).abs().max()
rate = 2000 / timeit.timeit(lambda: step(frames, inputs=inputs), number=2000)
print(f"The compiled step runs {rate:,.0f} times a second, and differs by {difference:.0e}")
