"""Driven records that repeat themselves, so that their ends are no test of a model.

A machine is often shaken by several periods of one long signal, or one experiment is run again.
Without inputs, or under a short or plain cycle of them, repetition is the dynamics and no leak.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdmd._support.tensors import OnDisk, as_tensor
from torchdmd.evaluation.splits import Span, Split, whole_runs
from torchdmd.linalg.cutoffs import energy, reciprocal

# Mean squared differences, as shares of the variance:
_ALIKE = 0.03  # of inputs that repeat
_ALIKE_STATES = 0.1  # They have noise, and a transient.
_UNLIKE = 0.5
_CHANGES_A_PERIOD = 16  # Inputs with fewer are a slow cycle, such as the year's, which will go on.
_SHORTEST_PERIOD = 256
_FORECASTS_A_PERIOD = 8  # A period must have room for so many.
_LEAST_OVERLAP = 0.15  # of a run, that must repeat
_COMPARED_COLUMNS = 32
_FIRST_COMPARED_ROWS = 256


@dataclass(frozen=True)
class Repeats:
    lengths: list[int]
    originals: list[int]  # for each run, the longest that it repeats; or itself
    periods: list[int]  # of each run's original; its length if it has none

    @classmethod
    def of(
        cls, states: Sequence[Tensor | OnDisk], inputs: Sequence[Tensor] | None, steps: int
    ) -> "Repeats":
        """Both the inputs and the states must repeat."""
        lengths = [run.shape[0] for run in states]
        none = cls(lengths, list(range(len(lengths))), lengths)
        if inputs is None:
            return none
        records = _Records(states, inputs)
        originals = records.originals()
        shortest = max(_SHORTEST_PERIOD, _FORECASTS_A_PERIOD * steps)
        periods = {run: records.period(run, shortest) for run in set(originals)}
        return cls(lengths, originals, [periods[run] for run in originals])

    def __bool__(self) -> bool:
        return self.distinct != whole_runs(self.lengths)

    @property
    def distinct(self) -> list[Span]:
        """Each thing that happens, once. Of a periodic run, the last whole period: it is the
        furthest from any transient."""
        spans = []
        for run in sorted(set(self.originals)):
            period = self.periods[run]
            stop = self.lengths[run] // period * period
            spans.append(Span(run, stop - period, stop))
        return spans

    def split(self, rule: Callable[[list[Span]], Split]) -> Split:
        """Let a rule split the distinct spans, as if each were a run. Training then gets every
        repeat of its own rows, and none of the others'."""
        distinct = self.distinct
        within = rule(distinct)
        if not self:
            return within

        def in_place(span: Span) -> Span:
            run, first, _ = distinct[span.run]
            return Span(run, first + span.start, first + span.stop)

        training = [
            repeat
            for span in within.training
            for repeat in self._repeats_of(span._replace(run=distinct[span.run].run))
        ]
        return Split(
            training=sorted(training),
            validation=[*map(in_place, within.validation)],
            test=[*map(in_place, within.test)],
        )

    def in_words(self) -> str:
        new = sum(span.length for span in self.distinct)
        return (
            f"The inputs and the states repeat: only {new:,} of {sum(self.lengths):,} rows are "
            "new. So models were judged on rows of which they had seen no repeat."
        )

    def _repeats_of(self, phases: Span) -> list[Span]:
        found = []
        for run, length in enumerate(self.lengths):
            if self.originals[run] == phases.run:
                for first in range(0, length, self.periods[run]):
                    found.append(Span(run, first + phases.start, min(first + phases.stop, length)))
        return [span for span in found if span.length > 1]


class _Records:
    """States are read only where the inputs repeat, and then only some of their columns."""

    def __init__(self, states: Sequence[Tensor | OnDisk], inputs: Sequence[Tensor]) -> None:
        self._states = states
        self._inputs = [
            _real_columns(u[: run.shape[0] - 1]) for run, u in zip(states, inputs, strict=True)
        ]
        self._sampled: dict[int, Tensor] = {}

    def originals(self) -> list[int]:
        count = len(self._inputs)
        originals = list(range(count))
        are_alike = _beginnings_are_alike(self._inputs)
        if not are_alike.any():
            return originals
        are_alike &= _beginnings_are_alike([self._columns(run) for run in range(count)])
        longest_first = sorted(originals, key=lambda run: -len(self._inputs[run]))
        places = np.argsort(longest_first)
        for run in longest_first:
            for other in are_alike[run].nonzero()[:, 0].tolist():
                is_an_original = originals[other] == other and places[other] < places[run]
                if is_an_original and self._repeats(run, other):
                    originals[run] = other
                    break
        return originals

    def period(self, run: int, shortest: int) -> int:
        """The run's length, if it has no period or one under `shortest`."""
        length = self._states[run].shape[0]
        if (1 - _LEAST_OVERLAP) * length < shortest:
            return length
        period = _first_period(self._inputs[run])
        if period is None or period < shortest:
            return length
        states = self._columns(run)
        return period if _are_alike(states[period:], states[:-period]) else length

    def _repeats(self, run: int, original: int) -> bool:
        rows = len(self._inputs[run])
        inputs_repeat = _are_alike(self._inputs[run], self._inputs[original][:rows], _ALIKE)
        return inputs_repeat and _are_alike(self._columns(run), self._columns(original)[: rows + 1])

    def _columns(self, run: int) -> Tensor:
        if run not in self._sampled:
            states = self._states[run]
            stride = -(-states.shape[1] // _COMPARED_COLUMNS)
            self._sampled[run] = _real_columns(as_tensor(states[:, ::stride], "the snapshots"))
        return self._sampled[run]


def _real_columns(rows: Tensor) -> Tensor:
    rows = rows.cpu()
    return (torch.cat([rows.real, rows.imag], 1) if rows.is_complex() else rows).double()


def _gains(rows: Tensor) -> Tensor:
    """They give the columns that vary a total variance of 1."""
    varies = rows.amax(0) > rows.amin(0)
    return reciprocal(rows.std(0, correction=0) * varies.sum().sqrt(), varies)


def _are_alike(ours: Tensor, theirs: Tensor, tolerance: float = _ALIKE_STATES) -> bool:
    gains = _gains(torch.cat([ours, theirs]))
    return bool(gains.any() and energy((ours - theirs) * gains, 1).mean() < tolerance)


def _beginnings_are_alike(runs: list[Tensor]) -> Tensor:
    """For each two runs. It is a quick sieve, by the variance of all runs."""
    rows = min(*map(len, runs), _FIRST_COMPARED_ROWS)
    beginnings = torch.stack([run[:rows] for run in runs]) * _gains(torch.cat(runs))
    squares = torch.cdist(beginnings.flatten(1), beginnings.flatten(1)).square() / rows
    return (squares < _UNLIKE).fill_diagonal_(False)


def _first_period(rows: Tensor) -> int | None:
    """The first lag at which rows come back to what they were, after they have been unlike it."""
    rows = (rows - rows.mean(0)) * _gains(rows)
    length = len(rows)
    power = energy(torch.fft.rfft(rows, 2 * length, dim=0), 1)
    products = torch.fft.irfft(power)[:length]
    sizes = energy(rows, 1)
    of_both_parts = sizes.cumsum(0).flip(0) + sizes.flip(0).cumsum(0).flip(0)
    # By the size of the parts themselves, since any two quiet ends are alike.
    differences = 2 * (of_both_parts - 2 * products) / of_both_parts
    differences = differences[: round((1 - _LEAST_OVERLAP) * length)]

    has_been_unlike = (differences > _UNLIKE).cummax(0).values
    returns = (has_been_unlike & (differences < _ALIKE)).nonzero()[:, 0]
    if not len(returns):
        return None
    first = int(returns[0])
    if first < _CHANGES_A_PERIOD * int((~has_been_unlike).sum()):
        return None
    return first + int(differences[first : first + first // 2 + 1].argmin())
