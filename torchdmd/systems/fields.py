"""Simulated fields to learn from. Each gives `count` runs, (count, T, *grid)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchdmd.systems import planes

Array = np.ndarray

__all__ = ["Runs", "ball", "ball_frames", "ball_step", "burgers", "kuramoto", "lasdi_burgers"]
__all__ += ["pendulum_video", "pulses", "ripples", "spirals", "turbulence"]
__all__ += ["viscous", "viscous_flow"]


class Runs(NamedTuple):
    """States (N, T, *shape); and any inputs (N, T, c) or parameters (N, p)."""

    states: Array
    inputs: Array | None = None
    parameters: Array | None = None


def _recorded(step: Callable[[Any], Any], state: Any, frames: int, substeps: int) -> Array:
    """The state before every `substeps` steps, along a new second axis."""
    record = [state]
    for count in range(1, (frames - 1) * substeps + 1):
        state = step(state)
        if count % substeps == 0:
            record.append(state)
    return np.stack(record, 1)


def swing(angles: Array, speeds: Array, frames: int) -> Array:
    """A Gaussian spot at the tip of a pendulum, on 32 × 32 pixels, every 0.2 time units."""

    def leapfrog(state: Array) -> Array:
        halfway = state[:, 1] - 0.005 * np.sin(state[:, 0])
        angle = state[:, 0] + 0.01 * halfway
        return np.column_stack([angle, halfway - 0.005 * np.sin(angle)])

    path = _recorded(leapfrog, np.column_stack([angles, speeds]), frames, 20)[..., :1]
    pixels = np.linspace(-1.5, 1.5, 32)
    rows, columns = (np.exp(-20 * (pixels - tip) ** 2) for tip in (np.cos(path), np.sin(path)))
    return rows[..., :, None] * columns[..., None, :]


def pendulum_video(count: int = 120, seed: int = 0) -> Runs:
    """Swings of any energy short of going over the top. One frame does not show the speed."""
    random = np.random.default_rng(seed)
    angles, speeds = (random.uniform(-limit, limit, 20 * count) for limit in (2.6, 2))
    bound = speeds**2 / 2 - np.cos(angles) < 0.85
    return Runs(swing(angles[bound][:count], speeds[bound][:count], 60))


def burgers(count: int = 60, seed: int = 0) -> Runs:
    """Bumps that steepen into travelling shocks, on a ring of 512 cells."""
    random, spacing = np.random.default_rng(seed), 6 / 512
    height, width = (random.uniform(*limits, (count, 1)) for limits in ((0.6, 1.2), (0.4, 0.9)))
    distance = spacing * np.arange(512) - 2

    def upwind(u: Array) -> Array:
        flux = u * u / 2
        return u - 0.005 / spacing * np.diff(flux, prepend=flux[:, -1:])

    return Runs(_recorded(upwind, 0.2 + height * np.exp(-((distance / width) ** 2) / 2), 60, 12))


def kuramoto(count: int = 12, seed: int = 0, length: int = 1000) -> Runs:
    """Kuramoto–Sivashinsky chaos at 64 points of a ring of 22, by Cox and Matthews' ETD2RK."""
    wavenumbers, step = 2 * math.pi / 22 * np.arange(33), 1 / 8
    exponent = step * wavenumbers**2 * (1 - wavenumbers**2)
    safe = np.where(exponent == 0, 1, exponent)
    phi1 = np.where(exponent == 0, 1, np.expm1(safe) / safe)
    phi2 = np.where(exponent == 0, 0.5, (phi1 - 1) / safe)

    def forcing(spectrum: Array) -> Array:
        return -0.5j * step * wavenumbers * np.fft.rfft(np.fft.irfft(spectrum) ** 2)

    def advanced(spectrum: Array) -> Array:
        now = forcing(spectrum)
        predicted = np.exp(exponent) * spectrum + phi1 * now
        return predicted + phi2 * (forcing(predicted) - now)

    start = np.fft.rfft(0.3 * np.random.default_rng(seed).standard_normal((count, 64)))
    start[:, 0] = 0
    return Runs(np.fft.irfft(_recorded(advanced, start, 200 + length, 8)[:, 200:]))


def pulses(count: int = 80, seed: int = 0) -> Runs:
    """A narrow pulse on a ring of 256 cells, whose speed is in proportion to its height."""
    random = np.random.default_rng(seed)
    place, height = (random.uniform(a, b, (count, 1, 1)) for a, b in ((0, 1), (0.6, 1.4)))
    centre = place + height * np.arange(60)[:, None] / 50
    return Runs(height * np.exp(-80 * np.sin(math.pi * (np.arange(256) / 256 - centre)) ** 2))


def viscous_flow(amplitudes: Array, parameters: Array) -> Array:
    """Burgers' equation on 128 cells from one complex wave each, for (viscosity, drift) rows."""
    wavenumbers, step = np.arange(65), 0.002
    viscosity, drift = parameters.T[..., None]
    damping = np.exp(-step * wavenumbers * (viscosity * wavenumbers + 1j * drift))

    def advanced(spectrum: Array) -> Array:
        squared = np.fft.rfft(np.fft.irfft(spectrum) ** 2)
        return damping * (spectrum - 0.5j * step * wavenumbers * squared)

    return np.fft.irfft(_recorded(advanced, 64 * amplitudes[:, None] * (wavenumbers == 1), 60, 25))


def viscous(count: int = 40, seed: int = 0) -> Runs:
    """Runs of `viscous_flow`, each with its own viscosity and drift as parameters."""
    random = np.random.default_rng(seed)
    limits = ((0.04, 0.2), (-1, 1), (0.6, 1.2), (0, 2 * math.pi))
    viscosity, drift, size, phase = (random.uniform(a, b, count) for a, b in limits)
    parameters = np.column_stack([viscosity, drift])
    return Runs(viscous_flow(size * np.exp(1j * phase), parameters), parameters=parameters)


def lasdi_burgers(count: int = 25, seed: int = 0) -> Runs:
    """The Burgers benchmark of gLaSDI (He, Choi, Fries, Belof and Chen), on a square grid of
    `count` heights and widths. Its implicit upwind steps are solved by iteration."""
    side = np.linspace(0, 0.2, math.isqrt(count))
    parameters = np.array([(0.7 + a, 0.9 + w) for a in side for w in side])
    return Runs(lasdi_flow(parameters), parameters=parameters)


def lasdi_flow(parameters: Array) -> Array:
    height, width = parameters.T[..., None]

    def implicit(old: Array) -> Array:
        new = old
        for _ in range(7):
            new = old / (1 + np.diff(new, prepend=new[:, -1:]) / 6)
        return new

    start = height * np.exp(-(((0.006 * np.arange(1000) - 3) / width) ** 2) / 2)
    return _recorded(implicit, start, 1001, 1).astype(np.float32)


def ball_step(state: Array, force: Array) -> Array:
    """Rows of position and velocity, (2, 2), one frame later: two Runge–Kutta steps."""
    dt = math.pi / 10

    def slope(now: Array) -> Array:
        place, speed = now
        walls = (place**-2 - (1 - place) ** -2) / 200
        return np.stack([speed, walls + force / 4 - 2.5 * dt * speed])

    for _ in range(2):
        slopes = [slope(state)]
        for share in (0.25, 0.25, 0.5):
            slopes.append(slope(state + share * dt * slopes[-1]))
        state = state + dt / 12 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
    return state


def ball_frames(places: Array) -> Array:
    """(..., 2) → (..., 25, 25)."""
    across, down = np.moveaxis((np.linspace(0, 1, 25) - places[..., None]) ** 2, -2, 0)
    return np.maximum(1 - (across[..., None, :] + down[..., :, None]) / 0.22**2, 0)


def ball(count: int = 30_000, seed: int = 0) -> Runs:
    """The ball in a box of Beintema, Tóth and Schoukens: `count` frames, under random forces."""
    forces = np.random.default_rng(seed).uniform(-1, 1, (count, 2))
    path = [np.array([[0.5, 0.5], [0.0, 0.0]])]
    for force in forces[:-1]:
        path.append(ball_step(path[-1], force))
    return Runs(ball_frames(np.stack(path)[:, 0])[None], inputs=forces[None])


def spirals(count: int = 16, seed: int = 0, length: int = 100) -> Runs:
    """Spiral waves of the complex Ginzburg–Landau equation between walls: (2, 48, 48)."""
    return Runs(planes.spirals(count, seed, length))


def ripples(count: int = 30, seed: int = 0, length: int = 60) -> Runs:
    """The surface of shallow water over a hill: (1, 48, 48). One frame does not show the flow."""
    return Runs(planes.ripples(count, seed, length))


def turbulence(count: int = 16, seed: int = 0, length: int = 120) -> Runs:
    """The vorticity of chaotic Kolmogorov flow on a periodic square: (1, 48, 48)."""
    return Runs(planes.turbulence(count, seed, length))


_WITH_A_SMALL_STATE = (pendulum_video, burgers, kuramoto, pulses, viscous, lasdi_burgers, ball)
FIELDS: dict[str, Callable[..., Runs]] = {
    each.__name__: each for each in (*_WITH_A_SMALL_STATE, spirals, ripples, turbulence)
}
