"""Estimates from few or noisy readings, filters and samples. No model is told of those in training.

The small fields and the grids are split and scored as in their own tasks.
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

from experiments.suite import grids, small_fields
from experiments.suite.task import Score, Task, rms

HISTORY_NOISE = 0.3
NOISY_ROWS = 8
WINDOWS = 64  # of the sensors, that are scored
FILTERED = 12  # histories, on which a filter's spread is checked
SETTLING = 0.2  # of the readings of a filter, which are not scored
SAMPLES = 12
WET = 0.01  # A frame of rain counts if so much of it is wet. The last frame then has 0.073.


def lorenz63_runs(count, length=1000, seed=0, dt=0.05, settling=200):
    def rate(_, state):
        x, y, z = state.reshape(3, -1)
        return np.r_[10 * (y - x), 28 * x - x * z - y, x * y - 8 * z / 3]

    starts = np.random.default_rng(seed).normal([0, 0, 25], 5, (count, 3))
    times = dt * np.arange(settling, settling + length)
    found = solve_ivp(rate, (0, times[-1]), starts.T.ravel(), "DOP853", times, rtol=1e-9, atol=1e-9)
    return found.y.reshape(3, count, length).transpose(1, 2, 0)


def double_well_runs(starts, length, seed=0):
    """dx = (x − x³) dt + 0.6 √(1 + x² / 2) dW, by ten Euler steps to each row of 0.1."""
    random, states = np.random.default_rng(seed), [np.asarray(starts, float)]
    for _ in range(10 * (length - 1)):
        x = states[-1]
        push = 0.6 * np.hypot(1, x / np.sqrt(2)) * random.normal(0, 0.1, x.shape)
        states.append(x + 0.01 * x * (1 - x * x) + push)
    return np.stack(states[::10], 1)[..., None]


def spread_after(model, histories, truths, noise=None):
    """A filter's `std` over its error, at the end of some of these histories."""
    misses, spreads = [], []
    for index in np.linspace(0, len(histories) - 1, FILTERED).astype(int):
        tracker = model.filter(noise=noise)
        for reading in histories[index]:
            tracker.update(reading)
        misses.append(rms(tracker.mean.numpy() - truths[index]))
        spreads.append(rms(tracker.std))
    return rms(spreads) / rms(misses)


def later_sensors(name, folder):
    """The present state, from 16 rows of three sensors."""
    runs = small_fields.split(small_fields.simulated(name).states)
    seen, truth = small_fields.sensor_examples(runs.truth, small_fields.SENSORS[name])
    some = np.linspace(0, len(seen) - 1, WINDOWS).astype(int)
    history = np.full((WINDOWS, seen.shape[1], truth.shape[1]), np.nan)
    history[..., small_fields.SENSORS[name]] = seen[some]

    def score(model):
        error = runs.relative(model.estimate(history).numpy() - truth[some])
        return Score(error, spread=spread_after(model, history, truth[some], noise=0.0))

    return runs.task(score)


def noisy_history(name, folder):
    """24 steps after 8 noisy rows. The model is not told of the noise."""
    runs = small_fields.split(small_fields.simulated(name).states)
    noise = np.random.default_rng(0).normal(0, HISTORY_NOISE * runs.given.std(), runs.seen.shape)
    noisy = runs._replace(seen=runs.seen + noise)

    def score(model):
        spread = spread_after(model, noisy.seen[:, :NOISY_ROWS], runs.truth[:, NOISY_ROWS - 1])
        return Score(noisy.error(model, NOISY_ROWS), spread=spread)

    return runs.task(score)


def filtered(model, truth, readings, noise):
    """The mean RMSE of the analyses, and their `std` over their error."""
    tracker, misses, spreads = model.filter(noise=noise), [], []
    for state, reading in zip(truth, readings, strict=True):
        mean = tracker.update(reading)
        if not np.isnan(reading).all():
            misses.append(rms(mean.numpy() - state))
            spreads.append(rms(tracker.std))
    first = round(SETTLING * len(misses))
    return Score(float(np.mean(misses[first:])), spread=rms(spreads[first:]) / rms(misses[first:]))


def with_noise(truth, noise):
    return truth + np.random.default_rng(1).normal(0, noise, truth.shape)


def lorenz63(folder):
    """All three variables are read in every fifth step."""
    given, truth = lorenz63_runs(10), lorenz63_runs(1, 5000, seed=1)[0]
    readings = with_noise(truth, 2**0.5)
    readings[np.arange(len(truth)) % 5 > 0] = np.nan
    data = {"trajectories": given, "steps": 8}
    return Task(data, lambda model: filtered(model, truth, readings, 2**0.5))


def lorenz96(folder):
    """All cells are read in every step."""
    given, (truth,) = np.split(grids.lorenz96_runs(11), [10])
    data = {"trajectories": given, "steps": 8}
    return Task(data, lambda model: filtered(model, truth, with_noise(truth, 1.0), 1.0))


def turbulence(folder):
    """The same 2% of the cells are read in every step. The field's spread is 1."""
    runs = grids.split("turbulence", folder)
    is_read = np.random.default_rng(0).random(runs.mean.shape) < 0.02

    def score(model):
        scores = [
            filtered(model, run, np.where(is_read, with_noise(run, 0.1), np.nan), 0.1)
            for run in runs.scored
        ]
        return Score(
            float(np.mean([each.error for each in scores])),
            spread=float(np.mean([each.spread for each in scores])),
        )

    return runs.task()._replace(score=score)


def crps(samples, truth):
    """Its mean, for an ensemble along the first axis."""
    between = np.mean([np.nanmean(np.abs(samples - other)) for other in samples])
    return float(np.nanmean(np.abs(samples - truth)) - between / 2)


def rain(folder):
    """The CRPS on wet frames, in the radar's own unit."""
    runs, measured = grids.split("rain", folder), grids.runs_of("rain", folder)
    unit = np.nanstd(measured) / np.nanstd(runs.scored)

    def score(model):
        history, truth = runs.windows(model.context)
        is_wet = (history[:, -1] > np.nanmin(runs.given)).mean((1, 2, 3)) > WET
        samples = model.sample(history[is_wet], runs.steps, SAMPLES).numpy()
        return Score(float(unit) * crps(samples, truth[is_wet]))

    return runs.task()._replace(score=score)


def double_well(folder):
    """The error is the share by which 2,000 samples miss the true spread, 60 steps after a well."""
    given = double_well_runs(np.resize([1, -1], 20), 1000)
    truth = double_well_runs(np.ones(20_000), 61, seed=1)[:, -1]

    def score(model):
        samples = model.sample(np.ones((model.context, 1)), 60, 2000).numpy()[:, -1]
        return Score(abs(float(samples.std() / truth.std()) - 1))

    return Task({"trajectories": given, "steps": 10}, score)


def oscillator(stiffness, length, seed):
    """The position of a Duffing oscillator, with 1% noise, and the random force on it."""
    random = np.random.default_rng(seed)
    forces = lfilter([0.6], [1, -0.8], random.standard_normal(length))
    position, speed, positions = 0.0, 0.0, []
    for force in forces:
        positions.append(position)
        for _ in range(20):
            speed += 0.02 * (force - 0.3 * speed - stiffness * (position + 0.5 * position**3))
            position += 0.02 * speed
    states = np.array(positions)[:, None]
    return states + random.normal(0, 0.01 * states.std(), states.shape), forces[:, None]


def error_of_a_machine(model, stiffness):
    """Of 20 steps, over the spread."""
    states, forces = oscillator(stiffness, 3000, seed=9)
    rows = np.arange(400, 2950, 25)[:, None] + np.arange(-model.context, 20)
    history, truth = np.split(states[rows], [model.context], 1)
    return rms(model.forecast(history, 20, forces[rows]).numpy() - truth) / float(states.std())


def drift(folder):
    """The stiffness grows by 30% over 1,000 rows, and stays for as many. They come 50 at a time."""

    def score(model):
        for part, stiffness in enumerate([*np.linspace(1, 1.3, 20), *[1.3] * 20]):
            states, forces = oscillator(stiffness, 50 + model.parts[0].context, seed=100 + part)
            model.partial_fit(states, inputs=forces, forget=0.005)
        return Score(error_of_a_machine(model, 1.3))

    states, forces = oscillator(1.0, 10_000, seed=0)
    return Task({"trajectories": states, "steps": 20, "inputs": forces}, score)
