"""What the commands share: reading by flags, and writing results."""

import json
import math
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchdmd._support.atomic import write_text
from torchdmd.io.by_place import Files
from torchdmd.io.contents import Options
from torchdmd.io.layout import Layout
from torchdmd.io.reader import read_like, with_pairs
from torchdmd.io.recording import Recording
from torchdmd.io.suspects import ACCOUNT

READING: tuple[str, ...] = (
    "var",
    "time_axis",
    "time_column",
    "encoding",
    "decimal",
    "date_order",
    "runs",
)
READING += ("missing", "drop")


def check(arguments: Namespace) -> None:
    """Fail before any long work."""
    if arguments.holdout is None:
        arguments.holdout = 0.15 if getattr(arguments, "learn", False) else 0.25
    if not 0 <= arguments.holdout < 1:
        raise ValueError(f"expected --holdout in [0, 1), got {arguments.holdout}")
    try:
        torch.zeros(1, dtype=torch.float64, device=arguments.device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).partition("\n")[0][:120]
        raise ValueError(f"--device {arguments.device} is not usable here: {reason}") from error


def read_data(arguments: Namespace, uneven: bool = False, may_be_local: bool = False) -> Recording:
    """Holes are filled where cutting at them would lose most of what the fit needs."""
    flags = {name: getattr(arguments, name) for name in READING}
    likely = getattr(arguments, "learn", False)
    if (
        likely
        and arguments.parameters
        and len(arguments.data) == 1
        and Path(arguments.data[0]).is_file()
    ):
        flags["runs"] = True  # Several runs in one file can be nothing else.
    options = Options(**flags, snapshot=arguments.snapshot_files, runs_are_likely=likely)
    sizes = (getattr(arguments, name, None) for name in ("delays", "horizon", "steps"))
    stretch = 1 + max(sum(size for size in sizes if isinstance(size, int)), 1)
    inputs = getattr(arguments, "inputs", None)
    names = None if inputs is None or Path(inputs).is_file() else inputs
    options = replace(options, inputs=names, static=getattr(arguments, "static", None))
    files = Files(arguments.data, replace(options, holes="fill", stretch=stretch))
    if likely and (files.have_fields or (may_be_local and files.differ_in_place())):
        return with_pairs(files.by_place(arguments.dt, uneven))
    return with_pairs(files.at_one_place(arguments.dt, uneven))


def read_inputs(arguments: Namespace, path: str, like: Layout | None = None) -> np.ndarray:
    """A table of control inputs. A ramp among them must not be taken for the time."""
    flags = {name: getattr(arguments, name) for name in ("encoding", "decimal", "date_order")}
    runs = read_like(path, Options(time_column="none", **flags), 1.0, False, like).endings
    if len(runs) != 1 or len(runs[0].snapshots) <= runs[0].position:
        raise ValueError(f"expected {path} to hold rows of inputs with no gap")
    return np.asarray(runs[0].snapshots[:, :])


def describe(recording: Recording) -> list[str]:
    rows = recording.trajectories
    if recording.elsewhere:
        runs = [run for place in recording.places for run in place.trajectories]
        size = (
            f"{sum(map(len, runs)):,} snapshots at {len(recording.places):,} places. The errors, "
            f"the modes and the pictures are of the last, from {Path(recording.run_names[0]).name}."
        )
        return [*recording.notes, size]
    several = f" in {len(rows):,} trajectories" if len(rows) > 1 else ""
    size = f"{sum(map(len, rows)):,} snapshots of {rows[0].shape[1]:,} features{several}."
    return sorted([*recording.notes, size], key=lambda note: note.startswith(ACCOUNT))


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, content: Any) -> None:
    """JSON has no infinity, so that becomes null."""
    write_text(path, json.dumps(_finite(content), indent=2) + "\n")
