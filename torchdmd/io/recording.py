"""Snapshots from files, ready to fit."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from torchdmd._support.clock import Clock, Stamps
from torchdmd.io.filling import Filling
from torchdmd.io.layout import Layout


class Ending(NamedTuple):
    """The last unbroken run of a file, or of one trajectory in it: where forecasts start."""

    snapshots: Any
    clock: Clock | None
    position: int  # of its last snapshot among the clock's stamps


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
    endings: list[Ending]
    time_axis: int
    batched: bool
    timed: bool  # dt comes from the file's own stamps
    stamps: list[Stamps | None]  # of each trajectory
    run_names: list[str]  # the file of each run, which gaps may have cut into several trajectories
    run_numbers: list[int]  # the run of each trajectory
    filling: Filling | None = None  # of any holes in the trajectories, which `learn` may fill again

    @property
    def is_field(self) -> bool:
        """Whether the features sample one quantity, as against columns in their own units."""
        return self.layout.is_field

    def about(self, options: dict[str, Any]) -> dict[str, Any]:
        """What a model file keeps of its data, so that `forecast` reads new files alike."""
        kept = self.layout.kept
        return {
            "options": options,
            "shape": list(self.layout.shape),
            "names": self.layout.names,
            "kept": None if kept is None else torch.from_numpy(kept),
            "time_unit": self.unit,
            "own_dt": self.timed,
        }


def layout_from(about: dict[str, Any]) -> Layout | None:
    if "shape" not in about:
        return None
    kept = about["kept"]
    return Layout(tuple(about["shape"]), None if kept is None else kept.numpy(), about["names"])
