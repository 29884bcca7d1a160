"""Forecast errors of any of our models, beside those of repeating the last state."""

import math
import sys
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchdmd._support.errors import ForecastOverflowError
from torchdmd._support.tensors import as_tensor, to_double
from torchdmd.evaluation.backtesting import backtest, device_of
from torchdmd.evaluation.cases import BLOCK_ELEMENTS, Cases, every_origin, read_cases
from torchdmd.evaluation.splits import after
from torchdmd.io.inputs import Driven, holes_of, undriven
from torchdmd.linalg.cutoffs import energy
from torchdmd.linalg.spread import Spread
from torchdmd.stages.trajectories import from_trajectories, snapshot_inputs

_ORIGINS = 600
_HISTORY_VALUES = 2**28  # Long histories of a large field are scored at fewer origins.
_FEWEST_ORIGINS = 100


class Score(NamedTuple):
    """‖forecast − truth‖ / ‖truth‖. It is inf if the forecast overflows or the truth is zero."""

    model: float
    persistence: float


def by_horizon(
    model: Any, head: Sequence[Any], whole: Sequence[Any], steps: int
) -> tuple[dict[str, Tensor], Tensor | None]:
    """The RMSE after the head at each step, (steps,), of "this model" and of each baseline; and
    the model's in each feature, (steps, n)."""
    runs, start = whole[len(head) - 1 :], len(head[-1])
    if start < model.context or len(runs[0]) < start + steps:
        runs, start = after(head, whole, model.context), model.context
    most = max(min(_ORIGINS, 16 * BLOCK_ELEMENTS // (steps * runs[0].shape[1])), 1)
    stride = sum(max(len(rows) - start - steps, 0) for rows in runs) // most + 1
    states, inputs = undriven(runs)
    try:
        result = backtest(model, states, steps, start, stride, inputs)
    except ForecastOverflowError:
        return {}, None
    unit = model.fitted_scale if len(model.fitted_scale) else 1
    curves = {"this model": result.rmse, **result.baselines}
    if result.season == 1:
        del curves["last season"]
    return {
        name: (rmse / unit).square().mean(1).sqrt() for name, rmse in curves.items()
    }, result.rmse


def look_ahead(tail: Sequence[Any], before: int = 1) -> int:
    """Ten steps, or half of the longest held-out run."""
    return max(min(10, (max(map(len, tail)) - before) // 2), 1)


def _read(rows: Any, start: int, stop: int, model: Any) -> Tensor:
    return as_tensor(rows[start:stop, :], "the snapshots").to(device_of(model))


def cases(
    model: Any,
    trajectories: Sequence[Any],
    steps: int,
    history: int | None = None,
    most: int = sys.maxsize,
) -> Iterator[Cases]:
    """From every origin, or from `most` that are evenly spaced, in order.

    With `history`, only so many rows of the model's context are read.
    """
    long_enough = [rows for rows in trajectories if len(rows) >= model.context + steps]
    if not long_enough:
        return
    runs, inputs = undriven(long_enough)
    states = from_trajectories(runs, device_of(model), device_of(model))
    origins = every_origin(states.lengths or [], model.context, steps)
    origins = origins[:: math.ceil(len(origins) / most)]
    context = history or model.context
    u, holes = snapshot_inputs(inputs, states), holes_of(runs, states.device)
    yield from read_cases(states, u, origins, context, steps, holes)


def origin(model: Any, training: Sequence[Any]) -> Tensor | float:
    """What the size of the truth is measured from: the mean, if the model is centred."""
    if model.describe()["center"] is not True:
        return 0.0
    return Spread.of(from_trajectories(list(training), device_of(model), device_of(model))).mean


def score(
    model: Any, trajectories: Sequence[Any], steps: int = 1, origin: Tensor | float = 0.0
) -> Score:
    """The error exactly `steps` ahead, in units of the model's scale if it has one."""
    unit = model.fitted_scale if len(model.fitted_scale) else 1
    ours = theirs = size = 0.0
    earlier_values = (model.context - 1) * trajectories[0].shape[1] + 1
    most = max(_HISTORY_VALUES // earlier_values, _FEWEST_ORIGINS)
    for block in cases(model, trajectories, steps, most=most):
        truth = to_double(block.truth[:, -1])
        last = block._replace(holes=None if block.holes is None else block.holes[:, -1])
        size = math.hypot(size, _norm(last.seen((truth - origin) / unit)))
        theirs = math.hypot(theirs, _norm(last.seen((block.history[:, -1] - truth) / unit)))
        misses = block.forecast_or_inf(model)[:, -1] - truth
        ours = math.hypot(ours, _norm(last.seen(misses / unit)))
    return Score(
        *(error / size if size else math.inf if error else 0.0 for error in (ours, theirs))
    )


def _norm(values: Tensor) -> float:
    scale = float(values.abs().max())
    return scale * math.sqrt(energy(values / scale)) if 0 < scale < math.inf else scale


class Example(NamedTuple):
    """One forecast, and what came before it."""

    run: int  # which trajectory
    start: int  # the row of its first forecast state
    history: Tensor
    forecast: Tensor
    truth: Tensor
    bounds: tuple[Tensor, Tensor] | None  # of 90%


def example(model: Any, head: Sequence[Any], whole: Sequence[Any], most: int) -> Example:
    """Along the longest run that follows the head. It stops before any overflow."""
    before = model.context
    starts = [max(len(head[i]) if i < len(head) else 0, before) for i in range(len(whole))]
    run = max(range(len(whole)), key=lambda index: len(whole[index]) - starts[index])
    rows, start = whole[run], starts[run]
    room = max(BLOCK_ELEMENTS // rows.shape[1], 3)
    steps = min(len(rows) - start, most, room)
    radius = max(model.spectrum().eigenvalues.abs().tolist(), default=0)
    steps = min(steps, max(int(10 / math.log10(radius)), 1)) if radius > 1.001 else steps
    past = _read(rows, max(start - max(before, min(2 * steps, room)), 0), start, model)
    inputs = (
        rows.inputs[start - len(past) : start - 1 + steps] if isinstance(rows, Driven) else None
    )
    while True:
        try:
            forecast = model.forecast(past, steps, inputs)
            break
        except ForecastOverflowError:
            if not (steps := steps // 2):
                raise
    calibrated = hasattr(model, "interval") and not forecast.is_complex()
    bounds = model.interval(past, steps, inputs) if calibrated else None
    return Example(
        run, start, past[-2 * steps :], forecast, _read(rows, start, start + steps, model), bounds
    )
