"""Tell a table's features from its time, index and text columns."""

import re

import numpy as np

from torchdmd.io.contents import Options, Raw, checked_axis, is_time_name, listing, unit_in
from torchdmd.io.layout import Layout
from torchdmd.io.tables import cells
from torchdmd.io.tables.header import Frame, find_frame
from torchdmd.io.tables.sheet import Sheet
from torchdmd.io.time.clock import Stamps, is_steady
from torchdmd.io.time.dates import is_time_of_day, read_dates

_INDEX_NAME = re.compile(
    r"|unnamed: ?\d+|index|idx|id|no\.?|nr\.?|#|n|i|k|row|step|sample|frame|iter(ation)?"
    r"|year|month|week|day|hour|minute|seconds?",
    re.IGNORECASE,
)
_CALENDAR = ("year", "month", "day", "hour", "minute")


def from_sheet(sheet: Sheet, options: Options) -> Raw:
    frame = find_frame(sheet.rows)
    notes = [*sheet.notes, *frame.notes]
    labels = [f"column {index}" for index in range(len(frame.columns))]
    if frame.names is not None:
        # A leading apostrophe is how a table keeps a name from being taken for a formula.
        given = [re.sub(r"^'(?=[=+\-@])", "", name) for name in frame.names]
        labels = [name or label for name, label in zip(given, labels, strict=True)]
    numeric = [index for index, kind in enumerate(frame.kinds) if kind == "number"]
    decimal = options.decimal or cells.decimal_mark(
        (frame.columns[index] for index in numeric), sheet.delimiter
    )
    if decimal == ",":
        notes.append("Numbers have decimal commas.")
    values = {i: cells.numbers(frame.columns[i], decimal, labels[i], frame.lines) for i in numeric}
    across = options.time_axis is not None and checked_axis(options.time_axis, (0, 0)) == 1
    stamps, clerical = None, set[int]()
    if not (across or options.snapshot):
        stamps, clerical = _find_time(frame, labels, values, options)
    features = [index for index in numeric if index not in clerical]
    if options.var is not None and options.var != sheet.name:
        wanted = [options.var] if options.var in labels else options.var.split(",")
        choices = [labels[index] for index in features]
        if unknown := [name for name in wanted if name not in choices]:
            raise ValueError(
                f"it has no numeric column {listing(unknown)}; it has {listing(choices)}"
            )
        features = [labels.index(name) for name in wanted]
    if not features:
        raise ValueError(
            "it has no numeric column besides its time or index (--time-column none keeps those)"
        )
    for what, columns in (
        (
            "Not numeric",
            [i for i, k in enumerate(frame.kinds) if k in ("text", "date") and i not in clerical],
        ),
        (
            "Empty",
            [
                i
                for i, k in enumerate(frame.kinds)
                if k == "missing" and frame.names and frame.names[i]
            ],
        ),
        (
            "An index or part of the time",
            [i for i in sorted(clerical) if not stamps or labels[i] != stamps.name],
        ),
    ):
        if columns:
            notes.append(f"{what}, so left out: {listing(labels[i] for i in columns)}.")
    matrix = np.stack([values[index] for index in features], 1)
    if options.snapshot:
        return Raw(matrix, None, Layout(matrix.shape), notes=notes)
    if across:
        return Raw(matrix, 1, Layout(matrix.shape[:1]), notes=[*notes, "Time runs along each row."])
    names = None if frame.names is None else [labels[index] for index in features]
    return Raw(matrix, 0, Layout((len(features),), names=names), stamps, notes=notes)


def _find_time(
    frame: Frame, labels: list[str], values: dict[int, np.ndarray], options: Options
) -> tuple[Stamps | None, set[int]]:
    """The stamps, and all columns that tell the time or number the rows."""
    if options.time_column == "none":
        return None, set()
    names = frame.names or labels
    dated = [index for index, kind in enumerate(frame.kinds) if kind == "date"]
    named = [i for i in values if is_time_name(labels[i]) and _mostly_rises(values[i], labels[i])]
    counters = [
        index
        for index, column in values.items()
        if (index == 0 or _INDEX_NAME.fullmatch(names[index])) and is_steady(column)
    ]
    if counters == [0] and frame.names is None and 1 in values and len(values) > 2:
        counters += [1] if (np.diff(values[0]) == 1).all() and is_steady(values[1]) else []
    lowered = [label.lower() for label in labels]
    calendar = [lowered.index(part) for part in _CALENDAR if part in lowered]
    calendar = (
        calendar if {"year", "month"} <= set(lowered) and set(calendar) <= set(values) else []
    )
    clerical = {*named, *counters, *calendar}

    def from_dates(name: str, texts: list[str] | tuple[str, ...]) -> Stamps:
        return read_dates(name, texts, frame.lines, options.date_order)

    if options.time_column is not None:
        choice = str(options.time_column)
        index = (
            labels.index(choice) if choice in labels else int(choice) if choice.isdigit() else -1
        )
        if not 0 <= index < len(labels):
            raise ValueError(f"it has no column {choice!r}; --time-column takes {listing(labels)}")
    elif [is_time_of_day(frame.columns[index][0]) for index in dated] == [False, True]:
        day, hour = (frame.columns[index] for index in dated)
        joined = [f"{a.removesuffix(' 00:00:00')} {b}" for a, b in zip(day, hour, strict=True)]
        return from_dates(labels[dated[0]], joined), clerical | set(dated)
    elif calendar and not dated:
        rest = [1, 0, 0][len(calendar) - 2 :]
        parts = [
            [*map(int, row), *rest] for row in zip(*(values[i] for i in calendar), strict=True)
        ]
        pattern = "{:04}-{:02}-{:02}" + " {:02}:{:02}" * (len(calendar) > 3)
        return from_dates("date", [pattern.format(*part) for part in parts]), clerical
    else:
        candidates = dated or named or counters[-1:]
        if len(candidates) > 1:
            choices = listing(labels[index] for index in candidates)
            raise ValueError(f"several columns tell the time. Choose with --time-column: {choices}")
        if not candidates:
            return None, clerical
        index = candidates[0]
    column = frame.columns[index]
    compact = re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?", column[0]) is not None
    if index not in values or (compact and lowered[index] in ("date", "month", "day")):
        return from_dates(labels[index], column), clerical | {index}
    counted = lowered[index] in _CALENDAR and (np.diff(values[index]) == 1).any()
    unit = lowered[index] if counted else unit_in(labels[index])
    return Stamps(labels[index], values[index].real, unit), clerical | {index}


def _mostly_rises(column: np.ndarray, name: str) -> bool:
    """A column named T is often a temperature; longer names are taken at their word."""
    if len(name.split()[0]) > 2 and not name.lower().startswith(("t[", "t(")):
        return True
    steps = np.diff(column.real)
    if name[0] == "T":
        return is_steady(column)
    return not len(steps) or max((steps > 0).mean(), (steps < 0).mean()) >= 0.9
