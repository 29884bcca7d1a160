"""The backtest on held-out rows that a learned model and its rivals all take."""

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd._support.errors import NumericalWarning
from torchdmd._support.memory import Collector
from torchdmd.evaluation import intervals
from torchdmd.evaluation.cases import Cases, Forecasts, every_origin, read_cases, unscored
from torchdmd.evaluation.selection.averaging import evidence, luck_of_a_search
from torchdmd.evaluation.splits import evenly_spaced
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.learning.free_runs import FreeRun, FreeRuns
from torchdmd.linalg.spread import Spread
from torchdmd.models.blend import local_part
from torchdmd.models.calibrated import Calibrated

_MOST_ORIGINS = 192
_FEWEST_ORIGINS = 8
_MOST_VALUES = 2**27  # in all forecasts
_KEPT_COLUMNS = 256  # at which the misses are kept, for the intervals
_MARGIN = 0.9  # of a rival's error, which a learned model must reach at least
_LEAST_WEIGHT = 0.1  # A smaller share gains about 1%, and costs a second forecast.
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

    def __init__(self, data: TrajectoryDataModule, context: int) -> None:
        """`context` is the longest of any model that will take it."""
        runs, features = data.runs, data.runs.features
        self._steps = data.steps
        self._scale = data.reduction.scale
        spans = [span.with_earlier(context) for span in data.split.validation]
        self._states = runs.read(spans).snapshots
        self._controls = runs.joined_controls(spans)
        self._holes = runs.holes_in(spans)

        origins = every_origin([span.length for span in spans], context, data.steps).tolist()
        affordable = max(_MOST_VALUES // (data.steps * features), _FEWEST_ORIGINS)
        self._origins = torch.tensor(evenly_spaced(origins, min(affordable, _MOST_ORIGINS)))
        kept = min(features, _KEPT_COLUMNS)
        self._columns = torch.linspace(0, features - 1, kept, device=runs.device).long()

        self.free_runs = FreeRuns(data, context, self._columns)

        self._held_out = runs.read([span.with_earlier(1) for span in data.split.validation])
        # About how many of the forecasts share no rows.
        side_by_side = self._held_out.snapshots.pairs / data.steps
        self._independent = max(min(len(self._origins), side_by_side), 1)

    @property
    def is_scarce(self) -> bool:
        return self._independent < _FEWEST_FORECASTS

    def backtest(self, model: Forecasts) -> Backtest:
        with torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore", NumericalWarning)  # Its errors say how well it holds.
            return self._backtest(model)

    def _backtest(self, model: Forecasts) -> Backtest:
        squares = size = 0.0
        kept_misses, kept_activity = Collector(len(self._origins)), Collector(len(self._origins))
        local = local_part(model)
        for cases in self._cases(model):
            forecast = cases.forecast_or_inf(model)
            misses = cases.seen(forecast - cases.truth) / self._scale.unit
            squares += float(misses.square().sum().nan_to_num(math.inf, math.inf))
            size += float(cases.seen(self._scale.encode(cases.truth)).double().square().sum())
            kept_misses.append(misses[..., self._columns])
            if local is not None:
                activity = local.activity(cases.history[:, -1], forecast)
                kept_activity.append(activity[..., self._columns])
        return Backtest(
            misses=kept_misses.joined(),
            error=math.sqrt(squares / max(size, 1e-300)),
            activity=None if local is None else kept_activity.joined(),
            free_run=self.free_runs.backtest(model),
        )

    def weight_of(self, learned: Backtest, rival: Backtest, is_best_of_many: bool = False) -> float:
        """The learned model's share in a blend with its rival.

        The plain choice is the rival, or the learned model if it is clearly better. Without free
        runs, the least-squares weight is moved towards that by one standard error.
        """
        choice = float(self.is_clearly_lower(learned.score, rival.score))
        if not math.isfinite(learned.score + rival.score):
            return choice
        if learned.free_run is not None and rival.free_run is not None:
            free_runs = (learned.free_run.misses, rival.free_run.misses)
            best = _best_for_both([(learned.misses, rival.misses), free_runs])
            if not self.is_scarce and self.free_runs.count >= _FEWEST_FORECASTS:
                return best
            # So few runs can show that a rival adds nothing, but not that it deserves much.
            by_size = self._as_independent(learned.score, rival.score, is_best_of_many)
            return max(choice, best, by_size)
        if self.is_scarce:
            return choice
        advantage = (rival.misses - learned.misses).double()
        sizes = advantage.square().sum((1, 2))
        gains = (rival.misses * advantage).sum((1, 2))
        size = max(float(sizes.mean()), 1e-300)
        best = float(gains.mean()) / size
        standard_error = float((gains - best * sizes).std()) / size / math.sqrt(self._independent)
        return _rounded(min(max(choice, best - standard_error), best + standard_error))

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
        model.calibrate(widths * unit, quantiles)
        local = local_part(model)
        if local is not None and backtest.activity is not None:
            misses = backtest.misses * (unit / local.fitted_scale)[self._columns]
            margin = intervals.margin(self._independent)
            local.by_activity.calibrate(
                backtest.activity, misses.masked_fill(~is_seen, math.nan), margin
            )

    def is_clearly_lower(self, error: float, other: float) -> bool:
        """By more than chance, which is larger where few forecasts are independent."""
        chance = evidence(self._independent, self._states.features) ** -0.5
        return error < other * min(_MARGIN, math.exp(-chance))

    def _as_independent(self, ours: float, theirs: float, is_best_of_many: bool) -> float:
        """The weight by inverse variances, where nothing tells how the errors go together."""
        luck = luck_of_a_search(evidence(self._independent, self._states.features))
        variance = theirs**2 * math.exp(luck * is_best_of_many)
        return _rounded(variance / max(variance + ours**2, 1e-300))

    def _cases(self, model: Forecasts) -> Iterator[Cases]:
        return read_cases(
            self._states, self._controls, self._origins, model.context, self._steps, self._holes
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


def _rounded(weight: float) -> float:
    if weight < _LEAST_WEIGHT:
        return 0.0
    return 1.0 if weight > 1 - _LEAST_WEIGHT else round(weight, 2)


def _best_for_both(pairs: list[tuple[Tensor, Tensor]]) -> float:
    """The weight of least `score`, from the learned model's and the rival's misses in each test.

    Only a weight that `_rounded` keeps is tried: a rival that drifts may be so far off that even a
    small share of it matters.
    """

    def score(weight: float) -> float:
        blends = (torch.lerp(rival.double(), ours.double(), weight) for ours, rival in pairs)
        return math.prod(float(misses.norm()) for misses in blends)

    return min(sorted({_rounded(step / 20) for step in range(21)}), key=score)
