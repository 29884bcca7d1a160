"""Runs as users give them, brought to flat states with a layout and with their places."""

import math
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdmd._support.labelled import is_array
from torchdmd._support.labelled_fields import field_names, plain_fields
from torchdmd._support.labels import Labels, alike
from torchdmd._support.tensors import Arrays, OnDisk, Trajectories
from torchdmd._support.timeline import unbroken
from torchdmd.data.places import Places, input_fields, on_one_grid
from torchdmd.io.filling import Filling
from torchdmd.io.grid import usual_grid, why_no_grid
from torchdmd.io.inputs import undriven
from torchdmd.io.layout import Layout
from torchdmd.io.on_disk import Field, part
from torchdmd.io.recording import Recording
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.places.cells import grid_axes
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
    places: Places | None = None

    @classmethod
    def of_recording(
        cls, recording: Recording, inputs: Arrays | None, shape: tuple[int, ...] | None
    ) -> "Given":
        if recording.times is not None:
            raise ValueError("training needs evenly spaced snapshots, but these have uneven times")
        states, recorded_inputs = undriven(recording.trajectories)
        layout, filling = recording.layout, recording.filling
        if shape is not None:
            states, layout = _flat_runs(states, shape)
        if filling is not None and not filling.is_of([run.shape for run in states]):
            filling = None
        acting = recorded_inputs if inputs is None else inputs
        return cls(
            states, acting, layout, recording.labels, Labels.of(inputs), recording.dt, filling
        )

    @classmethod
    def of_arrays(
        cls, arrays: Trajectories, inputs: Arrays | None, shape: tuple[int, ...] | None
    ) -> "Given":
        labels, input_labels, shapes = Labels.of(arrays), Labels.of(inputs), None
        runs, inputs, origins = unbroken(alike(arrays), inputs)
        if _is_listed(runs) and not labels.columns and (padded := on_one_grid(runs)) is not None:
            runs, shapes = padded
            shape = tuple(runs[0].shape[1:])
            labels = labels.of_another_grid(shape)
        states, layout = _flat_runs(runs, shape or tuple(labels.shape) or None)
        if list(layout.shape) == labels.shape:
            layout = replace(layout, sizes=labels.cell_sizes())
        dt = labels.step if labels.dims else None
        return cls(states, inputs, layout, labels, input_labels, dt, origins=origins, shapes=shapes)

    def placed(self, static: Arrays | None, snapshots: Snapshots) -> "Given":
        """With its masks, and any static fields or fields of inputs. `snapshots` are its states."""
        labels, layout, inputs, names = self.labels, self.layout, self.inputs, []
        if why_no_grid(layout) is None and len(labels.dims) == len(layout.shape):
            axes = grid_axes(layout.shape, usual_grid(layout))
            labels = replace(labels, static=field_names(static, labels, axes))
            static = plain_fields(static, labels, axes, labels.static)
            names = field_names(inputs, labels, axes)
            inputs = plain_fields(inputs, labels, axes, names)
        masks, fields = self._masks(snapshots), input_fields(inputs, len(self.states))
        have_one_mask = all(mask.equal(masks[0]) for mask in masks)
        given = self._within(masks[0]) if have_one_mask else self
        if static is None and fields is None and have_one_mask:
            return given

        places = Places.of(layout, masks, static, self.origins)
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


def _ever_seen(snapshots: Snapshots, start: int, stop: int) -> Tensor:
    """For each cell, whether any of these rows has a value there."""
    seen = ~snapshots.read(start, start + 1)[0].isnan()
    block = snapshots.block_rows()
    for first in range(start + 1, stop, block):
        if seen.all():
            break
        seen |= ~snapshots.read(first, min(first + block, stop)).isnan().all(0)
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
