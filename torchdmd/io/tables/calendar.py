"""Find the time among a table's columns."""

import contextlib
import re
from datetime import datetime, timedelta
from itertools import takewhile

import numpy as np

from torchdmd._support.clock import Stamps, is_steady
from torchdmd._support.errors import require
from torchdmd._support.time_units import is_time_name, unit_in
from torchdmd.io.contents import Options, listing
from torchdmd.io.tables.dates import is_time_of_day, read_dates
from torchdmd.io.tables.table import Table

_INDEX_NAME = re.compile(
    r"|unnamed: ?\d+|index|idx|id|no\.?|nr\.?|#|n|i|k|rownames|step|time[ _]?step|iter(ation)?"
    r"|(row|sample|frame|record|scan|seq|sequence|line|point)[ _]?(id|no\.?|nr\.?|number|#)?"
    r"|counter|year|month|week|day|hour|minute|seconds?",
    re.IGNORECASE,
)
_COUNTED = ("year", "month", "day", "hour", "minute")
_PARTS = {
    "year": r"#?(years?|yr|yy|yyyy|jahr)",
    "month": r"months?|mon?|mm|mth|monat",
    "day": r"days?|dd?|dy|tag",
    "doy": r"doy|day[ _]?of[ _]?(the[ _])?year|j(ulian)?[ _]?day|yday|days?",
    "hour": r"hours?|hr|hh|hhmm|hour[ _]?minute",
    "minute": r"minutes?|min|mn|mm",
    "second": r"seconds?|sec|ss",
}
_CLOCK = ("hour", "minute", "second")
_ORDERS = (
    ("year", "month", "day", *_CLOCK),
    ("year", "doy", *_CLOCK),
    ("day", "month", "year", *_CLOCK),
    ("month", "day", "year", *_CLOCK),
)
_RANGES = {"year": (1700, 2200), "month": (1, 12), "day": (1, 31), "doy": (1, 366)}
_RANGES |= {"hour": (0, 24), "minute": (0, 59), "second": (0, 59)}
_DATE_NAME = re.compile(
    r"dates?|datum|fecha|data|day|month|date[ _]?time|datenum|serial.*", re.IGNORECASE
)


def find_time(table: Table, options: Options) -> tuple[Stamps | None, set[int]]:
    """The stamps, and all columns that tell the time or number the rows."""
    if options.time_column == "none":
        return None, set()
    values, labels, dated = table.numbers, table.labels, table.dated
    named = [i for i in values if is_time_name(labels[i]) and _mostly_rises(values[i], labels[i])]
    counters = [
        index
        for index, column in values.items()
        if (index == 0 or _INDEX_NAME.fullmatch((table.names or labels)[index]))
        and is_steady(column)
    ]
    if counters == [0] and table.names is None and 1 in values and len(values) > 2:
        counters += [1] if (np.diff(values[0]) == 1).all() and is_steady(values[1]) else []
    parts = _calendar(table) if table.names else _unnamed_calendar(table)
    clerical = {*named, *counters, *parts.values()}
    if options.time_column is not None:
        choice = str(options.time_column)
        index = (
            labels.index(choice) if choice in labels else int(choice) if choice.isdigit() else -1
        )
        if index not in values and index not in table.texts:
            raise ValueError(f"it has no column {choice!r}; --time-column takes {listing(labels)}")
    elif [is_time_of_day(table.texts[index][0]) for index in dated] == [False, True]:
        days, hours = (table.texts[index] for index in dated)
        joined = [f"{a.removesuffix(' 00:00:00')} {b}" for a, b in zip(days, hours, strict=True)]
        stamps = read_dates(labels[dated[0]], joined, table.lines, options.date_order)
        return stamps, clerical | set(dated)
    elif parts and not dated:
        return _from_parts(table, parts), clerical
    else:
        candidates = dated or named or counters[-1:]
        if len(candidates) > 1:
            choices = listing(labels[index] for index in candidates)
            raise ValueError(f"several columns tell the time. Choose with --time-column: {choices}")
        if not candidates:
            return None, clerical
        index = candidates[0]
    return _from_column(table, index, options), clerical | {index}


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
                return _dates(label, np.datetime64("1899-12-30", "ms"), 86400 * (values - start))
    counted = label.lower() in _COUNTED and (np.diff(values) == 1).any()
    return Stamps(
        label, values, label.lower() if counted else unit_in(label) or table.units.get(index)
    )


def _dates(name: str, start: np.ndarray | np.datetime64, seconds: np.ndarray) -> Stamps:
    whole = np.abs(seconds - seconds.round()).max() < 0.05
    steps = 1000 * seconds.round() if whole else (1000 * seconds).round()
    dates = require("pandas", "Reading dates").DatetimeIndex(
        start + steps.astype("timedelta64[ms]")
    )
    spelling = (
        "%Y-%m-%d" if not (steps % 86_400_000).any() else "%Y-%m-%d %H:%M:%S" if whole else None
    )
    return Stamps(name, dates, spelling=spelling)


def _calendar(table: Table) -> dict[str, int]:
    """The columns of a date that is given in parts."""
    parts: dict[str, int] = {}
    for part, pattern in _PARTS.items():
        if (part == "day" and "month" not in parts) or (part == "doy" and "day" in parts):
            continue
        if {"minute": "hour", "second": "minute"}.get(part, part) not in (*parts, part):
            continue
        if part == "hour" and not {"day", "doy"} & set(parts):
            continue
        free = (i for i in table.numbers if i not in parts.values())
        index = next(
            (i for i in free if re.fullmatch(pattern, table.labels[i], re.IGNORECASE)), None
        )
        if index is not None:
            parts[part] = index
    return parts if "year" in parts and {"month", "doy"} & set(parts) else {}


def _unnamed_calendar(table: Table) -> dict[str, int]:
    """The fewest first columns that are dates in order, and any fixed hour or minute after them."""

    def is_whole(index: int) -> bool:
        return index in table.numbers and not (table.numbers[index].real % 1).any()

    whole = list(takewhile(is_whole, range(min(table.width - 1, 6))))
    for order in _ORDERS:
        parts: dict[str, int] = {}
        dated = False
        for index, part in zip(whole, order, strict=False):
            column, (low, high) = table.numbers[index].real, _RANGES[part]
            if column.min() < low or column.max() > high or (dated and np.ptp(column)):
                break
            parts[part] = index
            if not dated and "year" in parts and {"month", "doy"} & parts.keys():
                with contextlib.suppress(ValueError):
                    steps = np.diff(_from_parts(table, parts).values.asi8)
                    dated = len(steps) > 2 and bool((steps > 0).all() or (steps < 0).all())
        if dated:
            return parts
    return {}


def _from_parts(table: Table, columns: dict[str, int]) -> Stamps:
    parts = {part: table.numbers[index].real for part, index in columns.items()}
    years, hours = parts["year"], parts.get("hour", np.zeros(1))
    years = np.where(years < 100, years + np.where(years < 50, 2000, 1900), years)
    if hours.max() > 24:  # as in 1330
        hours = hours // 100 + hours % 100 / 60
    ones = np.ones(len(years))
    months = parts.get("month", ones) if "doy" not in parts else ones
    starts = []
    for line, *date in zip(
        table.lines, years, months, parts.get("day", ones), parts.get("doy", ones), strict=False
    ):
        try:
            if not 0 <= date[3] < 367.5:
                raise ValueError
            starts.append(datetime(*map(int, date[:3])) + timedelta(int(date[3]) - 1))  # type: ignore[arg-type]
        except (ValueError, OverflowError):
            names = listing(table.labels[index] for index in columns.values())
            raise ValueError(f"line {line} has no valid date in the columns {names}") from None
    seconds = 86400 * (parts.get("doy", ones) % 1) + 3600 * hours
    seconds = seconds + 60 * parts.get("minute", 0) + parts.get("second", 0)
    return _dates("date", np.array(starts, "datetime64[ms]"), seconds)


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
