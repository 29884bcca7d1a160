"""A real table: `select` chooses the forecaster, and gives intervals.

python real_table.py seattle-weather.csv [STEPS]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import torchdmd

recording = torchdmd.read(sys.argv[1])
steps = int(sys.argv[2]) if len(sys.argv) > 2 else 180
print(recording.notes[-1])

rows = np.asarray(recording.trajectories[-1])
past, truth = rows[:-steps], rows[-steps:]
model = torchdmd.select(past, steps)
forecast = model.forecast(past, steps).numpy()
low, high = (bound.numpy() for bound in model.interval(past, steps, level=0.9))
covered = np.mean((low <= truth) & (truth <= high))
print(f"The 90% intervals hold {covered:.0%} of the last {steps} rows.")

names = (recording.layout.feature_names or range(rows.shape[1]))[:4]
figure, axes = plt.subplots(len(names), sharex=True, squeeze=False, layout="constrained")
shown, ahead = np.arange(len(rows))[-4 * steps :], np.arange(len(past), len(rows))
for column, (name, panel) in enumerate(zip(names, axes[:, 0], strict=True)):
    panel.plot(shown, rows[shown, column], color="0.4", linewidth=0.6)
    panel.plot(ahead, forecast[:, column], color="C1")
    panel.fill_between(ahead, low[:, column], high[:, column], color="C1", alpha=0.25)
    panel.set_ylabel(name, parse_math=False)
panel.set_xlabel("row")
figure.savefig("real_table.png")
