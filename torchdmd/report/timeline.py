"""The time axis of a figure, with the file's own dates or unit."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from torchdmd._support.clock import Stamps
from torchdmd.report.canvas import plain


class Timeline(NamedTuple):
    dt: float = 1.0
    unit: str | None = None
    stamps: Sequence[Stamps | None] = ()  # of each trajectory

    @property
    def name(self) -> str:
        """Of the unit."""
        return plain(self.unit or ("step" if self.dt == 1 else "time unit"))

    def at(self, run: int, rows: Any) -> np.ndarray:
        stamps = self.stamps[run] if self.stamps else None
        if (
            stamps is not None
            and not stamps.dated
            and (self.unit or np.allclose(np.diff(stamps.values[:2]), self.dt, 0.5, 0))
        ):
            return np.asarray(stamps.values)[rows]
        if (
            stamps is not None
            and stamps.dated
            and all(1 < d.year < 9999 for d in stamps.values[[0, -1]])
        ):
            return np.array([_plain_date(date) for date in stamps.values[rows]])
        return self.dt * np.asarray(rows)

    def spelled(self, run: int, row: int) -> str:
        (time,) = self.at(run, [row])
        if isinstance(time, datetime):
            monthly = self.unit in ("month", "year")
            return (
                time.strftime("%b %Y") if monthly else time.isoformat(" ").removesuffix(" 00:00:00")
            )
        return f"t = {time:.6g} {plain(self.unit or '')}".strip()

    def label(self, axes: Any, times: np.ndarray) -> None:
        if times.dtype == object:
            axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        else:
            axes.set_xlabel(f"time ({self.name})")


def _plain_date(date: Any) -> datetime:
    """Model calendars have days, such as 30 February, that are drawn at the 28th."""
    day = min(date.day, 28) if date.month == 2 and not isinstance(date, datetime) else date.day
    return datetime(
        date.year, date.month, day, date.hour, date.minute, date.second, date.microsecond
    )
