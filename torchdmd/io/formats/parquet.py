"""Parquet tables."""

from pathlib import Path

from torchdmd._support import memory
from torchdmd._support.errors import require
from torchdmd.io.formats.archives import CONVERT
from torchdmd.io.tables.table import Table


def from_parquet(path: Path) -> Table:
    arrow = require("pyarrow", "Reading Parquet files", extra=True)
    with require("pyarrow.parquet", "Reading Parquet files", extra=True).ParquetFile(path) as file:
        memory.ensure(
            48 * file.metadata.num_rows * file.metadata.num_columns, "Reading it", CONVERT
        )
        content = file.read()
    columns = [
        column.cast(arrow.float64()) if arrow.types.is_decimal(column.type) else column
        for column in content.columns
    ]
    # pandas stores an index that has no name under this one, after the other columns.
    names = [
        "index" if name.startswith("__index_level_") else name for name in content.column_names
    ]
    return Table.from_arrays(names, [column.to_numpy() for column in columns])
