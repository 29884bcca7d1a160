"""Which rows are fitted, and which are held out."""

from collections.abc import Sequence
from itertools import chain, repeat
from typing import Any, NamedTuple, TypeVar

from torchdmd.io.on_disk import part

T = TypeVar("T")

_RUNS_FOR_VALIDATION = 5  # With so many, whole runs are held out for validation.
_RUNS_FOR_A_TEST = 10  # With so many, for a test as well.


class Span(NamedTuple):
    """Some consecutive rows of one run."""

    run: int
    start: int
    stop: int

    @property
    def length(self) -> int:
        return self.stop - self.start

    def with_earlier(self, rows: int) -> "Span":
        """With up to so many of the rows before it, from which its first forecast starts."""
        return self._replace(start=max(self.start - rows, 0))


class Split(NamedTuple):
    training: list[Span]
    validation: list[Span]
    test: list[Span]


def whole_runs(lengths: Sequence[int]) -> list[Span]:
    return [Span(run, 0, length) for run, length in enumerate(lengths)]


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


def two_way(lengths: Sequence[int], share: float, steps: int, preferred: Sequence[bool]) -> Split:
    """Hold out about a `share`, to validate forecasts of so many steps. There is no test part.

    Of many runs, some are held out whole, evenly spread among the `preferred` ones. Few are each
    cut in time, unless they are too short for that.
    """
    runs = whole_runs(lengths)
    long = [run for run in runs if run.length > steps]
    spare = [run for run in long if 2 * run.length <= sum(lengths)]
    if len(spare) < _RUNS_FOR_VALIDATION:
        split = _ends_held_out(runs, share, steps)
        if split.validation:
            return split
    if len(long) < 2:
        raise ValueError(
            f"validating forecasts of {steps:,} steps needs a run of at least {2 * steps + 2:,} "
            f"snapshots, or two of {steps + 1:,}; the longest has {max(lengths):,}. "
            "Give more data, or ask for fewer steps"
        )
    count = max(round(share * len(long)), 1)
    pool = [span for span in spare if preferred[span.run]]
    if len(pool) < count:
        pool = spare
    held = evenly_spaced(pool, count)
    return Split(training=sorted(set(runs) - set(held)), validation=held, test=[])


def evenly_spaced(items: Sequence[T], count: int) -> list[T]:
    """The middle one of each of `count` equal shares, or all if there are no more."""
    count = min(count, len(items))
    return [items[(2 * k + 1) * len(items) // (2 * count)] for k in range(count)]


def _ends_held_out(runs: list[Span], share: float, steps: int) -> Split:
    split = Split(training=[], validation=[], test=[])
    for run in runs:
        two_forecasts = min(2 * steps, run.length // 3)
        cut = run.length - max(round(share * run.length), two_forecasts, steps)
        if cut > steps + 1:
            split.training.append(run._replace(stop=cut))
            split.validation.append(run._replace(start=cut))
        else:
            split.training.append(run)
    return split


def three_way(lengths: Sequence[int], share: float, length: int) -> Split:
    """Hold out a `share` for validation, and as much for a test.

    Each part gets at least `length` consecutive rows. Few runs are cut in time if possible.
    """
    runs = whole_runs(lengths)
    if len(runs) < _RUNS_FOR_A_TEST:
        split = _each_cut_in_three(runs, share)
    else:
        split = Split(*map(list, _in_three(runs, share)))
    if min(map(_longest, split)) < length:
        short = [run for run in runs if run.length < length]
        training, validation, test = _in_three([run for run in runs if run.length >= length], share)
        if training:
            split = Split([*training, *short], list(validation), list(test))
    for name, spans in zip(Split._fields, split, strict=True):
        if _longest(spans) < length:
            raise ValueError(
                f"expected {length} consecutive snapshots in the {name} part, got "
                f"{_longest(spans)}: lower steps (--data.steps), change holdout, or set "
                "test_part=False"
            )
    return Split(*([span for span in spans if span.length > 1] for spans in split))


def _in_three(items: Sequence[T], share: float) -> tuple[Sequence[T], Sequence[T], Sequence[T]]:
    held = max(round(share * len(items)), 1)
    return items[: -2 * held], items[-2 * held : -held], items[-held:]


def _each_cut_in_three(runs: list[Span], share: float) -> Split:
    split = Split(training=[], validation=[], test=[])
    for run in runs:
        for spans, rows in zip(split, _in_three(range(run.length), share), strict=True):
            if rows:
                spans.append(Span(run.run, start=rows[0], stop=rows[-1] + 1))
    return split


def _longest(spans: Sequence[Span]) -> int:
    return max((span.length for span in spans), default=0)
