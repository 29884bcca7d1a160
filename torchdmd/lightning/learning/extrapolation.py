"""Whether a closed-form model holds beyond the amplitudes that it was fitted to.

No validation shows that, since held-out rows are no stronger than the rest. So the model is fitted
to the calm stretches alone, and forecasts the strongest.
"""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor

from torchdmd.evaluation.cases import Cases, Forecasts, every_origin
from torchdmd.evaluation.splits import Span
from torchdmd.lightning.data import TrajectoryDataModule

_CALM = 0.6  # of the largest amplitude
_LEAST_CALM_ROWS = 0.5  # as a share of all
_FORECASTS = 24
_HOLDS = 0.1  # of the states' spread. Networks miss by about twice that, so far outside their data.


def amplitudes(data: TrajectoryDataModule) -> list[Tensor]:
    """For each training span: the largest value of each state, in standard units."""
    runs = data.runs.read(data.split.training).runs()
    return [data.reduction.scale.amplitudes(run) for run in runs]


def extrapolates(
    fit: Callable[[list[Span]], Forecasts], context: int, data: TrajectoryDataModule
) -> bool:
    """`fit` gives the model of some spans. The data must have room in memory."""
    spans, sizes = data.split.training, amplitudes(data)
    threshold = _CALM * float(torch.cat(sizes).max())
    calm = [
        stretch
        for span, size in zip(spans, sizes, strict=True)
        for stretch in _calm_stretches(span, size > threshold)
        if stretch.length > context
    ]
    origins = every_origin([span.length for span in spans], context, data.steps)
    calm_rows = sum(stretch.length - context for stretch in calm)
    if not len(origins) or calm_rows < _LEAST_CALM_ROWS * sum(span.length for span in spans):
        return False

    origins = origins.to(data.runs.device)
    halfway = torch.cat(sizes)[origins + data.steps // 2]
    strongest = origins[halfway.argsort(descending=True)[:_FORECASTS]]
    states = torch.cat(data.runs.read(spans).runs())
    cases = Cases.at(states, data.runs.joined_controls(spans), strongest, context, data.steps)
    misses = (cases.forecast_or_inf(fit(calm)) - cases.truth) / data.reduction.scale.unit
    return bool(misses.square().mean() < _HOLDS**2)


def _calm_stretches(span: Span, is_strong: Tensor) -> list[Span]:
    strong_rows = (span.start + is_strong.nonzero()[:, 0]).tolist()
    cuts = pairwise([span.start - 1, *strong_rows, span.stop])
    return [Span(span.run, before + 1, after) for before, after in cuts]
