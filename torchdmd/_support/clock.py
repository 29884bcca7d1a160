"""From time stamps to a step, its unit, the gaps, and the stamps that come next."""

from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from torchdmd._support.time_units import SECONDS, name_of

_JITTER = 0.1
_REPEATED = 0.1  # With this share of stamps like the one before, the clock may be coarse.
_PAUSE = 4  # A step of so many of its ticks is a gap.
_LONGEST_HOLIDAY = 5
_LONGEST_MONTH = 31
_MONTH_EDGE = 7  # days, within which a month's first or last working day lies
_MONTHS = {"month": 1, "year": 12}
_RECENT = 64  # So many dates show where in a month or a day the next ones lie.
WORKING_DAY = "working day"


@dataclass(frozen=True, eq=False)
class Stamps:
    """Numbers, a pandas DatetimeIndex, or an object array of cftime dates."""

    name: str
    values: Any
    unit: str | None = None  # of numbers
    spelling: str | None = None  # the strftime format of dates

    @property
    def dated(self) -> bool:
        return not (isinstance(self.values, np.ndarray) and self.values.dtype.kind in "iuf")


@dataclass(frozen=True, eq=False)
class Clock:
    stamps: Stamps
    ticks: np.ndarray  # the stamps as numbers, in `unit`
    dt: float | None  # None for a single stamp
    unit: str | None
    joined: np.ndarray  # whether each stamp is one step before the next
    even: bool  # All steps are whole multiples of dt, or nearly all.
    is_coarse: bool = False  # Its stamps repeat, and were spread evenly.

    def after(self, index: int, steps: int, dt: float, unit: str | None) -> Stamps:
        """The stamps that follow one of ours, at a step of `dt` in `unit`."""
        known = self.stamps.values[: index + 1]
        if not self.stamps.dated:
            numbers = [float(f"{known[-1] + dt * k:.15g}") for k in range(1, steps + 1)]
            return replace(self.stamps, values=np.array(numbers))
        if unit == WORKING_DAY and hasattr(known[-1], "calendar"):
            known = [date.isoformat() for date in known]
        later = _later_in_any_calendar if hasattr(known[-1], "calendar") else _later_dates
        return replace(self.stamps, values=later(known, steps, dt, unit or "second"))


class Step(NamedTuple):
    """The time between snapshots."""

    size: float
    unit: str | None

    def __str__(self) -> str:
        return f"{self.size:g} {self.unit or ''}".strip()

    def is_like(self, other: "Step", tolerance: float = 0.01) -> bool:
        """A step without a unit takes the other's. A week of working days looks like any days."""
        ours, theirs = (_unit_name(step.unit) for step in (self, other))
        if ours in SECONDS and theirs in SECONDS:
            ratio = self.size * SECONDS[ours] / (other.size * SECONDS[theirs])
            return abs(ratio - 1) <= tolerance
        is_comparable = ours == theirs or not ours or not theirs
        return is_comparable and abs(self.size / other.size - 1) <= tolerance


def _unit_name(unit: str | None) -> str:
    word = "day" if unit == WORKING_DAY else (unit or "").partition(" since ")[0]
    return name_of(word) or word


def _later_dates(known: Any, steps: int, dt: float, unit: str) -> Any:
    import pandas

    dates, offsets = pandas.DatetimeIndex(known), pandas.offsets
    if dates.freq is not None:
        return pandas.date_range(dates[-1], periods=steps + 1, freq=dates.freq)[1:]
    recent = dates[-_RECENT:]
    is_one_time_of_day = len(set(recent.time)) == 1
    if unit in _MONTHS:
        months = round(dt * _MONTHS[unit])
        kinds = (offsets.MonthEnd, offsets.MonthBegin, offsets.BMonthEnd, offsets.BMonthBegin)
        anchored = (kind(months) for kind in kinds if all(map(kind().is_on_offset, recent)))
        step = next(anchored, pandas.DateOffset(months=months))
    elif unit == WORKING_DAY:
        step = offsets.BusinessDay(round(dt))
    elif unit in ("day", "week") and dt == round(dt) and is_one_time_of_day:
        step = pandas.DateOffset(**{f"{unit}s": round(dt)})  # It follows a change of the clocks.
    else:
        seconds = dt * SECONDS[unit] * np.arange(1, steps + 1)
        return dates[-1] + pandas.to_timedelta(np.round(1e6 * seconds), "us")
    return pandas.DatetimeIndex([dates[-1] + count * step for count in range(1, steps + 1)])


def _later_in_any_calendar(known: Any, steps: int, dt: float, unit: str) -> np.ndarray:
    import xarray

    last = known[-1]
    if unit not in _MONTHS:
        step = timedelta(seconds=dt * SECONDS[unit])
        return np.array([last + count * step for count in range(1, steps + 1)])
    is_at_the_end = all(date.day == date.daysinmonth for date in known)
    day = _LONGEST_MONTH if is_at_the_end else last.day
    months = f"{round(dt * _MONTHS[unit])}MS"
    firsts = xarray.date_range(
        last.replace(day=1), periods=steps + 1, freq=months, calendar=last.calendar, use_cftime=True
    )
    return np.array([first.replace(day=min(day, first.daysinmonth)) for first in firsts[1:]])


def read_clock(stamps: Stamps) -> Clock:
    unit = stamps.unit
    if stamps.dated:
        ticks, unit = _date_ticks(stamps.values, str(unit))
    else:
        ticks = stamps.values.astype(float)
    if not np.isfinite(ticks).all():
        row = int(np.argmin(np.isfinite(ticks))) + 1
        raise ValueError(f"the time {stamps.name!r} is missing at snapshot {row}")
    steps = np.diff(ticks)
    if not (steps > 0).any():
        return Clock(stamps, ticks, None, unit, steps > 0, not len(steps))
    base = float(np.quantile(steps[steps > 0], 0.5, method="lower"))
    if (coarse := _coarse_clock(stamps, ticks, base, unit)) is not None:
        return coarse
    if len(steps) > 3 and steps[0] == 0 and (steps[1:] > 0).all():  # A loop's timer starts late.
        ticks = np.concatenate([ticks[:1] - base, ticks[1:]])
        steps = np.diff(ticks)
    # Stamps rounded to a last digit make a steady step wobble by that digit.
    digit = _last_digit(ticks, base) if not stamps.dated else 0.0
    slack = max(1.001 * _JITTER * base, 1.01 * digit if 2.5 * digit <= base else 0)
    joined = np.abs(steps - base) <= slack
    dt = float(steps[joined].mean())
    whole = (
        joined
        | (steps <= 0)
        | (np.abs(steps / dt - np.round(steps / dt)) * dt <= slack) & (steps > dt)
    )
    even = bool(whole.mean() >= 0.9 and joined.mean() >= 0.5)
    if even and np.ptp(steps[joined]) > 1e-9 * dt:
        dt = _slope(ticks, joined)
    return Clock(stamps, ticks, float(f"{dt:.12g}"), unit, joined, even)


def _coarse_clock(stamps: Stamps, ticks: np.ndarray, tick: float, unit: str | None) -> Clock | None:
    """Snapshots at a steady rate, whose clock moves more seldom than they come."""
    steps = np.diff(ticks)
    if (steps < 0).any() or (steps == 0).mean() < _REPEATED or np.count_nonzero(steps) < 3:
        return None
    joined = steps <= _PAUSE * tick
    longest = max(np.split(ticks, np.flatnonzero(~joined) + 1), key=len)
    moves = np.flatnonzero(np.diff(longest)) + 1  # The first and the last tick may be cut short.
    if len(moves) < 3:
        return None
    dt = float(np.polyfit(moves, longest[moves] - longest[0], 1)[0])
    marks = moves[
        np.unique(np.linspace(0, len(moves) - 1, min(len(moves) // 8, 8) + 2).astype(int))
    ]
    spans = np.diff(longest[marks])
    is_steady = bool((np.abs(spans - dt * np.diff(marks)) <= _JITTER * spans + dt).all())
    if unit in SECONDS and stamps.dated and unit not in ("month", "year"):
        seconds = dt * SECONDS[unit]
        finer = _unit_of_a_step(seconds, weekly=False)
        ticks, dt, unit = ticks * SECONDS[unit] / SECONDS[finer], seconds / SECONDS[finer], finer
    return Clock(stamps, ticks, float(f"{dt:.6g}"), unit, joined, is_steady, is_coarse=True)


def _slope(ticks: np.ndarray, joined: np.ndarray) -> float:
    """The step by least squares on the longest unbroken run, which averages the rounding out."""
    run = max(np.split(ticks, np.flatnonzero(~joined) + 1), key=len)
    return float(np.polyfit(np.arange(len(run)), run - run[0], 1)[0])


def _last_digit(ticks: np.ndarray, step: float) -> float:
    for power in (0, -1):
        digit = 10.0 ** (np.floor(np.log10(step * 1.0001)) + power)
        if digit < 1 and np.abs(ticks / digit - np.round(ticks / digit)).max() < 1e-4:
            return float(digit)
    return 0.0


def _date_ticks(dates: Any, expected: str) -> tuple[np.ndarray, str]:
    """The `expected` unit decides where a few dates cannot."""
    if isinstance(dates, np.ndarray):
        seconds = np.array([(date - dates[0]).total_seconds() for date in dates])
    else:
        seconds = np.asarray((dates - dates[0]).total_seconds())
    if len(dates) < 2 or not np.isfinite(seconds).all():
        return seconds, "second"
    step = float(np.quantile(np.abs(np.diff(seconds)), 0.5, method="lower"))
    if step >= 27.5 * SECONDS["day"]:
        months = np.array([12 * date.year + date.month for date in dates], dtype=float)
        days = np.array([date.day for date in dates])
        is_at_an_edge = days.max() <= _MONTH_EDGE or days.min() >= _LONGEST_MONTH - _MONTH_EDGE
        is_weekly = (np.diff(seconds) == 4 * SECONDS["week"]).all() and expected != "month"
        if (np.ptp(days) <= 3 or (is_at_an_edge and not is_weekly)) and np.diff(months).all():
            yearly = not (np.diff(months) % 12).any()
            return (months / 12, "year") if yearly else (months, "month")
    if expected == WORKING_DAY or abs(step / SECONDS["day"] - 1) < 0.05:
        ticks = _working_days(dates, are_expected=expected == WORKING_DAY)
        if ticks is not None:
            return ticks, WORKING_DAY
    if getattr(dates, "tz", None) is not None and step > SECONDS["day"] / 2:
        on_the_wall = dates.tz_localize(None)
        if len(set(on_the_wall.time)) == 1:  # A day on which the clocks change is still one.
            return _date_ticks(on_the_wall, expected)
    unit = _unit_of_a_step(step, weekly=expected.startswith("week"))
    return seconds / SECONDS[unit], unit


def _unit_of_a_step(seconds: float, weekly: bool) -> str:
    """The largest of which it is a whole number."""
    for unit in ("week",) * weekly + ("day", "hour", "minute"):
        count = seconds / SECONDS[unit]
        if count >= 0.99 and abs(count - round(count)) < 0.01:
            return unit
    return "second"


def _working_days(dates: Any, are_expected: bool) -> np.ndarray | None:
    """Their numbers, if two or more weekends are left out. A few holidays are no gaps either."""
    if not hasattr(dates[0], "weekday") or any(date.weekday() > 4 for date in dates):
        return None
    days = np.array([date.strftime("%Y-%m-%d") for date in dates], "datetime64[D]")
    steps = np.busday_count(days[:-1], days[1:])
    weekends = np.count_nonzero(np.abs(np.diff(days).astype(int)) > np.abs(steps))
    if (weekends < 2 and not are_expected) or not steps.all():
        return None
    holidays = (np.abs(steps) > 1) & (np.abs(steps) <= _LONGEST_HOLIDAY + 1)
    if holidays.mean() < (0.5 if are_expected else 0.08):
        steps = np.where(holidays, np.sign(steps), steps)
    return np.concatenate([[0.0], steps.cumsum()])


def is_steady(values: np.ndarray) -> bool:
    """Whether unnamed numbers rise like a clock: by one step, give or take rounding and gaps."""
    values = values[np.isfinite(values)]  # A clock with a missing stamp is still no feature.
    if len(values) < 4 or values.dtype.kind == "c":
        return False
    if values[0] == values[1]:  # as in `read_clock`
        values = values[1:]
    if len(values) < 4 or not (np.diff(values) > 0).all():
        return False
    clock = read_clock(Stamps("", values))
    if not clock.even or clock.dt is None or clock.joined.mean() < 0.75:
        return False
    # A smooth signal can rise steadily too, but it bends away from a straight line.
    counts = np.concatenate([[0], np.round(np.diff(values) / clock.dt).cumsum()])
    bend = np.abs(values - np.polyval(np.polyfit(counts, values, 1), counts)).max()
    wobble = np.abs(np.diff(values - counts * clock.dt, 2)).max()
    return bool(bend <= max(1e-6 * clock.dt, min(2 * wobble, clock.dt / 2)))
