"""Find the time among a table's columns."""

import re

import numpy as np

from torchdmd._support.clock import Stamps, is_steady
from torchdmd._support.time_units import is_time_name, unit_in
from torchdmd.io.contents import Options, listing
from torchdmd.io.tables.assembly import Assembled, assembled
from torchdmd.io.tables.dates import after, read_dates
from torchdmd.io.tables.table import Table

_INDEX_NAME = re.compile(
    r"|unnamed: ?\d+|index|idx|id|no\.?|nr\.?|#|n|i|k|rownames|step|time[ _]?step|iter(ation)?"
    r"|(row|sample|frame|record|scan|seq|sequence|line|point)[ _]?(id|no\.?|nr\.?|number|#)?"
    r"|counter|year|month|week|day|hour|minute|seconds?",
    re.IGNORECASE,
)
_COUNTED = ("year", "month", "day", "hour", "minute")
_DATE_NAME = re.compile(
    r"dates?|datum|fecha|data|day|month|date[ _]?time|datenum|serial.*", re.IGNORECASE
)


def find_time(table: Table, options: Options) -> tuple[Stamps | None, set[int]]:
    """The stamps, and all columns that tell the time or number the rows."""
    if options.time_column == "none":
        return None, set()
    values, labels, dated = table.numbers, table.labels, table.dated
    named = [i for i in values if is_time_name(labels[i]) and _mostly_rises(values[i], labels[i])]
    first = min(values | table.texts, default=0)
    counters = [index for index in values if _counts_the_rows(table, index, index == first)]
    if counters == [0] and table.names is None and 1 in values and len(values) > 2:
        counters += [1] if (np.diff(values[0]) == 1).all() and is_steady(values[1]) else []
    whole = _assembled(table, options)
    clerical = {*named, *counters, *(whole.columns if whole else ())}
    if options.time_column is not None:
        choice = str(options.time_column)
        index = (
            labels.index(choice) if choice in labels else int(choice) if choice.isdigit() else -1
        )
        if index not in values and index not in table.texts:
            raise ValueError(f"it has no column {choice!r}; --time-column takes {listing(labels)}")
    elif whole is not None:
        return whole.stamps, clerical
    else:
        candidates = dated or named or counters[-1:]
        if len(candidates) > 1:
            choices = listing(labels[index] for index in candidates)
            raise ValueError(f"several columns tell the time. Choose with --time-column: {choices}")
        if not candidates:
            return None, clerical
        index = candidates[0]
    return _from_column(table, index, options), clerical | {index}


def _counts_the_rows(table: Table, index: int, is_first: bool) -> bool:
    column = table.numbers[index]
    if table.names and table.names[index] and _INDEX_NAME.fullmatch(table.names[index]):
        return is_steady(column) or (len(column) > 1 and bool((np.diff(column) == 1).all()))
    is_unnamed = table.names is not None and not table.names[index]
    return (is_first or is_unnamed) and is_steady(column)


def _assembled(table: Table, options: Options) -> Assembled | None:
    """A user who has chosen a column needs no other to be valid."""
    try:
        return assembled(table, options.date_order)
    except ValueError:
        if options.time_column is None:
            raise
    return None


def _from_column(table: Table, index: int, options: Options) -> Stamps:
    label = table.labels[index]
    if index in table.texts:
        return read_dates(label, table.texts[index], table.lines, options.date_order)
    values = table.numbers[index].real
    if _DATE_NAME.fullmatch(label) and np.isfinite(values).all():
        if re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?", f"{values[0]:.12g}"):
            texts = [f"{value:.12g}" for value in values]
            return read_dates(label, texts, table.lines, options.date_order)
        # Spreadsheets count days from 30 December 1899, and MATLAB from the year 0.
        for start in (0, 693960):
            if ((values - start > 10_000) & (values - start < 80_000)).all():
                return after(label, np.datetime64("1899-12-30", "ms"), 86400 * (values - start))
    counted = label.lower() in _COUNTED and (np.diff(values) == 1).any()
    return Stamps(
        label, values, label.lower() if counted else unit_in(label) or table.units.get(index)
    )


def _mostly_rises(column: np.ndarray, name: str) -> bool:
    """A column named T is often a temperature; longer names are taken at their word."""
    if len(name.split()[0]) > 2 and not name.lower().startswith(("t[", "t(")):
        return True
    if name[0] == "T":
        return is_steady(column)
    steps = np.diff(column.real)
    steps = steps[steps != 0]  # A long table repeats each time.
    return max((steps > 0).sum(), (steps < 0).sum()) >= 0.9 * len(steps) and (
        len(steps) > 0 or len(column) < 2
    )
