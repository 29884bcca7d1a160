"""Long forecasts from the inputs alone, as users run them over whole records.

A model can be right for a few steps and still drift. Its runs may start in the training part, so
that they are long where few rows are held out. Only held-out rows are scored.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.data.training_data import TrainingData
from torchdmd.evaluation.cases import Cases, Forecasts
from torchdmd.evaluation.splits import Span, evenly_spaced

_MOST_STEPS = 4096
_MOST_FORECASTS_LONG = 32  # A run is at most so many times the usual steps,
_FEWEST_FORECASTS_LONG = 2  # and below this it adds nothing.
_MOST_RUNS = 16
_MOST_VALUES = 2**23  # in all runs


class FreeRun(NamedTuple):
    misses: Tensor  # in the held-out rows, at some of the features, (rows, k)
    error: float  # over all features


class FreeRuns:
    """There are none without inputs, or where the records are short."""

    def __init__(self, data: TrainingData, context: int, columns: Tensor) -> None:
        """`context` is the longest of any model. The misses are kept at these `columns`."""
        runs, held_out = data.runs, data.split.validation
        self._scale = data.reduction.scale
        self._context = context
        self._columns = columns
        self.count = 0
        room = max(span.stop for span in held_out) - context
        affordable = _MOST_VALUES // runs.features
        self.steps = min(room, affordable, _MOST_STEPS, _MOST_FORECASTS_LONG * data.steps)
        if not runs.input_count or self.steps < _FEWEST_FORECASTS_LONG * data.steps:
            self.steps = 0
            return

        scored = [
            Span(span.run, max(stop - self.steps, span.start), stop)
            for span in held_out
            for stop in range(span.stop, span.start, -self.steps)
            if stop >= context + self.steps
        ]
        scored = evenly_spaced(scored, min(affordable // self.steps, _MOST_RUNS))
        self.count = len(scored)
        whole = [span._replace(start=span.stop - self.steps - context) for span in scored]
        self._states = torch.stack(runs.read(whole).runs())
        self._controls = torch.stack([runs.controls(span)[:-1] for span in whole])
        self._cutouts = runs.cutouts_of(whole)
        holes = runs.holes_in(whole)
        self._holes = None if holes is None else holes.view(self._states.shape)[:, context:]
        first_scored = torch.tensor([self.steps - span.length for span in scored])
        self._is_scored = (torch.arange(self.steps) >= first_scored[:, None]).to(runs.device)

    def backtest(self, model: Forecasts) -> FreeRun | None:
        """Errors are in each variable's unit, and relative to those of the training mean."""
        if not self.steps:
            return None
        first = self._context - model.context
        cases = Cases(
            history=self._states[:, first : self._context],
            inputs=self._controls[:, first:],
            truth=self._states[:, self._context :],
            holes=self._holes,
            cutouts=self._cutouts,
        )
        misses = cases.seen(cases.forecast_or_inf(model) - cases.truth)[self._is_scored]
        misses = (misses / self._scale.unit).nan_to_num(math.inf, math.inf)
        truth = cases.seen(self._scale.encode(cases.truth))[self._is_scored]
        size = max(float(truth.double().norm()), 1e-300)
        return FreeRun(misses[:, self._columns], error=float(misses.norm()) / size)
