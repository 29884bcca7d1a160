"""What the time stamps of labelled data say of its rows: their order, their gaps, their step."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from torchdmd._support import labelled
from torchdmd._support.clock import Step
from torchdmd._support.coordinates import MismatchError

_LOOKED_AT = 32  # So many of a history's last stamps tell its step.


class Unbroken(NamedTuple):
    trajectories: Any
    inputs: Any
    origins: list[int] | None  # the run that each trajectory comes from, if any was cut


def step_of(data: object) -> Step | None:
    """Of evenly spaced stamps, which may have gaps and stand in any order."""
    stamps = labelled.stamps_of(in_time_order(data))
    clock = None if stamps is None else labelled.clock_of(stamps)
    if clock is None or clock.dt is None or not clock.even:
        return None
    return Step(clock.dt, clock.unit)


def in_time_order(data: Any) -> Any:
    order = _order(data)
    return data if order is None else labelled.at_rows(data, order)


def inputs_in_time_order(inputs: Any, states: object) -> Any:
    """By their own stamps; or without any, as the rows of the states that they stand beside."""
    if labelled.stamps_of(inputs) is not None:
        return in_time_order(inputs)
    order = _order(states)
    if inputs is None or order is None:
        return inputs
    if np.shape(inputs)[-2:-1] != order.shape:
        raise ValueError(
            "the snapshots are not in the order of their times, so the order of these inputs is "
            "unclear: sort both by time"
        )
    return labelled.at_rows(inputs, order)


def from_the_start_of(history: object, inputs: Any) -> Any:
    """Inputs with stamps, without any rows before those of a history with stamps."""
    ours, theirs = labelled.stamps_of(history), labelled.stamps_of(inputs)
    if ours is None or theirs is None or not theirs.is_unique or ours.min() not in theirs:
        return inputs
    return labelled.at_rows(inputs, np.flatnonzero(theirs >= ours.min()))


def unbroken(trajectories: Any, inputs: Any = None, shortest: int = 2) -> Unbroken:
    """Labelled runs and their inputs in the order of their times, and cut at any gaps.

    Stretches between gaps that are under the `shortest` length are left out.
    """
    is_listed = isinstance(trajectories, list | tuple)
    runs = list(trajectories) if is_listed else [trajectories]
    if not runs or all(labelled.stamps_of(run) is None for run in runs):
        return Unbroken(trajectories, inputs, None)
    _require_one_step(runs)
    pieces = [_pieces(in_time_order(run), shortest) for run in runs]
    if all(own is None for own in pieces) and all(_order(run) is None for run in runs):
        return Unbroken(trajectories, inputs, None)
    if not is_listed:
        runs = _members(trajectories)
        pieces *= len(runs)
    given = _by_run(inputs, len(runs))
    parts, their_inputs, origins = [], [], []
    for number, (run, own, u) in enumerate(zip(runs, pieces, given, strict=True)):
        rows, u = in_time_order(run), inputs_in_time_order(u, run)
        for piece in own or [slice(None)]:
            parts.append(labelled.at_rows(rows, piece))
            their_inputs.append(None if u is None else labelled.at_rows(u, piece))
            origins.append(number)
    return Unbroken(parts, None if inputs is None else their_inputs, origins)


def require_to_end_well(history: object, step: Step, context: int) -> None:
    """A history in the order of its times must have the model's step, and no late gap."""
    stamps = labelled.stamps_of(history)
    if stamps is None:
        return
    recent = stamps[-max(context, _LOOKED_AT) :]
    clock = labelled.clock_of(recent, step.unit)
    if clock is None or clock.dt is None:
        return
    theirs = Step(clock.dt, clock.unit)
    if not theirs.is_like(step, tolerance=0.05):
        raise MismatchError(f"the model steps by {step}, but the history by {theirs}: resample it")
    gaps = np.flatnonzero(~clock.joined)
    if len(gaps) and gaps[-1] >= len(recent) - context:
        raise MismatchError(
            f"expected the history to end with {context} snapshots in a row, but it has a gap "
            f"before {recent[gaps[-1] + 1]}"
        )


def _order(data: object) -> np.ndarray | None:
    """None if it is in order. So are stamps that start again, as those of several runs do."""
    stamps = labelled.stamps_of(data)
    if stamps is None or stamps.is_monotonic_increasing:
        return None
    if stamps.is_monotonic_decreasing:
        return np.arange(len(stamps))[::-1].copy()
    return np.asarray(stamps.argsort()) if stamps.is_unique else None


def _pieces(run: object, shortest: int) -> list[slice] | None:
    """The stretches between gaps; or None if there is no gap."""
    stamps = labelled.stamps_of(run)
    clock = None if stamps is None else labelled.clock_of(stamps)
    if clock is None or clock.dt is None or clock.joined.all():
        return None
    if not clock.even:
        steps = np.diff(clock.ticks)
        raise ValueError(
            f"expected evenly spaced times, got steps from {steps.min():g} to "
            f"{Step(steps.max(), clock.unit)}. Resample them; give times= to method='optimized'; "
            "or drop the stamps, to take the snapshots as evenly spaced"
        )
    edges = [0, *(np.flatnonzero(~clock.joined) + 1).tolist(), len(clock.ticks)]
    pieces = [slice(start, stop) for start, stop in pairwise(edges) if stop - start >= shortest]
    if not pieces:
        raise ValueError(
            f"expected {shortest} snapshots in a row, but gaps in time leave at most "
            f"{np.diff(edges).max()}"
        )
    return pieces


def _require_one_step(runs: list[Any]) -> None:
    steps = [step for step in map(step_of, runs) if step] if len(runs) > 1 else []
    for step in steps[1:]:
        if not step.is_like(steps[0]):
            raise ValueError(
                f"the runs have different time steps: {steps[0]} and {step}. Resample them, or "
                "fit them apart"
            )


def _members(data: Any) -> list[Any]:
    """The runs of an array that may have dimensions of them."""
    axes = labelled.axes_of(data)
    if axes is None:
        return [data]
    indices = np.ndindex(*(data.sizes[dim] for dim in axes.runs))
    return [data.isel(dict(zip(axes.runs, index, strict=True))) for index in indices]


def _by_run(inputs: Any, count: int) -> list[Any]:
    if inputs is None:
        return [None] * count
    if labelled.axes_of(inputs) is not None:
        runs = _members(inputs)
    else:
        is_one = labelled.is_table(inputs) or np.ndim(inputs[0]) < 2
        runs = [inputs] if is_one else list(inputs)
    if len(runs) != count:
        raise ValueError(f"expected inputs for each of {count} trajectories, got {len(runs)}")
    return runs
