"""Assemble a time from several columns: a date, whole or in parts, and then a clock.

Columns are tried in every part that their names, or without names their places, allow. The steps
that result decide between those readings.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product, takewhile
from typing import NamedTuple

import numpy as np

from torchdmd._support.clock import Clock, Stamps, read_clock
from torchdmd._support.time_units import is_time_name
from torchdmd.io.tables import dates
from torchdmd.io.tables.table import Table
from torchdmd.io.tables.time_parts import (
    CLOCKS,
    DATES,
    WITHOUT_A_YEAR,
    InvalidError,
    Parser,
    Reading,
    has_a_year,
)

_NAMES = {
    "year": r"years?|yr|yy|yyyy|jahr|a[nñ]o|ann[ée]e",
    "month": r"months?|mon?|mm|mth|monat|mes|mois",
    "day": r"days?|dd?|dy|tag|d[ií]a|jour",
    "doy": r"doy|day[ _]?of[ _]?(the[ _])?year|j(ulian)?[ _]?day|yday|days?|jd",
    "hour": r"hours?|hr|hh?|stunde|hora|heure",
    "hhmm": r"hours?|hr|hh|hhmm|hour[ _]?minute|hr[ _]?mn",
    "hhmmss": r"hhmmss",
    "minute": r"minutes?|min|mn|mm|mi",
    "second": r"seconds?|sec|ss",
    "millisecond": r"milliseconds?|msec|millis|ms",
}
_ALSO_MEASURED = re.compile(r"min|h|hr|ms|hours|minutes|seconds", re.IGNORECASE)
_DECORATION = re.compile(r"^#\s*|\s*[(\[].*[)\]]$|[ _](utc|gmt|l[sd]?t|local)$", re.IGNORECASE)
_GUESSED = ("hour", "hhmm", "hhmmss", "seconds of the day")  # These may go by any name.
_CLOCK = re.compile(r"\d+:\d\d(:[\d.,]+)?")
_MOST_UNNAMED = 7
_REGULAR = 0.9  # of the steps, which a guess must make equal
_REGULAR_DATES = 0.3  # Unnamed dates that rise may have many gaps.


class Assembled(NamedTuple):
    stamps: Stamps
    columns: set[int]


class _Merit(NamedTuple):
    named: int  # parts
    regular: float  # the share of equal steps
    parts: int


class _Tried(NamedTuple):
    merit: _Merit
    reading: Reading
    stamps: Stamps


def assembled(table: Table, date_order: str | None) -> Assembled | None:
    """None if no columns go together. A single column of written dates is no such case."""
    table = _with_numbered_months(table)
    parser = Parser(table, date_order)
    tried: list[_Tried] = []
    faults: dict[int, ValueError] = {}  # of readings by name alone, by their number of parts
    for reading in _named_readings(table) if table.names else _placed_readings(table):
        try:
            tried += _judged(table, reading, parser.stamps(reading))
        except ValueError as error:
            if _named_count(table, reading) == len(reading) > 1 and has_a_year(reading):
                faults.setdefault(len(reading), error)
    best = max(tried, key=lambda each: each.merit, default=None)
    if faults and (best is None or max(faults) > best.merit.named):
        fault = faults[max(faults)]
        is_rare = isinstance(fault, InvalidError) and fault.is_rare
        if best is None or best.merit.regular < _REGULAR or is_rare:
            raise fault
    if best is None or list(best.reading) == ["written"]:
        return None
    if "written" in best.reading:
        index = best.reading["written"]
        as_good = (
            each.stamps
            for each in tried
            if (each.merit, each.reading) == (best.merit, best.reading)
        )
        if any(not best.stamps.values.equals(each.values) for each in as_good):
            raise dates.unclear_order(table.labels[index], table.texts[index])
    label = range(0 if table.names else min(best.reading.values()))
    return Assembled(best.stamps, {*label, *best.reading.values(), *_repeats(table, best)})


def _with_numbered_months(table: Table) -> Table:
    months = {index: dates.month_numbers(cells) for index, cells in table.texts.items()}
    return replace(
        table, numbers=table.numbers | {i: v for i, v in months.items() if v is not None}
    )


def _judged(table: Table, reading: Reading, options: list[Stamps]) -> Iterator[_Tried]:
    """Names count most, and then equal steps. A guess must give such steps."""
    named = _named_count(table, reading)
    for stamps in options:
        clock = read_clock(stamps)
        steps = np.diff(clock.ticks)
        if (steps < 0).sum() > (steps > 0).sum():
            clock = read_clock(Stamps(stamps.name, stamps.values[::-1], stamps.unit))
        regular = _share_of_equal_steps(clock)
        is_strict = len(steps) > 2 and ((steps > 0).all() or (steps < 0).all())
        has_a_guessed_clock = any(
            not _is_named(table, part, index) for part, index in reading.items() if part in _GUESSED
        )
        is_undated = not stamps.dated
        has_a_short_year = (
            not table.names
            and "year" in reading
            and table.numbers[reading["year"]].real.max() < 100
        )
        if has_a_guessed_clock or is_undated or has_a_short_year:
            if regular < _REGULAR or len(steps) < 3:
                continue
        elif named < len(reading) and not (is_strict and regular >= _REGULAR_DATES):
            continue
        if not _needs_its_last_part(table, reading):
            continue
        yield _Tried(_Merit(named, round(regular, 3), len(reading)), reading, stamps)


def _share_of_equal_steps(clock: Clock) -> float:
    steps = np.diff(clock.ticks).round(6)
    if clock.is_coarse or not (steps > 0).any():
        return 0.0
    return float(np.unique(steps[steps > 0], return_counts=True)[1].max() / len(steps))


def _needs_its_last_part(table: Table, reading: Reading) -> bool:
    """A last part that may be a measurement must tell stamps apart, or else be fixed."""
    *earlier, (part, index) = reading.items()
    is_checked = {"doy", "day"} <= reading.keys() and part in ("doy", "day")
    if is_checked or part in ("written", "compact", "time of day", "year"):
        return True
    is_named = _is_named(table, part, index)
    if is_named and not _ALSO_MEASURED.fullmatch(table.labels[index]):
        return True
    if not np.ptp(table.numbers[index].real):
        return is_named or (
            not table.names and part in ("month", "day", "hour", "minute", "second")
        )
    columns = table.texts | table.numbers
    rows = list(zip(*(columns[each] for _, each in earlier), strict=True))
    return len(set(rows)) < len(rows)


def _is_named(table: Table, part: str, index: int) -> bool:
    if part in ("written", "time of day"):
        return True
    if not table.names:
        return False
    name = _DECORATION.sub("", table.labels[index])
    if part == "compact":
        return bool(is_time_name(name) or re.search("date|datum|stamp|yyyymm", name, re.IGNORECASE))
    return re.fullmatch(_NAMES.get(part, "(?!)"), name, re.IGNORECASE) is not None


def _named_count(table: Table, reading: Reading) -> int:
    return sum(_is_named(table, part, index) for part, index in reading.items())


def _columns_by_part(table: Table) -> dict[str, list[int]]:
    """Those that their kind or their name allows."""
    clocks = [
        i for i in table.dated if dates.is_time_of_day(table.texts[i][0], len(table.dated) > 1)
    ]
    found = {part: [i for i in table.numbers if _is_named(table, part, i)] for part in _NAMES}
    found["written"] = [index for index in table.dated if index not in clocks][:1]
    found["time of day"] = clocks[:1]
    found["compact"] = [i for i, v in table.numbers.items() if dates.is_compact(v.real)][:1]
    if len(table.dated) > len(found["written"]) + len(found["time of day"]):
        return {}  # The table has several times, among which the user must choose.
    return found


def _named_readings(table: Table) -> Iterator[Reading]:
    columns = _columns_by_part(table)
    if not columns:
        return
    forms = [(date, clock) for date in DATES for clock in CLOCKS]
    forms += [(date, clock) for date in WITHOUT_A_YEAR for clock in CLOCKS[3:-1]]
    if columns["written"] and _has_its_own_clock(table.texts[columns["written"][0]]):
        forms = [(("written",), ())]
    for date, clock in forms:
        if (clock and date == ("year", "month")) or (columns["written"] and date != ("written",)):
            continue
        for of_the_date in product(*(columns[part] for part in date)):
            options = [columns.get(part, []) for part in clock]
            if date and clock[:1] and clock[0] in _GUESSED:  # It may stand beside the date.
                beside = (min(of_the_date) - 1, max(of_the_date) + 1)
                options[0] = [*options[0], *(i for i in beside if i in table.numbers)]
            for of_the_clock in product(*options):
                chosen = (*of_the_date, *of_the_clock)
                if len(set(chosen)) == len(chosen) and (len(chosen) > 1 or date in DATES):
                    yield dict(zip(date + clock, chosen, strict=True))


def _has_its_own_clock(cells: Sequence[str]) -> bool:
    """Whether written dates differ in their time of day."""
    clocks = (_CLOCK.search(cell) for cell in cells)
    return len({clock[0] for clock in clocks if clock}) > 1


def _placed_readings(table: Table) -> Iterator[Reading]:
    """Without names, the parts are the first columns, in their usual orders."""

    def may_be_a_part(index: int) -> bool:
        if index in table.numbers:
            return not (table.numbers[index].real % 1).any()
        return index in table.dated

    columns = _columns_by_part(table)
    if columns and columns["written"] and columns["time of day"]:
        yield {part: columns[part][0] for part in ("written", "time of day")}
        return
    leading = list(takewhile(may_be_a_part, range(min(table.width - 1, _MOST_UNNAMED + 1))))
    starts_with_a_label = bool(leading) and 0 in table.numbers and not np.ptp(table.numbers[0].real)
    for first in [leading, leading[1:]][: 1 + starts_with_a_label]:  # such as a station's number
        for date, clock in product(DATES, CLOCKS):
            parts = date + clock
            if len(parts) <= len(first) and not (clock and date == ("year", "month")):
                reading = dict(zip(parts, first, strict=False))
                if all(_suits(table, columns, reading, part) for part in parts):
                    yield reading


def _suits(table: Table, columns: dict[str, list[int]], reading: Reading, part: str) -> bool:
    index = reading[part]
    if part in ("written", "time of day", "compact"):
        return index in columns.get(part, [])
    if index not in table.numbers:
        return False
    values = table.numbers[index].real
    if part != "year":
        return True
    is_short = "day" in reading and values.min() >= 0 and values.max() < 100
    return bool(is_short or (values.min() >= 1700 and values.max() <= 2200))


def _repeats(table: Table, best: _Tried) -> Iterator[int]:
    """Further columns that are named as parts of that time, or are compact dates as well."""
    if not best.stamps.dated:
        return
    parts = dates.parts_of(best.stamps)
    for index, values in table.numbers.items():
        named = (known for part, known in parts.items() if _is_named(table, part, index))
        is_compact = "compact" in best.reading and dates.is_compact(values.real)
        if is_compact or any(np.array_equal(values, known) for known in named):
            yield index
