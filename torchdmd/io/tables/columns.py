"""Tell a table's features from its time, index, flag and text columns."""

import re
from dataclasses import replace

import numpy as np

from torchdmd._support.clock import Stamps
from torchdmd.io.contents import Options, Raw, asked, checked_axis, listing
from torchdmd.io.layout import Layout
from torchdmd.io.tables import points
from torchdmd.io.tables.calendar import find_time
from torchdmd.io.tables.codes import NINES, without_codes
from torchdmd.io.tables.long_form import widened
from torchdmd.io.tables.table import Table

_FLAG = re.compile(
    r"(.*[ _.-])?(flags?|qc|qa|qflag|status|valid)|(qc|flag)[ _].*|quality", re.IGNORECASE
)
_PLACE = re.compile(
    r"lat(itude)?|lon(g|gitude)?|elev(ation)?|alt(itude)?|(station|site|sensor)([ _]?id)?|id",
    re.IGNORECASE,
)


def from_table(table: Table, options: Options, stamps: Stamps | None = None) -> Raw:
    """`stamps` are the times, if the file gives them apart from its columns."""
    across = options.time_axis is not None and checked_axis(options.time_axis, (0, 0)) == 1
    if points.has_times_in_names(table):
        return points.series(table, options)
    if not across and stamps is None and points.are_listed(table, options):
        return points.snapshot(table, options)
    clerical: set[int] = set()
    if not (across or options.snapshot) and (stamps is None or options.time_column is not None):
        stamps, clerical = find_time(table, options)
        if stamps is not None:
            if options.var is not None and set(wanted := asked(options.var, table.labels)) <= set(
                table.labels
            ):
                spare = {i for i in table.numbers if table.labels[i] not in wanted} - clerical
                narrow = widened(_without_measurements(table, spare), stamps, clerical)
                if len(narrow[1].values) < len(stamps.values):
                    return from_table(
                        narrow[0], replace(options, var=None, time_column=None), narrow[1]
                    )
            table, stamps, clerical = widened(table, stamps, clerical)
    labels, notes = table.labels, list(table.notes)
    features = [index for index in table.numbers if index not in clerical]
    flags = [i for i in features if _describes_rows(labels[i], table.numbers[i])]
    if options.var is not None:
        wanted, choices = asked(options.var, labels), [labels[index] for index in features]
        if unknown := [name for name in wanted if name not in choices]:
            raise ValueError(
                f"it has no numeric column {listing(unknown)}; it has {listing(choices)}"
            )
        features, flags = [labels.index(str(name)) for name in wanted], []
    measured, codes = without_codes({index: table.numbers[index] for index in features})
    sparse = [] if options.var or across or options.snapshot else _sparse(measured, codes)
    unused = {*flags, *sparse}
    if not (features := [index for index in features if index not in unused]):
        raise ValueError(
            "it has no numeric column besides its time or index (--time-column none keeps those)"
        )
    filled = table.texts.keys() | table.numbers.keys()
    left_out = []
    for what, columns in (
        ("Not numeric", [i for i in table.texts if i not in clerical]),
        ("Empty", [i for i, name in enumerate(table.names or []) if name and i not in filled]),
        (
            "An index or part of the time",
            [i for i in sorted(clerical) if not stamps or labels[i] != stamps.name],
        ),
        ("A flag or a label (--var keeps it)", flags),
        ("Mostly missing (--var keeps it)", sparse),
    ):
        if columns:
            left_out += [labels[index] for index in columns]
            notes.append(f"{what}, so left out: {listing(labels[i] for i in columns)}.")
    matrix = np.stack([measured[index] for index in features], 1)
    if found := sorted({code for index in features for code in codes[index]}):
        count = sum(np.isin(table.numbers[index], codes[index]).sum() for index in features)
        notes.append(
            f"{count:,} value(s) of {' or '.join(f'{c:g}' for c in found)} were taken as missing."
        )
    if options.snapshot:
        return Raw(matrix, None, Layout(matrix.shape), notes=notes)
    if across:
        return Raw(matrix, 1, Layout(matrix.shape[:1]), notes=[*notes, "Time runs along each row."])
    names = None if table.names is None else [labels[index] for index in features]
    units = {labels[index]: table.units[index] for index in features if index in table.units}
    if apart := [
        f"{k} in {v}" for k, v in units.items() if f"({v})" not in k and f"[{v}]" not in k
    ]:
        notes.append(f"Units: {listing(apart)}.")
    common = {table.units.get(index) for index in features}
    places = features if names is None else None
    layout = Layout((len(features),), names=names, column_units=units, mixed=True, places=places)
    return Raw(
        matrix,
        0,
        replace(layout, units=common.pop() if len(common) == 1 else None),
        stamps,
        notes=notes,
        left_out=left_out,
    )


def _sparse(columns: dict[int, np.ndarray], codes: dict[int, list[float]]) -> list[int]:
    """Columns that are measured so seldom that they would leave hardly a pair of snapshots."""
    pairs = {index: ~np.isnan(values[1:] + values[:-1]) for index, values in columns.items()}
    rare = [index for index, known in pairs.items() if known.sum() < 0.05 * len(known)]
    # The reader masks a column that is always missing, so that a forecast has it too.
    rare = [i for i in rare if not np.isnan(columns[i]).all() or max(codes[i], default=0) in NINES]
    return rare if len(rare) < len(columns) else []


def _without_measurements(table: Table, spare: set[int]) -> Table:
    """Those with few distinct values stay, since one may name the stations."""
    numbers = {
        i: v for i, v in table.numbers.items() if i not in spare or 2 * len(np.unique(v)) <= len(v)
    }
    return replace(table, numbers=numbers)


def _describes_rows(name: str, column: np.ndarray) -> bool:
    known = column[np.isfinite(column)].real
    if _FLAG.fullmatch(name):
        return bool((known % 1 == 0).all())
    return _PLACE.fullmatch(name) is not None and len(np.unique(known)) == 1
