"""Forecast from many origins without refitting, beside the baselines."""

from collections.abc import Iterator
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdmd._support import checks
from torchdmd._support.progress import progress
from torchdmd._support.tensors import Arrays, Trajectories, to_double
from torchdmd._support.timeline import unbroken
from torchdmd.evaluation import baselines
from torchdmd.evaluation.cases import BLOCK_ELEMENTS, Cases, Forecasts
from torchdmd.io.inputs import holes_of
from torchdmd.linalg.cutoffs import energy
from torchdmd.linalg.snapshots import Snapshots, spans
from torchdmd.operators.forecaster import Forecaster
from torchdmd.stages import trajectories as data

_SEASON_FEATURES, _SEASON_ROWS = 64, 2**16


class Backtest(NamedTuple):
    rmse: Tensor  # (steps, n)
    baselines: dict[str, Tensor]  # like rmse
    origins: int
    season: int


def device_of(model: Any) -> torch.device:
    buffers = model.buffers() if isinstance(model, torch.nn.Module) else ()
    return next((buffer.device for buffer in buffers), torch.device("cpu"))


def backtest(
    model: Forecasts,
    trajectories: Trajectories,
    steps: int,
    start: int | None = None,
    stride: int = 1,
    inputs: Arrays | None = None,
    *,
    season: int | None = None,
) -> Backtest:
    """Forecast x[o : o + steps] from x[:o], for o = start, start + stride, ... in each trajectory.

    Args:
        model: Anything with `context` and `forecast`. It is not refitted.
        trajectories: As in `fit`, like `inputs`.
        steps: The length of each forecast.
        start: The first origin; by default `model.context`. For an honest score, the number of
            snapshots that the model was fitted on.
        stride: The distance between origins.
        season: The lag that the "last season" baseline repeats. By default it is found in the data.

    Returns:
        `rmse` (steps, n); `baselines`, which maps "last state", "mean" (of all before the origin)
        and "last season" to theirs; the number of `origins`; and the `season`.

    >>> from torchdmd import DelayDMD
    >>> x = torch.cos(0.3 * torch.arange(200, dtype=torch.float64))[:, None]
    >>> result = backtest(DelayDMD(2).fit(x[:100]), x, steps=10, start=100)
    >>> bool(result.rmse.max() < 1e-9 < result.baselines["last state"].min())
    True
    """
    steps, stride = checks.integer("steps", steps), checks.integer("stride", stride)
    context, device = model.context, device_of(model)
    start = context if start is None else checks.integer("start", start, least=context)
    if isinstance(model, Forecaster):
        trajectories = model.labels.matched(trajectories)
        inputs = model.input_labels.matched(inputs)
        model.labels.require_step_of(trajectories)
    trajectories, inputs, _ = unbroken(trajectories, inputs)
    states = data.from_trajectories(trajectories, device, device, by_stamps=False)
    lengths = list(states.lengths or [])
    if max(lengths) < start + steps:
        raise ValueError(
            f"expected a trajectory of at least start + steps = {start + steps} snapshots, "
            f"got {max(lengths)}"
        )
    states.require_finite()
    forcing = data.snapshot_inputs(inputs, states)
    offsets = [0, *accumulate(lengths)]
    if season is None:
        first = offsets[lengths.index(max(lengths))]
        columns = slice(0, states.features, states.features // _SEASON_FEATURES + 1)
        sample = states.read(first, first + min(max(lengths), _SEASON_ROWS), columns)
        season = baselines.find_season(sample)
    season = checks.integer("season", season)

    squares = torch.zeros(4, steps, states.features, dtype=torch.float64, device=device)
    holes, seen = holes_of(trajectories, device), torch.zeros_like(squares[0])
    count, back = 0, max(context, season)
    size = BLOCK_ELEMENTS // (states.features * max(context + steps, stride)) + 1
    for offset, length in zip(offsets, lengths, strict=False):
        origins = range(start, length - steps + 1, stride)
        for some, low, rows, means in _blocks(states, offset, origins, size, back, steps):
            u = None if forcing is None else forcing[offset + low :]
            filled = None if holes is None else holes[offset + low :]
            cases = Cases.at(rows, u, some - low, context, steps, filled)
            truth = to_double(cases.truth)
            others = baselines.naive(rows, some - low, steps, season, means)
            for total, guess in zip(squares, (cases.forecast(model), *others), strict=True):
                total += energy(cases.seen(guess - truth), 0)
            seen += len(some) if cases.holes is None else (~cases.holes).sum(0)
            count += len(some)
    ours, *theirs = (squares / seen.clamp(min=1)).sqrt()
    return Backtest(ours, dict(zip(baselines.NAMES, theirs, strict=True)), count, season)


def _blocks(
    states: Snapshots, offset: int, origins: range, size: int, back: int, steps: int
) -> Iterator[tuple[Tensor, int, Tensor, Tensor]]:
    """Some origins; the first row around them, and those rows; and the mean before each origin."""
    total: Any = 0
    summed = 0
    for first, last in progress(spans(0, len(origins), size), "Backtesting"):
        some = origins[first:last]
        for a, b in spans(summed, some[0] - 1, states.block_rows()):
            total = total + to_double(states.read(offset + a, offset + b)).sum(0)
        summed, low = some[0] - 1, max(some[0] - back, 0)
        rows = states.read(offset + low, offset + some[-1] + steps)
        index = torch.arange(some.start, some.stop, some.step, device=states.device)
        sums = total + to_double(rows[summed - low : some[-1] - low]).cumsum(0)
        yield index, low, rows, sums[index - some[0]] / index[:, None]
