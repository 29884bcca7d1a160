"""From the snapshots of a file to unbroken trajectories."""

from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch

from torchdmd._support.clock import Clock, Stamps
from torchdmd.io.contents import Options
from torchdmd.io.filling import Filling
from torchdmd.io.holes import filled
from torchdmd.io.inputs import Driven
from torchdmd.io.layout import Layout
from torchdmd.io.on_disk import part, scan
from torchdmd.io.recording import Ending
from torchdmd.linalg.gaps import has_enough


class Run(NamedTuple):
    """All snapshots of one file, or of one trajectory in a batch."""

    rows: Any
    clock: Clock | None
    missing_by_row: np.ndarray
    missing_by_cell: np.ndarray
    inputs: np.ndarray | None = None  # a row for each snapshot, and perhaps for later times

    def with_rows(self, rows: Any) -> "Run":
        return Run(rows, self.clock, *scan(rows), self.inputs)

    def trajectory(self, piece: slice) -> Any:
        rows = part(self.rows, piece)
        return rows if self.inputs is None else Driven(rows, self.inputs[piece])

    def ending(self, piece: slice) -> Ending:
        last = piece.stop - 1
        later_inputs = None if self.inputs is None else self.inputs[last:]
        return Ending(self.trajectory(piece), self.clock, last, later_inputs)


def cut(
    runs: list[Run], spread: bool, layout: Layout, notes: list[str]
) -> tuple[list[Any], list[np.ndarray], list[Ending], list[Stamps | None], list[int]]:
    """Split at missing values and at jumps in time."""
    trajectories, times, endings, stamps, lost = [], [], [], [], 0
    numbers = []
    for number, run in enumerate(runs):
        pieces = _pieces(run, run.missing_by_row == 0, spread)
        lost += len(run.rows) - 1 - sum(piece.stop - piece.start - 1 for piece in pieces)
        if pieces:
            endings.append(run.ending(pieces[-1]))
        for piece in pieces:
            if piece.stop - piece.start > 1:
                numbers.append(number)
                trajectories.append(run.trajectory(piece))
                times.append(run.clock.ticks[piece] if run.clock else np.empty(0))
                own = run.clock.stamps if run.clock else None
                stamps.append(replace(own, values=own.values[piece]) if own else None)
    if lost:
        pairs = sum(len(run.rows) - 1 for run in runs)
        notes.append(f"Gaps in time dropped {lost:,} of {pairs:,} pairs.")
    if holes := sum(np.count_nonzero(run.missing_by_row) for run in runs):
        worst = int(np.argmax(sum(run.missing_by_cell for run in runs)))
        name = repr(layout.feature_names[worst]) if layout.feature_names else f"feature {worst}"
        notes.append(f"{holes:,} snapshot(s) have missing values (NaN), most of them in {name}.")
    return trajectories, times, endings, stamps, numbers


def with_holes_handled(
    runs: list[Run], layout: Layout, options: Options, notes: list[str]
) -> tuple[list[Run], Filling | None]:
    """Filled, or kept for a model to fill. Only snapshots with too little in them stay missing.

    Any filling is that of the trajectories which `cut` then gives.
    """
    features = runs[0].rows.shape[1]
    have_enough = [has_enough(torch.tensor(run.missing_by_row), features).numpy() for run in runs]
    if options.holes == "keep":
        kept = [
            run._replace(missing_by_row=run.missing_by_row * ~enough)
            for run, enough in zip(runs, have_enough, strict=True)
        ]
        return kept, None
    fillable = [_pieces(run, enough) for run, enough in zip(runs, have_enough, strict=True)]
    complete = [_pieces(run, run.missing_by_row == 0) for run in runs]
    length = options.stretch or 1
    share = 0.5 if options.stretch else 1
    is_worth_it = _stretches(complete, length) < share * _stretches(fillable, length)
    if not is_worth_it or np.iscomplexobj(runs[0].rows[:1, :]):
        return runs, None

    parts = [
        part(run.rows, piece) for run, own in zip(runs, fillable, strict=True) for piece in own
    ]
    result = filled(parts, layout)
    notes.append(result.filling.note + " Errors count only the values that were seen.")
    estimates = iter(result.runs)
    mended = []
    for run, pieces in zip(runs, fillable, strict=True):
        rows = np.array(run.rows[:, :])
        for piece in pieces:
            rows[piece] = next(estimates).numpy()
        mended.append(run.with_rows(rows))
    with_pairs = [number for number, rows in enumerate(parts) if len(rows) > 1]
    return mended, result.filling.of_runs(with_pairs)


def _pieces(run: Run, present: np.ndarray, spread: bool = False) -> list[slice]:
    """The unbroken stretches of the rows that are present. Uneven stamps have no jumps."""
    joined = present[:-1] & present[1:]
    if run.clock is not None and not spread:
        joined &= run.clock.joined
    edges = [0, *(np.flatnonzero(~joined) + 1).tolist(), len(present)]
    return [slice(start, stop) for start, stop in pairwise(edges) if present[start]]


def _stretches(pieces: list[list[slice]], length: int) -> int:
    """How many of that length they hold."""
    return sum(max(each.stop - each.start - length + 1, 0) for own in pieces for each in own)
