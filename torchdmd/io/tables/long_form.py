"""Tables with a row for each time and station."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from torchdmd._support import memory
from torchdmd._support.clock import Stamps
from torchdmd.io.tables.table import Table

_SUFFIX = r"[ _]?(id|no\.?|nr\.?|name|number|code)?"
_PLACE = re.compile(
    r"(station|sensor|site|channel|probe|node|device|location|variable|series|depth|height|level"
    rf"|city|country|region|ticker|symbol|unique){_SUFFIX}",
    re.IGNORECASE,
)
_RUN = re.compile(
    rf"(run|trial|traj|trajectory|experiment|episode|case|seed|rep|batch){_SUFFIX}", re.IGNORECASE
)


def _codes(values: Any, sort: bool) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct value, and each row's number among those."""
    _, first, codes = np.unique(np.asarray(values), return_index=True, return_inverse=True)
    order = np.arange(len(first)) if sort else first.argsort()
    return first[order], order.argsort()[codes]


def widened(table: Table, stamps: Stamps, clerical: set[int]) -> tuple[Table, Stamps, set[int]]:
    """A column for each station, where the times repeat. Whole runs only lose their label."""
    first, times = _codes(stamps.values, sort=True)
    if 1.5 * len(first) > len(times) or len(first) < 2:
        return table, stamps, clerical
    labels, columns = table.labels, table.texts | table.numbers
    keys = {}
    for index in sorted(set(columns) - clerical, key=lambda i: (i not in table.texts, i)):
        places, codes = _codes(columns[index], sort=False)
        if len(places) * len(first) <= 4 * len(times) and len(
            np.unique(times * len(places) + codes)
        ) == len(times):
            keys[index] = places, codes
    key = min(keys, key=lambda i: not _PLACE.fullmatch(labels[i]), default=None)
    if key is None:
        return table, stamps, clerical
    # Columns that are constant for each station describe it.
    (places, codes), fixed = keys[key], {key}
    fixed |= {
        i for i, v in table.numbers.items() if np.array_equal(v, v[places][codes], equal_nan=True)
    }
    measured = [index for index in table.numbers if index not in clerical | fixed]
    in_runs = np.count_nonzero(np.diff(codes)) == len(places) - 1
    if in_runs and (
        _RUN.fullmatch(labels[key]) or (len(measured) > 1 and not _PLACE.fullmatch(labels[key]))
    ):
        note = f"Each value of {labels[key]!r} is one trajectory."
        return replace(table, notes=[*table.notes, note]), stamps, clerical | {key}
    memory.ensure(
        24 * len(first) * len(places) * len(measured), "This table", "Use fewer stations."
    )
    spelled = [v if isinstance(v := columns[key][row], str) else f"{v:.12g}" for row in places]
    names, values, units = [], list[np.ndarray](), list[str]()
    for index in measured:
        wide = np.full((len(places), len(first)), np.nan, table.numbers[index].dtype)
        wide[codes, times] = table.numbers[index]
        names += [f"{name} {labels[index]}" if len(measured) > 1 else name for name in spelled]
        values, units = [*values, *wide], [*units, *[table.units.get(index, "")] * len(places)]
    result = Table.of(names, values, units)
    result.notes = [*table.notes, f"Each value of {labels[key]!r} became a column."]
    if left := [labels[index] for index in sorted(fixed - {key} - clerical)]:
        result.notes.append(f"The same at all times, so left out: {', '.join(map(repr, left))}.")
    return result, replace(stamps, values=stamps.values[first]), set()
