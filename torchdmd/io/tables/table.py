"""A table as typed columns, whatever file it came from."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from torchdmd.io.contents import Options, listing
from torchdmd.io.tables import cells
from torchdmd.io.tables.header import find_frame
from torchdmd.io.tables.sheet import Row, Sheet

_MARK = re.compile(r"\*+|#{3,}|/{2,}|-{3,}|\?{2,}|MM|(?i:missing|no ?data|n\.[ad]\.|n/d)")
_MARK_AMONG = re.compile(rf"\n(?:{_MARK.pattern})$", re.MULTILINE)  # far quicker than with ^
_BRACKETED = re.compile(r"[(\[]([^()\[\]]+)[)\]](?:$|,| @)")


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

    def named(self, names: list[str]) -> "Table":
        return replace(self, names=names)

    def with_empty(self, names: list[str]) -> "Table":
        """With further columns that hold nothing."""
        return replace(self, names=[*self.labels, *names], width=self.width + len(names))

    @cached_property
    def labels(self) -> list[str]:
        names = self.names or [""] * self.width
        return [name or f"column {index}" for index, name in enumerate(names)]


def from_sheet(sheet: Sheet, options: Options) -> Table:
    rows, marks = _without_marks(sheet.rows)
    rows, in_cells = _without_units(rows)
    frame = find_frame(rows)
    # A leading apostrophe is how a table keeps a name from being taken for a formula.
    names = frame.names and [re.sub(r"^'(?=[=+\-@])", "", name) for name in frame.names]
    table = Table(
        names, len(frame.columns), {}, lines=frame.lines, notes=[*sheet.notes, *frame.notes]
    )
    if marks:
        table.notes.append(f"{marks.total():,} cell(s) of {listing(marks)} were taken as missing.")
    numeric = [index for index, kind in enumerate(frame.kinds) if kind == "number"]
    decimal = options.decimal or cells.decimal_mark(
        (frame.columns[i] for i in numeric), sheet.delimiter
    )
    if decimal == ",":
        table.notes.append("Numbers have decimal commas.")
    for index, (label, column) in enumerate(zip(table.labels, frame.columns, strict=True)):
        if frame.kinds[index] == "number":
            table.numbers[index] = cells.numbers(column, decimal, label, frame.lines)
        elif frame.kinds[index] != "missing":
            table.texts[index] = column
    table.dated = [index for index, kind in enumerate(frame.kinds) if kind == "date"]
    in_names = {i: m[1] for i, name in enumerate(names or []) if (m := _BRACKETED.search(name))}
    table.units = {index: unit for index, unit in in_names.items() if cells.is_unit(unit)}
    table.units |= {
        i: unit for i, unit in enumerate(frame.units or []) if unit not in cells.MISSING
    }
    table.units |= in_cells
    return table


def _without_marks(rows: list[Row]) -> tuple[list[Row], Counter[str]]:
    """Empty the cells that mark a missing value, in rows of numbers. In a header, MM is a month."""
    marks: Counter[str] = Counter()
    cleared = []
    for row in rows:
        if not row.comment and _MARK_AMONG.search("\n" + "\n".join(row.cells)):
            others = [cell for cell in row.cells if not _MARK.fullmatch(cell)]
            kinds = Counter(map(cells.kind_of, others[:50]))
            if kinds["number"] + kinds["date"] >= max(kinds["text"], 1):
                marks.update(cell for cell in row.cells if _MARK.fullmatch(cell))
                row = row._replace(cells=["" if _MARK.fullmatch(c) else c for c in row.cells])
        cleared.append(row)
    return cleared, marks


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
