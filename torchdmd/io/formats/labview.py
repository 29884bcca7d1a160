"""LabVIEW's measurement files: .lvm text, and TDMS."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from torchdmd._support import memory
from torchdmd._support.clock import Stamps
from torchdmd._support.errors import require
from torchdmd._support.time_units import is_time_name
from torchdmd.io.contents import Options, Raw, asked, at_steps, listing
from torchdmd.io.formats.archives import CONVERT
from torchdmd.io.tables import cells
from torchdmd.io.tables.columns import from_table
from torchdmd.io.tables.table import Table


def from_lvm(lines: list[str], options: Options) -> Raw:
    """Every segment may repeat its header. There may be no time column, one, or one a channel."""
    commas = any(line.startswith(("Separator,", "X_Value,")) for line in lines[:12])
    separator = "," if commas else "\t"
    settings: dict[str, list[str]] = {}
    titles, inside = None, False
    rows: dict[int, list[str]] = {}
    for number, line in enumerate(lines, 1):
        first, *rest = row = [cell.strip() for cell in line.split(separator)]
        if first == "X_Value":
            if titles not in (None, row):
                raise ValueError(f"line {number} starts a segment with other channels")
            titles, inside = row, True
        elif first and cells.kind_of(first) == "text":
            settings.setdefault(first, rest)
            inside = inside and not first.startswith(("Channels", "***Start"))
            inside |= first.startswith("***End_Special") and titles is not None
        elif inside and any(row):
            rows[number] = row + [""] * len(titles or [])
    if titles is None or not rows:
        raise ValueError("it has no line of channel names, X_Value, followed by numbers")
    decimal = options.decimal or (settings.get("Decimal_Separator") or [""])[0]
    decimal = decimal or cells.decimal_mark(zip(*rows.values(), strict=False), separator)
    channels = [i for i, title in enumerate(titles) if title not in ("X_Value", "Comment", "")]
    empty = [i for i in channels if all(row[i].lower() in cells.MISSING for row in rows.values())]
    if not (channels := [index for index in channels if index not in empty]):
        raise ValueError("all of its channels are empty")
    rows = {number: row for number, row in rows.items() if any(row[i] for i in channels)}

    def column(index: int) -> np.ndarray:
        return cells.numbers([row[index] for row in rows.values()], decimal, titles[index], [*rows])

    def setting(name: str) -> list[str]:
        values = settings.get(name, []) + [""] * len(titles)
        return [values[index - 1] for index in channels]

    steps = {cells.number(step, decimal).real for step in setting("Delta_X") if step}
    if len(steps) > 1:
        raise ValueError(f"its channels have different time steps: {sorted(steps)}")
    unit = "second" if setting("X_Dimension")[0] in ("Time", "") else None
    table = Table.of(
        [titles[i] for i in channels], [column(i) for i in channels], setting("Y_Unit_Label")
    )
    table = table.with_empty([titles[index] for index in empty])
    times = column(max(i for i in range(channels[0]) if titles[i] == "X_Value")).real
    stamps = at_steps("Delta_X", len(rows), steps.pop(), unit) if steps else None
    # The column is rounded to six decimals, so it serves only where it tells something else.
    varies = len(times) < 2 or np.ptp(times) > 0  # Segments of one row all start at 0.
    if (
        np.isfinite(times).all()
        and varies
        and not (stamps and np.allclose(times - times[0], stamps.values, 0, 1e-6))
    ):
        stamps = Stamps("X_Value", times, unit)
    elif stamps and np.isfinite(times[0]):
        stamps = replace(stamps, values=stamps.values + times[0])
    return from_table(table, options, stamps)


def is_lvm(lines: list[str]) -> bool:
    """LabVIEW can leave out all of the header but its names."""
    return lines[0].startswith(("LabVIEW Measurement", "X_Value\t", "X_Value,"))


def from_tdms(path: Path, options: Options) -> Raw:
    with require("nptdms", "Reading TDMS files", extra=True).TdmsFile.open(path) as file:
        groups = {
            g.name: [c for c in g.channels() if len(c) > 1 and c.dtype.kind in "iufcM"]
            for g in file.groups()
        }
        groups = {name: channels for name, channels in groups.items() if channels}
        wanted = asked(options.var, groups)
        if options.var in groups or (options.var is None and len(groups) == 1):
            channels = groups[options.var or next(iter(groups))]
        else:
            found = [
                [c for g, each in groups.items() for c in each if name in (c.name, f"{g}/{c.name}")]
                for name in wanted
            ]
            if any(len(matches) != 1 for matches in found):
                names = [*groups, *(f"{g}/{c.name}" for g, each in groups.items() for c in each)]
                raise ValueError(f"choose a group or some channels with --var: {listing(names)}")
            channels = [matches[0] for matches in found]
            channels += [
                c
                for c in groups[channels[0].group_name]
                if is_time_name(c.name) and c not in channels
            ]
        signals = [
            c for c in channels if c.dtype.kind != "M" and not is_time_name(c.name)
        ] or channels
        kinds = {(len(c), c.properties.get("wf_increment")) for c in signals}
        if len(kinds) > 1 or len({len(channel) for channel in channels}) > 1:
            names = [f"{c.name} ({len(c):,})" for c in channels]
            raise ValueError(
                f"its channels differ in length or rate. Choose with --var: {listing(names)}"
            )
        (length, step), about = kinds.pop(), signals[0].properties
        memory.ensure(32 * length * len(channels), "Reading it", CONVERT)
        empty = [c.name for c in file[channels[0].group_name].channels() if len(c) < 2]
        columns = [channel[:] for channel in channels]
    units = [str(channel.properties.get("unit_string", "")) for channel in channels]
    table = Table.from_arrays([channel.name for channel in channels], columns, units)
    table = table.with_empty(empty)
    timed = step is not None and len(signals) == len(channels)
    start = float(about.get("wf_start_offset", 0.0))
    stamps = at_steps("wf_increment", length, float(step), "second", start) if timed else None
    return from_table(table, replace(options, var=None), stamps)
