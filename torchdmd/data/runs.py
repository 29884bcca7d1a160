"""Runs of states with their inputs and parameters, checked. They may stay on disk."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdmd._support import checks
from torchdmd._support.errors import NonFiniteError
from torchdmd._support.labels import Labels
from torchdmd._support.tensors import Array, Arrays, OnDisk, Trajectories
from torchdmd.data.directions import Directions, with_directions_encoded
from torchdmd.data.given import Given
from torchdmd.data.meshes import Meshes, OnMeshes
from torchdmd.data.places import Places
from torchdmd.evaluation.splits import Span, whole_runs
from torchdmd.io.filling import Filling
from torchdmd.io.holes import filled
from torchdmd.io.inputs import other_columns
from torchdmd.io.layout import Layout
from torchdmd.io.on_disk import part
from torchdmd.io.recording import Recording
from torchdmd.learned.field_forcing import rows_by_cell
from torchdmd.places.graph import Graph
from torchdmd.places.scene import Cutout
from torchdmd.stages.observed import Observed
from torchdmd.stages.trajectories import from_trajectories, parameter_rows, snapshot_inputs


@dataclass(frozen=True)
class Runs:
    states: list[Tensor | OnDisk]  # each (T, n)
    inputs: list[Tensor] | None  # each (T, c). The last row acts on nothing.
    parameters: Tensor  # (runs, p), where p may be 0
    layout: Layout
    dt: float
    device: torch.device  # where they are read to
    filling: Filling | None = None  # of any holes
    labels: Labels = field(default_factory=Labels)
    input_labels: Labels = field(default_factory=Labels)
    places: Places | None = None  # if they differ, or have static fields or fields of inputs
    directions: Directions | None = None  # that the states hold as cosines and sines
    dates: list[Any] | None = None  # of each run's snapshots

    @classmethod
    def of(
        cls,
        trajectories: Trajectories | Recording,
        *,
        inputs: Arrays | None = None,
        shape: int | Sequence[int] | None = None,
        parameters: Array | None = None,
        static: Arrays | None = None,
        mesh: Meshes | None = None,
        dt: float | None = None,
        device: torch.device | str | None = None,
        encodes_directions: bool = False,
    ) -> "Runs":
        """See `torchdmd.learn`. A recording has its own inputs, layout and time step."""
        grid = None if shape is None else checks.shape(shape)
        if isinstance(trajectories, Recording):
            if mesh is not None:
                raise ValueError("a recording brings its own mesh: leave out mesh=")
            given = Given.of_recording(trajectories, inputs, grid)
        elif mesh is not None:
            given = Given.of_meshes(OnMeshes.of(trajectories, grid, mesh), inputs)
        else:
            given = Given.of_arrays(trajectories, inputs, grid)
        snapshots = from_trajectories(given.states, torch.device("cpu"), device)
        if snapshots.dtype.is_complex:
            raise ValueError("the networks take real data: make two features of each complex one")
        if snapshots.device.type not in ("cpu", "cuda"):
            raise ValueError(
                f"expected the device to be a CPU or a CUDA GPU, got {snapshots.device}"
            )
        directions = None
        if encodes_directions:
            given, directions = with_directions_encoded(given)
            snapshots = from_trajectories(given.states, torch.device("cpu"), snapshots.device)
        given = given.placed(static, snapshots)
        states, filling, dt = given.states, given.filling, given.dt if dt is None else dt
        snapshots = from_trajectories(states, torch.device("cpu"), snapshots.device)
        try:
            snapshots.require_finite()
        except NonFiniteError:
            whole, filling = filled(states, given.layout)
            states = [run.to(snapshots.device) for run in whole]
        input_rows = snapshot_inputs(given.inputs, snapshots)
        if parameters is None:
            known = torch.empty(len(states), 0, dtype=torch.float64, device=snapshots.device)
        else:
            origins = given.origins or list(range(len(states)))
            known = parameter_rows(parameters, origins[-1] + 1, snapshots.device)[origins]
        return cls(
            states=states,
            inputs=None if input_rows is None else list(input_rows.split(snapshots.lengths)),
            parameters=known,
            layout=given.layout,
            dt=1.0 if dt is None else checks.positive("dt", dt),
            device=snapshots.device,
            filling=filling,
            labels=given.labels,
            input_labels=given.input_labels,
            places=given.places,
            directions=directions,
            dates=given.dates,
        )

    @property
    def lengths(self) -> list[int]:
        return [run.shape[0] for run in self.states]

    @property
    def features(self) -> int:
        return self.states[0].shape[1]

    @property
    def dtype(self) -> torch.dtype:
        return self.read(self.whole[:1]).snapshots.dtype

    @property
    def input_count(self) -> int:
        return 0 if self.inputs is None else self.inputs[0].shape[1]

    @property
    def parameter_count(self) -> int:
        return self.parameters.shape[1]

    @property
    def input_fields(self) -> int:
        """If there are any, a row of the inputs has their values at one cell after another."""
        return 0 if self.places is None else self.places.input_fields

    @cached_property
    def graphs(self) -> list[Graph]:
        """Of each run, if they lie on meshes."""
        graphs = [self.layout.graph] * len(self.states)
        if self.places is not None:
            graphs = [scene.graph for scene in self.places.scenes]
        return [graph for graph in graphs if graph is not None]

    @cached_property
    def cutouts(self) -> list[Cutout] | None:
        """Of each run, if their places differ."""
        numbers = self.parameter_count + (0 if self.input_fields else self.input_count)
        return None if self.places is None else self.places.cutouts(numbers)

    @property
    def whole(self) -> list[Span]:
        return whole_runs(self.lengths)

    def read(self, spans: Sequence[Span]) -> Observed:
        """The states of some spans. Their controls are the inputs and then the parameters."""
        parts = [part(self.states[span.run], slice(span.start, span.stop)) for span in spans]
        states = from_trajectories(parts, self.device, self.device)
        cutouts = self.cutouts_of(spans)
        if not self.input_count + self.parameter_count:
            return Observed(states, cutouts=cutouts)
        controls = torch.cat([self.controls(span)[:-1] for span in spans])
        return Observed(states, controls, cutouts=cutouts)

    def cutouts_of(self, spans: Sequence[Span]) -> list[Cutout] | None:
        return self.cutouts and [self.cutouts[span.run] for span in spans]

    def holes_in(self, spans: Sequence[Span]) -> Tensor | None:
        """Where their values were filled or lie outside their place, if anywhere, (rows, n)."""
        if self.filling is None and self.cutouts is None:
            return None
        return torch.cat([self._holes_in(span) for span in spans])

    def control_values(self, span: Span) -> Tensor:
        """`controls`; but where the inputs are fields, a row for each of its cells each time."""
        if not self.input_fields:
            return self.controls(span)
        u = self.controls(span)
        if self.cutouts is not None:
            u = u[:, self.cutouts[span.run].controls]
        cells = (u.shape[1] - self.parameter_count) // self.input_fields
        return rows_by_cell(u, cells, self.input_fields)

    def controls(self, span: Span) -> Tensor:
        """A row for each of its snapshots, (T, c + p)."""
        parameters = self.parameters[span.run].expand(span.length, -1)
        if self.inputs is None:
            return parameters
        return torch.cat([self.inputs[span.run][span.start : span.stop], parameters], 1)

    def joined_controls(self, spans: Sequence[Span]) -> Tensor | None:
        """Those of the spans one after another, if there are any."""
        if not self.input_count + self.parameter_count:
            return None
        return torch.cat([self.controls(span) for span in spans])

    def with_input_columns(self, columns: list[int]) -> "Runs":
        """The runs of the other columns, driven by these."""
        others, layout = other_columns(self.layout, columns)
        tables = self.read(self.whole).runs()
        return replace(
            self,
            states=[table[:, others] for table in tables],
            inputs=[table[:, columns].double() for table in tables],
            layout=layout,
            filling=self.filling and self.filling.of_columns(others),
            labels=replace(self.labels, columns=layout.names or []),
        )

    def are_inside_the_range(self) -> list[bool]:
        """For each run, whether its parameters lie off the edges of their range."""
        low, high = self.parameters.amin(0), self.parameters.amax(0)
        on_an_edge = (self.parameters == low) | (self.parameters == high)
        return (~(on_an_edge & (low < high)).any(1)).tolist()

    def digest(self) -> str:
        """It tells whether a resumed run has the same data. Run folders hold it."""
        digest = hashlib.sha256(repr((self.lengths, self.dt, self.layout.names)).encode())
        for _, block in self.read(self.whole).snapshots.row_blocks("Hashing"):
            digest.update(block.numpy(force=True).tobytes())
        scenes = [] if self.places is None else self.places.scenes
        fields = [(scene.kept, scene.static) for scene in scenes]
        for values in (*(self.inputs or []), self.parameters, *chain(*fields)):
            digest.update(values.numpy(force=True).tobytes())
        is_given = bool(scenes or (self.layout.mesh and self.layout.mesh.given))
        for graph in dict.fromkeys(self.graphs if is_given else []):
            digest.update(graph.digest)
        return digest.hexdigest()

    def _holes_in(self, span: Span) -> Tensor:
        holes = torch.zeros(span.length, self.features, dtype=torch.bool, device=self.device)
        if self.cutouts is not None:
            holes = (~holes).index_fill(1, self.cutouts[span.run].features, False)
        if self.filling is not None:
            holes |= self.filling.holes[span.run][span.start : span.stop].to(self.device)
        return holes


def checked_sensors(sensors: Array, features: int) -> list[int]:
    columns = np.atleast_1d(sensors.numpy(force=True) if isinstance(sensors, Tensor) else sensors)
    if columns.ndim != 1 or not len(columns) or columns.dtype.kind not in "iu":
        raise ValueError(f"expected sensors to be a list of column numbers, got {sensors!r}")
    for column in columns:
        if not 0 <= column < features:
            raise ValueError(
                f"sensor {column} is out of range: the states have columns 0 to {features - 1}"
            )
    if len(set(columns)) < len(columns):
        raise ValueError(f"expected each sensor once, got {columns.tolist()}")
    return columns.tolist()
