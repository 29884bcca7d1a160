"""Which rows are fitted, and which are held out."""

from collections.abc import Sequence
from itertools import chain, repeat
from typing import Any, NamedTuple

from torchdmd.io.on_disk import part

_VALIDATION = 0.15
_MANY_RUNS, _ENOUGH_RUNS = 5, 10  # to hold out whole ones: for validation alone, and for a test too


def split_tail(
    trajectories: Sequence[Any], share: float, before: int = 1
) -> tuple[list[Any], list[Any]]:
    """The earlier pairs, and the last `share` with the `before` snapshots that they start from."""
    counts = [max(len(rows) - before, 0) for rows in trajectories]
    left = sum(counts) - (max(round(share * sum(counts)), 1) if share else 0)
    head, tail = [], []
    for rows, count in zip(trajectories, counts, strict=True):
        taken = min(count, left)
        left -= taken
        if taken > 0:
            head.append(part(rows, slice(taken + before)))
        if taken < count:
            tail.append(part(rows, slice(max(taken, 0), None)))
    return head, tail


def after(head: Sequence[Any], trajectories: Sequence[Any], before: int) -> list[Any]:
    """What the head leaves of the trajectories, with the `before` snapshots that it starts from."""
    seen = zip(trajectories, chain(map(len, head), repeat(0)), strict=False)
    return [
        part(rows, slice(max(count - before, 0), None))
        for rows, count in seen
        if len(rows) > max(count, before)
    ]


def validation_cuts(lengths: list[int], steps: int, preferred: list[bool]) -> list[int]:
    """For each run, the row from which on it is for validating forecasts of so many steps.

    Of many runs, some are held out whole, evenly spread among the `preferred` ones. Few are each
    cut in time, unless they are too short for that.
    """
    by_time = [T - max(round(_VALIDATION * T), min(2 * steps, T // 3), steps) for T in lengths]
    by_time = [cut if cut > steps + 1 else T for cut, T in zip(by_time, lengths, strict=True)]
    long = [run for run, T in enumerate(lengths) if steps < T]
    spare = [run for run in long if 2 * lengths[run] <= sum(lengths)]
    if len(spare) < _MANY_RUNS and by_time != lengths:
        return by_time
    if len(long) < 2:
        raise ValueError(
            f"validating forecasts of {steps:,} steps needs a run of at least {2 * steps + 2:,} "
            f"snapshots, or two of {steps + 1:,}; the longest has {max(lengths):,}. "
            "Give more data, or ask for fewer steps"
        )
    count = max(round(_VALIDATION * len(long)), 1)
    pool = [run for run in spare if preferred[run]]
    pool = pool if len(pool) >= count else spare
    held = {pool[(2 * k + 1) * len(pool) // (2 * count)] for k in range(count)}
    return [0 if run in held else T for run, T in enumerate(lengths)]


class ThreeWay(NamedTuple):
    parts: list[list[Any]]  # the runs for training, for validation and for the test
    in_time: bool  # whether each run was cut, so that earlier rows precede each test part


def three_way(runs: list[Any], holdout: float, length: int) -> ThreeWay:
    """Each part gets at least `length` consecutive rows. Few runs are cut in time if possible."""

    def cut(items: Any) -> tuple[Any, Any, Any]:
        held = max(round(holdout * len(items)), 1)
        return items[: -2 * held], items[-2 * held : -held], items[-held:]

    def longest(parts: Any) -> list[int]:
        return [max(map(len, each), default=0) for each in parts]

    in_time = len(runs) < _ENOUGH_RUNS
    parts: Any = [*zip(*map(cut, runs), strict=True)] if in_time else cut(runs)
    if min(longest(parts)) < length:
        training, *held = cut([run for run in runs if len(run) >= length])
        if training:
            parts, in_time = [training + [run for run in runs if len(run) < length], *held], False
    for name, rows in zip(("training", "validation", "test"), longest(parts), strict=True):
        if rows < length:
            raise ValueError(
                f"expected {length} consecutive snapshots in the {name} part, got {rows}: "
                "lower steps (--data.steps) or change holdout"
            )
    return ThreeWay([[run for run in each if len(run) > 1] for each in parts], in_time)
