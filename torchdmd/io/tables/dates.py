"""Dates as people and spreadsheets write them."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchdmd._support.clock import Stamps, read_clock
from torchdmd._support.errors import require
from torchdmd.io.tables.cells import kind_of

_TIME_OF_DAY = re.compile(r"\d\d?:\d\d.*")
_EITHER_ORDER = re.compile(r"\d\d?[-/]\d\d?[-/]\d\d")


def is_time_of_day(cell: str) -> bool:
    return _TIME_OF_DAY.fullmatch(cell) is not None


def read_dates(name: str, cells: Sequence[str], lines: Sequence[int], order: str | None) -> Stamps:
    if is_time_of_day(cells[0]):
        clock = _parse([f"2000-01-01 {cell.replace(',', '.')}" for cell in cells], False)
        if clock is not None:
            seconds = np.asarray((clock[0] - clock[0][0].normalize()).total_seconds())
            return Stamps(name, np.unwrap(seconds, period=86400), "second")
    orders = {"mdy": False, "dmy": True}
    if order is not None and not re.match(r"\d{4}", cells[0]):
        orders = {order: orders[order]}
    elif not _EITHER_ORDER.match(cells[0]):
        orders = {"only": bool(re.match(r"\d\d?\.", cells[0]))}
    parsed = [found for first in orders.values() if (found := _parse(cells, first))]
    readings = [Stamps(name, dates, spelling=spelling) for dates, spelling in parsed]
    if not readings:
        pandas = require("pandas", "Reading dates")
        bad = pandas.to_datetime(list(cells), format="mixed", errors="coerce", utc=True).isna()
        row = next((i for i, cell in enumerate(cells) if bad[i] or kind_of(cell) == "missing"), 0)
        raise ValueError(
            f"line {lines[row]} has {cells[row][:40]!r} in column {name!r}: not a date"
        )
    if len(readings) == 2 and not readings[0].values.equals(readings[1].values):
        # The wrong order makes the dates jump about.
        first, second = (read_clock(reading).joined.sum() for reading in readings)
        if first == second:
            raise ValueError(
                f"dates like {cells[-1]!r} in column {name!r} may start with the day or the "
                "month. Say which with --date-order dmy or --date-order mdy"
            )
        return readings[int(second > first)]
    return readings[0]


def _parse(cells: Sequence[str], day_first: bool) -> tuple[Any, str | None] | None:
    pandas = require("pandas", "Reading dates")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks on the order and the zone it had to take
        spelling = pandas.tseries.api.guess_datetime_format(cells[0], dayfirst=day_first)
        if re.fullmatch(r"\d{6}", cells[0]):
            spelling = "%Y%m"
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
