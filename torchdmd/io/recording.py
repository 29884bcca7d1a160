"""Snapshots from files, ready to fit."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdmd._support.clock import Clock, Stamps
from torchdmd._support.datasets import COMPONENT
from torchdmd._support.labels import Labels
from torchdmd.io.alignment import Stored
from torchdmd.io.filling import Filling
from torchdmd.io.layout import Layout
from torchdmd.io.locations import Locations
from torchdmd.places.graph import Graph


class Ending(NamedTuple):
    """The last unbroken run of a file, or of one trajectory in it: where forecasts start."""

    snapshots: Any
    clock: Clock | None
    position: int  # of its last snapshot among the clock's stamps
    later_inputs: np.ndarray | None = None  # any that the file has from that snapshot on


class Surroundings(NamedTuple):
    """What a file tells of the place of one run."""

    static: np.ndarray  # (fields, *grid)
    static_names: list[str]
    input_fields: int  # A row of inputs has so many values for one cell inside after another.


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
    stored: Stored | None = None  # of the last file, if it was read like other data
    input_names: list[str] = field(default_factory=list)  # of any variables that are inputs
    surroundings: Surroundings | None = None  # if it was read place by place
    elsewhere: list["Recording"] = field(default_factory=list)  # the earlier runs, if so

    @property
    def places(self) -> list["Recording"]:
        return [*self.elsewhere, self]

    @property
    def dates(self) -> list[Any] | None:
        """Of the snapshots of each trajectory, if all have any."""
        stamps = [each for each in self.stamps if each is not None and each.dated]
        if len(stamps) < len(self.stamps) or not self.timed:
            return None
        return [
            each.values[: len(rows)] for each, rows in zip(stamps, self.trajectories, strict=False)
        ]

    @property
    def is_field(self) -> bool:
        """Whether the features sample one quantity, as against columns in their own units."""
        return self.layout.is_field

    @property
    def labels(self) -> Labels:
        """What a model remembers, to match later data."""
        layout, mesh = self.layout, self.layout.mesh
        dims = list(layout.dims or [])
        coordinates = [np.asarray(layout.coords.get(dim, []), float).tolist() for dim in dims]
        if dims and layout.components:
            dims.append(COMPONENT)
            coordinates.append(list(layout.components))
        has_places = mesh is not None and not mesh.moves
        is_timed = self.timed and self.times is None
        return Labels(
            columns=layout.feature_names or [],
            dims=dims,
            coordinates=coordinates,
            step=self.dt if is_timed else None,
            unit=self.unit if is_timed else None,
            shape=list(layout.shape) if dims or mesh else [],
            units=layout.stated_units,
            names=layout.variable.split(",") if dims and layout.variable else [],
            static=self.surroundings.static_names if self.surroundings else [],
            points=torch.from_numpy(mesh.points) if mesh and has_places else None,
        )

    def mesh_graph(self, on_cells: bool) -> Graph:
        """For `on(mesh=)`, of a law that was learned on cells or on nodes."""
        if self.layout.mesh is None:
            raise ValueError("expected a recording on a mesh, but this one has none")
        if self.layout.mesh.on_cells != on_cells:
            learned, given = ("cells", "nodes") if on_cells else ("nodes", "cells")
            raise ValueError(
                f"this law was learned on {learned}, but the recording's values lie on {given}"
            )
        return self.layout.mesh.graph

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


def layout_from(about: dict[str, Any], labels: Labels, mask: Tensor | None) -> Layout | None:
    """That of a model's training data. Only a command's model has an `about`."""
    if "shape" in about:
        shape, names, kept = about["shape"], about["names"], about["kept"]
    elif labels.columns or labels.shape:
        shape, names, kept = labels.shape or [len(labels.columns)], labels.columns or None, mask
    else:
        return None
    lines = dict(zip(labels.dims, labels.coordinates, strict=True))
    components = lines.pop(COMPONENT, None)
    return Layout(
        tuple(shape),
        None if kept is None else kept.flatten().numpy(),
        names,
        dims=list(lines) or None,
        coords={dim: np.array(values) for dim, values in lines.items() if values},
        components=[*map(str, components)] if components else None,
        mesh=None if labels.points is None else Locations(labels.points.numpy()),
        column_units=labels.units,
    )
