"""Systems whose Koopman eigenvalues are known. Each seed draws other constants and other runs."""

from typing import NamedTuple

import numpy as np


class Known(NamedTuple):
    runs: np.ndarray  # (N, T, n)
    dt: float
    main: np.ndarray  # the rates, log λ / dt, that a spectrum must have
    rates: np.ndarray  # all that it may have
    inputs: np.ndarray | None = None


def bumps(*coordinates):
    """Each coordinate as a bump on a line of 16 cells."""
    cells = np.linspace(-2, 2, 16)
    return np.concatenate([np.exp(-2 * (cells - each[..., None]) ** 2) for each in coordinates], -1)


def sums(first, second, of_first, of_second):
    """Products of eigenfunctions are eigenfunctions, so whole multiples of rates add up."""
    return np.add.outer(first * np.array(of_first), second * np.array(of_second)).ravel() + 0j


def manifold(random):
    """x′ = slow · x and y′ = fast · (y − x²), which falls onto a parabola."""
    slow, fast = -random.uniform(0.06, 0.15), -random.uniform(0.55, 1.0)
    dt = 0.5
    times = dt * np.arange(40)
    x0, y0 = random.uniform(-1, 1, (2, 40, 1))
    x = x0 * np.exp(slow * times)
    curvature = fast / (fast - 2 * slow)
    y = curvature * x**2 + (y0 - curvature * x0**2) * np.exp(fast * times)
    return Known(bumps(x, y), dt, np.array([slow + 0j]), sums(slow, fast, range(20), range(6)))


def cycle(random):
    """r′ = r (1 − r²) / 4, at a steady angular speed."""
    speed, dt = random.uniform(0.7, 1.6), 0.2
    times = dt * np.arange(60)
    r0 = random.uniform(0.5, 1.5, (40, 1))
    radius = 1 / np.sqrt(1 + (1 / r0**2 - 1) * np.exp(-times / 2))
    place = radius * np.exp(1j * (speed * times + random.uniform(0, 2 * np.pi, (40, 1))))
    rates = sums(-0.5, 1j * speed, range(6), range(-15, 16))
    return Known(bumps(place.real, place.imag), dt, 1j * speed * np.array([1, 2]), rates)


def tones(random):
    """One long run of a travelling wave, whose phase wobbles."""
    carrier, wobble = random.uniform(0.22, 0.4), random.uniform(0.06, 0.13)
    times = np.arange(1000)[:, None] + random.uniform(0, 100)
    phase = carrier * times + 0.5 * np.sin(wobble * times)
    run = np.exp(2 * np.cos(np.linspace(0, 6, 48) - phase))
    main = 1j * np.array([carrier, 2 * carrier, carrier + wobble])
    return Known(run[None], 1.0, main, sums(1j * carrier, 1j * wobble, range(-6, 7), range(-4, 5)))


def forced(random):
    """A damped oscillator under white pushes, seen by six sensors through tanh."""
    rate = np.log(random.uniform(0.9, 0.97)) + 1j * random.uniform(0.2, 0.5)
    pushes = random.standard_normal((1, 3000, 1))
    state = np.zeros(3000, complex)
    for t in range(len(state) - 1):
        state[t + 1] = np.exp(rate) * state[t] + pushes[0, t, 0]
    plane = np.stack([state.real, state.imag], 1) / state.real.std()
    seen = np.tanh(plane @ random.standard_normal((2, 6)))
    rates = sums(rate, rate.conjugate(), range(8), range(8))
    return Known(seen[None], 1.0, np.array([rate]), rates, pushes)


SYSTEMS = {"manifold": manifold, "cycle": cycle, "tones": tones, "forced": forced}


def known(name, seed, noise=0.0):
    """`noise` is a share of the data's standard deviation."""
    random = np.random.default_rng(seed)
    system = SYSTEMS[name](random)
    added = noise * system.runs.std() * random.standard_normal(system.runs.shape)
    return system._replace(runs=system.runs + added)
