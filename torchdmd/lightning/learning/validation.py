"""The backtest on held-out rows that a learned model and its rivals all take."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdmd._support.errors import ForecastOverflowError
from torchdmd.evaluation import intervals
from torchdmd.evaluation.selection.averaging import evidence
from torchdmd.lightning.learning.task import Task
from torchdmd.linalg.spread import Spread

_ORIGINS, _ELEMENTS, _BLOCK_ELEMENTS, _COLUMNS = 192, 2**27, 2**22, 256
MARGIN = 0.9  # of a default's error, which a rival must reach to replace it


class Result(NamedTuple):
    misses: Tensor  # at some of the features, (origins, steps, k)
    error: float  # over all of them


class Validation:
    """Errors are in each variable's `unit`, and relative to those of the training mean."""

    def __init__(self, task: Task, context: int, mean: Tensor, unit: Tensor) -> None:
        self.task, self.mean, self.unit, n = task, mean, unit, len(unit)
        every = [
            (run, origin)
            for run, (cut, length) in enumerate(zip(task.cuts, task.lengths, strict=True))
            for origin in range(max(cut, context), length - task.steps + 1)
        ]
        count = min(max(_ELEMENTS // (task.steps * n), 8), _ORIGINS, len(every))
        self.origins = [every[(2 * k + 1) * len(every) // (2 * count)] for k in range(count)]
        # About how many of the forecasts share no rows.
        self.independent = max(min(count, task.validation()[0].pairs / task.steps), 1)
        self.columns = torch.linspace(0, n - 1, min(n, _COLUMNS), device=task.device).long()

    def backtest(self, model: Any) -> Result:
        """None stands for repeating the last state."""
        steps, back, parts = self.task.steps, 1 if model is None else model.context, []
        squares = size = 0.0
        batch = _BLOCK_ELEMENTS // ((back + steps) * len(self.unit)) + 1
        for first in range(0, len(self.origins), batch):
            spans = [(run, o - back, o + steps) for run, o in self.origins[first : first + batch]]
            states, controls = self.task.stretches(spans)
            history, truth = (
                states.read(0, states.rows).unflatten(0, (len(spans), -1)).split([back, steps], 1)
            )
            try:
                with torch.no_grad():
                    u = controls and torch.stack(controls)
                    forecast = history if model is None else model.rollout(history, steps, u)
            except ForecastOverflowError:
                forecast = torch.full_like(history[:, :1], math.inf)
            misses = (forecast - truth) / self.unit
            squares += float(misses.square().sum().nan_to_num(math.inf, math.inf))
            size += float(((truth - self.mean) / self.unit).square().sum())
            parts.append(misses[..., self.columns])
        return Result(torch.cat(parts), math.sqrt(squares / max(size, 1e-300)))

    def clearly_lower(self, error: float, other: float) -> bool:
        """By more than chance, which is larger where few forecasts are independent."""
        chance = evidence(self.independent, len(self.unit)) ** -0.5
        return error < other * min(MARGIN, math.exp(-chance))

    def intervals(self, misses: Tensor) -> tuple[Tensor, Tensor]:
        """The spread, in the data's units, and the quantiles."""
        states = self.task.validation()[0]
        spread = Spread.of(states)
        sizes = (spread.squares / spread.rows).sqrt() / self.unit
        valid = misses.new_ones(misses.shape[:2])
        widths, quantiles = intervals.calibrate(
            misses, valid, self.independent, self.columns, sizes
        )
        return widths * self.unit, quantiles
