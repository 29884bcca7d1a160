"""Simulated fields on 48 × 48 cells, with too many degrees of freedom for a small latent state.

Each gives `count` runs, (count, T, variables, 48, 48), in single precision.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

State = TypeVar("State")

_SIDE = 48
_TRANSIENT = 60  # frames that are left out before a run
_HILL = 0.6  # of a basin's depth
_BASIN_SUBSTEPS = 8
_UNDAMPED = 0.999  # of a speed, after one of those


def _frames(
    step: Callable[[State], State],
    seen: Callable[[State], np.ndarray],
    state: State,
    frames: int,
    substeps: int,
) -> np.ndarray:
    """What is seen of the state before every `substeps` steps, along a new second axis."""
    record = []
    for _ in range(frames):
        record.append(seen(state).astype(np.float32))
        for _ in range(substeps):
            state = step(state)
    return np.stack(record, 1)


def turbulence(count: int, seed: int, length: int) -> np.ndarray:
    """The vorticity of Kolmogorov flow at a Reynolds number of 60, every 0.25 time units.

    The square is periodic, the force is sin 4y, and the drag is 0.1. The method is pseudo-spectral
    with the two-thirds rule, and Kutta's third-order steps with an integrating factor.
    """
    dt, reynolds, drag = 0.0125, 60, 0.1
    ky = torch.fft.fftfreq(_SIDE, 1 / _SIDE)[:, None].expand(-1, _SIDE // 2 + 1)
    kx = torch.fft.rfftfreq(_SIDE, 1 / _SIDE).expand(_SIDE, -1)
    squared = kx**2 + ky**2
    is_resolved = torch.maximum(kx.abs(), ky.abs()) <= _SIDE // 3
    half_decay = torch.exp(-dt / 2 * (squared / reynolds + drag))
    y = torch.arange(_SIDE)[:, None].expand(-1, _SIDE) * (2 * math.pi / _SIDE)
    forcing = torch.fft.rfft2(-4 * torch.cos(4 * y))

    def rate(vorticity: Tensor) -> Tensor:
        stream = vorticity / squared.clamp(min=1)
        u = torch.fft.irfft2(1j * ky * stream)
        v = torch.fft.irfft2(-1j * kx * stream)
        slope_x = torch.fft.irfft2(1j * kx * vorticity)
        slope_y = torch.fft.irfft2(1j * ky * vorticity)
        return forcing - is_resolved * torch.fft.rfft2(u * slope_x + v * slope_y)

    def step(vorticity: Tensor) -> Tensor:
        at_start = rate(vorticity)
        halfway = half_decay * rate(half_decay * (vorticity + dt / 2 * at_start))
        at_end = rate(half_decay**2 * (vorticity - dt * at_start) + 2 * dt * halfway)
        return half_decay**2 * (vorticity + dt / 6 * at_start) + dt / 6 * (4 * halfway + at_end)

    def seen(vorticity: Tensor) -> np.ndarray:
        return torch.fft.irfft2(vorticity)[:, None].numpy()

    noise = np.random.default_rng(seed).standard_normal((count, _SIDE, _SIDE))
    is_large_eddy = (squared > 0) & (squared < 30)
    start = torch.fft.rfft2(20 * torch.tensor(noise, dtype=torch.float32)) * is_large_eddy
    return _frames(step, seen, start, _TRANSIENT + length, substeps=20)[:, _TRANSIENT:]


def spirals(count: int, seed: int, length: int) -> np.ndarray:
    """Both parts of A, where Ȧ = A + ∇²A − (1 + 1.4i)|A|²A between walls, every 0.5 time units."""

    def step(a: np.ndarray) -> np.ndarray:
        along_y = np.diff(a, 2, axis=1, prepend=a[:, :1], append=a[:, -1:])
        along_x = np.diff(a, 2, axis=2, prepend=a[:, :, :1], append=a[:, :, -1:])
        return a + 0.05 * (a + along_y + along_x - (1 + 1.4j) * np.abs(a) ** 2 * a)

    def seen(a: np.ndarray) -> np.ndarray:
        return np.stack([a.real, a.imag], 1)

    noise = 0.1 * np.random.default_rng(seed).standard_normal((count, _SIDE, _SIDE, 2))
    start = (noise[..., 0] + 1j * noise[..., 1]).astype(np.complex64)
    return _frames(step, seen, start, _TRANSIENT + length, substeps=10)[:, _TRANSIENT:]


def ripples(count: int, seed: int, length: int) -> np.ndarray:
    """The surface of shallow water after three drops, in a basin with a hill on its floor.

    The velocities lie between the cells, and are not seen.
    """
    dt, friction = 0.125, 0.001
    y, x = np.indices((_SIDE, _SIDE))
    depth = 1 - 0.7 * np.exp(-((x - 30) ** 2 + (y - 20) ** 2) / 90)

    Water = tuple[np.ndarray, np.ndarray, np.ndarray]  # the surface, and both velocities

    def step(water: Water) -> Water:
        surface, u, v = water
        u = (1 - friction) * u - dt * np.diff(surface, axis=2)
        v = (1 - friction) * v - dt * np.diff(surface, axis=1)
        height = depth + surface
        flux_x = u * (height[:, :, :-1] + height[:, :, 1:]) / 2
        flux_y = v * (height[:, :-1] + height[:, 1:]) / 2
        outflow = np.diff(flux_x, axis=2, prepend=0, append=0)
        outflow += np.diff(flux_y, axis=1, prepend=0, append=0)
        return surface - dt * outflow, u, v

    def seen(water: Water) -> np.ndarray:
        return water[0][:, None]

    random = np.random.default_rng(seed)
    drop_x, drop_y = random.uniform(6, _SIDE - 6, (2, 3, count, 1, 1))
    heights = random.uniform(0.1, 0.4, (3, count, 1, 1))
    drops = heights * np.exp(-((x - drop_x) ** 2 + (y - drop_y) ** 2) / 10)
    at_rest = np.zeros((count, _SIDE, _SIDE - 1)), np.zeros((count, _SIDE - 1, _SIDE))
    return _frames(step, seen, (drops.sum(0), *at_rest), length, substeps=8)


class Basins(NamedTuple):
    surface: np.ndarray  # (N, T, 1, size, size), with NaN on the islands
    depth: np.ndarray  # (N, 1, size, size)
    pumps: np.ndarray  # like the surface. Row t acts between rows t and t + 1.


def basins(count: int = 30, seed: int = 0, size: int = _SIDE, length: int = 60) -> Basins:
    """Shallow water under wandering pumps, where each run has its own floor and its own islands.

    Only the pumps change the sum of the surface. A larger basin has more of everything.
    """
    random, many = np.random.default_rng(seed), max(round((size / _SIDE) ** 2), 1)
    y, x = np.mgrid[:size, :size].astype(np.float32)

    def random_points(each: int) -> np.ndarray:
        return random.uniform(4, size - 4, (2, each * many, count, 1, 1))

    def squared_distances(points: np.ndarray) -> np.ndarray:
        return (x - points[0]) ** 2 + (y - points[1]) ** 2

    depth = 1 - _HILL * np.exp(-squared_distances(random_points(2)) / 90).max(0)
    to_islands = squared_distances(random_points(2))
    radii = random.uniform(3, 6, (2 * many, count, 1, 1))
    is_wet = np.asarray((to_islands > radii**2).all(0))
    water = Water.at_rest(is_wet * 0.25 * np.exp(-squared_distances(random_points(3)) / 10).sum(0))
    points = random_points(2)
    strengths = np.zeros(points.shape[1:])
    surfaces, pumps = [], []
    for _ in range(length):
        points = (points + random.normal(0, 0.7, points.shape)).clip(2, size - 2)
        strengths = 0.7 * strengths + random.normal(0, 0.015, strengths.shape)
        pumps.append(is_wet * (strengths * np.exp(-squared_distances(points) / 12)).sum(0))
        surfaces.append(np.where(is_wet, water.surface, np.nan))
        water = water.a_frame_later(depth, is_wet, pumps[-1])
    in_time = (np.stack(each, 1)[:, :, None].astype(np.float32) for each in (surfaces, pumps))
    surface, pumped = in_time
    return Basins(surface, depth[:, None].astype(np.float32), pumped)


class Water(NamedTuple):
    """Its speeds lie on the faces between the cells."""

    surface: np.ndarray  # (N, H, W)
    across: np.ndarray  # (N, H, W − 1)
    along: np.ndarray  # (N, H − 1, W)

    @classmethod
    def at_rest(cls, surface: np.ndarray) -> "Water":
        return cls(surface, np.zeros_like(surface[..., 1:]), np.zeros_like(surface[:, 1:]))

    def a_frame_later(self, depth: np.ndarray, is_wet: np.ndarray, pumps: np.ndarray) -> "Water":
        surface, across, along = self
        is_open_across = is_wet[..., 1:] & is_wet[..., :-1]
        is_open_along = is_wet[:, 1:] & is_wet[:, :-1]
        step = 1 / _BASIN_SUBSTEPS
        for _ in range(_BASIN_SUBSTEPS):
            across = (_UNDAMPED * across - step * np.diff(surface, axis=2)) * is_open_across
            along = (_UNDAMPED * along - step * np.diff(surface, axis=1)) * is_open_along
            height = depth + surface
            flux_across = across * (height[..., 1:] + height[..., :-1]) / 2
            flux_along = along * (height[:, 1:] + height[:, :-1]) / 2
            outflow = np.diff(flux_across, axis=2, prepend=0, append=0)
            outflow += np.diff(flux_along, axis=1, prepend=0, append=0)
            surface = surface + step * (pumps - outflow)
        return Water(surface, across, along)
