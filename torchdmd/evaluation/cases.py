"""The one backtest: cut histories and truths at some origins, and forecast from each.

Every score of a fitted model comes from here, and differs only in how it sums the misses.
Rows are numbered through all runs, and an origin is the row of the first state to forecast.
"""

import math
import warnings
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchdmd._support.errors import ForecastOverflowError, UnfamiliarWarning
from torchdmd._support.progress import progress
from torchdmd.linalg.delays import stretch_starts, stretches_at, trajectory_of
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.models.calibrated import Calibrated
from torchdmd.places.scene import Cutout

BLOCK_ELEMENTS = 2**22
_NARROWEST_STATE = 256  # A model's own coordinates may be wider than a narrow state.


class Forecasts(Protocol):
    """What a backtest needs of a model."""

    @property
    def context(self) -> int: ...

    def forecast(self, history: Tensor, steps: int, inputs: Tensor | None = None) -> Tensor: ...


class LastState:
    """The baseline that repeats the last state."""

    context = 1

    def forecast(self, history: Tensor, steps: int, inputs: Tensor | None = None) -> Tensor:
        return history[:, -1:].expand(-1, steps, -1)


class Cases(NamedTuple):
    """A block of forecasts to make."""

    history: Tensor  # (origins, context, n)
    inputs: Tensor | None  # (origins, context − 1 + steps, c)
    truth: Tensor  # (origins, steps, n)
    holes: Tensor | None = None  # like the truth: where that is `unscored`
    cutouts: list[Cutout] | None = None  # of each, if their places differ

    @classmethod
    def at(
        cls,
        states: Tensor,
        inputs: Tensor | None,
        origins: Tensor,
        context: int,
        steps: int,
        holes: Tensor | None = None,
    ) -> "Cases":
        """From states, inputs and holes that have a row for each snapshot."""
        starts = origins - context
        return cls(
            history=stretches_at(states, starts, context),
            inputs=None if inputs is None else stretches_at(inputs, starts, context - 1 + steps),
            truth=stretches_at(states, origins, steps),
            holes=None if holes is None else unscored(holes, origins, steps),
        )

    @classmethod
    def joined(cls, blocks: Sequence["Cases"]) -> "Cases":
        inputs = [block.inputs for block in blocks if block.inputs is not None]
        holes = [block.holes for block in blocks if block.holes is not None]
        return cls(
            history=torch.cat([block.history for block in blocks]),
            inputs=torch.cat(inputs) if inputs else None,
            truth=torch.cat([block.truth for block in blocks]),
            holes=torch.cat(holes) if holes else None,
            cutouts=[cutout for block in blocks for cutout in block.cutouts or []] or None,
        )

    def part(self, rows: slice) -> "Cases":
        return Cases._make(None if each is None else each[rows] for each in self)

    def seen(self, values: Tensor) -> Tensor:
        """Values like the truth, with 0 wherever that is not scored."""
        return values if self.holes is None else values.masked_fill(self.holes, 0)

    @torch.no_grad()
    def forecast(self, model: Forecasts) -> Tensor:
        """A model without inputs need not take that argument."""
        if self.cutouts is not None and isinstance(model, Calibrated):
            return self._forecast_by_place(model, self.cutouts)
        steps = self.truth.shape[1]
        history = model.on_its_grid(self.history) if isinstance(model, Calibrated) else self.history
        inputs = {} if self.inputs is None else {"inputs": self.inputs}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UnfamiliarWarning)  # The misses show how it holds.
            return model.forecast(history, steps, **inputs).flatten(2)

    def forecast_or_inf(self, model: Forecasts) -> Tensor:
        """For comparing models, where one that overflows is simply the worst."""
        try:
            return self.forecast(model)
        except ForecastOverflowError:
            return torch.full_like(self.truth, math.inf)

    def _forecast_by_place(self, law: Calibrated, cutouts: list[Cutout]) -> Tensor:
        """Outside a place, the last state stays."""
        forecast = self.history[:, -1:].expand_as(self.truth).clone()
        for _, numbers in groupby(range(len(cutouts)), lambda number: cutouts[number].run):
            first, *rest = numbers
            rows, cutout = slice(first, first + 1 + len(rest)), cutouts[first]
            there = Cases(
                history=self.history[rows, :, cutout.features],
                inputs=None if self.inputs is None else self.inputs[rows, :, cutout.controls],
                truth=self.truth[rows],
            )
            forecast[rows, :, cutout.features] = there.forecast(law.in_scene(cutout.scene))
        return forecast


def unscored(holes: Tensor, origins: Tensor, steps: int) -> Tensor:
    """Which values of the truths do not count, (origins, steps, n).

    They are those that were filled; and the first after a hole in which a history ends, since that
    hole was filled towards it. A step that would have none left keeps the latter.
    """
    filled = stretches_at(holes, origins, steps)
    is_first_seen = (~filled).cumsum(1) == 1
    either = filled | (is_first_seen & holes[origins - 1][:, None])
    return torch.where(either.all(2).all(0)[:, None], filled, either)


def every_origin(lengths: Sequence[int], context: int, steps: int) -> Tensor:
    """Those with a whole history and a whole truth in their own run."""
    return stretch_starts(lengths, context + steps) + context


def read_cases(
    states: Snapshots,
    inputs: Tensor | None,
    origins: Tensor,
    context: int,
    steps: int,
    holes: Tensor | None = None,
    cutouts: list[Cutout] | None = None,
) -> Iterator[Cases]:
    """The cases at rising origins, in blocks, so that the states may stay on disk.

    Any `cutouts` are those of the trajectories.
    """
    per_case = max((context + steps) * states.features, _NARROWEST_STATE * (1 + steps))
    most_cases = BLOCK_ELEMENTS // per_case + 1
    most_rows = BLOCK_ELEMENTS // states.features
    for block in progress(_blocks(origins.tolist(), most_cases, most_rows), "Backtesting"):
        start = block[0] - context
        stop = block[-1] + steps
        cases = Cases.at(
            states.read(start, stop),
            None if inputs is None else inputs[start:stop],
            torch.tensor(block, device=states.device) - start,
            context,
            steps,
            None if holes is None else holes[start:stop],
        )
        if cutouts is not None:
            runs = trajectory_of(torch.tensor(block), states.lengths or []).tolist()
            cases = cases._replace(cutouts=[cutouts[run] for run in runs])
        yield cases


def _blocks(origins: list[int], most_cases: int, most_rows: int) -> list[list[int]]:
    blocks = []
    first = 0
    while first < len(origins):
        last = min(first + most_cases, bisect_right(origins, origins[first] + most_rows))
        blocks.append(origins[first:last])
        first = last
    return blocks
