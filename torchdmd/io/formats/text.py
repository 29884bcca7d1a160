"""Cut text files into rows of cells."""

import contextlib
import csv
import gc
import re
import shlex
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import charset_normalizer

from torchdmd._support import memory
from torchdmd.io.contents import Options
from torchdmd.io.formats.archives import CONVERT
from torchdmd.io.tables.cells import kind_of, quantity
from torchdmd.io.tables.sheet import COMMENT, Row, Sheet

# A few names among numbers are too little to tell the code pages apart, so only these compete.
_WESTERN = ["cp1252", "latin_1"]
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", *_WESTERN]
_WIDE_GAP, _NAME_END = r"\s{2,}|\t", r"(?<=[)\]\d]) (?=[^\W\d])"
_REMARK = re.compile(r"(?<=\d)\s+#\s.*")
_FLUENTS_NAMES = re.compile(r'\s*\((".*")\s*\)\s*')
_NO_TEXT = [chr(code) for code in (*range(0x09), *range(0x0E, 0x1A))]
_BYTES_PER_BYTE = 25  # Python strings are large.


@contextlib.contextmanager
def without_collections() -> Iterator[None]:
    """Rows hold no cycles, and searching them for some would double the time of a long table."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def read_lines(path: Path, options: Options) -> tuple[list[str], list[str]]:
    """The lines, and any note on their encoding."""
    memory.ensure(_BYTES_PER_BYTE * path.stat().st_size, "Reading it as a table", CONVERT)
    text, notes = _decode(path.read_bytes(), options.encoding)
    text = text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return text.split("\n"), notes


def to_sheet(lines: list[str], notes: list[str], options: Options) -> Sheet:
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" ")):
        delimiter, lines[0] = declared[1], ""
    else:
        body = [line for line in lines if line.strip() and not COMMENT.match(line)]
        delimiter = _delimiter(body, options.decimal)
    rows, index = [], 0
    while index < len(lines):
        line, number = lines[index], index + 1
        comment = COMMENT.match(line)
        if not comment and line.count('"') % 2:  # A quoted cell may run over several lines.
            end = next((i for i in range(number, len(lines)) if lines[i].count('"') % 2), None)
            if end is not None and re.search(rf'(^|{re.escape(delimiter)})\s*"[^"]*$', line):
                line, index = " ".join(lines[index : end + 1]), end
        index += 1
        if comment:
            line = line[comment.end() :]
        elif "#" in line:
            line = _REMARK.sub("", line)
        if bracketed := _FLUENTS_NAMES.fullmatch(line):
            line = bracketed[1]
        cells = _cells(line, delimiter)
        if any(cells):
            rows.append(Row(number, cells, bool(comment)))
    if delimiter == " " and rows:
        _join_names(rows, lines)
    return Sheet(rows, delimiter, notes)


def _join_names(rows: list[Row], lines: list[str]) -> None:
    """Names of several words stand apart by wider gaps, or each ends with its unit or its probe."""
    width = len(rows[len(rows) // 2 if len(rows) > 40 else -1].cells)
    for row in rows[:60]:
        if len(row.cells) > width and kind_of(row.cells[0]) == "text":
            line = lines[row.line - 1]
            line = line[comment.end() :] if (comment := COMMENT.match(line)) else line
            ways = (re.split(gap, line.strip()) for gap in (_WIDE_GAP, f"{_WIDE_GAP}|{_NAME_END}"))
            row.cells[:] = next((cells for cells in ways if len(cells) == width), row.cells)


def _decode(content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    if encoding is None:
        matches = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=1)
        # The library ranks by how much a text looks like prose, which names and units do not.
        match = min(matches, key=lambda each: each.encoding != "utf_8", default=None)
        text, found = (str(match), match.encoding) if match else ("\0", "")
    else:
        try:
            text, found = content.decode(encoding), ""
        except (LookupError, UnicodeDecodeError) as error:
            raise ValueError(f"it cannot be read with --encoding {encoding}: {error}") from None
    if any(character in text for character in _NO_TEXT):
        raise ValueError("it is neither text nor in a known binary format")
    note = "It is not UTF-8, so it was read as Windows-1252 (--encoding changes it)."
    return text.replace("\ufeff", ""), [note] if found in _WESTERN else []


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        cells = line.split(None if delimiter == " " else delimiter)
    elif delimiter == " ":
        lexer = shlex.shlex(line + '"' * (line.count('"') % 2), posix=True)
        lexer.whitespace_split, lexer.commenters, lexer.quotes, lexer.escape = True, "", '"', ""
        cells = list(lexer)
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return list(map(str.strip, cells))


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The one that cuts the most lines alike, into the purest numbers and dates."""
    sample = lines[:: len(lines) // 40 + 1]

    def merit(delimiter: str) -> tuple[bool, float]:
        rows = [_cells(line, delimiter) for line in sample]
        typed = [
            (
                len(row),
                sum(len(c) for c in row[:50] if kind_of(c) != "text" or quantity(c)),
                sum(map(len, row[:50])),
            )
            for row in rows
        ]
        widths = Counter(width for width, good, _ in typed if good)
        if not widths:
            return False, 0.0
        width = widths.most_common(1)[0][0]
        share = sum(good / size for count, good, size in typed if count == width and good)
        return width > 1, share

    merits = {delimiter: merit(delimiter) for delimiter in ";\t,| "}
    best = max(merits, key=lambda d: round(merits[d][1] * (1.0 if merits[d][0] else 0.99), 6))
    # A separator that is there in every line outranks the commas and spaces inside cells.
    best = next((d for d in ";\t" if merits[d][0] and merits[d][1] >= 0.5 * merits[best][1]), best)
    if best == "\t" and any(re.search(r"\d +[-+.\d]", line) for line in sample):
        best = " " if merits[" "][1] > merits["\t"][1] else best  # tabs mixed with spaces
    if best == "," and all(re.fullmatch(r"\s*[-+]?\d+(,\d+)?\s*", line) for line in lines[1:]):
        if decimal == ",":
            return ";"
        if decimal is None and "," not in lines[0]:
            raise ValueError(
                f"{lines[-1].strip()!r} may be one number or two. Say which with --decimal , or "
                "--decimal ."
            )
    return best
