"""Dates as people and spreadsheets write them."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchdmd._support.clock import Stamps, read_clock
from torchdmd._support.errors import require
from torchdmd.io.tables.cells import kind_of

_TIME_OF_DAY = re.compile(
    r"(?P<h>\d\d?)[:.](?P<m>\d\d)(?:[:.](?P<s>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?"
    r"(?: ?(?:Z|UTC|GMT|(?P<zone>[-+]\d\d):?(?P<zone_minutes>\d\d)))?",
    re.IGNORECASE,
)
_DOTTED_TIME = re.compile(r"([01]\d|2[0-4])\.[0-5]\d\.00")
_EITHER_ORDER = re.compile(r"\d\d?[-/]\d\d?[-/]\d\d")
_END_OF_THE_DAY = re.compile(
    r"(?<=\d[ T])24(?=:00(?::00)?(?![:\d]))|(?<=^\d{8}[T:_ -])24(?=00)|(?<=^\d{8})24"
)
_COMPACT = re.compile(r"(1[89]|2[01])\d\d(0[1-9]|1[0-2])[0-3]\d(?:([T:_ -]?)((?:\d\d){1,3})(Z?))?")
_FIRST_COMPACT = 18000101
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_DAY = 86400
_ROUNDING = 0.05  # seconds


def is_time_of_day(cell: str, beside_a_date: bool = False) -> bool:
    """Alone, 18.00.00 may be a date."""
    if ":" not in cell:
        return beside_a_date and _DOTTED_TIME.fullmatch(cell) is not None
    return _TIME_OF_DAY.fullmatch(cell) is not None


def is_compact(values: np.ndarray) -> bool:
    """Whether numbers are spelled YYYYMMDD, perhaps with hours, minutes and seconds."""
    if not len(values) or not values.min() >= _FIRST_COMPACT or (values % 1).any():
        return False
    sample = [f"{value:.0f}" for value in values[:: len(values) // 50 + 1]]
    return len(set(map(len, sample))) == 1 and all(map(_COMPACT.fullmatch, sample))


def month_numbers(cells: Sequence[str]) -> np.ndarray | None:
    """If all cells are English names of months."""
    numbers = {}
    for cell in cells:
        if cell not in numbers:
            name = cell.lower().rstrip(".")
            found = [
                n for n, month in enumerate(_MONTHS, 1) if len(name) > 2 and month.startswith(name)
            ]
            if not found:
                return None
            numbers[cell] = found[0]
    return np.array([numbers[cell] for cell in cells], float)


def seconds_of_the_day(cells: Sequence[str]) -> np.ndarray:
    """NaN for a cell that is no time of day. 24:00 is the end of the day.

    Times in several zones, as in summer and in winter, are given in the zone of the first.
    """
    first = _TIME_OF_DAY.fullmatch(cells[0])

    def offset(match: re.Match[str] | None) -> int:
        if match is None or not match["zone"]:
            return 0
        return 3600 * int(match["zone"]) + 60 * int(match["zone"][0] + match["zone_minutes"])

    def seconds(cell: str) -> float:
        match = _TIME_OF_DAY.fullmatch(cell)
        if match is None or int(match["h"]) > 24 or int(match["m"]) > 59:
            return np.nan
        hours = int(match["h"])
        if match["half"]:
            hours = hours % 12 + 12 * (match["half"].lower() == "pm")
        local = 3600 * hours + 60 * int(match["m"]) + float((match["s"] or "0").replace(",", "."))
        return local - offset(match) + offset(first)

    known = {cell: seconds(cell) for cell in set(cells)}
    return np.array([known[cell] for cell in cells])


def read_dates(name: str, cells: Sequence[str], lines: Sequence[int], order: str | None) -> Stamps:
    """Of one column that tells the whole time."""
    if is_time_of_day(cells[0]):
        seconds = seconds_of_the_day(cells)
        if np.isfinite(seconds).all():
            return Stamps(name, np.unwrap(seconds, period=_DAY), "second")
    first, *others = readings(name, cells, lines, order)
    if not others or first.values.equals(others[0].values):
        return first
    # The wrong order makes the dates jump about.
    regular = [read_clock(reading).joined.sum() for reading in (first, *others)]
    if regular[0] == regular[1]:
        raise unclear_order(name, cells)
    return first if regular[0] > regular[1] else others[0]


def unclear_order(name: str, cells: Sequence[str]) -> ValueError:
    return ValueError(
        f"dates like {cells[-1]!r} in column {name!r} may start with the day or the month. Say "
        "which with --date-order dmy or --date-order mdy"
    )


def readings(
    name: str, cells: Sequence[str], lines: Sequence[int], order: str | None
) -> list[Stamps]:
    """One; or two, if the dates may start with the month or with the day."""
    pandas = require("pandas", "Reading dates")
    orders = {"mdy": False, "dmy": True}
    if order is not None and not re.match(r"\d{4}", cells[0]):
        orders = {order: orders[order]}
    elif not _EITHER_ORDER.match(cells[0]):
        orders = {"only": bool(re.match(r"\d\d?\.", cells[0]))}
    plain = [_END_OF_THE_DAY.sub("00", cell) if "24" in cell else cell for cell in cells]
    next_day = (np.array(plain) != np.array(cells)).astype("m8[D]")
    parsed = [found for first in orders.values() if (found := _parse(plain, first))]
    if not parsed:
        bad = pandas.to_datetime(plain, format="mixed", errors="coerce", utc=True).isna()
        row = next((i for i, cell in enumerate(cells) if bad[i] or kind_of(cell) == "missing"), 0)
        raise ValueError(
            f"line {lines[row]} has {cells[row][:40]!r} in column {name!r}: not a date"
        )
    return [Stamps(name, dates + next_day, spelling=spelling) for dates, spelling in parsed]


def from_parts(parts: dict[str, np.ndarray]) -> tuple[Stamps, np.ndarray]:
    """From a "year", and a "month" with any "day", or a "doy"; and which rows are valid dates."""
    is_valid = np.isfinite(sum(parts.values()))
    known = {part: np.where(is_valid, values, 1) for part, values in parts.items()}
    years = known["year"]
    years = np.where(years < 100, years + np.where(years < 50, 2000, 1900), years)
    is_valid &= (years > 1) & (years < 9999) & (years % 1 == 0)
    by_month = "month" in known and ("day" in known or "doy" not in known)
    months = known["month"] if by_month else np.ones(len(years))
    days = known.get("day", np.ones(len(years))) if by_month else known["doy"]
    is_valid &= (months >= 1) & (months <= 12) & (days >= 0) & (days < 367.5)
    first = np.where(is_valid, 12 * (years - 1970) + months - 1, 0).astype(int).astype("M8[M]")
    stamps = after("date", first.astype("M8[ms]"), _DAY * np.where(is_valid, days - 1, 0))
    if by_month:
        found = parts_of(stamps)
        for part in {"month", "doy"} & known.keys():
            is_valid &= found[part] == known[part] // 1
    return stamps, is_valid


def parts_of(stamps: Stamps) -> dict[str, np.ndarray]:
    dates = stamps.values
    parts = {"year": dates.year, "month": dates.month, "day": dates.day, "doy": dates.day_of_year}
    return {part: np.asarray(values) for part, values in parts.items()}


def after(name: str, start: np.ndarray | np.datetime64, seconds: np.ndarray) -> Stamps:
    """Dates so many seconds after a midnight. Fractions of days are rounded as they were meant."""
    dates = require("pandas", "Reading dates").DatetimeIndex(start + _durations(seconds))
    return Stamps(name, dates, spelling=_with_hours("%Y-%m-%d", seconds))


def with_clock(days: Stamps, seconds: np.ndarray) -> Stamps:
    """Raises ValueError if those dates have a time of day already."""
    if not days.values.equals(days.values.normalize()):
        raise ValueError(f"the column {days.name!r} has a time of day already")
    of_the_day = (days.spelling or "%Y-%m-%d").partition(" %H")[0]
    dates = days.values + (1e6 * seconds).round().astype("timedelta64[us]")
    return Stamps(days.name, dates, spelling=_with_hours(of_the_day, seconds, tolerance=1e-6))


def _durations(seconds: np.ndarray) -> np.ndarray:
    is_whole = np.abs(seconds - seconds.round()).max() < _ROUNDING
    return (1000 * seconds.round() if is_whole else (1000 * seconds).round()).astype("m8[ms]")


def _with_hours(spelling: str, seconds: np.ndarray, tolerance: float = _ROUNDING) -> str | None:
    if np.abs(seconds - seconds.round()).max() >= tolerance:
        return None
    return f"{spelling} %H:%M:%S" if (seconds.round() % _DAY).any() else spelling


def _parse(cells: Sequence[str], day_first: bool) -> tuple[Any, str | None] | None:
    pandas = require("pandas", "Reading dates")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks on the order and the zone it had to take
        spelling = pandas.tseries.api.guess_datetime_format(cells[0], dayfirst=day_first)
        if re.fullmatch(r"\d{6}", cells[0]):
            spelling = "%Y%m"
        if compact := _COMPACT.fullmatch(cells[0]):
            mark, clock, zone = (part or "" for part in compact.groups()[2:])
            spelling = "%Y%m%d" + mark + "%H%M%S"[: len(clock)] + zone
        if re.fullmatch(r"[A-Za-z]{3}-\d\d", cells[0]):
            spelling = "%b-%y"
        for form in filter(None, (spelling, "mixed")):
            for utc in (False, True):  # Offsets that change, as in summer, need a common zone.
                try:
                    dates = pandas.to_datetime(
                        list(cells), format=form, dayfirst=day_first, utc=utc
                    )
                except (ValueError, OverflowError):
                    continue
                if isinstance(dates, pandas.DatetimeIndex) and not dates.isna().any():
                    return dates, None if form == "mixed" else form
    return None
