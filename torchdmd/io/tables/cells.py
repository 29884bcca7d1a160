"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "-", "--", "?", "."])
_SPACING = str.maketrans({"−": "-", "–": "-", "'": None, "’": None} | dict.fromkeys("$€£¥"))
_SPACING |= {code: chr(code - 0xFEE0) for code in range(0xFF0B, 0xFF1A)}  # full-width digits
_GROUPED = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009](?=\d{3}(?!\d))")
_REAL = r"(?:\d[\d.,]*\d|\d\.?|[.,]\d+|\d+\.)(?:[eEdD][-+]?\d+)?"
_NUMBER = re.compile(rf"[-+]?(?:{_REAL}|inf(?:inity)?)%?|[-+]?\d?\.\d+[-+]\d{{3}}", re.IGNORECASE)
_COMPLEX = re.compile(rf"\(?(?:[-+]?{_REAL})?[-+]?{_REAL}[ij]\)?")
_THOUSANDS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}
_SYMBOL = (
    r"(?:[pnuµμmchkMG]?(?:m|g|s|A|V|W|Wh|J|N|Nm|Pa|bar|Hz|K|T|L|l|F|S|Ω|[Oo]hms?|mol|rad|VA|var|t)"
    r"|(?i:(?:milli|micro|kilo)?(?:volt|amp|ampere|watt|sec|second|met(?:er|re)|pascal|newton|hertz)s?"
    r"|(?:minute|hour|day|year|degree|count|knot|sequence|percent|unitless|kelvin|celsius)s?"
    r"|yr|mo|dy|mn"
    r"|min|hr?|deg ?[cft]?|psi[ag]?|rpm|pp[mb]|db[mv]?|ft|in|lbf?|mph|kt|px|pix|pixels?|psu|a\.u\.)"
    r"|[°º] ?[CF]?|C|%|‰|d)(?:\^?-?\d|[²³])?"
)
_UNIT = re.compile(rf"(?:{_SYMBOL}|1)(?:[/·*. ]{_SYMBOL})*(?<!^1)")
_QUANTITY = re.compile(r"([-+−]?[\d.,]*\d(?:[eE][-+]?\d+)?)(\s*(?:[^\W\d_]|[°‰])[^\s,;]{0,11})")
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DATE = re.compile(
    r"\d{4}([-/.])\d\d?\1\d\d?(?:[ T].*)?|\d\d?([-/.])\d\d?\2\d\d(?:\d\d)?(?:,? .*)?"
    r"|\d{4}[-/]\d\d?|\d\d?/\d{4}|\d{4}[- ]?Q[1-4]|\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?"
    r"(?: ?(?:Z|UTC|GMT|(?<=:\d\d:\d\d)[-+]\d\d:?\d\d))?"
    rf"|(?:1[89]|2[01])\d\d[01]\d[0-3]\d[T:_ -]\d\d(?:\d\d){{0,2}}Z?"
    r"|(?=.*\d)(?:\w+,? )?(?:\d+\w*[-./ ]*)?"
    rf"(?:{_MONTHS})[a-z]*\.?[-/, ]*\d[\d\s:,./+\-apmthsndrz]*",
    re.IGNORECASE,
)


def _bare(cell: str) -> str:
    cell = _GROUPED.sub("", cell).translate(_SPACING).strip().replace(" %", "%")
    accounting = cell.startswith("(") and cell.endswith(")") and cell[-2] not in "ij"
    if cell.endswith("-") and cell[0].isdigit():
        return "-" + cell[:-1]
    return "-" + cell[1:-1] if accounting else cell


def kind_of(cell: str) -> str:
    """'missing', 'date', 'number' or 'text'."""
    if cell.lower() in MISSING:
        return "missing"
    if len(cell) > 80:
        return "text"
    if _DATE.fullmatch(cell):
        return "date"
    bare = _bare(cell)
    if _COMPLEX.fullmatch(bare):
        return "number"
    listed = bare.count(",") > 1 and not _THOUSANDS[","].fullmatch(bare.partition(".")[0])
    if "," in bare and "." in bare:
        mark = "." if bare.rfind(".") > bare.rfind(",") else ","
        listed = not _THOUSANDS[_other(mark)].fullmatch(bare.rpartition(mark)[0])
    return "number" if _NUMBER.fullmatch(bare) and not listed else "text"


def is_unit(cell: str) -> bool:
    return _UNIT.fullmatch(cell.strip("[]() ")) is not None


def quantity(cell: str) -> tuple[str, str] | None:
    """The number and the unit of a cell like "3 kg"."""
    match = _QUANTITY.fullmatch(cell)
    if not match or kind_of(match[1]) != "number" or kind_of(cell) != "text":
        return None
    return (match[1], match[2].strip()) if match[2][0].isspace() or is_unit(match[2]) else None


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def decimal_mark(columns: Iterable[Sequence[str]], delimiter: str) -> str:
    """The mark that the cells prove. A cell like 1,234 proves nothing."""
    proofs: dict[str, str] = {}
    doubt, doubtful_mark = None, "."
    for column in columns:
        if delimiter != ";" and "," not in "".join(column):
            proof = next((c for c in column if "." in c and not _THOUSANDS["."].fullmatch(c)), None)
            proofs |= {".": proof} if proof else {}
            continue
        cells = [_bare(cell) for cell in set(column) if kind_of(cell) == "number"]
        unmarked = any("." not in cell and "," not in cell for cell in cells)
        for cell in sorted(cells):
            mark = max(".,", key=cell.rfind)
            if mark not in cell:
                continue
            if not _THOUSANDS[mark].fullmatch(cell):
                proofs.setdefault(mark, cell)
            elif cell.count(mark) > 1:
                proofs.setdefault(_other(mark), cell)
            else:
                doubtful_mark = mark
                doubt = cell if unmarked or delimiter == "," else doubt
    if len(proofs) > 1:
        raise ValueError(f"it mixes decimal marks, as in {proofs['.']!r} and {proofs[',']!r}")
    if not proofs and doubt:
        raise ValueError(
            f"{doubt!r} may have a decimal mark or a thousands separator. Say which with "
            "--decimal . or --decimal ,"
        )
    return next(iter(proofs), doubtful_mark)


def number(cell: str, decimal: str) -> float | complex:
    if cell.lower() in MISSING:
        return np.nan
    if kind_of(cell) != "number":
        raise ValueError(cell)
    text, grouping = _bare(cell).lower(), _other(decimal)
    if grouping in text and not _THOUSANDS[grouping].fullmatch(
        text.partition(decimal)[0].rstrip("%")
    ):
        raise ValueError(cell)
    text = text.replace(grouping, "").replace(decimal, ".").replace("d", "e")
    if _COMPLEX.fullmatch(text):
        return complex(text.replace("i", "j"))
    text = re.sub(r"(?<=\d)(?=[-+]\d{3}$)", "e", text)  # Fortran drops the E of 1.0E-100.
    return float(text[:-1]) / 100 if text.endswith("%") else float(text)


def numbers(column: Sequence[str], decimal: str, name: str, lines: Sequence[int]) -> np.ndarray:
    if decimal == "." and "_" not in "".join(column):
        try:
            return np.array(column, dtype=float)
        except ValueError:
            pass  # The slow path below reads other spellings, or names the culprit.
    values = []
    for cell, line in zip(column, lines, strict=True):
        try:
            values.append(number(cell, decimal))
        except ValueError:
            raise ValueError(
                f"line {line} has {cell[:40]!r} in column {name!r}, which is otherwise numeric. "
                "Correct it, or leave the cell empty"
            ) from None
    return np.array(values)
