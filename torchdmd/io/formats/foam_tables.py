"""What OpenFOAM's function objects write: probes, and forces with their brackets."""

import re
from dataclasses import replace

import numpy as np

from torchdmd.io.contents import Options, Raw
from torchdmd.io.layout import component_names
from torchdmd.io.tables.columns import from_table
from torchdmd.io.tables.table import Table

_PROBE = re.compile(r"#\s*Probe\s+(\S+)\s+\(")
_BRACKETED = re.compile(r"\s*[-+.\deE]+\s+[-+.\deE\s]*\(+\s*[-+.\deE]+\s+[-+.\deE]+")


def is_foam_table(lines: list[str]) -> bool:
    head = lines[:2000]
    body = next((line for line in head if line.strip() and not line.startswith("#")), "")
    return bool(_PROBE.match(lines[0]) or _BRACKETED.match(body))


def from_foam_table(lines: list[str], name: str, options: Options) -> Raw:
    header = [line for line in lines if line.startswith("#")]
    body = [(n, line) for n, line in enumerate(lines, 1) if line.strip() and line[0] != "#"]
    rows = [line.replace("(", " ").replace(")", " ").split() for _, line in body]
    if not rows:
        raise ValueError("it holds no numbers")
    for (number, line), row in zip(body, rows, strict=True):
        if len(row) != len(rows[0]) or line.count("(") != line.count(")"):
            raise ValueError(
                f"line {number} has {len(row)} numbers where the first has {len(rows[0])}, or an "
                "open bracket: the file may be cut short"
            )
    values = np.array(rows, float)
    # A restart writes some times again, and the later run counts.
    latest = values[:, 0] < np.append(np.minimum.accumulate(values[:0:-1, 0])[::-1], np.inf)
    table = Table.of(["Time", *_names(header, name, values.shape[1] - 1)], list(values[latest].T))
    if not latest.all():
        table.notes.append(f"{(~latest).sum():,} line(s) were written again after a restart.")
    raw = from_table(table, replace(options, var=None if options.var == name else options.var))
    return replace(raw, layout=replace(raw.layout, mixed=False))


def _names(header: list[str], field: str, count: int) -> list[str]:
    probes = list(dict.fromkeys(match[1] for line in header if (match := _PROBE.match(line))))
    titles = next((line for line in header if re.match(r"#\s*Time\s+\S", line)), "# Time")
    titles = titles.partition("Time")[2]
    words = re.findall(r"[^\s()]+", titles)
    # As in "forces(pressure viscous) moments(pressure viscous)".
    groups = re.findall(r"(\w+)\(([^()]*)\)", titles)
    nested = [f"{outer} {inner}" for outer, inners in groups for inner in inners.split()]
    for stems in ([f"probe {probe} {field}" for probe in probes], nested, words):
        if stems and count % len(stems) == 0:
            return [name for stem in stems for name in component_names(stem, count // len(stems))]
    return [f"column {index + 1}" for index in range(count)]
