"""What a format's reader is asked, and what it gives back."""

from collections.abc import Container
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from torchdmd._support.clock import Stamps
from torchdmd.io.layout import Layout


@dataclass(frozen=True)
class Options:
    """See `torchdmd.read`."""

    var: str | None = None
    time_axis: int | None = None
    time_column: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    snapshot: bool = False  # The file is one snapshot, so it need have no time axis.
    among_others: bool = False  # It is one of several files, so it may well be one.
    runs: bool | None = None  # Axis 0 numbers runs. None leaves it to the values, where they tell.
    runs_are_likely: bool = False
    snapshot_size: int | None = None  # how many values a snapshot has, if that is known
    missing: str | None = None
    drop: str | None = None
    holes: Literal["cut", "fill", "keep"] = "cut"
    stretch: int | None = None  # Holes are cut all the same if most stretches so long survive that.
    static: str | None = None  # the names of variables, separated by commas
    inputs: str | None = None  # the same, unless they name columns

    def likely_among(self, names: list[str]) -> list[str]:
        """Those that are not named for another role."""
        taken = f"{self.static or ''},{self.inputs or ''}".split(",")
        return [name for name in names if name not in map(str.strip, taken)] or names


@dataclass
class Raw:
    """An array as the file holds it, perhaps still on disk."""

    values: Any
    time_axis: int | None  # None for a single snapshot
    layout: Layout
    stamps: Stamps | None = None
    batched: bool = False  # Axis 0 numbers trajectories.
    notes: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)  # the names of columns
    is_patchy: bool = False  # Most snapshots lack a few vectors, so holes are filled unasked.
    variables: list[str] = field(default_factory=list)  # the names of all arrays in its file
    inputs: np.ndarray | None = None  # from some of those, (runs, T, c)


def one_time(name: str, value: float | None) -> Stamps | None:
    """The stamp of a file that is one snapshot."""
    return None if value is None else Stamps(name, np.array([float(value)]))


def at_steps(
    name: str, count: int, dt: float, unit: str | None = None, start: float = 0.0
) -> Stamps:
    if not 0 < dt < np.inf:
        raise ValueError(f"its time step {name!r} is {dt:g}, where a positive one is expected")
    return Stamps(name, start + dt * np.arange(count), unit)


def asked(var: str | None, known: Container[str]) -> list[str | None]:
    """The names in --var, which may itself be a name with a comma."""
    if var is None or var in known:
        return [var]
    names: list[Any] = [name.strip() for name in var.split(",")]
    if len(set(names)) < len(names):
        raise ValueError(f"--var {var} names a variable twice")
    return names


def timeless(names: list[str]) -> list[str]:
    """The notes on variables that lie on the grid of the state, and have no time."""
    return [
        f"{name!r} has no time axis, so it was left out. --learn takes it as --static {name}."
        for name in names
    ]


def listing(names: Any, most: int = 12) -> str:
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + rest


def choose_variable(shapes: dict[str, tuple[int, ...]], likely: list[str], var: str | None) -> str:
    """The variable asked for, or the only likely one."""
    if var is not None and var.lstrip("/") in shapes:
        return var.lstrip("/")
    if var is None and len(likely) == 1:
        return likely[0]
    if not shapes:
        raise ValueError("it holds no numeric arrays")
    names = likely if var is None and likely else list(shapes)
    choices = ", ".join(f"{name!r} {shapes[name]}" for name in names[:20])
    problem = "it has no obvious variable to fit" if var is None else f"it has no variable {var!r}"
    raise ValueError(f"{problem}. Choose one with --var: {choices}")


def checked_axis(axis: int, shape: tuple[int, ...]) -> int:
    if not -len(shape) <= axis < len(shape):
        raise ValueError(f"--time-axis {axis} is out of range for an array of shape {shape}")
    return axis % len(shape)
