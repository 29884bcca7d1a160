"""Rows of text cells, as the table formats give them."""

import re
from typing import NamedTuple

COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)|%|//|!|```)+")


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False


class Sheet(NamedTuple):
    rows: list[Row]
    delimiter: str
    notes: list[str]
    name: str | None = None
