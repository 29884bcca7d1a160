"""What holds beyond the amplitudes of the training data, where networks only guess.

Held-out rows are no stronger than the rest, so validation cannot tell.
"""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor

from torchdmd.data.training_data import TrainingData
from torchdmd.evaluation.cases import Cases, Forecasts, every_origin
from torchdmd.evaluation.splits import Span, evenly_spaced

_PARTS = 4
_RISE = 1.05  # from each part of a run to the next
_MOST_RUNS = 64
_SAMPLED = 64  # rows of a part
_CALM = 0.6  # of the largest amplitude
_LEAST_CALM_SHARE = 0.5  # of the rows. A fit to fewer is not the model that is in question.
_STRONGEST_FORECASTS = 24
_HOLDS = 0.1  # standard deviations. So far outside their data, networks miss by about twice that.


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


def extrapolates(fit: Callable[[list[Span]], Forecasts], context: int, data: TrainingData) -> bool:
    """Whether a `fit` to the calm stretches of the training part forecasts its strongest ones."""
    spans, amplitudes = data.split.training, _amplitudes(data)
    lengths = [span.length for span in spans]
    is_strong = amplitudes > _CALM * amplitudes.max()
    calm = [
        stretch
        for span, strong in zip(spans, is_strong.split(lengths), strict=True)
        for stretch in _between(span, strong)
        if stretch.length > context
    ]
    origins = every_origin(lengths, context, data.steps).to(amplitudes.device)
    calm_pairs = sum(stretch.length - context for stretch in calm)
    if not len(origins) or calm_pairs < _LEAST_CALM_SHARE * sum(lengths):
        return False

    order = amplitudes[origins + data.steps // 2].argsort(descending=True)
    strongest = origins[order[:_STRONGEST_FORECASTS]]
    states, inputs = torch.cat(data.runs.read(spans).runs()), data.runs.joined_controls(spans)
    cases = Cases.at(states, inputs, strongest, context, data.steps)
    misses = (cases.forecast_or_inf(fit(calm)) - cases.truth) / data.reduction.scale.unit
    return bool(misses.square().mean().sqrt() < _HOLDS)


def largest_amplitude(data: TrainingData) -> float:
    return float(_amplitudes(data).max())


def _amplitudes(data: TrainingData) -> Tensor:
    """Of each training state, in standard units."""
    states = data.runs.read(data.split.training).snapshots
    return states.mapped("Measuring", data.reduction.scale.amplitudes)


def _between(span: Span, is_left_out: Tensor) -> list[Span]:
    left_out = (span.start + is_left_out.nonzero()[:, 0]).tolist()
    edges = pairwise([span.start - 1, *left_out, span.stop])
    return [Span(span.run, before + 1, after) for before, after in edges]


def _extremes_by_part(data: TrainingData, run: Span) -> Tensor:
    """The least and the largest value of each, in standard units, (parts, 2)."""
    edges = [run.length * part // _PARTS for part in range(_PARTS + 1)]
    spans = (run._replace(start=start, stop=stop) for start, stop in pairwise(edges))
    samples = (data.runs.read([span]).snapshots.sample(_SAMPLED) for span in spans)
    scale = data.reduction.scale
    return torch.stack([torch.stack(scale.encode(rows).aminmax()) for rows in samples])
