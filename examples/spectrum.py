"""The spectrum of a learned model, beside the true one: orbits that settle on a limit cycle.

python spectrum.py [EFFORT]
"""

import sys

import numpy as np

import torchdmd
from torchdmd.report import spectrum_figure

effort = float(sys.argv[1]) if len(sys.argv) > 1 else 1.0
random = np.random.default_rng(0)

# The radius follows r′ = r (1 − r²) / 4, and the angle turns at a rate of 1.
dt = 0.2
times = dt * np.arange(60)
first_radius = random.uniform(0.5, 1.5, (40, 1))
radius = 1 / np.sqrt(1 + (1 / first_radius**2 - 1) * np.exp(-times / 2))
angle = times + random.uniform(0, 2 * np.pi, (40, 1))

# We see only a noisy picture of each coordinate.
cells = np.linspace(-2, 2, 16)
coordinates = radius * np.cos(angle), radius * np.sin(angle)
runs = np.concatenate([np.exp(-2 * (cells - each[..., None]) ** 2) for each in coordinates], -1)
runs += 0.01 * runs.std() * random.standard_normal(runs.shape)

spectrum = torchdmd.learn(runs, steps=10, dt=dt, effort=effort, fallback=False).spectrum()

true_rates = np.add.outer([0, -0.5], 1j * np.arange(-8, 9)).ravel()
true = np.exp(dt * true_rates)
confirmed = spectrum.eigenvalues[spectrum.confirmed].numpy()
worst = np.abs(confirmed[:, None] - true).min(1).max()
print(f"The {len(confirmed)} confirmed eigenvalues lie within {worst:.4f} of true ones.")
spectrum_figure(spectrum, true_eigenvalues=true).savefig("spectrum.png")
