"""Heat in plates of which each has its own material and its own holes."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

_SUBSTEPS = 12
_GRAIN = 3.0  # cells, over which the material is alike
_COOLING = 0.02  # in a frame
_SOFTENING = 0.5  # A temperature of 1 raises the conductivity by this share.


class Plates(NamedTuple):
    temperature: np.ndarray  # (N, T, 1, size, size), with NaN in the holes
    conductivity: np.ndarray  # (N, 1, size, size), from 0.1 to 1.5 cells² a frame
    heaters: np.ndarray  # like the temperature. Row t acts between rows t and t + 1.


def plates(count: int = 30, seed: int = 0, size: int = 48, length: int = 60) -> Plates:
    """Moving torches heat them, the air cools them, and no heat crosses an edge."""
    random, many = np.random.default_rng(seed), 3 * max(round((size / 48) ** 2), 1)
    y, x = np.mgrid[:size, :size]
    grains = gaussian_filter(random.standard_normal((count, size, size)), (0, _GRAIN, _GRAIN))
    conductivity = 0.8 + 0.7 * np.tanh(grains / grains.std())

    def random_points() -> np.ndarray:
        return random.uniform(4, size - 4, (2, many, count, 1, 1))

    holes, half_sides = random_points(), random.uniform(1, 5, (2, many, count, 1, 1))
    is_metal = ((abs(x - holes[0]) > half_sides[0]) | (abs(y - holes[1]) > half_sides[1])).all(0)
    torches, powers = random_points(), random.uniform(0, 1, (many, count, 1, 1))
    temperature, frames, heaters = np.zeros((count, size, size)), [], []
    for _ in range(length):
        torches = (torches + random.normal(0, 1.5, torches.shape)).clip(2, size - 2)
        powers = (powers + random.normal(0, 0.2, powers.shape)).clip(0, 1)
        flames = powers * np.exp(-((x - torches[0]) ** 2 + (y - torches[1]) ** 2) / 8)
        heaters.append(0.3 * is_metal * flames.sum(0))
        frames.append(np.where(is_metal, temperature, np.nan))
        for _ in range(_SUBSTEPS):
            inflow = _inflow(temperature, is_metal * conductivity * (1 + _SOFTENING * temperature))
            temperature = temperature + (inflow + heaters[-1] - _COOLING * temperature) / _SUBSTEPS
    seen, heat = (np.stack(each, 1)[:, :, None].astype(np.float32) for each in (frames, heaters))
    return Plates(seen, conductivity[:, None].astype(np.float32), heat)


def _inflow(temperature: np.ndarray, conductivity: np.ndarray) -> np.ndarray:
    """A face conducts with the harmonic mean of its two cells."""
    inflow = np.zeros_like(temperature)
    for axis in (1, 2):
        cells = conductivity.swapaxes(0, axis)
        faces = 2 * cells[1:] * cells[:-1] / (cells[1:] + cells[:-1]).clip(1e-30)
        fluxes = faces.swapaxes(0, axis) * np.diff(temperature, axis=axis)
        inflow += np.diff(fluxes, axis=axis, prepend=0, append=0)
    return inflow
