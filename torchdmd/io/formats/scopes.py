"""Oscilloscopes' CSV files, whose settings stand above the samples or beside them."""

import re
from dataclasses import replace
from itertools import compress, pairwise

import numpy as np

from torchdmd._support.clock import Stamps
from torchdmd._support.time_units import is_time_name
from torchdmd.io.contents import Options, Raw, at_steps, listing
from torchdmd.io.tables import cells
from torchdmd.io.tables.columns import from_table
from torchdmd.io.tables.sheet import Row, Sheet
from torchdmd.io.tables.table import Table

_STEP, _UNITS = ("sample interval", "xinc", "increment"), ("vertical units", "yunits")
_NAMES = ("source", "channel name", "channel")
_MODE = ("point format", "pt fmt", "pt_fmt", "acquisition mode")
_CHANNEL = re.compile(r"(?:CH?\d|Analog):")  # Siglent names the channel before each setting.
_STATED = re.compile(r"(t0|tinc) *= *([-+.\de]+) *s?", re.IGNORECASE)


def _key(cell: str) -> str:
    return " ".join(cell.lower().split()).rstrip(": ")


def is_scope(sheet: Sheet) -> bool:
    if sheet.rows and any(re.match(r"tInc *=", cell) for cell in sheet.rows[0].cells[-3:]):
        return True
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
    sheet = sheet._replace(rows=_settings_above(sheet.rows))
    first, envelope = sheet.rows[0].cells, _is_envelope(sheet.rows)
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
            return _beside(sheet.rows, starts, decimal, options, envelope)
    start = next((i for i, row in enumerate(sheet.rows) if _is_sample(row.cells)), None)
    if not start:
        raise ValueError("it has an oscilloscope's settings, but no samples")
    head, body = [row.cells for row in sheet.rows[:start]], sheet.rows[start:]
    settings: dict[str, list[str]] = {}
    for row in head:  # Newer Tektronix files repeat each key for each channel.
        values = [cell for cell in row[1:] if cell and cell != row[0]]
        settings[_key(row[0])] = [v.strip() for cell in values for v in _CHANNEL.split(cell) if v]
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
    if "Increment" in first:  # Rigol: perhaps a counter, the channels, then the start and the step.
        skip = int(_key(first[0]) in ("x", "", "time") or _key(head[1][0]) == "sequence")
        names, units, columns = first[skip:width], head[1][skip:width], columns[skip:]
        step, origin = ([head[1][first.index(key)]] for key in ("Increment", "Start"))
        timed = False
    elif stated := {m[1].lower(): [m[2]] for m in map(_STATED.fullmatch, first) if m}:
        step, origin, timed = stated["tinc"], stated.get("t0", []), is_time_name(first[0])
        names = first[timed:width]
    elif _key(titles[0]) in ("second", "seconds"):  # Siglent
        timed = True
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
    stamps = _stamps(table, times, step[0] if step else None, (origin or ["0"])[0], decimal)
    return _finished(table, stamps, options, envelope)


def _settings_above(rows: list[Row]) -> list[Row]:
    """Siglent's older files have their settings to the left of the samples."""
    if [_key(cell) for cell in rows[0].cells[3:4]] != ["source"]:
        return rows
    settings = [row._replace(cells=row.cells[:3]) for row in rows[:40] if row.cells[0]]
    return settings + [row._replace(cells=row.cells[3:]) for row in rows if any(row.cells[3:])]


def _is_envelope(rows: list[Row]) -> bool:
    return any(
        _key(key) in _MODE and re.fullmatch(r"env(elope)?|peak ?det(ect)?", _key(value))
        for row in rows[:40]
        for key, value in pairwise(row.cells)
    )


def _finished(table: Table, stamps: Stamps | None, options: Options, envelope: bool) -> Raw:
    """In peak detection, a channel's samples are in turn a minimum and a maximum."""
    names, units = table.labels, [table.units.get(index, "") for index in range(table.width)]
    extremes = ["peak detect" in name.lower() for name in names]
    if any(extremes) and not all(extremes):
        kept = [index for index, extreme in enumerate(extremes) if not extreme]
        columns = [table.numbers[index] for index in kept]
        table = Table.of([names[i] for i in kept], columns, [units[i] for i in kept])
        note = f"Extremes beside the samples, so left out: {listing(compress(names, extremes))}."
        table.notes.append(note)
    elif envelope or all(extremes):
        end = len(table.numbers[0]) // 2 * 2
        pairs = [np.sort(column[:end].reshape(-1, 2)).T for column in table.numbers.values()]
        table = Table.of(
            [f"{name} {which}" for name in names for which in ("min", "max")],
            [column for pair in pairs for column in pair],
            [unit for unit in units for _ in range(2)],
        )
        table.notes.append("Minima and maxima were interleaved, so each pair is one snapshot.")
        stamps = stamps and replace(stamps, values=stamps.values[:end:2])
    return from_table(table, options, stamps)


def _beside(
    rows: list[Row], starts: list[int], decimal: str, options: Options, envelope: bool
) -> Raw:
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
    stamps = _stamps(table, _column(rows, 3, decimal), settings[0].get(_STEP[0]), "0", decimal)
    return _finished(table, stamps, options, envelope)


def _stamps(
    table: Table, times: np.ndarray | None, step: str | None, origin: str, decimal: str
) -> Stamps | None:
    """The column of times is rounded, often to less than a step, so the setting comes first."""
    count = len(table.numbers[0])
    if step is not None:
        start = cells.number(origin, decimal).real if times is None else times[0]
        stamps = at_steps(
            "the sample interval", count, cells.number(step, decimal).real, "second", start
        )
        if times is None or abs(times[-1] - stamps.values[-1]) <= 0.02 * np.ptp(stamps.values):
            return stamps
    return None if times is None else Stamps("time", times, "second")
