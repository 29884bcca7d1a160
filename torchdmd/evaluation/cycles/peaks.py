"""Peaks of a periodogram that stand above both of their flanks by more than chance.

A peak may be a line, or as broad as a damped or drifting cycle makes it, so several widths are
tried. Frequencies are in bins here: cycles in the length of the series.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import fdtrc

_CHANCE = 2e-3  # of a false peak of one width, anywhere in the spectrum
_LEAST_RATIO, _CANDIDATES = 3.0, 12
_FLANK, _WIDEST_FLANK, _SHORTEST_FLANK = 14, 40, 4
_INDEPENDENT = 0.4  # of a flank's bins, given the taper and that their median is taken


class Peak(NamedTuple):
    centre: int
    top: int
    half_width: int  # 0 for a line
    ratio: float  # to the higher flank
    background: float  # between the flanks, for each bin and for a taper of mean square 1


def find_peaks(values: np.ndarray, least_power: float) -> list[Peak]:
    """Of detrended series (length, count). Their bands do not overlap."""
    found: list[Peak] = []
    hann = np.hanning(len(values) + 2)[1:-1]
    # The taper keeps strong peaks from hiding weak ones, but would itself hide a transient.
    tapers = (hann / np.sqrt(np.mean(hann**2)), np.ones(len(values)))
    tapered, plain = (np.fft.rfft(values * taper[:, None], axis=0) for taper in tapers)
    free = np.ones(len(plain), bool)  # No peak that was found counts in the flank of another.
    for spectra in (tapered, tapered, plain):
        for peak in sorted(_significant(spectra, free, least_power), key=lambda peak: -peak.ratio):
            reaches = ((p.centre, 2 * (p.half_width + peak.half_width) + 1) for p in found)
            if all(abs(centre - peak.centre) > reach for centre, reach in reaches):
                found.append(peak)
        for peak in found:
            reach = 2 * peak.half_width + 2
            free[max(peak.centre - reach + 1, 0) : peak.centre + reach] = False
    return found


def _significant(spectra: np.ndarray, free: np.ndarray, least_power: float) -> Iterator[Peak]:
    power, half = np.square(np.abs(spectra)).sum(1), 0
    while 8 * half < len(power):
        smooth = uniform_filter1d(power, 2 * half + 1, mode="mirror")
        padded = np.append(smooth, 0)
        tops = 1 + np.flatnonzero((smooth[1:] > smooth[:-1]) & (smooth[1:] >= padded[2:]))
        tops = tops[(tops >= max(2, 4 * half + 3 * (half > 0)))]
        tops = tops[(2 * half + 3) * smooth[tops] > least_power]
        # Each octave has its own candidates, since a red spectrum has its highest values first.
        octaves = np.log2(tops).astype(int)
        for octave in np.unique(octaves):
            some = tops[octaves == octave]
            for centre in some[np.argsort(-smooth[some])[:_CANDIDATES]].tolist():
                if smooth[centre] >= smooth[centre - 2 * half : centre + 2 * half + 1].max():
                    yield from _tested(spectra, power, free, centre, half, float(smooth[centre]))
        half = max(2 * half, 1)


def _tested(
    spectra: np.ndarray, power: np.ndarray, free: np.ndarray, centre: int, half: int, height: float
) -> Iterator[Peak]:
    gap, size = 2 * half + 2, max(min(centre // 3, _WIDEST_FLANK), _FLANK, 3 * half)
    left = np.arange(max(centre - gap - size + 1, 2), centre - gap + 1)
    right = np.arange(centre + gap, min(centre + gap + size, len(power)))
    below = np.arange(1, centre - gap + 1)
    left, right, below = (side[free[side]] for side in (left, right, below))
    flanks = np.concatenate([left, right])
    if len(flanks) < _SHORTEST_FLANK + 2 or (len(left) < _SHORTEST_FLANK > len(right)):
        return
    count = _independent_series(spectra[flanks[:: len(flanks) // 64 + 1]])
    to_mean = 1 / (1 - 1 / (9 * count)) ** 3  # from the median, by Wilson and Hilferty
    levels = [np.median(power[side]) for side in (left, right) if len(side) >= _SHORTEST_FLANK]
    background = to_mean * math.exp(np.mean(np.log(np.maximum(levels, 1e-300))))
    if len(left) < 2 * _SHORTEST_FLANK:
        levels.append(_drift(power, below, right, centre))
        levels.extend(power[below] / 8)
    ratio = height / max(to_mean * max(levels), 1e-24 * height)
    chance = fdtrc(2 * count * (1 + half), 2 * count * _INDEPENDENT * len(flanks), ratio)
    # Half of the risk is spread evenly over the bins, and half over the octaves.
    trials = 2 / (1 / len(power) + 1 / (centre * math.log(len(power)))) / (1 + half)
    if ratio > _LEAST_RATIO and chance * trials < _CHANCE:
        top = centre - half + int(power[centre - half : centre + half + 1].argmax())
        yield Peak(centre, top, half, ratio, background)


def _drift(power: np.ndarray, below: np.ndarray, right: np.ndarray, centre: int) -> float:
    """What a drift would have at a peak that has few bins below it.

    It follows a power law between those and the right flank. With less than two of them, that
    is the law of a random walk, or any steeper one that the right flank shows.
    """
    if len(right) < _SHORTEST_FLANK:
        return 0.0
    if len(below) > 1:
        rise = np.mean(power[below]) / max(np.median(power[right]), 1e-300)
        slope = math.log(max(rise, 1)) / math.log(np.median(right) / np.mean(below))
    else:
        bins = np.arange(right[0], min(4 * right[-1], len(power)))
        slope = np.clip(-np.polyfit(np.log(bins), np.log(power[bins] + 1e-300), 1)[0], 2, 4)
    return float(np.median(power[right] * (right / centre) ** slope))


def _independent_series(spectra: np.ndarray) -> float:
    """How many series of equal power would vary as little as the sum of these."""
    gram = spectra @ spectra.conj().T
    gram /= np.abs(gram).max() or 1.0
    return max(float(gram.trace().real ** 2 / max(np.square(np.abs(gram)).sum(), 1e-300)), 1.0)
