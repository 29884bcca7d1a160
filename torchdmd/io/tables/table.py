"""A table as typed columns, whatever file it came from."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from torchdmd.io.contents import Options
from torchdmd.io.tables import cells
from torchdmd.io.tables.header import find_frame
from torchdmd.io.tables.sheet import Row, Sheet


@dataclass
class Table:
    """Each column is in `numbers` or in `texts`, by its place; an empty one is in neither."""

    names: list[str] | None
    width: int
    numbers: dict[int, np.ndarray]
    texts: dict[int, Sequence[str]] = field(default_factory=dict)
    dated: list[int] = field(default_factory=list)  # the texts that are dates
    units: dict[int, str] = field(default_factory=dict)
    lines: Sequence[int] = range(1, 2**62)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls, names: list[str], columns: Sequence[np.ndarray], units: Sequence[str] = ()
    ) -> "Table":
        known = {index: unit for index, unit in enumerate(units) if unit}
        return cls(names, len(names), dict(enumerate(columns)), units=known)

    @classmethod
    def from_arrays(
        cls, names: list[str], columns: Sequence[np.ndarray], units: Sequence[str] = ()
    ) -> "Table":
        """Columns of any type."""
        table = cls.of(names, columns, units)
        for index, column in enumerate(columns):
            if column.dtype.kind in "iufc":
                table.numbers[index] = column.astype(np.result_type(column, float))
            elif column.dtype.kind == "m":
                table.numbers[index], table.units[index] = column / np.timedelta64(1, "s"), "second"
            else:
                del table.numbers[index]
                if column.dtype.kind == "M":
                    units_of = ("D", "s", "ms", "us", "ns")
                    exact = (
                        u for u in units_of if np.array_equal(column.astype(f"M8[{u}]"), column)
                    )
                    column = column.astype(f"M8[{next(exact, 'ns')}]")
                table.texts[index] = [str(value) for value in column]
                table.dated += [index] * (
                    len(column) > 0 and cells.kind_of(str(column[0])) == "date"
                )
        return table

    @property
    def labels(self) -> list[str]:
        names = self.names or [""] * self.width
        return [name or f"column {index}" for index, name in enumerate(names)]


def from_sheet(sheet: Sheet, options: Options) -> Table:
    rows, in_cells = _without_units(sheet.rows)
    frame = find_frame(rows)
    # A leading apostrophe is how a table keeps a name from being taken for a formula.
    names = frame.names and [re.sub(r"^'(?=[=+\-@])", "", name) for name in frame.names]
    table = Table(
        names, len(frame.columns), {}, lines=frame.lines, notes=[*sheet.notes, *frame.notes]
    )
    numeric = [index for index, kind in enumerate(frame.kinds) if kind == "number"]
    decimal = options.decimal or cells.decimal_mark(
        (frame.columns[i] for i in numeric), sheet.delimiter
    )
    if decimal == ",":
        table.notes.append("Numbers have decimal commas.")
    for index, (label, column) in enumerate(zip(table.labels, frame.columns, strict=True)):
        if index in numeric:
            table.numbers[index] = cells.numbers(column, decimal, label, frame.lines)
        elif frame.kinds[index] != "missing":
            table.texts[index] = column
    table.dated = [index for index, kind in enumerate(frame.kinds) if kind == "date"]
    table.units = {
        index: unit for index, unit in enumerate(frame.units or []) if unit not in cells.MISSING
    } | in_cells
    return table


def _without_units(rows: list[Row]) -> tuple[list[Row], dict[int, str]]:
    """Take the unit off the cells of each column that has the same one throughout."""
    sample = [row.cells for row in rows[:: len(rows) // 40 + 1] if not row.comment]
    found = Counter(
        (index, parts[1])
        for row in sample
        for index, cell in enumerate(row)
        if not cell[-1:].isdigit() and (parts := cells.quantity(cell))
    )
    totals = Counter(index for index, _ in found.elements())
    units = {index: unit for (index, unit), _ in reversed(found.most_common())}
    units = {i: unit for i, unit in units.items() if totals[i] > len(sample) / 2}
    units = {
        i: unit for i, unit in units.items() if found[i, unit] == totals[i] or cells.is_unit(unit)
    }
    if not units:
        return rows, {}
    stripped = []
    for row in rows:
        bare = list(row.cells)
        for index, unit in units.items():
            if not row.comment and index < len(bare) and (parts := cells.quantity(bare[index])):
                if parts[1] != unit:
                    raise ValueError(
                        f"line {row.line} has {bare[index]!r} in a column of {unit!r}: convert it"
                    )
                bare[index] = parts[0]
        stripped.append(row._replace(cells=bare))
    return stripped, units
