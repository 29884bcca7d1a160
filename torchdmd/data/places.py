"""The places of some runs: their sizes, their masks, and the fields that lie on them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdmd._support import memory
from torchdmd._support.labelled import axes_of
from torchdmd._support.tensors import Arrays, OnDisk, as_tensor
from torchdmd.io.grid import usual_grid, why_no_grid
from torchdmd.io.layout import Layout
from torchdmd.linalg.cutoffs import sums_by
from torchdmd.places.cells import Cells, grid_axes
from torchdmd.places.graph import Graph
from torchdmd.places.scene import Cutout, Scene, as_fields

_FEW_FIELDS = 4  # With more, as many static fields as runs are rather one for each run.
_BYTES_A_VALUE = 16


@dataclass(frozen=True)
class Places:
    """Runs of other sizes or masks share the columns of one grid, which holds the largest.

    Outside its own place, a run has the mean of each variable, which nothing reads or scores.
    """

    shared: Scene  # that of those columns. Where the static fields differ, it has their means.
    scenes: list[Scene]  # of each run
    input_fields: int = 0

    @classmethod
    def of(
        cls,
        layout: Layout,
        masks: list[Tensor],
        static: Arrays | None,
        origins: list[int] | None,
        graphs: Sequence[Graph | None],
    ) -> "Places":
        """`masks` are those of each run's whole states. Gaps may have cut runs from `origins`."""
        if (reason := why_no_grid(layout)) is not None:
            raise ValueError(
                f"static fields lie on a grid or a mesh, but this data has none: {reason}"
            )
        grid = usual_grid(layout)
        axes = grid_axes(layout.shape, grid)
        grids = [tuple(mask.shape[axis] for axis in axes) for mask in masks]
        origins = origins or list(range(len(masks)))
        given = _static_by_run(static, list(dict(zip(origins, grids, strict=True)).values()))
        fields = [given[origin].to(masks[0].device) for origin in origins]
        scenes = [*map(Scene, masks, fields, graphs)]
        for number, scene in enumerate(scenes):
            if not scene.kept.any():
                raise ValueError(f"run {number} is NaN everywhere")
            scene.require_static(f" of run {number}")
        kept = masks[0] if _are_alike(masks) else masks[0].new_ones(layout.shape)
        if _are_alike(fields):
            return cls(Scene(kept, fields[0], graphs[0]), scenes)
        means = _static_values(scenes).mean(0).view(-1, *[1] * len(grid))
        return cls(Scene(kept, means.expand(-1, *grid), graphs[0]), scenes)

    @cached_property
    def masks_differ(self) -> bool:
        return not _are_alike([scene.kept for scene in self.scenes])

    @cached_property
    def meshes_differ(self) -> bool:
        first = self.scenes[0].graph
        return first is not None and not all(first.is_like(each.graph) for each in self.scenes)

    @property
    def lacks_a_mask(self) -> bool:
        """A mesh tells its own size, so there only NaN makes one."""
        if self.meshes_differ:
            return not all(scene.kept.all() for scene in self.scenes)
        return self.masks_differ

    @cached_property
    def static_differs(self) -> bool:
        fields = [scene.static for scene in self.scenes]
        return len(fields[0]) > 0 and not _are_alike(fields)

    def static_values(self, runs: Sequence[int]) -> Tensor:
        """Those inside these runs, (cells, fields)."""
        return _static_values([self.scenes[run] for run in runs])

    def cutouts(self, numbers: int) -> list[Cutout] | None:
        """Unless all runs have one place. So many of the last controls are plain numbers."""
        if not (self.masks_differ or self.static_differs or self.meshes_differ):
            return None
        fields = torch.arange(self.input_fields, device=self.shared.kept.device)
        last = int(self.shared.inside.sum()) * self.input_fields
        plain = torch.arange(last, last + numbers, device=fields.device)
        cutouts = []
        for run, scene in enumerate(self.scenes):
            cells = _numbers_among(self.shared.inside, scene.inside)
            controls = torch.cat([(len(fields) * cells[:, None] + fields).flatten(), plain])
            features = _numbers_among(self.shared.kept, scene.kept)
            cutouts.append(Cutout(run, scene, features, controls))
        return cutouts

    def with_inputs(self, by_run: list[Tensor]) -> tuple["Places", list[Tensor]]:
        """Also each run's fields (T, c, *grid) as rows, with one cell after another."""
        rows = []
        for number, (u, scene) in enumerate(zip(by_run, self.scenes, strict=True)):
            fields = u[:, None] if u.ndim == len(scene.grid) + 1 else u
            if fields.shape[2:] != scene.grid:
                sizes = ", ".join(map(str, scene.grid))
                raise ValueError(
                    f"expected the inputs of run {number} to be of shape (T, inputs), or fields of "
                    f"shape (T, inputs, {sizes}); got {tuple(u.shape)}"
                )
            by_cell = fields.to(scene.kept.device).movedim(1, -1)[:, scene.inside]
            shared = by_cell.new_zeros(len(u), int(self.shared.inside.sum()), fields.shape[1])
            shared[:, _numbers_among(self.shared.inside, scene.inside)] = by_cell
            rows.append(shared.flatten(1))
        return replace(self, input_fields=fields.shape[1]), rows

    def with_means_outside(self, states: list[Tensor | OnDisk]) -> list[Tensor | OnDisk]:
        """Of runs whose masks differ. They are read whole."""
        size = _BYTES_A_VALUE * sum(math.prod(run.shape) for run in states)
        memory.ensure(size, "Holding runs of several places", "Use a part of the data.")
        device = self.shared.kept.device
        runs = [as_tensor(run[:, :], "the snapshots").to(device) for run in states]
        variable = torch.as_tensor(Cells.of(self.shared, self.shared.grid).variable, device=device)
        sums = torch.stack([run.nansum(0, dtype=torch.float64) for run in runs]).sum(0)
        counts = torch.stack([(~run.isnan()).sum(0) for run in runs]).sum(0)
        means = (sums_by(variable, sums) / sums_by(variable, counts))[variable]
        return [
            torch.where(_in_a_corner(scene.kept, self.shared.shape).flatten(), run, means.to(run))
            for run, scene in zip(runs, self.scenes, strict=True)
        ]


def on_one_grid(runs: Sequence[Any]) -> tuple[list[Tensor], list[tuple[int, ...]]] | None:
    """If they are fields in several sizes: with NaN up to the largest, and their own shapes."""
    runs = [run.transpose(*dims.order) if (dims := axes_of(run)) else run for run in runs]
    shapes = [tuple(run.shape[1:]) if hasattr(run, "shape") else () for run in runs]
    if len(set(shapes)) == 1 or len(set(map(len, shapes))) > 1:
        return None
    largest = tuple(np.max(shapes, 0).tolist())
    if any(why_no_grid(Layout(shape)) for shape in shapes):
        return None
    axes = grid_axes(largest, usual_grid(Layout(largest)))
    for shape in shapes:
        if any(size != largest[axis] for axis, size in enumerate(shape) if axis not in axes):
            raise ValueError(
                f"expected the states of all runs to have the same variables, got the shapes "
                f"{shapes[0]} and {shape if shape != shapes[0] else largest}"
            )
    return filled_up(runs, largest), shapes


def filled_up(runs: Sequence[Any], shape: tuple[int, ...]) -> list[Tensor]:
    """With NaN, so that their states have this shape."""
    padded = []
    for run in runs:
        values = as_tensor(run if isinstance(run, Tensor) else np.asanyarray(run), "the snapshots")
        padded.append(_in_a_corner(values, (len(values), *shape), math.nan))
    return padded


def input_fields(inputs: Arrays | None, runs: int) -> list[Tensor] | None:
    """Those of each run; or None if the inputs are no fields."""
    if inputs is None:
        return None
    if isinstance(inputs, list | tuple) and len(inputs) == runs and hasattr(inputs[0], "shape"):
        by_run = [as_tensor(u, "inputs") for u in inputs]
    else:
        whole = as_tensor(inputs, "inputs")
        by_run = list(whole) if whole.ndim > 2 and len(whole) == runs else [whole]
    if by_run[0].ndim <= 2 or (len(by_run) != runs and by_run[0].ndim == 3):
        return None
    if len(by_run) != runs:
        raise ValueError(
            f"expected inputs for each of {runs} runs, got shape {tuple(by_run[0].shape)}"
        )
    return [u.detach() for u in by_run]


def _static_by_run(static: Arrays | None, grids: list[tuple[int, ...]]) -> list[Tensor]:
    count = len(grids)
    if static is None:
        return [torch.empty(0, *grid, dtype=torch.float64) for grid in grids]
    if isinstance(static, list | tuple) and len(static) == count and hasattr(static[0], "shape"):
        by_run = [as_tensor(each, "static") for each in static]
    else:
        whole = as_tensor(static, "static")
        is_by_run = whole.ndim == len(grids[0]) + 2
        if whole.ndim == len(grids[0]) + 1 and len(whole) == count > _FEW_FIELDS:
            raise ValueError(
                f"static of shape {tuple(whole.shape)} may be one field for each run, or {count} "
                "for all: give it as (runs, fields, *grid)"
            )
        if is_by_run and len(whole) != count:
            raise ValueError(
                f"expected static fields for each of {count} runs, got shape {tuple(whole.shape)}"
            )
        by_run = list(whole) if is_by_run else [whole] * count
    fields = [as_fields(*each, "static").detach() for each in zip(by_run, grids, strict=True)]
    if len({len(each) for each in fields}) > 1:
        raise ValueError("expected each run to have the same number of static fields")
    return fields


def _static_values(scenes: list[Scene]) -> Tensor:
    return torch.cat([scene.static[:, scene.inside].mT for scene in scenes])


def _are_alike(tensors: list[Tensor]) -> bool:
    first = tensors[0].nan_to_num()
    return all(each.nan_to_num().equal(first) for each in tensors[1:])


def _in_a_corner(values: Tensor, shape: Sequence[int], elsewhere: float = 0) -> Tensor:
    whole = values.new_full(tuple(shape), elsewhere)
    whole[tuple(map(slice, values.shape))] = values
    return whole


def _numbers_among(shared: Tensor, own: Tensor) -> Tensor:
    """Of the cells that one mask marks, among those that a larger one does."""
    return _in_a_corner(own, shared.shape)[shared].nonzero()[:, 0]
