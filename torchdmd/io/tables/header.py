"""Find the header and the body among rows of cells."""

import re
from collections import Counter
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from torchdmd._support.time_units import is_time_name
from torchdmd.io.tables.cells import is_unit, kind_of
from torchdmd.io.tables.sheet import Row

_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|mean|average)\b.*", re.IGNORECASE)


class Frame(NamedTuple):
    names: list[str] | None
    columns: list[tuple[str, ...]]
    kinds: list[str]
    lines: list[int]
    notes: list[str]
    units: list[str] | None = None


def find_frame(all_rows: list[Row]) -> Frame:
    rows = [row for row in all_rows if not row.comment]
    sample = [row.cells for row in rows[:: len(rows) // 60 + 1]]
    sample = [cells for cells in sample if any(kind_of(c) == "number" for c in cells[:50])]
    if not sample:
        raise ValueError("it holds no numbers")
    width = Counter(map(len, reversed(sample))).most_common(1)[0][0]
    sample = [cells for cells in sample if len(cells) == width]
    kinds = [_column_kind(column) for column in zip(*sample, strict=True)]
    for index, kind in enumerate(kinds):
        if kind == "missing":  # The sample may have missed a sparse column's entries.
            kinds[index] = _column_kind([r.cells[index] for r in rows[1:] if len(r.cells) == width])
    typed = [index for index, kind in enumerate(kinds) if kind in ("number", "date")]

    def is_data(cells: list[str]) -> bool:
        found = [kind_of(cells[index]) for index in typed if index < len(cells)]
        if len(cells) != width:
            return len(found) > 1 and "text" not in found and "number" in found
        # "time, 0.5, 1.5" heads columns that are named by numbers; "1.2x, 0.5, 1.5" is a typo.
        heading = found[0] == "text" and not re.search(r"[\d#]", cells[typed[0]])
        if heading or not {"number", "date"} & set(found):
            return False
        return found.count("text") < len(found) / 2

    first = next(
        (i for i, row in enumerate(rows) if is_data(row.cells) and len(row.cells) == width), None
    )
    if first is None:
        raise ValueError("it has no row of numbers")
    if len(rows) > first + 1 and _counts_columns(rows[first].cells, rows[first + 1].cells):
        first += 1
    if first > 1 and _is_damaged(rows[first - 1].cells, rows[first - 2].cells, width):
        first -= 1
    before = [row for row in all_rows if row.line < rows[first].line]
    names, units = _header(before, kinds)
    notes, body = [], [row for row in rows[first:] if row.cells not in (names, units)]
    if (end := _second_table(body, is_data)) is not None:
        notes.append(f"Another table starts at line {body[end].line}, and was left out.")
        del body[end:]
    while len(body) > 1 and _is_footer(body[-1].cells, typed):
        notes.append(f"Line {body.pop().line} is a footer, and was left out.")
    if before and not before[-1].comment and is_data(before[-1].cells) and names is None:
        body.insert(0, before[-1])  # A short first row is damage, not a title.
    for row in body:
        if len(row.cells) != width:
            if any(row.cells[width:]) or any(kind != "missing" for kind in kinds[len(row.cells) :]):
                raise ValueError(
                    f"line {row.line} has {len(row.cells)} cells where the others have {width}: "
                    "the file may be cut short"
                )
            row.cells[:] = (row.cells + [""] * width)[:width]
    skipped = sum(not row.comment for row in before) - (names is not None)
    if skipped > 0:
        notes.insert(0, f"Skipped {skipped} title or unit line(s) above the data.")
    columns = list(zip(*(row.cells for row in body), strict=True))
    if names is not None and len(names) < width:
        after = _lacks_last_name(names, columns, kinds)
        names, units = (v and ([*v, ""] if after else ["", *v]) for v in (names, units))
        if after and kinds[-1] != "missing":
            notes.append("The header has one name too few, so the last column has none.")
    units = units if units and len(units) == width else None
    return Frame(names, columns, kinds, [row.line for row in body], notes, units)


def _second_table(body: list[Row], is_data: Callable[[list[str]], bool]) -> int | None:
    """Where a heading starts a shorter table: after an empty line, or with no more data below."""
    width = len(body[0].cells)
    for place in range(len(body) // 2 + 1, len(body) - 1):
        cells = body[place].cells
        if not cells[0][-1:].isdigit() and {*map(kind_of, cells)} - {"missing"} == {"text"}:
            later = (row.cells for row in body[place:] if len(row.cells) == width)
            if not any(map(is_data, later)):
                return place
            # More rows like the data, under a title but no names of their own, may be more data.
            headed = any(len(r.cells) == width and not is_data(r.cells) for r in body[place:][:3])
            return place if headed and body[place].line > body[place - 1].line + 1 else None
    return None


def _column_kind(cells: tuple[str, ...] | list[str]) -> str:
    counts = Counter(map(kind_of, cells))
    if counts["missing"] == len(cells):
        return "missing"
    return max(("date", "number", "text"), key=lambda kind: counts[kind])


def _is_damaged(cells: list[str], above: list[str], width: int) -> bool:
    """Whether a row with a fraction in it is the first of the data, under a header of words."""
    worded = len(above) == width == len(cells) and all(kind_of(c) == "text" for c in above)
    return worded and any("." in cell and kind_of(cell) == "number" for cell in cells)


def _counts_columns(cells: list[str], following: list[str]) -> bool:
    """Whether a row is the header 0, 1, 2, ... that pandas writes for unnamed columns."""
    labels = cells[1:] if cells[0] == "" else cells
    counting = labels == [str(index) for index in range(len(labels))]
    fractional = not all(cell.lstrip("-").isdigit() for cell in following)
    return counting and (cells[0] == "" or (len(labels) > 1 and fractional))


def _header(before: list[Row], kinds: list[str]) -> tuple[list[str] | None, list[str] | None]:
    """The first of the full rows just above the data; and the one under it, if it holds units."""
    header, units, width = None, None, len(kinds)
    plain = [row for row in before if not row.comment]
    commented = not plain and len(before) > 1 and _mostly_units(before[-1].cells)
    for row in reversed(before[-2:] if commented else plain):
        cells = row.cells
        if len(cells) > width and not any(cells[width:]):
            cells = cells[:width]
        named = sum(map(bool, cells))
        if len(cells) not in (width, width - 1) or (header and named < sum(map(bool, header))):
            break
        if header is None and _mostly_units(cells) and width > 1:
            named = width  # Some columns have no unit.
        if named * 2 < width or (header and (width == 1 or not _holds_units(header))):
            break
        header, units = cells, header
    if header is None and before and before[-1].comment:
        cells = before[-1].cells
        header = cells if len(cells) == width and "number" not in map(kind_of, cells) else None
    return header, units and [cell[1:-1] if cell[:1] in ("[", "(") else cell for cell in units]


def _mostly_units(cells: list[str]) -> bool:
    return 2 * sum(map(is_unit, cells)) >= sum(map(bool, cells)) > 0


def _holds_units(cells: list[str]) -> bool:
    if [cell.lower() for cell in cells[:3]] == ["year", "month", "day"]:
        return False
    if len(cells[0]) > 2 and is_time_name(cells[0]) and not _mostly_units(cells[1:]):
        return False
    short = all(len(c) <= 4 or c[0] in "[(" or "/" in c or not c.isascii() for c in cells)
    return short or _mostly_units(cells)


def _lacks_last_name(names: list[str], columns: list[tuple[str, ...]], kinds: list[str]) -> bool:
    """A trailing delimiter adds an empty column, and R gives row names no heading."""
    if kinds[-1] == "missing":
        return True
    whole = kinds[0] == "number" and all(cell.isdigit() for cell in columns[0])
    if is_time_name(names[0]) and kinds[0] != "text":
        return not (whole and (kinds[1] == "date" or _rises(columns[1])))
    if kinds[0] != "number" or (whole and len(set(columns[0])) == len(columns[0])):
        return False
    if _rises(columns[0]):  # R names the rows of a time series by their times.
        return False
    raise ValueError(
        f"its header has {len(names)} names for {len(columns)} columns, and the first column does "
        "not name the rows. Add the missing name"
    )


def _rises(column: tuple[str, ...]) -> bool:
    try:
        values = [float(cell.replace(",", ".")) for cell in column]
    except ValueError:
        return False
    return all(a < b for a, b in pairwise(values))


def _is_footer(cells: list[str], typed: list[int]) -> bool:
    if _SUMMARY.fullmatch(cells[0]):
        return True
    kinds = [kind_of(cells[index]) for index in typed if index < len(cells)]
    wordy = re.search(r"[^\W\d]{2}", cells[0]) is not None and len(typed) > 1
    return wordy and not {"number", "date"} & set(kinds) and not any(cells[2:])
