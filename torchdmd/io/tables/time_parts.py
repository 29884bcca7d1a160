"""The parts of a time that columns may hold, and the stamps that one reading of them gives."""

import numpy as np

from torchdmd._support.clock import Stamps
from torchdmd._support.time_units import SECONDS
from torchdmd.io.contents import listing
from torchdmd.io.tables import dates
from torchdmd.io.tables.table import Table

Form = tuple[str, ...]  # some parts, in their order
Reading = dict[str, int]  # the column of each part

# Where two readings are as good, the earlier wins. A part that repeats others must agree with them.
DATES: tuple[Form, ...] = (
    ("written",),
    ("compact",),
    ("year", "doy", "month", "day"),
    ("year", "month", "day", "doy"),
    ("year", "month", "day"),
    ("year", "doy"),
    ("day", "month", "year"),
    ("month", "day", "year"),
    ("year", "month"),
)
# These go only by name, and before a clock.
WITHOUT_A_YEAR: tuple[Form, ...] = (("month", "day"), ("doy",), ())
CLOCKS: tuple[Form, ...] = (
    (),
    ("time of day",),
    ("time of day", "millisecond"),
    ("hour",),
    ("hour", "minute"),
    ("hour", "minute", "second"),
    ("hour", "minute", "second", "millisecond"),
    ("hhmm",),
    ("hhmm", "second"),
    ("hhmmss",),
    ("seconds of the day",),
)
_LIMITS = {"hour": 24, "minute": 60, "second": 61, "millisecond": 1000}
_LIMITS |= {"seconds of the day": 86400}
_MOSTLY = 0.9


class InvalidError(ValueError):
    def __init__(self, message: str, is_rare: bool) -> None:
        super().__init__(message)
        self.is_rare = is_rare  # Then it is a fault in the file, and not in the reading.


def has_a_year(reading: Reading) -> bool:
    return bool({"year", "written", "compact"} & reading.keys())


class Parser:
    """Many readings share their date, so each is worked out once."""

    def __init__(self, table: Table, date_order: str | None) -> None:
        self._table = table
        self._date_order = date_order
        self._dates: dict[tuple[tuple[str, int], ...], list[Stamps]] = {}

    def stamps(self, reading: Reading) -> list[Stamps]:
        """Two, if written dates may start with the day or the month. A misfit is a ValueError."""
        clock = {part: i for part, i in reading.items() if any(part in form for form in CLOCKS)}
        date = {part: index for part, index in reading.items() if part not in clock}
        seconds = sum(self._seconds(part, index) for part, index in clock.items())
        if not has_a_year(date):
            return [self._undated(date, np.asarray(seconds))]
        key = tuple(date.items())
        if key not in self._dates:
            self._dates[key] = self._date(date)
        if not clock:
            return self._dates[key]
        return [dates.with_clock(each, np.asarray(seconds)) for each in self._dates[key]]

    def _date(self, reading: Reading) -> list[Stamps]:
        table = self._table
        if "written" in reading:
            index = reading["written"]
            return dates.readings(
                table.labels[index], table.texts[index], table.lines, self._date_order
            )
        if "compact" in reading:
            index = reading["compact"]
            cells = [f"{value:.0f}" for value in table.numbers[index].real]
            return dates.readings(table.labels[index], cells, table.lines, None)
        parts = {part: table.numbers[index].real for part, index in reading.items()}
        stamps, is_valid = dates.from_parts(parts)
        self._require(is_valid, "date", reading)
        return [stamps]

    def _seconds(self, part: str, index: int) -> np.ndarray:
        table = self._table
        if part == "time of day":
            seconds = dates.seconds_of_the_day(table.texts[index])
            self._require(np.isfinite(seconds), "time of day", {part: index})
            return seconds
        values = table.numbers[index].real
        if part in _LIMITS:
            self._require((values >= 0) & (values <= _LIMITS[part]), part, {part: index})
            return values * SECONDS.get(part, 1.0)
        packed = values * 100 if part == "hhmm" else values
        hours, minutes, seconds = packed // 10_000, packed // 100 % 100, packed % 100
        self._require(
            (values >= 0) & (hours <= 24) & (minutes < 60) & (seconds < 60),
            "time of day",
            {part: index},
        )
        return 3600 * hours + 60 * minutes + seconds

    def _undated(self, date: Reading, seconds: np.ndarray) -> Stamps:
        """Numbers, in the largest unit that the step fills. The year is taken from the days."""
        parts = {part: self._table.numbers[index].real for part, index in date.items()}
        if "month" in parts:
            is_leap = ((parts["month"] == 2) & (parts["day"] == 29)).any()
            stamps, is_valid = dates.from_parts(
                parts | {"year": np.full(len(seconds), 2001 - is_leap)}
            )
            self._require(is_valid, "date", date)
            parts = dates.parts_of(stamps)
        if parts:
            seconds = seconds + SECONDS["day"] * (parts["doy"] - 1)
        else:
            seconds = np.unwrap(seconds, period=SECONDS["day"])
        step = np.median(np.abs(np.diff(seconds))) if len(seconds) > 1 else 1
        unit = next((u for u in ("hour", "minute") if step and not step % SECONDS[u]), "second")
        return Stamps("time", seconds / SECONDS[unit], unit)

    def _require(self, is_valid: np.ndarray, what: str, reading: Reading) -> None:
        if not is_valid.all():
            line = self._table.lines[int(np.argmin(is_valid))]
            names = listing(self._table.labels[index] for index in reading.values())
            message = (
                f"line {line} has no valid {what} in the column{'s' * (len(reading) > 1)} {names}"
            )
            raise InvalidError(message, is_rare=bool(is_valid.mean() >= _MOSTLY))
