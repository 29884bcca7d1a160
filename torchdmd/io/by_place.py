"""Read files whose runs may each have their own size, obstacles, static fields and forcing."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchdmd._support import memory
from torchdmd._support.clock import Step
from torchdmd._support.coordinates import require_same_units, spaced_like, spacing_of
from torchdmd.io import named
from torchdmd.io.alignment import among_runs, cell_order
from torchdmd.io.contents import Options, Raw, listing
from torchdmd.io.formats.variables import whole
from torchdmd.io.grid import of_the_grid, why_no_grid
from torchdmd.io.layout import Layout
from torchdmd.io.paths import Paths
from torchdmd.io.reader import opened, recording_of, require_same_step, runs_in
from torchdmd.io.recording import Recording, Surroundings
from torchdmd.io.removals import dropped

_BYTES_A_VALUE = 24


class _File(NamedTuple):
    path: Path
    raw: Raw
    inputs: np.ndarray | None  # see `named.inputs`

    @property
    def input_fields(self) -> int:
        return self.inputs.shape[2] if self.inputs is not None and self.inputs.ndim > 3 else 0


class Files:
    """Some that are open, with any variables that the options name as inputs."""

    def __init__(self, paths: Paths, options: Options) -> None:
        self._options = options
        sources = opened(paths, options)
        self._files = [_File(path, raw, named.inputs(path, raw, options)) for path, raw in sources]
        self._first = self._files[0].raw
        self._input_names = named.input_names(self._first, options)
        if self._input_names:
            self._first.notes.append(f"Control inputs: {listing(self._input_names)}.")

    @property
    def have_fields(self) -> bool:
        """Static ones, or of inputs."""
        return self._options.static is not None or self._files[0].input_fields > 0

    def differ_in_place(self) -> bool:
        """Whether their meshes, the sizes of their grids or their runs' obstacles differ."""
        raws = [file.raw for file in self._files]
        if any(why_no_grid(raw.layout) for raw in raws) or not (raws[1:] or raws[0].batched):
            return False
        if len({tuple(sorted(raw.layout.shape)) for raw in raws}) > 1:
            return True
        shared, have_one_place = among_runs([raw.layout for raw in raws])
        if shared.mesh is not None and not have_one_place:
            return True
        if not any(map(_starts_with_nan, raws)):
            return False
        masks = []
        for raw in raws:
            order = cell_order(raw.layout, shared)
            masks += [run.missing_by_cell < len(run.rows) for run in runs_in(raw, order, [])]
        return any((mask != masks[0]).any() for mask in masks)

    def at_one_place(self, dt: float | None, uneven: bool, like: Layout | None = None) -> Recording:
        if self.have_fields:
            raise ValueError("static fields, and inputs that are fields, need --learn")
        sources = [(path, replace(raw, inputs=inputs)) for path, raw, inputs in self._files]
        recording = recording_of(sources, self._options, dt, uneven, like)
        return replace(recording, input_names=self._input_names)

    def by_place(self, dt: float | None, uneven: bool, like: Layout | None = None) -> Recording:
        """That of the last run, with the others `elsewhere`. Their cells are spaced as `like`'s."""
        if (reason := why_no_grid(self._first.layout)) is not None:
            raise ValueError(f"a law holds on a grid or a mesh, but this data has none: {reason}")
        size = sum(math.prod(file.raw.values.shape) for file in self._files)
        memory.ensure(_BYTES_A_VALUE * size, "Holding runs of several places", "Use fewer.")
        like = like or self._first.layout
        *elsewhere, last = (
            place for file in self._files for place in self._places(file, dt, uneven, like)
        )
        for place in elsewhere:
            if place.timed and last.timed:
                require_same_step(Step(place.dt, place.unit), Step(last.dt, last.unit))
        return replace(last, elsewhere=elsewhere, batched=self._first.batched)

    def _places(
        self, file: _File, dt: float | None, uneven: bool, like: Layout
    ) -> Iterator[Recording]:
        path, raw, inputs = file
        options, names = self._options, named.static_names(raw, self._options)
        try:
            layout = layout_at(raw.layout, like)
            order = cell_order(raw.layout, layout)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        grid = of_the_grid(layout)
        order_on_the_grid = cell_order(of_the_grid(raw.layout), grid)
        static = named.static_fields(path, raw, options)
        time_axis = (raw.time_axis or 0) - raw.batched
        values = whole(raw.values)
        for number, states in enumerate(values if raw.batched else [values]):
            kept = _reordered(~np.isnan(states).all(time_axis).ravel(), order)
            kept &= ~dropped(options.drop, layout, [])
            own = replace(layout, kept=None if kept.all() else kept)
            inside = of_the_grid(own).cells
            fields = _reordered(
                static[number].reshape(-1, math.prod(grid.shape)), order_on_the_grid
            )
            _require_values(fields[:, inside], names, path)
            u = None if inputs is None else inputs[number]
            if u is not None and file.input_fields:
                u = named.rows_inside(u, order_on_the_grid, inside)
            run = replace(raw, values=states, time_axis=time_axis, batched=False)
            run.inputs = None if u is None else u[None]
            run.notes = self._first.notes
            yield replace(
                recording_of([(path, run)], options, dt, uneven, own),
                time_axis=raw.time_axis or 0,
                input_names=self._input_names,
                surroundings=Surroundings(
                    static=fields.reshape(-1, *grid.shape),
                    static_names=names,
                    input_fields=file.input_fields,
                ),
            )


def of_several_places(recordings: Sequence[Recording]) -> Recording:
    """As `Files.by_place` gives them, from some that were read apart."""
    places, first = [], recordings[0]
    for number, recording in enumerate(recordings):
        layout = recording.layout
        if (reason := why_no_grid(layout)) is not None:
            raise ValueError(f"recording {number} lies on no grid or mesh: {reason}")
        require_same_units(layout.stated_units, first.layout.stated_units)
        if (layout.components, layout.dims) != (first.layout.components, first.layout.dims):
            raise ValueError(f"recording {number} has other variables or axes than the first")
        layout_at(layout, first.layout)  # It refuses another spacing.
        if recording.timed and first.timed:
            require_same_step(Step(first.dt, first.unit), Step(recording.dt, recording.unit))
        static = np.empty((0, *of_the_grid(layout).shape))
        places.append(replace(recording, surroundings=Surroundings(static, [], 0)))
    return replace(places[-1], elsewhere=places[:-1])


def layout_at(given: Layout, like: Layout) -> Layout:
    """The sizes and the coordinates of one, with the axes in the order and direction of another."""
    if not given.dims or sorted(given.dims) != sorted(like.dims or []):
        return replace(given, kept=None)
    dims, sizes = like.dims or [], dict(zip(given.dims, given.shape, strict=False))
    coords = {}
    for dim, line in given.coords.items():
        ours = like.coords.get(dim, np.empty(0)).tolist()
        coords[dim] = np.array(spaced_like(line, ours, spacing_of(ours), dim), line.dtype)
    shape = (*(sizes[dim] for dim in dims), *given.shape[len(dims) :])
    return replace(like, shape=shape, kept=None, coords=coords, sizes=None, mesh=given.mesh)


def _starts_with_nan(raw: Raw) -> bool:
    key = [slice(None)] * len(raw.values.shape)
    key[raw.time_axis or 0] = slice(1)
    return bool(np.isnan(raw.values[tuple(key)]).any())


def _reordered(values: np.ndarray, order: np.ndarray | None) -> np.ndarray:
    return values if order is None else values[..., order]


def _require_values(inside: np.ndarray, names: list[str], path: Path) -> None:
    for number, field in enumerate(inside):
        if missing := np.count_nonzero(~np.isfinite(field)):
            name = repr(names[number]) if len(names) == len(inside) else number
            raise ValueError(
                f"{path}: the static field {name} is NaN or infinite at {missing:,} cell(s) "
                "inside the place. Give it values there, or make the state NaN"
            )
