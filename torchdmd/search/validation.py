"""The backtest on held-out rows that a learned model and its rivals all take."""

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchdmd._support.errors import NumericalWarning
from torchdmd._support.memory import Collector
from torchdmd.data.training_data import TrainingData
from torchdmd.evaluation import intervals
from torchdmd.evaluation.cases import Cases, Forecasts, every_origin, read_cases, unscored
from torchdmd.evaluation.splits import evenly_spaced
from torchdmd.evaluation.weights import Entry, evidence, weigh
from torchdmd.linalg.spread import Spread
from torchdmd.models.calibrated import Calibrated
from torchdmd.search.free_runs import FreeRun, FreeRuns

_MOST_ORIGINS = 192
_FEWEST_ORIGINS = 8
_CHEAP_ORIGINS = 2**13  # Where so many would be affordable, less effort need not take fewer.
_LEAST_SHARE = 0.25  # of the origins, that the least effort takes
_MOST_VALUES = 2**27  # in all forecasts
_BRIEF_VALUES = 2**20  # in those that judge a brief training
_KEPT_COLUMNS = 256  # at which the misses are kept, for the intervals
_MARGIN = 0.9  # Trainings of one recipe differ by about so much, however long the validation.
_FEWEST_FORECASTS = 4  # Fewer independent forecasts cannot tell a gain from chance.


class Backtest(NamedTuple):
    misses: Tensor  # at some of the features, (origins, steps, k)
    error: float  # over all of them
    activity: Tensor | None = None  # like the misses, of a local model
    free_run: FreeRun | None = None  # of a model with inputs

    @property
    def score(self) -> float:
        """Models are compared by this. Both errors count by their ratios, whatever their sizes."""
        if self.free_run is None:
            return self.error
        return math.sqrt(self.error * self.free_run.error)


class Validation:
    """Errors are in each variable's unit, and relative to those of the training mean."""

    def __init__(
        self,
        data: TrainingData,
        context: int,
        is_brief: bool = False,
        runs_freely: bool = True,
        effort: float = 1.0,
    ) -> None:
        """`context` is the longest of any model that will take it."""
        runs, features = data.runs, data.runs.features
        self._steps = data.steps
        self._scale = data.reduction.scale
        spans = [span.with_earlier(context) for span in data.split.validation]
        self._states = runs.read(spans).snapshots
        self._controls = runs.joined_controls(spans)
        self._holes = runs.holes_in(spans)
        self._cutouts = runs.cutouts_of(spans)

        origins = every_origin([span.length for span in spans], context, data.steps).tolist()
        values = _BRIEF_VALUES if is_brief else _MOST_VALUES
        affordable = values // (data.steps * features)
        if affordable < _CHEAP_ORIGINS and effort < 1:
            affordable = int(max(effort, _LEAST_SHARE) * min(affordable, _MOST_ORIGINS))
        affordable = max(affordable, _FEWEST_ORIGINS)
        self._origins = torch.tensor(evenly_spaced(origins, min(affordable, _MOST_ORIGINS)))
        kept = min(features, _KEPT_COLUMNS)
        self._columns = torch.linspace(0, features - 1, kept, device=runs.device).long()

        self.free_runs = FreeRuns(data, context, self._columns)
        self._runs_freely = runs_freely

        self._held_out = runs.read([span.with_earlier(1) for span in data.split.validation])
        # About how many of the forecasts share no rows.
        side_by_side = self._held_out.snapshots.pairs / data.steps
        self._independent = max(min(len(self._origins), side_by_side), 1)

    @property
    def is_scarce(self) -> bool:
        return self._independent < _FEWEST_FORECASTS

    def controls_at_origins(self) -> Tensor:
        """A row for each forecast."""
        return cast(Tensor, self._controls)[self._origins]

    def backtest(self, model: Forecasts) -> Backtest:
        with torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore", NumericalWarning)  # Its errors say how well it holds.
            return self._backtest(model)

    def _backtest(self, model: Forecasts) -> Backtest:
        squares = size = 0.0
        kept_misses, kept_activity = Collector(len(self._origins)), Collector(len(self._origins))
        has_activity = False
        for cases in self._cases(model):
            forecast = cases.forecast_or_inf(model)
            misses = cases.seen(forecast - cases.truth) / self._scale.unit
            squares += float(misses.square().sum().nan_to_num(math.inf, math.inf))
            size += float(cases.seen(self._scale.encode(cases.truth)).double().square().sum())
            kept_misses.append(misses[..., self._columns])
            activity = None
            if isinstance(model, Calibrated):
                activity = model.activity(cases.history[:, -1], forecast)
            if activity is not None:
                has_activity = True
                kept_activity.append(activity.sizes[..., self._columns])
        return Backtest(
            misses=kept_misses.joined(),
            error=math.sqrt(squares / max(size, 1e-300)),
            activity=kept_activity.joined() if has_activity else None,
            free_run=self.free_runs.backtest(model) if self._runs_freely else None,
        )

    def weights_of(self, backtests: list[Backtest], searched: list[bool], least: float) -> Tensor:
        """See `weigh`."""
        entries = []
        for backtest, is_searched in zip(backtests, searched, strict=True):
            misses = [backtest.misses]
            if backtest.free_run is not None:
                misses.append(backtest.free_run.misses[:, None])
            squares = [
                each.double().square().mean(0).nan_to_num(math.inf, math.inf) for each in misses
            ]
            entries.append(Entry(squares, searched=is_searched))
        return weigh(entries, self._independent, self._states.features, least)

    def calibrate(self, model: Calibrated, backtest: Backtest) -> None:
        """Give it intervals from its backtest."""
        unit = self._scale.unit
        spread = Spread.of(self._held_out.snapshots)
        sizes = (spread.squares / spread.rows).sqrt() / unit
        is_seen = torch.ones_like(backtest.misses, dtype=torch.bool)
        if self._holes is not None:
            origins = self._origins.to(is_seen.device)
            is_seen = ~unscored(self._holes[:, self._columns], origins, self._steps)
        widths, quantiles = intervals.calibrate(
            backtest.misses,
            is_seen,
            self._independent,
            self._columns,
            sizes,
            self._disagreement(model),
        )
        model.misses.calibrate(widths * unit, quantiles)
        if backtest.activity is not None:
            misses = backtest.misses * (unit / model.fitted_scale)[self._columns]
            margin = intervals.margin(self._independent)
            model.misses.calibrate_by_activity(
                backtest.activity, misses.masked_fill(~is_seen, math.nan), margin
            )

    @property
    def margin(self) -> float:
        """An error is lower by more than chance if it is under this share of another."""
        if not self.is_scarce:
            return _MARGIN
        chance = evidence(self._independent, self._states.features) ** -0.5
        return min(_MARGIN, math.exp(-chance))

    def _cases(self, model: Forecasts) -> Iterator[Cases]:
        return read_cases(
            self._states,
            self._controls,
            self._origins,
            model.context,
            self._steps,
            self._holes,
            self._cutouts,
        )

    @torch.no_grad()
    def _disagreement(self, model: Calibrated) -> Tensor | None:
        """Like the misses."""
        parts = Collector(len(self._origins))
        for cases in self._cases(model):
            part = model.disagreement(cases.history, self._steps, cases.inputs)
            if part is None:
                return None
            parts.append((part / self._scale.unit)[..., self._columns])
        return parts.joined()
