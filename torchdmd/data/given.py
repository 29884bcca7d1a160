"""Runs as users give them, brought to flat states with a layout and with their places."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdmd._support.cell_sizes import are_unequal
from torchdmd._support.coordinates import SAME_SPACING
from torchdmd._support.datasets import COMPONENT
from torchdmd._support.labelled import dates_of, is_array
from torchdmd._support.labelled_fields import field_names, plain_fields
from torchdmd._support.labels import Labels, alike
from torchdmd._support.progress import progress
from torchdmd._support.tensors import Arrays, OnDisk, Trajectories
from torchdmd._support.timeline import unbroken
from torchdmd.data.meshes import OnMeshes
from torchdmd.data.places import Places, input_fields, on_one_grid
from torchdmd.data.recorded import on_the_grid
from torchdmd.io.filling import Filling
from torchdmd.io.grid import usual_grid, why_no_grid
from torchdmd.io.inputs import undriven
from torchdmd.io.layout import Layout
from torchdmd.io.locations import Locations
from torchdmd.io.on_disk import Field, part
from torchdmd.io.recording import Recording
from torchdmd.linalg.snapshots import Snapshots, spans
from torchdmd.places.cells import Cells, grid_axes
from torchdmd.stages.trajectories import opened


@dataclass(frozen=True)
class Given:
    states: list[Any]  # each (T, n)
    inputs: Any
    layout: Layout
    labels: Labels
    input_labels: Labels
    dt: float | None
    filling: Filling | None = None
    origins: list[int] | None = None  # the run of each, if gaps have cut any
    shapes: list[tuple[int, ...]] | None = None  # of each run's own states, if they differ
    dates: list[Any] | None = None  # of each run's snapshots
    static: Any = None  # that a recording brings
    places: Places | None = None
    meshes: list[Locations] | None = None  # of each run, if they may differ

    @classmethod
    def of_recording(
        cls, recording: Recording, inputs: Arrays | None, shape: tuple[int, ...] | None
    ) -> "Given":
        if any(place.times is not None for place in recording.places):
            raise ValueError("training needs evenly spaced snapshots, but these have uneven times")
        if recording.surroundings is not None:
            return cls._of_places(recording, inputs)
        states, recorded_inputs = undriven(recording.trajectories)
        layout, filling = recording.layout, recording.filling
        if shape is not None:
            states, layout = _flat_runs(states, shape)
        if filling is not None and not filling.is_of([run.shape for run in states]):
            filling = None
        acting = recorded_inputs if inputs is None else inputs
        named = Labels(columns=recording.input_names)
        input_labels = named if recording.input_names else Labels.of(inputs)
        given = cls(states, acting, layout, recording.labels, input_labels, recording.dt, filling)
        return replace(given, dates=recording.dates)

    @classmethod
    def _of_places(cls, recording: Recording, inputs: Any) -> "Given":
        """Any `inputs` are rows like the recorded ones, for the trajectories of all places."""
        runs = [run for place in recording.places for run in on_the_grid(place)]
        acting = [run.inputs for run in runs] if inputs is None else inputs
        fields = [run.as_fields(rows) for run, rows in zip(runs, acting, strict=True)]
        states = [run.states for run in runs]
        meshes = [run.grid.mesh for run in runs if run.grid.mesh is not None]
        if meshes:
            given = cls.of_meshes(OnMeshes.at(states, meshes), None)
        else:
            given = cls.of_arrays(states, None, None)
        layout, labels = replace(recording.layout, kept=None), recording.labels
        if given.shapes or not all(place.labels == labels for place in recording.elsewhere):
            layout = replace(layout, shape=given.layout.shape, coords={}, mesh=given.layout.mesh)
            labels = labels.of_another_grid(layout.shape)
        return replace(
            given,
            inputs=None if acting[0] is None else fields,
            layout=layout,
            labels=labels,
            input_labels=Labels(columns=recording.input_names),
            dt=recording.dt,
            static=[run.static for run in runs] if len(runs[0].static) else None,
        )

    @classmethod
    def of_arrays(
        cls, arrays: Trajectories, inputs: Arrays | None, shape: tuple[int, ...] | None
    ) -> "Given":
        labels, input_labels, shapes = Labels.of(arrays), Labels.of(inputs), None
        runs, inputs, origins = unbroken(alike(arrays), inputs)
        if _is_listed(runs) and not labels.columns and (padded := on_one_grid(runs)) is not None:
            _require_one_spacing(runs, labels)
            runs, shapes = padded
            shape = tuple(runs[0].shape[1:])
            labels = labels.of_another_grid(shape)
        states, layout = _flat_runs(runs, shape or tuple(labels.shape) or None)
        if list(layout.shape) == labels.shape:
            layout = replace(layout, sizes=labels.cell_sizes())
            if len(labels.dims) > 1 and labels.dims[-1] == COMPONENT and labels.names:
                layout = replace(layout, components=labels.names)
        dt = labels.step if labels.dims else None
        given = cls(
            states, inputs, layout, labels, input_labels, dt, origins=origins, shapes=shapes
        )
        dates = [dates_of(run) for run in (runs if _is_listed(runs) else [runs])]
        if any(each is None for each in dates):
            return given
        return replace(given, dates=dates * (len(states) // len(dates)))

    @classmethod
    def of_meshes(cls, on_meshes: OnMeshes, inputs: Arrays | None) -> "Given":
        runs, shapes, meshes = on_meshes
        given = cls.of_arrays(runs, inputs, max(shapes))
        origins = given.origins or range(len(runs))
        largest = meshes[shapes.index(max(shapes))]
        layout = replace(given.layout, mesh=largest, sizes=None)
        if all(largest.graph.is_like(mesh.graph) for mesh in meshes):
            sizes = largest.graph.sizes[Cells.of(layout, usual_grid(layout)).coordinates]
            return replace(
                given, layout=replace(layout, sizes=sizes if are_unequal(sizes) else None)
            )
        return replace(
            given,
            layout=replace(layout, mesh=replace(largest, dataset=None, given=None)),
            shapes=[shapes[run] for run in origins],
            meshes=[meshes[run] for run in origins],
        )

    def placed(self, static: Arrays | None, snapshots: Snapshots) -> "Given":
        """With its masks, and any static fields or fields of inputs. `snapshots` are its states."""
        labels, layout, inputs = self.labels, self.layout, self.inputs
        names, is_labelled = self.input_labels.columns, len(labels.dims) >= len(layout.grid)
        if self.static is not None:
            static = self.static
        elif why_no_grid(layout) is None and is_labelled:
            axes = grid_axes(layout.shape, usual_grid(layout))
            labels = replace(labels, static=field_names(static, labels, axes))
            static = plain_fields(static, labels, axes, labels.static)
            names = field_names(inputs, labels, axes) or names
            inputs = plain_fields(inputs, labels, axes, names)
        masks, fields = self._masks(snapshots), input_fields(inputs, len(self.states))
        have_one_mask = all(mask.equal(masks[0]) for mask in masks)
        given = self._within(masks[0]) if have_one_mask else self
        if static is None and fields is None and have_one_mask and not self.meshes:
            return given

        graphs = (
            [mesh.graph for mesh in self.meshes] if self.meshes else [layout.graph] * len(masks)
        )
        places = Places.of(layout, masks, static, self.origins, graphs)
        if fields is not None:
            places, inputs = places.with_inputs(fields)
            given = replace(given, inputs=inputs, input_labels=Labels(columns=names))
        if not have_one_mask:
            given = replace(given, states=places.with_means_outside(self.states))
        return replace(given, labels=labels, places=places)

    def _within(self, mask: Tensor) -> "Given":
        if self.layout.kept is not None or mask.all() or not mask.any():
            return self
        layout = replace(self.layout, kept=mask.flatten().numpy(force=True))
        states = [part(run, columns=layout.cells) for run in self.states]
        return replace(self, states=states, layout=layout)

    def _masks(self, snapshots: Snapshots) -> list[Tensor]:
        """Of each run's whole states. Only on a grid may they differ."""
        layout, count = self.layout, len(self.states)
        if layout.kept is not None or not layout.is_field:
            return [torch.as_tensor(layout.mask, device=snapshots.device)] * count
        bounds = pairwise(accumulate(snapshots.lengths or [], initial=0))
        masks = [_ever_seen(snapshots, *rows).view(layout.shape) for rows in bounds]
        if why_no_grid(layout) is not None or self.labels.columns:
            return [torch.stack(masks).any(0)] * count
        shapes = self.shapes or [layout.shape] * count
        return [mask[tuple(map(slice, own))] for mask, own in zip(masks, shapes, strict=True)]


def _require_one_spacing(runs: Sequence[Any], labels: Labels) -> None:
    for number, run in enumerate(runs):
        own = Labels.of_features(run)
        for dim in set(own.dims) & set(labels.dims):
            theirs, ours = own.spacing(dim), labels.spacing(dim)
            if theirs and ours and not math.isclose(theirs, ours, rel_tol=SAME_SPACING):
                raise ValueError(
                    f"a law holds for one spacing: {dim!r} steps by {ours:g} in run 0, but by "
                    f"{theirs:g} in run {number}. Sort or interpolate it"
                )


def _ever_seen(snapshots: Snapshots, start: int, stop: int) -> Tensor:
    """For each cell, whether any of these rows has a value there."""
    seen = ~snapshots.read(start, start + 1)[0].isnan()
    for rows in progress(spans(start + 1, stop, snapshots.block_rows()), "Scanning"):
        if seen.all():
            break
        seen |= ~snapshots.read(*rows).isnan().all(0)
    return seen


def _is_listed(data: Any) -> bool:
    if not isinstance(data, list | tuple) or not data:
        return False
    return _dimensions(data[0]) > 1 or is_array(data[0])


def _flat_runs(data: Any, grid: tuple[int, ...] | None) -> tuple[list[Any], Layout]:
    """Runs (T, n), and the layout of a state."""
    listed = _is_listed(data)
    arrays = [opened(array, "the snapshots") for array in (data if listed else [data])]
    if grid is None:
        shape = tuple(arrays[0].shape)
        is_one_run = listed or len(shape) == 2
        grid = shape[1:] if is_one_run else shape[2:]
    return [run for array in arrays for run in _flattened(array, grid)], Layout(grid)


def _dimensions(array: Any) -> int:
    return len(array.shape) if hasattr(array, "shape") else np.ndim(array)


def _why_no_runs(shape: tuple[int, ...], grid: tuple[int, ...]) -> str:
    if 0 in shape:
        return f"expected snapshots, got an empty array of shape {shape}"
    if len(shape) < 2 or not grid:
        return f"expected runs of shape (T, n) or (N, T, ...), got {shape}: one sensor is (T, 1)"
    sizes = ", ".join(map(str, grid))
    return f"expected all runs to be of shape (T, {sizes}), alone or in a batch; got {shape}"


def _flattened(array: Tensor | OnDisk, grid: tuple[int, ...]) -> list[Any]:
    """The runs in (T, *grid) or (N, T, *grid). Their states may be flat already."""
    shape, n = tuple(array.shape), math.prod(grid)
    is_on_the_grid = shape[-len(grid) :] == grid and len(shape) > len(grid)
    state_axes = len(grid) if is_on_the_grid else 1
    leading = shape[:-state_axes]
    has_such_states = len(grid) > 0 and math.prod(shape[-state_axes:]) == n
    if not has_such_states or len(leading) not in (1, 2) or 0 in shape:
        raise ValueError(_why_no_runs(shape, grid))
    is_a_batch = len(leading) == 2
    if isinstance(array, Tensor):
        return [run.flatten(1) for run in (array if is_a_batch else [array])]
    count = leading[0] if is_a_batch else 1
    side_by_side = Field(array, len(leading) - 1, range(leading[-1]), range(count * n))
    return [side_by_side.part(columns=slice(run * n, (run + 1) * n)) for run in range(count)]
