"""The linear stages of a learned model, fitted to the training part: scaling, and POD."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd._support.tensors import fitting
from torchdmd.data.runs import Runs
from torchdmd.data.variables import variables
from torchdmd.evaluation.splits import Span, Split
from torchdmd.linalg import pod
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.linalg.spread import Spread
from torchdmd.stages import POD, Scale, shifts
from torchdmd.stages.default_scale import by_size
from torchdmd.stages.increments import Increments

_MOST_MODES = 256
_MOST_MODE_VALUES = 2**25  # A model and its checkpoints hold several copies of the modes.
_FEWEST_MODES = 16  # however large they are
_WEAKEST_MODE = 1e-11  # of the first one's variance


class ReducedRuns(NamedTuple):
    seen: list[Tensor]  # what the encoder sees of each snapshot
    targets: list[Tensor]  # what the decoder is to give
    controls: list[Tensor]  # in standard units, a row for each snapshot

    def by(self, increments: Increments | None) -> "ReducedRuns":
        """As that stage gives them, if there is one."""
        if increments is None:
            return self
        rows = [increments.encode(run) for run in self.targets]
        return ReducedRuns(seen=rows, targets=rows, controls=[run[1:] for run in self.controls])


class Reduction:
    """Each result takes passes over the data, so it is kept for the probes and for the model."""

    def __init__(self, runs: Runs, split: Split, sensors: list[int] | None) -> None:
        self.runs = runs
        self.split = split
        self.sensors = sensors
        self._modes: dict[tuple[tuple[int, ...], int], pod.Modes] = {}
        self._coordinates: dict[tuple[int | None, tuple[int, ...]], Coordinates] = {}

    @cached_property
    def spread(self) -> Spread:
        with fitting(self.runs.device):
            return Spread.of(self._training)

    @cached_property
    def control_spread(self) -> Spread:
        """That of the inputs and the parameters, over the training pairs."""
        acting = [span._replace(stop=span.stop - 1) for span in self.split.training]
        rows = torch.cat([self.runs.control_values(span) for span in acting])
        return Spread.of_rows(rows)

    @cached_property
    def scale(self) -> Scale:
        """It centres each feature, and divides it by the standard deviation of its variable.

        Cells count by their sizes. Not so with sensors, whose readings must all count alike.
        """
        unit = self.unit_by_size if self.sensors is None else self.unit_by_variable
        stage = Scale(center=True, fixed=True)
        stage.adopt(unit, self.spread.mean)
        return stage.to(self.runs.device)

    @property
    def unit_by_variable(self) -> Tensor:
        return self._by_variable.deviation(self._training.dtype)

    @property
    def unit_by_size(self) -> Tensor:
        """That unit, in which cells also count by their sizes."""
        unit, sizes = self.unit_by_variable, self.runs.layout.cell_sizes
        return unit if sizes is None else unit * unit.new_tensor(by_size(sizes))

    @property
    def variance(self) -> float:
        """Of a whole state, in standard units."""
        return self.spread.total_variance(self.scale.unit)

    @property
    def most_modes(self) -> int:
        """How many a suggested recipe may keep."""
        return min(max(_MOST_MODE_VALUES // self.runs.features, _FEWEST_MODES), _MOST_MODES)

    def symmetric_axes(self) -> list[int]:
        """Those along which the field is periodic, and behaves alike everywhere."""
        layout = self.runs.layout
        is_a_whole_grid = layout.kept is None and layout.mesh is None and layout.names is None
        if not is_a_whole_grid or self.runs.inputs is not None:  # An input may act at one place.
            return []
        validation = self.runs.read([span.with_earlier(1) for span in self.split.validation])
        unit, level = self.unit_by_variable, self._by_variable.mean
        with fitting(self.runs.device):
            return shifts.symmetric_axes(
                self._training.standardised(unit, level),
                validation.snapshots.standardised(unit, level),
                layout.shape,
            )

    def row_count(self, shift_axes: tuple[int, ...]) -> int:
        """Of the training part, with its shifted copies."""
        copies = shifts.copies(self._training) if shift_axes else 1
        return copies * self._training.rows

    def modes(self, shift_axes: tuple[int, ...], wanted: int = 0) -> pod.Modes:
        """Those of the scaled training part, with its shifted copies.

        There are up to `most_modes`, unless more are `wanted`.
        """
        most = max(wanted, self.most_modes)
        key = (shift_axes, most)
        if key not in self._modes:
            states = self._training
            with fitting(self.runs.device):
                copies = list(shifts.shifted(states, self.runs.layout.shape, shift_axes))
                parts = [part for copy in copies for part in copy.parts]
                lengths = list(states.lengths or []) * len(copies)
                rows = Snapshots(parts, lengths, states.dtype, states.device)
                scaled = rows.standardised(self.scale.unit, self.scale.mean)
                self._modes[key] = pod.decompose(scaled, most, least=_WEAKEST_MODE)
        return self._modes[key]

    def coordinates(self, count: int | None, shift_axes: tuple[int, ...]) -> "Coordinates":
        """Those of up to `count` modes; or, for None, the scaled features."""
        key = (count, shift_axes)
        if key not in self._coordinates:
            modes = None
            if count is not None:
                modes = self.modes(shift_axes, count).leading(count)
            self._coordinates[key] = Coordinates(self, modes)
        return self._coordinates[key]

    @cached_property
    def _training(self) -> Snapshots:
        return self.runs.read(self.split.training).snapshots

    @cached_property
    def _by_variable(self) -> Spread:
        dtype = self._training.dtype
        if self.spread.is_constant(dtype).all():
            raise ValueError("the snapshots are constant: there are no dynamics to learn")
        return self.spread.pooled(variables(self.spread, self.runs.layout, dtype))


class Coordinates:
    """The fitted linear stages, and runs as they leave those."""

    def __init__(self, reduction: Reduction, modes: pod.Modes | None) -> None:
        self._reduction = reduction
        self.stages: list[Scale | POD] = [reduction.scale]
        if modes is not None:
            stage = POD(modes.basis.shape[1], fixed=True)
            stage.adopt(modes)
            self.stages.append(stage.to(reduction.runs.device))

    @cached_property
    def training(self) -> ReducedRuns:
        return self.of(self._reduction.split.training)

    def increments(self, columns: tuple[int, ...]) -> Increments | None:
        """That stage, fitted to the training part; or None for no columns."""
        if not columns:
            return None
        stage = Increments(columns).to(self._reduction.runs.device)
        with fitting(self._reduction.runs.device):
            stage.adapt_to(self.training.targets, share_a_unit=len(self.stages) > 1)
        return stage

    def of(self, spans: list[Span]) -> ReducedRuns:
        runs, sensors = self._reduction.runs, self._reduction.sensors
        states, scale = runs.read(spans).snapshots, self._reduction.scale
        with fitting(runs.device):
            targets, sensed = states.mapped_with_columns("Reducing", self._reduced, sensors or [])
            seen = targets if sensors is None else scale.encode_columns(sensed, sensors)
        lengths = [span.length for span in spans]
        spread = self._reduction.control_spread
        unit = spread.deviation(torch.float32)
        return ReducedRuns(
            seen=list(seen.split(lengths)),
            targets=list(targets.split(lengths)),
            controls=[(runs.controls(span) - spread.mean) / unit for span in spans],
        )

    def _reduced(self, rows: Tensor) -> Tensor:
        for stage in self.stages:
            rows = stage.encode(rows)
        return rows
