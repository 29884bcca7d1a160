"""The two halves of a filter's step, and the settings that it learns from its innovations."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.tracking.analysis import Evidence, analysed
from torchdmd.tracking.process import MEMBERS, Belief, Process, acting, factor_of

MOST_DIRECTIONS = 256  # of a linear filter's covariance. It is exact up to so many.
_LEAST_ERROR = 1e-5  # of a reading, in standard units: about the rounding of a forecast
_DRIFTS = (0.1, 0.3, 0.1)  # by which one reading may move the logarithm of each setting
_LOWEST = (0.0, -20.0, 0.0)  # of those logarithms, like the next
_HIGHEST = (10.0, 6.0, 4.0)
_FIRST_RADIUS = 5.0
_MOST_KEPT = 0.8  # of the spread before a reading


class Settings(NamedTuple):
    """As logarithms."""

    inflation: float = 0.0  # of the pushes' variance, and see `inflated`
    noise: float = 0.0  # a factor of its variance, where that was not given
    radius: float = math.log(_FIRST_RADIUS)  # in spacings

    def warier(self) -> "Settings":
        """After the filter has lost track."""
        return self._replace(inflation=min(self.inflation + 1, _HIGHEST[0]))

    def after(self, evidence: Evidence) -> "Settings":
        """A step towards those that make the innovations most likely."""
        found = []
        columns = (self, *(part.tolist() for part in evidence), _DRIFTS, _LOWEST, _HIGHEST)
        for value, slope, information, drift, low, high in zip(*columns, strict=True):
            change = slope / (drift**-2 + information)
            change = min(max(change, -3 * drift), 3 * drift) if math.isfinite(change) else 0.0
            found.append(min(max(value + change, low), high))
        return Settings(*found)


def predicted(
    process: Process,
    belief: Belief,
    controls: Tensor,
    settings: Settings,
    generator: torch.Generator,
) -> Belief:
    """One step later. The controls end with that step's."""
    is_early = controls.shape[-2] < process.lags
    controls = acting(controls, controls.shape[-2] - 1, process.lags)
    if process.is_linear:
        return _predicted_exactly(process, belief, controls, process.push_factor(is_early))
    members = belief.members
    push = process.pushes(members, generator)
    push = (push - push.mean(1, keepdim=True)) * math.exp(settings.inflation / 2)
    return Belief.of(process.step(members, controls, push))


def _predicted_exactly(
    process: Process, belief: Belief, controls: Tensor, pushes: Tensor
) -> Belief:
    mean = process.step(belief.mean, controls, None)
    with torch.no_grad():
        deviations = process.step(belief.mean + belief.deviations, controls, None) - mean
        pushes = torch.nn.functional.pad(pushes, (mean.shape[-1] - pushes.shape[-1], 0))
        deviations = torch.cat([deviations, pushes.expand(len(mean), -1, -1)], 1)
        return Belief(mean, factor_of(deviations, MOST_DIRECTIONS))


def reading_error(process: Process, noise: Tensor) -> Tensor:
    """How far a reading may lie from the state's snapshot."""
    return torch.hypot(noise, process.rest).clamp(min=_LEAST_ERROR)


def corrected(
    process: Process, belief: Belief, reading: Tensor, error: Tensor, settings: Settings
) -> tuple[Belief, Evidence]:
    """By a reading (batch, 1, n), of which something was seen."""
    radius = math.exp(settings.radius)
    return analysed(process, belief, reading, error.expand_as(reading), radius)


def inflated(process: Process, before: Belief, after: Belief, settings: Settings) -> Belief:
    """An ensemble trusts itself too much, so it keeps a share of the spread that it had before."""
    if process.is_linear:
        return after
    kept = min(-math.expm1(-settings.inflation), _MOST_KEPT)
    deviations = after.deviations.lerp(before.deviations, kept)
    if process.points is None:
        deviations = _rotation(deviations.device) @ deviations
    return Belief(after.mean, deviations)


@functools.cache
@torch.inference_mode(False)
def _rotation(device: torch.device) -> Tensor:
    """It keeps the mean and the covariance. Without it, one member comes to hold all the spread."""
    draws = torch.randn(2, MEMBERS, MEMBERS, generator=torch.Generator().manual_seed(0)).double()
    draws[..., 0] = 1
    first, second = torch.linalg.qr(draws).Q
    return (first @ second.mT).to(device)
