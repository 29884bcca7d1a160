"""Runs of states with their inputs and parameters, checked. They may stay on disk."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdmd._support import checks
from torchdmd._support.errors import NonFiniteError
from torchdmd._support.labelled import is_array
from torchdmd._support.labels import Labels, alike
from torchdmd._support.tensors import Array, Arrays, OnDisk, Trajectories
from torchdmd._support.timeline import unbroken
from torchdmd.evaluation.splits import Span, whole_runs
from torchdmd.io.filling import Filling
from torchdmd.io.holes import Filled, filled
from torchdmd.io.inputs import other_columns, undriven
from torchdmd.io.layout import Layout
from torchdmd.io.on_disk import Field, part
from torchdmd.io.recording import Recording
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.stages.observed import Observed
from torchdmd.stages.trajectories import from_trajectories, opened, parameter_rows, snapshot_inputs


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

    @classmethod
    def of(
        cls,
        trajectories: Trajectories | Recording,
        *,
        inputs: Arrays | None = None,
        shape: int | Sequence[int] | None = None,
        parameters: Array | None = None,
        dt: float | None = None,
        device: torch.device | str | None = None,
    ) -> "Runs":
        """See `torchdmd.learn`. A recording has its own inputs, layout and time step."""
        grid = None if shape is None else _checked_shape(shape)
        filling = origins = None
        input_labels = Labels.of(inputs)
        if isinstance(trajectories, Recording):
            if trajectories.times is not None:
                raise ValueError(
                    "training needs evenly spaced snapshots, but these have uneven times"
                )
            states, recorded_inputs = undriven(trajectories.trajectories)
            inputs = recorded_inputs if inputs is None else inputs
            dt = trajectories.dt if dt is None else dt
            layout = trajectories.layout
            if grid is not None:
                states, layout = _flat_runs(states, grid)
            labels = trajectories.labels
            if trajectories.filling and trajectories.filling.is_of([run.shape for run in states]):
                filling = trajectories.filling
        else:
            labels = Labels.of(trajectories)
            dt = labels.step if dt is None and labels.dims else dt
            trajectories, inputs, origins = unbroken(alike(trajectories), inputs)
            states, layout = _flat_runs(trajectories, grid or tuple(labels.shape) or None)
            if list(layout.shape) == labels.shape:
                layout = replace(layout, sizes=labels.cell_sizes())
        snapshots = from_trajectories(states, torch.device("cpu"), device)
        if snapshots.dtype.is_complex:
            raise ValueError("the networks take real data: make two features of each complex one")
        if snapshots.device.type not in ("cpu", "cuda"):
            raise ValueError(
                f"expected the device to be a CPU or a CUDA GPU, got {snapshots.device}"
            )
        if layout.is_field and layout.kept is None:
            kept = _ever_seen(snapshots)
            if kept.any() and not kept.all():
                layout = replace(layout, kept=kept)
                states = [part(run, columns=np.flatnonzero(kept)) for run in states]
                snapshots = from_trajectories(states, torch.device("cpu"), snapshots.device)
        try:
            snapshots.require_finite()
        except NonFiniteError:
            whole, filling = filled(states, layout)
            states = [run.to(snapshots.device) for run in whole]
        input_rows = snapshot_inputs(inputs, snapshots)
        if parameters is None:
            known = torch.empty(len(states), 0, dtype=torch.float64, device=snapshots.device)
        else:
            origins = origins or list(range(len(states)))
            known = parameter_rows(parameters, origins[-1] + 1, snapshots.device)[origins]
        return cls(
            states=states,
            inputs=None if input_rows is None else list(input_rows.split(snapshots.lengths)),
            parameters=known,
            layout=layout,
            dt=1.0 if dt is None else checks.positive("dt", dt),
            device=snapshots.device,
            filling=filling,
            labels=labels,
            input_labels=input_labels,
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
    def whole(self) -> list[Span]:
        return whole_runs(self.lengths)

    def read(self, spans: Sequence[Span]) -> Observed:
        """The states of some spans. Their controls are the inputs and then the parameters."""
        parts = [part(self.states[span.run], slice(span.start, span.stop)) for span in spans]
        states = from_trajectories(parts, self.device, self.device)
        if not self.input_count + self.parameter_count:
            return Observed(states)
        return Observed(states, torch.cat([self.controls(span)[:-1] for span in spans]))

    def holes_in(self, spans: Sequence[Span]) -> Tensor | None:
        """Where their values were filled, if any were, (rows, n)."""
        if self.filling is None:
            return None
        holes = [self.filling.holes[run][start:stop] for run, start, stop in spans]
        return torch.cat(holes).to(self.device)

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

    def filled_as(self, other: Filled) -> "Runs":
        """The same runs, with other estimates for their holes."""
        states: list[Tensor | OnDisk] = [run.to(self.device) for run in other.runs]
        return replace(self, states=states, filling=other.filling)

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
        for controls in (*(self.inputs or []), self.parameters):
            digest.update(controls.numpy(force=True).tobytes())
        return digest.hexdigest()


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


def _ever_seen(snapshots: Snapshots) -> np.ndarray:
    """For each cell, whether any snapshot has a value there."""
    seen = torch.zeros(snapshots.features, dtype=torch.bool, device=snapshots.device)
    for _, block in snapshots.row_blocks("Looking for masked cells"):
        seen |= ~block.isnan().all(0)
        if seen.all():
            break
    return seen.numpy(force=True)


def _checked_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, Sequence) else [shape]
    return tuple(checks.integer("a size in shape", size) for size in sizes)


def _flat_runs(data: Any, grid: tuple[int, ...] | None) -> tuple[list[Any], Layout]:
    """Runs (T, n), and the layout of a state."""
    listed = (
        isinstance(data, list | tuple)
        and len(data) > 0
        and (_dimensions(data[0]) > 1 or is_array(data[0]))
    )
    arrays = [opened(array, "the snapshots") for array in (data if listed else [data])]
    if grid is None:
        shape = tuple(arrays[0].shape)
        is_one_run = listed or len(shape) == 2
        grid = shape[1:] if is_one_run else shape[2:]
    return [run for array in arrays for run in _flattened(array, grid)], Layout(grid)


def _dimensions(array: Any) -> int:
    return len(array.shape) if hasattr(array, "shape") else np.ndim(array)


def _flattened(array: Tensor | OnDisk, grid: tuple[int, ...]) -> list[Any]:
    """The runs in (T, *grid) or (N, T, *grid). Their states may be flat already."""
    shape, n = tuple(array.shape), math.prod(grid)
    is_on_the_grid = shape[-len(grid) :] == grid and len(shape) > len(grid)
    state_axes = len(grid) if is_on_the_grid else 1
    leading = shape[:-state_axes]
    has_such_states = len(grid) > 0 and math.prod(shape[-state_axes:]) == n
    if not has_such_states or len(leading) not in (1, 2) or 0 in shape:
        raise ValueError(
            f"expected runs of shape (T, *shape) or (N, T, *shape) for states of shape {grid}, "
            f"got {shape}. Give one sensor as (T, 1), and one movie with shape="
        )
    is_a_batch = len(leading) == 2
    if isinstance(array, Tensor):
        return [run.flatten(1) for run in (array if is_a_batch else [array])]
    count = leading[0] if is_a_batch else 1
    side_by_side = Field(array, len(leading) - 1, range(leading[-1]), range(count * n))
    return [side_by_side.part(columns=slice(run * n, (run + 1) * n)) for run in range(count)]
