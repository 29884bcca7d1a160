"""What other data shows of a validated model: how far it misses there, and whether to refit it."""

import math
from typing import Any, NamedTuple, Protocol, cast

import torch
from torch import Tensor

from torchdmd._support.errors import ForecastOverflowError
from torchdmd._support.module import frozen
from torchdmd._support.tensors import require_finite
from torchdmd.linalg.delays import spread_over, stretch_starts, stretches_at
from torchdmd.stages.observed import Observed
from torchdmd.stages.trajectories import snapshot_inputs

LEVEL = 0.9  # at which misses are set beside intervals
_HELD_OUT = 0.2
_MOST_FORECASTS = 64
_MOST_VALUES = 2**24  # in those
_CHANGED = 3.0  # Misses so many times wider or narrower than in validation show another system.
_CLEARLY = 0.8  # of the earlier fit's error


class WithIntervals(Protocol):
    """What is needed here of a model."""

    context: Any
    fitted_rows: int
    fitted_scale: Any

    @property
    def device(self) -> torch.device: ...

    def fit_observed(self, observed: Observed) -> None: ...

    def free_rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor: ...

    def half_width(
        self, window: Tensor, u: Tensor | None, forecast: Tensor, level: float
    ) -> Tensor: ...


class _Score(NamedTuple):
    """Of some held-out forecasts."""

    error: float  # where the mean has 1
    excess: float  # the factor that would make the intervals hold their level


class Refit(NamedTuple):
    is_adopted: bool
    widening: float
    error: float | None
    remark: str


def excess(misses: Tensor, half_widths: Tensor) -> Tensor:
    """By what factor intervals of the `LEVEL` are too narrow, along the last axis.

    NaN is not counted, and nor is an interval of no width.
    """
    ratios = (misses.abs() / half_widths).masked_fill(half_widths == 0, math.nan)
    counts = (~ratios.isnan()).sum(-1, keepdim=True)
    places = (LEVEL * (counts - 1)).round().long().clamp(min=0)
    return ratios.sort(-1).values.gather(-1, places)[..., 0].nan_to_num(1.0)


def judged(model: WithIntervals, observed: Observed, most_steps: int, must_refit: bool) -> Refit:
    """By the end of the data, which a trial fit does not see.

    Fewer rows than the model has seen replace its fits only if they show another system.
    """
    rows = observed.snapshots.rows
    is_enough = must_refit or rows >= model.fitted_rows
    head, starts, steps = _split(observed, model.context, most_steps)
    old = _misses(model, observed, starts, steps)
    new = None
    if old is not None and (is_enough or old.excess > _CHANGED):
        new = _misses(_fitted_to(model, head), observed, starts, steps)
    is_better = old is not None and new is not None and new.error < _CLEARLY * old.error
    has_no_skill = old is not None and old.excess > _CHANGED and old.error > 1
    is_adopted = is_enough or is_better or has_no_skill
    remark = (
        f"It was fitted again to {rows:,} other snapshots."
        if is_adopted
        else f"It keeps its earlier fit, since {rows:,} other snapshots gave no better one."
    )
    kept = new if is_adopted else old
    if kept is None:
        return Refit(is_adopted, 1.0, None, remark + " They were too few to validate on.")
    remark += f" Error over {steps} steps at their end, where the mean has 1: {kept.error:.3g}."
    is_alike = 1 / _CHANGED < kept.excess < 1  # The networks may have seen these very rows.
    return Refit(is_adopted, 1.0 if is_alike else kept.excess, kept.error, remark)


def _fitted_to(model: WithIntervals, head: Observed | None) -> WithIntervals | None:
    if head is None:
        return None
    trial: WithIntervals = frozen(cast(Any, model))
    try:
        trial.fit_observed(head)
    except ValueError:  # The fit to all rows names any fault that is not the head's brevity.
        return None
    return trial


def _split(
    observed: Observed, context: int, most_steps: int
) -> tuple[Observed | None, Tensor, int]:
    """The head of the data; and the first rows and the steps of forecasts of the rest."""
    states = observed.snapshots
    lengths = list(states.lengths or [])
    cut = states.rows - max(round(_HELD_OUT * states.rows), 1)
    steps = max(min(most_steps, states.rows - cut, max(lengths) - context), 1)
    starts = stretch_starts(lengths, context + steps)
    count = min(_MOST_VALUES // ((context + steps) * states.features) + 1, _MOST_FORECASTS)
    starts = spread_over(starts[starts + context >= cut], count)
    return observed.before(cut), starts, steps


def _misses(
    model: WithIntervals | None, observed: Observed, starts: Tensor, steps: int
) -> _Score | None:
    if model is None or not len(starts):
        return None
    states, context = observed.snapshots, model.context
    rows = torch.stack([states.read(start, start + context + steps) for start in starts.tolist()])
    require_finite(rows, "the snapshots")
    window, truth = rows.to(model.device).split([context, steps], 1)
    inputs = snapshot_inputs(observed.input_runs(), states)
    u = None
    if inputs is not None:
        u = stretches_at(inputs.to(model.device), starts.to(model.device), context - 1 + steps)
    try:
        forecast = model.free_rollout(window, steps, u)
    except ForecastOverflowError:
        return _Score(math.inf, math.inf)
    half_widths = model.half_width(window, u, forecast, LEVEL).expand(truth.shape)
    scale = model.fitted_scale
    unit = scale if len(scale) else 1
    misses, deviations = forecast - truth, rows - rows.mean((0, 1))
    error = (misses / unit).norm() / (deviations[:, context:] / unit).norm()
    return _Score(float(error), float(excess(misses.flatten(), half_widths.flatten())))
