"""Periods, their shares of the variance, and the trend. Time is in steps."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from torchdmd.evaluation.cycles.peaks import Peak, find_peaks
from torchdmd.evaluation.cycles.segments import Segments

LEAST_SHARE = 0.01
_LEAST_OF_THE_REST = 0.05  # A weaker cycle counts if it has so much of what a trend leaves.
_LEAST_LEFT = 1e-6  # Less may be the rounding of a ramp.
_MANY_TURNS = 5
_DEGREE = 3
HIDING = 0.05  # A trend that leaves less than this share hides the cycles.
_MOST_EXPONENTIALS, _LINE_BINS = 12, 3
_EXACT, _EXACT_IN_ONE_TURN = 1e-4, 1e-8  # of the variance


class Cycle(NamedTuple):
    frequency: float
    tolerance: float  # A mode within this of the frequency belongs to the cycle.
    share: float
    regular: bool  # whether one frequency describes it
    change: float  # its amplitude in the last third, over that in the first


class Content(NamedTuple):
    cycles: list[Cycle]  # by falling share
    trend: float  # the share of a straight line, beyond the cycles'
    left: float = 1.0  # the share that a trend leaves, where it holds most of the variance


def find_content(data: Segments, eigenvalues: Sequence[complex] = ()) -> Content:
    """`eigenvalues` are only guesses. They count if their powers reproduce the data."""
    values, length = data.values, len(data.values)
    if length < 6 or not data.squares:
        return Content([], 0.0)
    if (cycles := _of_exponentials(data, eigenvalues)) is not None:
        return Content(_ranked(cycles), 0.0)
    rest = _residual(values, _design(length, []))
    left, bend = _strong_trend(data, rest)
    values, rest = values - bend, rest - bend
    peaks = find_peaks(rest, left * LEAST_SHARE / 4 * length * data.squares / 2)
    peaks = sorted(peaks, key=lambda peak: peak.centre)
    lines = [float(peak.top) for peak in peaks]
    for _ in range(2 if len(lines) > 1 else 1):
        for index in range(len(lines)):
            lines[index] = _refined(values, lines[index], lines[:index] + lines[index + 1 :])
    design = _design(length, lines)
    weights = np.linalg.lstsq(design, values, rcond=None)[0]
    trend = float(np.square(design[:, 1:2] @ weights[1:2]).sum() / data.squares)
    rest = values - design[:, :2] @ weights[:2]

    power = 2 * np.square(np.abs(np.fft.rfft(rest, axis=0))).sum(1) / length / data.squares
    edges = [1, *((a.centre + b.centre + 1) // 2 for a, b in pairwise(peaks))]
    cycles, bands = [], zip(edges, [*edges[1:], len(power)], strict=True)
    for place, (peak, band) in enumerate(zip(peaks, bands, strict=False)):
        bins, wave = _band(peak, *band), slice(2 + 2 * place, 4 + 2 * place)
        line = float(np.square(design[:, wave] @ weights[wave]).sum() / data.squares)
        share = max(float((power[bins] - 2 * peak.background / length / data.squares).sum()), line)
        regular, centre, tolerance = line > 0.7 * share, lines[place], 1.0
        if peak.half_width and not regular:
            centre = float(np.average(bins, weights=power[bins]))
            tolerance += 2 * peak.half_width
        change = _change(rest, centre, tolerance)
        tolerance = max(tolerance / 2, 0.03 * centre) / length
        cycles.append(Cycle(centre / length, tolerance, share, regular, change))
    # A few slow swings that are so weak may be bends of the trend.
    cycles = [c for c in cycles if c.share >= LEAST_SHARE or c.frequency * length >= _MANY_TURNS]
    cycles = _ranked(cycles, min(left * _LEAST_OF_THE_REST, LEAST_SHARE))
    return Content(cycles, max(min(trend, 1 - sum(cycle.share for cycle in cycles)), 0.0), left)


def _strong_trend(data: Segments, beside_a_line: np.ndarray) -> tuple[float, np.ndarray | float]:
    """The share of the variance that a smooth trend leaves, and how that departs from a line.

    A trend with less than half of the variance hides nothing. One that leaves much may bend as a
    slow cycle does, so its bend stays in the data.
    """
    if np.square(beside_a_line).sum() > data.squares / 2:
        return 1.0, 0.0
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(data.values)), _DEGREE)
    beside_a_curve = _residual(data.values, polynomials)
    unseen = max(data.squares - float(np.square(data.values).sum()), 0)
    left = max((float(np.square(beside_a_curve).sum()) + unseen) / data.squares, _LEAST_LEFT)
    return left, (beside_a_line - beside_a_curve if left < HIDING else 0.0)


def _ranked(cycles: list[Cycle], least: float = LEAST_SHARE) -> list[Cycle]:
    """Waves that are not quite orthogonal may add up to more than all."""
    total = max(sum(max(cycle.share, 0) for cycle in cycles), 1)
    kept = [c._replace(share=c.share / total) for c in cycles if c.share >= least]
    return sorted(kept, key=lambda cycle: -cycle.share)


def _band(peak: Peak, low: int, high: int) -> np.ndarray:
    reach = min(4 * peak.half_width + _LINE_BINS, peak.centre // 2)
    return np.arange(max(peak.centre - reach, low), min(peak.centre + reach + 1, high))


def _design(length: int, lines: Sequence[float]) -> np.ndarray:
    """A constant, a slope, and a cosine and a sine for each line."""
    t = np.arange(length) / length
    waves = [wave(2 * math.pi * line * t) for line in lines for wave in (np.cos, np.sin)]
    return np.column_stack([np.ones(length), t - t.mean(), *waves])


def _residual(values: np.ndarray, design: np.ndarray) -> np.ndarray:
    return values - design @ (np.linalg.pinv(design.T @ design, 1e-12) @ (design.T @ values))


def _refined(values: np.ndarray, line: float, others: list[float]) -> float:
    """The frequency of the best sinusoid, within a bin."""
    near = sorted(others, key=lambda other: abs(other - line))[:3]

    def loss(frequency: float) -> float:
        design = _design(len(values), [frequency, *near])
        seen = design.T @ values
        return -float((seen * (np.linalg.pinv(design.T @ design, 1e-12) @ seen)).sum())

    bounds = (line - 0.7, min(line + 0.7, len(values) / 2))
    return float(minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-3}).x)


def _change(values: np.ndarray, centre: float, half_width: float) -> float:
    third = len(values) // 3
    bins = np.abs(np.arange(third // 2 + 1) - centre / 3) <= half_width / 3 + 1
    first, last = (
        float(np.linalg.norm(np.fft.rfft(part - part.mean(0), axis=0)[bins]))
        for part in (values[:third], values[-third:])
    )
    return last / max(first, 1e-300) if centre > 3 else math.nan


def _of_exponentials(data: Segments, eigenvalues: Sequence[complex]) -> list[Cycle] | None:
    """Clean data needs less than one period."""
    length = len(data.values)
    rates = [np.log(complex(v)) for v in eigenvalues[:_MOST_EXPONENTIALS] if abs(v) > 1e-3]
    t, waves = np.arange(length)[:, None], []
    for rate in rates:
        wave = np.exp(rate * t - max(rate.real, 0) * length)
        waves.append(np.hstack([wave.real, wave.imag]) if rate.imag else wave.real)
    design = np.hstack([np.ones((length, 1)), *waves])
    if not waves or length < 1.5 * design.shape[1] + 2:
        return None
    weights = np.linalg.lstsq(design, data.values, rcond=1e-10)[0]
    left = np.square(data.values - design @ weights).sum() / data.squares
    parts = np.split(weights[1:], np.cumsum([wave.shape[1] for wave in waves])[:-1])
    shares = [
        float(np.square((wave - wave.mean(0)) @ part).sum() / data.squares)
        for wave, part in zip(waves, parts, strict=True)
    ]
    if left > _EXACT or sum(shares) > 1.5:  # Terms that cancel each other mean nothing alone.
        return None
    cycles = []
    for rate, share in zip(rates, shares, strict=True):
        frequency = abs(rate.imag) / (2 * math.pi)
        turns = 0.4 if left < _EXACT_IN_ONE_TURN else 1.0
        if frequency > max(turns / length, abs(rate.real) / math.log(8)):
            change = math.exp(min(rate.real * length * 2 / 3, 50))
            cycles.append(Cycle(frequency, 1e-6 * frequency, share, True, change))
    return cycles
