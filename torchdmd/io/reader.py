"""The one way in for users' files."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from torchdmd._support import checks
from torchdmd._support.clock import Step, read_clock
from torchdmd._support.progress import progress
from torchdmd.io.alignment import Stored, among_runs, cell_order, with_columns_of
from torchdmd.io.contents import Options, Raw
from torchdmd.io.cutting import Run, cut, with_holes_handled
from torchdmd.io.formats.detect import open_raw
from torchdmd.io.inputs import undriven
from torchdmd.io.layout import Layout
from torchdmd.io.on_disk import Field, part, scan
from torchdmd.io.paths import Paths, expand, natural, times_in_names
from torchdmd.io.recording import Recording
from torchdmd.io.removals import codes_in, dropped, with_gaps
from torchdmd.io.series import gathered
from torchdmd.io.suspects import account, suspects
from torchdmd.linalg.plan import ensure_memory

_IN_MEMORY = 2**25  # Arrays of more elements stay on disk.


def read(
    paths: Paths,
    *,
    var: str | None = None,
    time_axis: int | None = None,
    time_column: str | int | None = None,
    dt: float | None = None,
    snapshot_files: bool = False,
    uneven: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    runs: bool | None = None,
    missing: float | str | Sequence[float] | None = None,
    drop: str | int | None = None,
    fill: bool = False,
) -> Recording:
    """Read snapshots from arrays, tables, meshes, PIV frames, images, video or instruments.

    Every option is needed only where the file does not tell. `notes` on the result says what
    was chosen.

    Args:
        paths: Files, folders or patterns. A file is a trajectory, or a snapshot if it has no time.
        var: The sheet; or the variables or columns, separated by commas.
        time_axis: The axis along which time runs.
        time_column: The name or number of the column or vector with the time, or "none".
        dt: The time step, in place of the file's.
        snapshot_files: Each file is one snapshot. They are taken in natural order.
        uneven: Accept uneven time stamps, and return them in `times`.
        encoding: The encoding of a text file.
        decimal: "." or ",".
        date_order: "dmy" or "mdy".
        runs: Whether axis 0 of an array numbers runs, as in (N, T, *shape).
        missing: Values that mark gaps.
        drop: Features to leave out, by name or number, separated by commas.
        fill: Estimate missing values, in place of splitting the trajectories at them. A snapshot
            of which less than a fifth was seen still splits its trajectory.
    """
    if decimal not in (None, ".", ",") or date_order not in (None, "dmy", "mdy"):
        raise ValueError(
            f"expected decimal '.' or ',' and date_order 'dmy' or 'mdy', got {decimal!r} and "
            f"{date_order!r}"
        )
    options = Options(
        var, time_axis, time_column, encoding, decimal, date_order, snapshot_files, runs=runs
    )
    codes = None if missing is None else ",".join(map(repr, codes_in(missing)))
    options = replace(options, missing=codes, drop=None if drop is None else str(drop))
    options = replace(options, holes="fill" if fill else "cut")
    return with_pairs(read_like(paths, options, dt, uneven))


def with_pairs(recording: Recording) -> Recording:
    if not recording.trajectories:
        raise ValueError(
            "expected at least two consecutive snapshots, got none. " + " ".join(recording.notes)
        )
    return recording


def read_like(
    paths: Paths, options: Options, dt: float | None, uneven: bool, like: Layout | None = None
) -> Recording:
    """Read files. With `like`, they must have that layout, and get its features."""
    if like is not None:
        options = replace(options, snapshot_size=math.prod(like.shape))
    return recording_of(opened(paths, options), options, dt, uneven, like)


def opened(paths: Paths, options: Options) -> list[tuple[Path, Raw]]:
    """Each has one run or a batch. The first has the notes."""
    files, beside = expand(paths)
    sources = _sources(files, options)
    sources[0][1].notes[:0] = beside
    return [(path, with_gaps(raw, options)) for path, raw in sources]


def recording_of(
    sources: list[tuple[Path, Raw]],
    options: Options,
    dt: float | None,
    uneven: bool,
    like: Layout | None = None,
) -> Recording:
    first = sources[0][1]
    layout, notes, runs = first.layout, list(first.notes), []
    if like is None:
        layout, have_one_place = among_runs([raw.layout for _, raw in sources])
        if not have_one_place:
            notes.append("The files lie at different places, so their cells go by their order.")
    run_names: list[str] = []
    as_stored: list[Stored] = []
    for path, raw in sources:
        try:
            raw = with_columns_of(raw, like or layout, spare_columns=like is not None)
            order = cell_order(raw.layout, like or layout)
            runs += runs_in(raw, order, notes)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        added = len(runs) - len(run_names)
        run_names += [str(path)] * added
        as_stored += [Stored(raw.layout, order)] * added
    sequence = _by_their_stamps(runs)
    runs = [runs[number] for number in sequence]
    if like is not None and like.names:
        layout = replace(layout, names=like.names, shape=like.shape)
    elif like is not None:
        layout = replace(layout, shape=like.shape, dims=like.dims, coords=like.coords)
    masked = np.logical_and.reduce([run.missing_by_cell == len(run.rows) for run in runs])
    if like is not None:
        masked = np.zeros_like(masked) if like.kept is None else ~like.kept
    if masked.all():
        raise ValueError(f"{sources[0][0]}: all its values are missing (NaN)")
    if like is None:
        if masked.any():
            notes.append(
                f"{masked.sum():,} of {masked.size:,} cells are always masked, so left out."
            )
        masked |= dropped(options.drop, layout, notes)
    left_out = [*first.left_out]
    if masked.any():
        layout = replace(layout, kept=~masked)
        left_out += (
            compress(layout.labels, masked) if layout.labels else [f"{masked.sum():,} cell(s)"]
        )
        runs = [_without(run, masked) for run in runs]
    step, unit, spread = _step(runs, dt, uneven, notes)
    gaps = sum(int(run.missing_by_row.sum()) for run in runs)
    if first.is_patchy and options.holes != "keep":
        options = replace(options, holes="fill", stretch=None)
    filling = None
    if gaps and not spread and options.holes != "cut":
        runs, filling = with_holes_handled(runs, layout, options, notes)
    trajectories, times, endings, places, numbers = cut(runs, spread, layout, notes)
    axis = first.time_axis or 0
    notes += suspects(undriven(trajectories)[0], layout) if trajectories and like is None else []
    clock = f"{first.stamps.name!r}" if first.stamps else "the order of the snapshots"
    clock += f", dt = {step:g}{' ' + unit if unit else ''}"
    notes.append(account(clock, layout, gaps, left_out))
    timed = dt is None and any(run.clock and run.clock.dt for run in runs)
    return Recording(
        trajectories,
        step,
        unit,
        layout,
        notes,
        times if spread and uneven else None,
        endings,
        axis,
        first.batched,
        timed,
        places,
        run_names,
        [sequence[number] for number in numbers],
        filling,
        as_stored[sequence[-1]] if like is not None and not like.names else None,
    )


def _sources(files: list[Path], options: Options) -> list[tuple[Path, Raw]]:
    """Each file is a trajectory, unless it is said to be one snapshot or can be nothing else."""
    options = replace(options, among_others=len(files) > 1)
    files = natural(files) if options.snapshot else files
    first = open_raw(files[0], options)
    if first.time_axis is not None and not (options.snapshot and len(files) > 1):
        sources = [
            (path, open_raw(path, options) if i else first)
            for i, path in enumerate(progress(files, "Reading"))
        ]
        if len(files) > 1 and all(raw.stamps and len(raw.stamps.values) == 1 for _, raw in sources):
            return [(files[0], gathered((path.name, raw) for path, raw in sources))]
        return sources
    files = natural(files)
    each = replace(options, snapshot=True) if first.time_axis is None else options
    raws = ((path.name, open_raw(path, each)) for path in progress(files, "Reading"))
    raw = gathered(raws)
    raw.stamps = raw.stamps or (times_in_names(files) if len(raw.values) == len(files) else None)
    return [(files[0], raw)]


def _by_their_stamps(runs: list[Run]) -> list[int]:
    """The order of runs that follow each other in time. Others stay as they were given."""
    given = list(range(len(runs)))
    stamps = [run.clock.stamps for run in runs if run.clock is not None]
    if (
        len(stamps) < len(runs)
        or len({(each.dated, each.dated or each.unit) for each in stamps}) > 1
    ):
        return given
    try:
        order = sorted(given, key=lambda number: stamps[number].values[0])
        ends = [(stamps[a].values[-1], stamps[b].values[0]) for a, b in pairwise(order)]
        return order if all(end <= start for end, start in ends) else given
    except TypeError:  # Their calendars or time zones cannot be compared.
        return given


def runs_in(raw: Raw, places: np.ndarray | None, notes: list[str]) -> list[Run]:
    axis, shape = raw.time_axis or 0, raw.values.shape
    length, cells = shape[axis], math.prod(shape) // max(shape[axis], 1)
    count = shape[0] if raw.batched else 1
    if not length * cells:
        raise ValueError(f"its array is empty, of shape {tuple(shape)}")
    ensure_memory(length * count, cells // count)
    clock = None if raw.stamps is None else read_clock(raw.stamps)
    order = range(length)
    if raw.stamps and clock and length > 1 and (np.diff(clock.ticks) < 0).all():
        order, clock = order[::-1], read_clock(replace(raw.stamps, values=raw.stamps.values[::-1]))
        notes.append("The newest snapshot came first, so the order was reversed.")
    rows: Any = Field(raw.values, axis, order, range(cells))
    if length * cells <= _IN_MEMORY or (
        isinstance(raw.values, np.ndarray) and not isinstance(raw.values, np.memmap)
    ):
        rows = np.array(rows[:, :], order="C")
    width = cells // count
    members = [part(rows, columns=slice(i * width, (i + 1) * width)) for i in range(count)]
    if places is not None:
        members = [part(member, columns=places) for member in members]
    inputs = [None] * count if raw.inputs is None else raw.inputs[:, :: order.step]
    return [Run(rows, clock, *scan(rows), u) for rows, u in zip(members, inputs, strict=True)]


def _without(run: Run, masked: np.ndarray) -> Run:
    rows = part(run.rows, columns=np.flatnonzero(~masked))
    if (run.missing_by_cell[masked] < len(rows)).any():
        return run.with_rows(rows)
    by_row, by_cell = run.missing_by_row - masked.sum(), run.missing_by_cell[~masked]
    return run._replace(rows=rows, missing_by_row=by_row, missing_by_cell=by_cell)


def _step(
    runs: list[Run], dt: float | None, uneven: bool, notes: list[str]
) -> tuple[float, str | None, bool]:
    """The step, its unit, and whether the stamps are uneven."""
    clocks = [run.clock for run in runs if run.clock and len(run.clock.ticks) > 1]
    spread = any(not clock.even for clock in clocks)
    if spread and uneven and len(clocks) < len(runs):
        raise ValueError("some files have uneven time stamps, and others have none")
    if dt is not None:
        notes.append(f"dt = {checks.positive('dt', dt):g}, as asked.")
        if spread and not uneven:
            notes.append("The time stamps are uneven, and were ignored.")
        return float(dt), None, spread
    if not clocks:
        notes.append("The file gives no time step, so dt = 1 (--dt changes it).")
        return 1.0, None, False
    first = clocks[0]
    if first.dt is None or (spread and not uneven):
        steps = np.diff(next(clock for clock in clocks if not clock.even).ticks)
        if any(clock.is_coarse and not clock.even for clock in clocks) or not steps.any():
            raise ValueError(
                f"the stamps of {first.stamps.name!r} repeat, and not at a steady rate. Give --dt "
                "to treat the snapshots as evenly spaced, or --time-column to choose another column"
            )
        raise ValueError(
            f"the time {first.stamps.name!r} is uneven, with steps from {steps.min():g} to "
            f"{steps.max():g}. Use --method optimized, which takes uneven times; or --dt to treat "
            "the snapshots as evenly spaced; or --time-column to choose another column"
        )
    for clock in clocks:
        if not spread:
            require_same_step(Step(first.dt, first.unit), Step(clock.dt or 0, clock.unit))
    unit = first.unit and first.unit.partition(" since ")[0]
    notes.append(f"dt = {first.dt:g}{' ' + unit if unit else ''}, from {first.stamps.name!r}.")
    if first.is_coarse:
        notes.append(
            "Its stamps repeat, so the clock was taken to be coarse, and the rows to be evenly "
            "spaced. If rows of one stamp are different stations, add a column that names them."
        )
    return first.dt, unit, spread


def require_same_step(first: Step, other: Step) -> None:
    if not other.is_like(first):
        raise ValueError(
            f"the files have different time steps: {first} and {other}. Resample them, or fit "
            "them apart"
        )
