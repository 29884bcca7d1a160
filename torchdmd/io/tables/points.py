"""Tables with a row for each point of one snapshot, as ParaView and PIV programs write them."""

import re
from typing import Any

import numpy as np

from torchdmd._support.time_units import is_time_name
from torchdmd.io.contents import Options, Raw, asked, listing, one_time
from torchdmd.io.layout import Layout
from torchdmd.io.locations import Locations
from torchdmd.io.series import gathered
from torchdmd.io.tables.cells import is_unit
from torchdmd.io.tables.table import Table

_UNIT = r"(?:\s*[\[(]\s*(?P<unit>.*?)\s*[\])]|\s+(?P<bare>\S+))?"
_AXIS = re.compile(
    rf"(?:(?:points?[:_ ]|coordinates?[:_ ]?|position[ _]?)(?P<of>[012xyz])"
    rf"|(?P<axis>[xyz])(?:[-_ ]coordinate|/[cdhl])?){_UNIT}",
    re.IGNORECASE,
)
_VELOCITY = re.compile(
    rf"(?P<name>(?:velocity[ _]?)?[uvw](?:[-_ ]vel(?:ocity)?)?|[uv][_ ]?[xyz]"
    rf"|[xyz][-_ ]velocity|velocity[ _]?[xyz]){_UNIT}",
    re.IGNORECASE,
)
_VALID = re.compile(r"chc|is[ _]?valid|valid|vtkvalidpointmask|vector type.*", re.IGNORECASE)
_INVALID = re.compile(r"flags?|mask|status", re.IGNORECASE)
_CLERICAL = re.compile(
    r"vtk.*|(point|cell|node|row|block)[ _]?(id|number)|arc_length|timestep|cell type",
    re.IGNORECASE,
)
_NUMBERS_POINTS = re.compile(r"(point|node|cell)[ _]?(id|number)", re.IGNORECASE)
_AT_TIME = re.compile(r"(.+?) @ t ?= ?([-+.\deE]+)")
_NO_VECTOR = 9e9


def _velocity(label: str) -> re.Match[str] | None:
    """A word after the name must be a unit: "U m/s" is a velocity, and "U rms" is not."""
    match = _VELOCITY.fullmatch(label)
    return match if match and (not match["bare"] or is_unit(match["bare"])) else None


def _axes(table: Table) -> dict[str, int]:
    found: dict[str, int] = {}
    for index in table.numbers:
        if (match := _AXIS.fullmatch(table.labels[index])) and not _velocity(table.labels[index]):
            letter = (match["of"] or match["axis"]).lower()
            found.setdefault("xyz"[int(letter)] if letter.isdigit() else letter, index)
    return dict(sorted(found.items()))


def _grid(columns: list[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray] | None:
    """The lines of a full grid, last coordinate first, and each row's flat place on it."""
    lines, places = zip(*(np.unique(v, return_inverse=True) for v in columns[::-1]), strict=True)
    shape = [len(line) for line in lines]
    if np.prod(shape, dtype=float) != len(columns[0]) or sum(size > 1 for size in shape) < 2:
        return None
    flat = np.asarray(np.ravel_multi_index(places, shape))
    return (list(lines), flat) if len(np.unique(flat)) == len(flat) else None


def are_listed(table: Table, options: Options) -> bool:
    """Whether the rows are points, and not times."""
    if table.names is None:  # OpenPIV's older files: x, y, u, v, perhaps a quality, and a mask.
        alone = not (options.snapshot or options.among_others)
        plain = len(table.numbers) == table.width in (4, 5, 6)
        return plain and not alone and _grid([table.numbers[0], table.numbers[1]]) is not None
    axes = _axes(table)
    timed = any(
        is_time_name(table.labels[i]) and len(table.labels[i]) > 1 and np.ptp(v)
        for i, v in table.numbers.items()
    )
    if len(axes) < 2 - options.snapshot or len(axes) == len(table.numbers) or timed or table.dated:
        return False
    paraview = all(table.labels[index].lower().startswith("point") for index in axes.values())
    if paraview or options.snapshot or any(map(_NUMBERS_POINTS.fullmatch, table.labels)):
        return True
    return _grid([table.numbers[i] for i in axes.values()]) is not None


def snapshot(table: Table, options: Options, every_column: bool = False) -> Raw:
    """Where there are velocities, other columns are mostly derived, so left out by default."""
    if table.names is None:
        last = {4: [], 5: ["mask"], 6: ["quality", "mask"]}[table.width]
        if last and not np.isin(table.numbers[table.width - 1], (0, 1)).all():
            last[-1] = "quality"
        table = table.named([*"xyuv", *last])
    labels, numbers, axes = table.labels, table.numbers, _axes(table)
    times = [
        i
        for i in numbers
        if is_time_name(labels[i]) and len(labels[i]) > 1 and not np.ptp(numbers[i])
    ]
    valid, invalid = (
        [i for i in numbers if kind.fullmatch(labels[i])] for kind in (_VALID, _INVALID)
    )
    clerical = {*axes.values(), *times, *valid, *invalid}
    invalid = [index for index in invalid if not _holds_status_bits(numbers[index])]
    clerical |= _grid_indices(table)
    others = [i for i in numbers if i not in clerical and not _CLERICAL.fullmatch(labels[i])]
    paraview = any(labels[index].lower().startswith("point") for index in axes.values())
    features = _features(labels, others, options.var, paraview or every_column)
    values = np.stack([numbers[index] for index in features], 1)
    missing = (np.abs(values) > _NO_VECTOR).any(1) & (not paraview and bool(valid or invalid))
    for index in valid:
        missing |= numbers[index] <= 0
    for index in invalid:
        missing |= numbers[index] != 0
    values[missing] = np.nan
    matches = [_velocity(labels[index]) for index in features]
    names = [m["name"] if m else labels[i] for m, i in zip(matches, features, strict=True)]
    units = {
        (m and (m["unit"] or m["bare"])) or table.units.get(i)
        for m, i in zip(matches, features, strict=True)
    }
    about: dict[str, Any] = {
        "variable": ",".join(names),
        "components": names,
        "mixed": not all(matches),
    }
    about["units"] = units.pop() if len(units) == 1 else None
    notes = [*table.notes, f"The rows are points. Their features are {listing(names)}."]
    if left := [labels[i] for i in numbers if i not in features and i not in axes.values()]:
        flagged = " Flagged points are missing." if valid or invalid else ""
        notes.append(f"Left out: {listing(left)}.{flagged}")
    stamps = one_time(labels[times[0]], numbers[times[0]][0]) if times else None
    varied = {axis: index for axis, index in axes.items() if np.ptp(numbers[index])}
    if not paraview and len(varied) > 1 and (grid := _grid([numbers[i] for i in varied.values()])):
        lines, places = grid
        dims = [labels[index] for index in varied.values()][::-1]
        values = values[places.argsort()].reshape(*map(len, lines), -1)
        layout = Layout(
            values.shape, dims=dims, coords=dict(zip(dims, lines, strict=True)), **about
        )
        return Raw(values, None, layout, stamps, notes=notes, left_out=left)
    zeros = np.zeros(len(values))
    mesh = Locations(
        np.stack([numbers[axes[axis]].real if axis in axes else zeros for axis in "xyz"], 1)
    )
    return Raw(
        values,
        None,
        Layout(values.shape, mesh=mesh if axes else None, **about),
        stamps,
        notes=notes,
        left_out=left,
    )


def _holds_status_bits(flags: np.ndarray) -> bool:
    """A flag that most points have, with several values, says how they were found."""
    return bool(2 * np.count_nonzero(flags) > len(flags) and flags.real.max() > 1)


def _grid_indices(table: Table) -> set[int]:
    """Columns i, j and k, if they count. A k with no i beside it that is all zero is an energy."""
    named = {
        i: v.real for i, v in table.numbers.items() if table.labels[i].lower() in ("i", "j", "k")
    }
    whole = {i: column for i, column in named.items() if not (column % 1).any()}
    return {i for i, column in whole.items() if len(whole) > 1 or np.ptp(column)}


def has_times_in_names(table: Table) -> bool:
    return sum(_AT_TIME.fullmatch(table.labels[i]) is not None for i in table.numbers) > 2


def series(table: Table, options: Options) -> Raw:
    """COMSOL's exports have a row for each point, and a column for each variable at each time."""
    matches = {i: m for i in table.numbers if (m := _AT_TIME.fullmatch(table.labels[i]))}
    places = [index for index in table.numbers if index not in matches]
    by_time: dict[str, list[int]] = {}
    for index, match in matches.items():
        by_time.setdefault(match[2], []).append(index)

    def at(time: str) -> tuple[str, Raw]:
        names = [*(table.labels[i] for i in places), *(matches[i][1] for i in by_time[time])]
        one = Table.of(names, [table.numbers[index] for index in places + by_time[time]])
        raw = snapshot(one, options, every_column=True)
        raw.stamps = one_time("t", float(time))
        return f"t={time}", raw

    return gathered(map(at, by_time))


def _features(labels: list[str], others: list[int], var: str | None, every: bool) -> list[int]:
    if var is None:
        velocities = [index for index in others if _velocity(labels[index])]
        chosen = velocities if len(velocities) > 1 and not every else others
        if not chosen:
            raise ValueError("it has no values besides its coordinates and flags")
        return chosen
    chosen = []
    for name in asked(var, labels):
        pattern = rf"{re.escape(str(name))}([:_]\d+|\s.*|[\[(].*)?"
        found = [index for index in others if re.fullmatch(pattern, labels[index])]
        if not found:
            raise ValueError(
                f"it has no variable {name!r}; --var takes {listing(labels[i] for i in others)}"
            )
        chosen += [index for index in found if labels[index] == name] or found
    return chosen
