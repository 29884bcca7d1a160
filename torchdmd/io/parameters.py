"""A table with a row of parameters for each run."""

from pathlib import Path

import numpy as np

from torchdmd._support.errors import require
from torchdmd.io.contents import listing


def read_parameters(
    path: Path, runs: list[str], among_others: bool = False
) -> tuple[np.ndarray, str]:
    """The rows of the runs, which are named by their files; and a note on how they were matched.

    A column of file names matches rows by name. Otherwise they are taken in order.
    """
    columns = _columns(path)
    keys = [{name, Path(name).name, Path(name).stem} for name in runs]
    texts = {name: cells for name, cells in columns.items() if _numbers(cells) is None}
    # File names that are numbers, such as 001, identify runs only under a telling heading.
    labels = texts | {
        k: v for k, v in columns.items() if k.lower() in ("file", "name", "run", "case")
    }
    key = next((name for name, cells in labels.items() if any(k & set(cells) for k in keys)), None)
    values = {name: _numbers(cells) for name, cells in columns.items() if name not in labels}
    if strays := [
        name
        for name in texts
        if any(_numbers([cell]) is not None for cell in texts[name]) and name != key
    ]:
        raise ValueError(f"{path}: expected a number in every row of the column {strays[0]!r}")
    if not values:
        raise ValueError(f"{path}: expected at least one column of numbers")
    table = np.column_stack([each for each in values.values() if each is not None])
    said = f"Parameters {listing(values)} from {path.name}"
    if key is None:
        if named := [
            name
            for name, cells in texts.items()
            if Path(cells[0]).suffix == Path(runs[0]).suffix != ""
        ]:
            raise ValueError(
                f"{path}: its column {named[0]!r} names none of the files {listing(runs)}"
            )
        if len(table) != len(runs):
            raise ValueError(
                f"{path}: expected a row of parameters for each of {len(runs)} run(s), or a column "
                f"of their file names; got {len(table)} rows"
            )
        return table, f"{said}, matched to the runs by order."
    rows = [[row for row, cell in enumerate(columns[key]) if cell in names] for names in keys]
    for name, found in zip(runs, rows, strict=True):
        if len(found) != 1:
            raise ValueError(
                f"{path}: expected one row for the file {Path(name).name!r}, got {len(found)}"
            )
    spare = len(table) - len({row for (row,) in rows})
    unused = f" {spare} row(s) name no file that was given." if spare and not among_others else ""
    return table[[row for (row,) in rows]], f"{said}, matched to the files by {key!r}.{unused}"


def _numbers(cells: list[str]) -> np.ndarray | None:
    try:
        values = np.array([float(cell.replace(",", ".")) for cell in cells])
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _columns(path: Path) -> dict[str, list[str]]:
    pandas = require("pandas", "Reading a table of parameters")
    options = {"header": None, "dtype": str, "keep_default_na": False}
    if path.suffix == ".npy":
        array = np.load(path, allow_pickle=False)
        rows = array.reshape(len(array), -1).astype(str).tolist()
    elif path.suffix == ".xlsx":
        rows = pandas.read_excel(path, **options).to_numpy().tolist()
    else:
        first = path.read_text("utf-8-sig").strip().partition("\n")[0]
        separator = next((mark for mark in "\t;," if mark in first), r"\s+")
        rows = (
            pandas.read_csv(path, sep=separator, encoding="utf-8-sig", **options)
            .to_numpy()
            .tolist()
        )
    rows = [[str(cell).strip() for cell in row] for row in rows]
    headed = all(_numbers([cell]) is None for cell in rows[0])
    names = rows.pop(0) if headed else [f"column {index}" for index in range(len(rows[0]))]
    if not rows or len(set(names)) < len(names):
        raise ValueError(f"{path}: expected rows of parameters, under headings that differ")
    return dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))
