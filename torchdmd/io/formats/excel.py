"""Excel worksheets."""

from pathlib import Path

from torchdmd._support import memory
from torchdmd._support.errors import require
from torchdmd.io.contents import Options, listing
from torchdmd.io.formats.archives import CONVERT, unpacked_size
from torchdmd.io.tables.cells import kind_of
from torchdmd.io.tables.sheet import COMMENT, Row, Sheet


def from_xlsx(path: Path, options: Options) -> Sheet:
    openpyxl = require("openpyxl", "Reading Excel files")
    memory.ensure(4 * unpacked_size(path), "Reading it", CONVERT)
    with path.open("rb") as file:
        sheets = {}
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # Some writers record a wrong size.
            cut = (["" if v is None else str(v).strip() for v in row] for row in sheet.values)
            rows = [
                Row(n, row, bool(COMMENT.match(row[0]))) for n, row in enumerate(cut, 1) if any(row)
            ]
            width = max((len(row.cells) for row in rows), default=0)
            if any(kind_of(cell) == "number" for row in rows for cell in row.cells):
                sheets[sheet.title] = [
                    row._replace(cells=row.cells + [""] * (width - len(row.cells))) for row in rows
                ]
    if not sheets:
        raise ValueError("it holds no numbers")
    if options.var not in sheets and len(sheets) > 1:
        raise ValueError(f"it has several sheets. Choose one with --var: {listing(sheets)}")
    name = options.var if options.var in sheets else next(iter(sheets))
    return Sheet(sheets[name], "\t", [f"Sheet {name!r}."], name)
