"""Oscilloscopes' CSV files, whose settings stand above the samples or beside them."""

import re

import numpy as np

from torchdmd.io.contents import Options, Raw, at_steps, is_time_name
from torchdmd.io.tables import cells
from torchdmd.io.tables.columns import from_table
from torchdmd.io.tables.sheet import Row, Sheet
from torchdmd.io.tables.table import Table
from torchdmd.io.time.clock import Stamps

_STEP, _UNITS = ("sample interval", "xinc", "increment"), ("vertical units", "yunits")
_NAMES = ("source", "channel name", "channel")


def _key(cell: str) -> str:
    return " ".join(cell.lower().split()).rstrip(": ")


def is_scope(sheet: Sheet) -> bool:
    rigol = (
        [_key(cell) for cell in sheet.rows[0].cells if cell][-2:] == ["start", "increment"]
        if sheet.rows
        else False
    )
    return rigol or any(_key(row.cells[0]) in _STEP[:2] for row in sheet.rows[:40])


def _is_sample(row: list[str]) -> bool:
    kinds = [cells.kind_of(cell) for cell in row]
    return "number" in kinds and "text" not in kinds and "date" not in kinds


def _column(rows: list[Row], index: int, decimal: str) -> np.ndarray:
    column = [row.cells[index] if index < len(row.cells) else "" for row in rows]
    return cells.numbers(column, decimal, f"column {index}", [row.line for row in rows]).real


def from_scope(sheet: Sheet, options: Options) -> Raw:
    first = sheet.rows[0].cells
    commas = sheet.delimiter != "," and any(re.search(r"\d,\d", c) for c in sheet.rows[-1].cells)
    decimal = options.decimal or ("," if commas else ".")
    for cut in (row.cells for row in sheet.rows[:40] if len(row.cells) > 4):
        if (
            _key(cut[0]) == _STEP[0]
            and _is_sample(cut[4:5])
            and _is_sample(cut[3:4])
            and not _is_sample(cut[2:3])
        ):
            starts = [index for index, cell in enumerate(cut) if _key(cell) == _STEP[0]]
            return _beside(sheet.rows, starts, decimal, options)
    start = next((i for i, row in enumerate(sheet.rows) if _is_sample(row.cells)), None)
    if not start:
        raise ValueError("it has an oscilloscope's settings, but no samples")
    head, body = [row.cells for row in sheet.rows[:start]], sheet.rows[start:]
    settings: dict[str, list[str]] = {}
    for row in head:  # Newer Tektronix files repeat each key for each channel.
        settings[_key(row[0])] = [cell for cell in row[1:] if cell and cell != row[0]]
    width = max(
        index + 1 for row in body[:50] + body[-50:] for index, cell in enumerate(row.cells) if cell
    )
    places = [
        i for i in range(width) if any(row.cells[i : i + 1] not in ([], [""]) for row in body)
    ]
    columns = [_column(body, index, decimal) for index in places]

    def setting(keys: tuple[str, ...]) -> list[str]:
        return next((settings[key] for key in keys if settings.get(key)), [])

    step, origin, titles = setting(_STEP), setting(("xorg",)), head[-1]
    names, units = setting(_NAMES), setting(_UNITS)
    if "Increment" in first:  # Rigol: a counter, the channels, then the start and the step.
        names, units, columns = first[1:width], head[1][1:width], columns[1:]
        step, origin = ([head[1][first.index(key)]] for key in ("Increment", "Start"))
        timed = False
    elif timed := is_time_name(titles[0]):
        names = [titles[index] for index in places[1:] if index < len(titles)]
    else:
        timed = places[0] == 0 and len(columns) > 1 and bool((np.diff(columns[0]) > 0).all())
    signals = columns[timed:]
    names = (
        names if len(names) == len(signals) else [f"channel {i + 1}" for i in range(len(signals))]
    )
    table = Table.of(names, signals, units * len(signals) if len(units) == 1 else units)
    times = columns[0] if timed else None
    return _timed(
        table, times, step[0] if step else None, origin[0] if origin else "0", decimal, options
    )


def _beside(rows: list[Row], starts: list[int], decimal: str, options: Options) -> Raw:
    """Each channel has columns of its own: key, value, unit, time and sample."""
    settings = [
        {_key(row.cells[at]): row.cells[at + 1] for row in rows[:40] if len(row.cells) > at + 1}
        for at in starts
    ]
    rows = [row for row in rows if any(row.cells[3:5])]
    table = Table.of(
        [each.get("source") or f"channel {index + 1}" for index, each in enumerate(settings)],
        [_column(rows, at + 4, decimal) for at in starts],
        [each.get("vertical units", "") for each in settings],
    )
    return _timed(
        table, _column(rows, 3, decimal), settings[0].get(_STEP[0]), "0", decimal, options
    )


def _timed(
    table: Table,
    times: np.ndarray | None,
    step: str | None,
    origin: str,
    decimal: str,
    options: Options,
) -> Raw:
    """The column of times is rounded, often to less than a step, so the setting comes first."""
    count = len(table.numbers[0])
    if step is not None:
        start = cells.number(origin, decimal).real if times is None else times[0]
        stamps = at_steps(
            "the sample interval", count, cells.number(step, decimal).real, "second", start
        )
        if times is None or abs(times[-1] - stamps.values[-1]) <= 0.02 * np.ptp(stamps.values):
            return from_table(table, options, stamps)
    if times is None:
        return from_table(table, options)
    return from_table(table, options, Stamps("time", times, "second"))
