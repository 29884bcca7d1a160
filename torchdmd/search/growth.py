"""Data that is still growing at its end. Networks cannot follow it, and a linear model can."""

from itertools import pairwise

import torch
from torch import Tensor

from torchdmd.data.training_data import TrainingData
from torchdmd.evaluation.splits import Span, evenly_spaced

_PARTS = 4
_RISE = 1.05  # from each part of a run to the next
_MOST_RUNS = 64
_SAMPLED = 64  # rows of a part


def shows_growth(data: TrainingData) -> bool:
    """Whether each part of the runs widens the range of all so far, with no input to push them."""
    runs = evenly_spaced([run for run in data.runs.whole if run.length >= 2 * _PARTS], _MOST_RUNS)
    if data.runs.input_count or not runs:
        return False
    extremes = torch.stack([_extremes_by_part(data, run) for run in runs])
    low = extremes[..., 0].amin(0).cummin(0).values
    high = extremes[..., 1].amax(0).cummax(0).values
    ranges = high - low
    return bool((ranges[1:] > _RISE * ranges[:-1]).all())


def largest_amplitude(data: TrainingData) -> float:
    """Of the training states, in standard units."""
    states = data.runs.read(data.split.training).snapshots
    return float(states.mapped("Measuring", data.reduction.scale.amplitudes).max())


def training_range(data: TrainingData, factor: float = 1.0) -> Tensor:
    """Bounds (2, n), which lie so many times as far from the mean as any training value does."""
    scale = data.reduction.scale
    reach = factor * largest_amplitude(data) * scale.unit
    return torch.stack([scale.mean - reach, scale.mean + reach])


def _extremes_by_part(data: TrainingData, run: Span) -> Tensor:
    """The least and the largest value of each, in standard units, (parts, 2)."""
    edges = [run.length * part // _PARTS for part in range(_PARTS + 1)]
    spans = (run._replace(start=start, stop=stop) for start, stop in pairwise(edges))
    samples = (data.runs.read([span]).snapshots.sample(_SAMPLED) for span in spans)
    scale = data.reduction.scale
    return torch.stack([torch.stack(scale.encode(rows).aminmax()) for rows in samples])
