"""What the commands share: reading by flags, and writing results."""

import json
import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

from torchdmd._support.atomic import write_text
from torchdmd.io.reader import read
from torchdmd.io.recording import Recording

READING = ("var", "time_axis", "time_column", "encoding", "decimal", "date_order")


def check(arguments: Namespace) -> None:
    """Fail before any long work."""
    if not 0 <= arguments.holdout < 1:
        raise ValueError(f"expected --holdout in [0, 1), got {arguments.holdout}")
    if arguments.out.exists() and not arguments.out.is_dir():
        raise ValueError(f"expected --out to be a folder, but {arguments.out} is a file")
    try:
        torch.zeros(1, dtype=torch.float64, device=arguments.device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).partition("\n")[0][:120]
        raise ValueError(f"--device {arguments.device} is not usable here: {reason}") from error


def read_data(arguments: Namespace, uneven: bool = False) -> Recording:
    options = {name: getattr(arguments, name) for name in (*READING, "dt", "snapshot_files")}
    return read(arguments.data, uneven=uneven, **options)


def describe(recording: Recording) -> list[str]:
    rows = recording.trajectories
    several = f" in {len(rows):,} trajectories" if len(rows) > 1 else ""
    size = f"{sum(map(len, rows)):,} snapshots of {rows[0].shape[1]:,} features{several}."
    return [*recording.notes, size]


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, content: Any) -> None:
    """JSON has no infinity, so that becomes null."""
    write_text(path, json.dumps(_finite(content), indent=2) + "\n")
