"""Snapshots from files, ready to fit."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchdmd.io.clock import Clock
from torchdmd.io.layout import Layout


class Ending(NamedTuple):
    """The last unbroken run of a file, or of one trajectory in it: where forecasts start."""

    snapshots: Any
    clock: Clock | None
    index: int  # type: ignore[assignment]  # of its last snapshot among the clock's stamps


@dataclass(frozen=True, eq=False)
class Recording:
    """What `torchdmd.read` found.

    Attributes:
        trajectories: Unbroken runs (T_i, n), for `fit`. Those of large files stay on disk.
        dt: The time step, in `unit` where the file names one.
        layout: The grid or the column names. `layout.restore` puts features back on the grid.
        notes: What was chosen and what was left out, in sentences.
        times: The stamps of each trajectory if they are uneven, for `method="optimized"`.
    """

    trajectories: list[Any]
    dt: float
    unit: str | None
    layout: Layout
    notes: list[str]
    times: list[np.ndarray] | None
    _endings: list[Ending]
    _time_axis: int
    _batched: bool
