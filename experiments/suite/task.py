"""What all tasks share. A task is its data and its score."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Score(NamedTuple):
    error: float
    coverage: float | None = None  # of 90% intervals
    spread: float | None = None  # a filter's `std`, over its error


class Task(NamedTuple):
    data: dict[str, Any]  # the arguments of `learn`
    score: Callable[[Any], Score]  # of a model


def rms(values):
    return float(np.sqrt(np.mean(np.square(np.asarray(values), dtype=float))))


def coverage(bounds, truth):
    """The share of the true values that lie between the bounds. NaN does not count."""
    low, high = (np.asarray(bound) for bound in bounds)
    is_inside = (low <= truth) & (truth <= high)
    return float(is_inside[~np.isnan(truth)].mean())
