"""Tecplot's text format, which TSI Insight and other PIV programs write too."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchdmd.io.contents import Options, Raw, one_time
from torchdmd.io.series import gathered
from torchdmd.io.tables import points
from torchdmd.io.tables.table import Table

_QUOTED = r'"[^"]*"'
_KEYWORD = r"\b(?:ZONE|TITLE|FILETYPE|DATASETAUXDATA|AUXDATA|TEXT|GEOMETRY)\b"
_NUMBERS = re.compile(r"^[ \t]*(?:[-+]?\.?\d|nan\b)", re.MULTILINE | re.IGNORECASE)


def is_tecplot(lines: list[str]) -> bool:
    head = "\n".join(line for line in lines[:60] if not line.startswith("#"))
    return bool(
        re.search(r"\bVARIABLES\s*=", head, re.IGNORECASE)
        and re.search(r"\bZONE\b", head, re.IGNORECASE)
    )


def from_tecplot(lines: list[str], options: Options) -> Raw:
    text = "\n".join(line for line in lines if not line.lstrip().startswith("#"))
    starts = [
        m.start()
        for m in re.finditer(rf"{_QUOTED}|\bZONE\b", text, re.IGNORECASE)
        if m[0][0] != '"'
    ]
    listed = re.search(
        rf"VARIABLES\s*=((?:{_QUOTED}|(?!{_KEYWORD})[^\"])*)", text[: starts[0]], re.IGNORECASE
    )
    names = [
        name.strip('"').strip()
        for name in re.findall(rf'{_QUOTED}|[^\s,"]+', listed[1] if listed else "")
    ]
    zones = [text[a:b] for a, b in zip(starts, [*starts[1:], None], strict=True)]
    tables = _tables(zones, names)
    snapshots = (
        replace(points.snapshot(table, options), stamps=one_time("SOLUTIONTIME", time))
        for table, time in tables
    )
    if len(zones) == 1:
        return next(snapshots)
    times = [_setting(zone[:2000], "SOLUTIONTIME") for zone in zones]
    if len(set(times)) == len(zones) or (not any(times) and _same_points(zones, names)):
        return gathered((f"zone {index + 1}", raw) for index, raw in enumerate(snapshots))
    if len(set(times)) > 1:
        raise ValueError(
            "it has several zones at each of several times: write a file for each time"
        )
    parts = [table for table, _ in tables]
    columns = [
        np.concatenate([part.numbers[index] for part in parts]) for index in range(len(names))
    ]
    raw = points.snapshot(Table.of(names, columns), options)
    return replace(raw, stamps=one_time("SOLUTIONTIME", float(times[0]) if times[0] else None))


def _same_points(zones: list[str], names: list[str]) -> bool:
    (first, _), (second, _) = _tables(zones[:2], names)
    return all(np.array_equal(first.numbers[i], second.numbers[i]) for i in (0, 1))


def _setting(header: str, *names: str) -> str | None:
    bare = re.sub(_QUOTED, '""', header)
    match = re.search(rf"\b(?:{'|'.join(names)})\s*=\s*(\([^)]*\)|[^\s,]+)", bare, re.IGNORECASE)
    return match[1].upper() if match else None


def _tables(zones: list[str], names: list[str]) -> Iterator[tuple[Table, float | None]]:
    columns: list[np.ndarray] = []
    for zone in zones:
        if not (start := _NUMBERS.search(zone)):
            raise ValueError("it has a zone without numbers")
        header, body = zone[: start.start()], re.split(_KEYWORD, zone[start.start() :])[0]
        if "CELLCENTERED" in header.upper():
            raise ValueError("it has values at the centres of cells: export them at the nodes")
        shared = {
            index - 1
            for low, high in re.findall(
                r"(\d+)(?:-(\d+))?(?=[^\[]*\])", _setting(header, "VARSHARELIST") or ""
            )
            for index in range(int(low), min(int(high or low), len(columns)) + 1)
        }
        own = [index for index in range(len(names)) if index not in shared]
        values = np.array(
            re.sub(r"(?<=\d)[dD](?=[-+\d])", "e", body).replace(",", " ").split(), float
        )
        sizes = [int(size) for key in "IJK" if (size := _setting(header, key))]
        nodes = _setting(header, "N", "NODES")
        count = (
            int(nodes)
            if nodes
            else int(np.prod(sizes, dtype=object))
            if sizes
            else len(values) // len(own)
        )
        if len(values) < count * len(own) or (not nodes and len(values) != count * len(own)):
            raise ValueError(
                f"a zone has {len(values):,} numbers, where its header promises {count:,} points "
                f"of {len(own)} variables: the file may be cut short"
            )
        values = values[: count * len(own)]
        in_blocks = "BLOCK" in (_setting(header, "F", "DATAPACKING") or "")
        read = iter(values.reshape(len(own), -1) if in_blocks else values.reshape(count, -1).T)
        columns = [columns[index] if index in shared else next(read) for index in range(len(names))]
        time = _setting(header, "SOLUTIONTIME")
        yield Table.of(names, columns), None if time is None else float(time)
