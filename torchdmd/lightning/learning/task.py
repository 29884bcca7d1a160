"""The arguments of `learn`, checked; and the split of its runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdmd._support import checks
from torchdmd._support.tensors import as_tensor
from torchdmd.evaluation.splits import validation_cuts
from torchdmd.io.inputs import undriven
from torchdmd.io.layout import Layout
from torchdmd.io.on_disk import Field, part
from torchdmd.io.recording import Recording
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.stages.observed import Observed
from torchdmd.stages.trajectories import from_trajectories, parameter_rows


@dataclass(frozen=True)
class Task:
    runs: list[Any]  # (T, n), which may be on disk
    inputs: list[Tensor] | None  # (T − 1, c)
    parameters: Tensor  # (runs, p), where p may be 0
    sensors: list[int] | None
    layout: Layout
    steps: int
    dt: float
    device: torch.device
    cuts: list[int]  # A run's rows from here on are for validation.

    @classmethod
    def of(
        cls,
        trajectories: Any,
        steps: int,
        inputs: Any,
        shape: Any,
        parameters: Any,
        sensors: Any,
        dt: float,
        device: Any,
    ) -> "Task":
        steps, dt = checks.integer("steps", steps), checks.positive("dt", dt)
        runs, layout, ours = _runs(trajectories, shape)
        if isinstance(trajectories, Recording):
            dt = trajectories.dt if dt == 1 else dt
        observed = Observed.of(
            runs, ours if inputs is None else inputs, torch.device("cpu"), device
        )
        states = observed.snapshots
        if states.dtype.is_complex:
            raise ValueError("the networks take real data: make two features of each complex one")
        if states.device.type not in ("cpu", "cuda"):
            raise ValueError(f"expected the device to be a CPU or a CUDA GPU, got {states.device}")
        states.require_finite()
        known = torch.empty(len(runs), 0, dtype=torch.float64, device=states.device)
        if parameters is not None:
            known = parameter_rows(parameters, len(runs), states.device)
        # Runs at the edge of the parameters' range are for training, since others cannot stand in.
        low, high = known.amin(0), known.amax(0)
        inner = (~(((known == low) | (known == high)) & (low < high)).any(1)).tolist()
        cuts = validation_cuts(list(states.lengths or []), steps, inner)
        chosen = None if sensors is None else _sensors(sensors, states.features)
        return cls(
            runs, observed.input_runs(), known, chosen, layout, steps, dt, states.device, cuts
        )

    @property
    def lengths(self) -> list[int]:
        return [run.shape[0] for run in self.runs]

    @property
    def reach(self) -> int:
        """The longest window that leaves a whole forecast in training and in validation."""
        held = max(T for T, cut in zip(self.lengths, self.cuts, strict=True) if cut < T)
        return max(min(min(max(self.cuts), held) - self.steps, max(self.cuts) // 3), 1)

    def training(self) -> tuple[Snapshots, list[Tensor] | None]:
        return self.stretches([(i, 0, cut) for i, cut in enumerate(self.cuts) if cut])

    def validation(self, before: int = 1) -> tuple[Snapshots, list[Tensor] | None]:
        """With up to `before` earlier rows of each run."""
        spans = enumerate(zip(self.cuts, self.lengths, strict=True))
        return self.stretches([(i, max(cut - before, 0), T) for i, (cut, T) in spans if cut < T])

    def whole(self) -> tuple[Snapshots, list[Tensor] | None]:
        return self.stretches([(i, 0, length) for i, length in enumerate(self.lengths)])

    def stretches(self, spans: list[tuple[int, int, int]]) -> tuple[Snapshots, list[Tensor] | None]:
        """The states of some (run, start, stop), and their inputs followed by the parameters."""
        runs = [part(self.runs[run], slice(start, stop)) for run, start, stop in spans]
        controls = [self.controls(*span) for span in spans]
        states = from_trajectories(runs, self.device, self.device)
        return states, controls if controls[0].shape[1] else None

    @staticmethod
    def observed(part: tuple[Snapshots, list[Tensor] | None]) -> Observed:
        return Observed(part[0], None if part[1] is None else torch.cat(part[1]))

    def controls(self, run: int, start: int, stop: int) -> Tensor:
        fixed = self.parameters[run].expand(stop - start - 1, -1)
        return (
            fixed
            if self.inputs is None
            else torch.cat([self.inputs[run][start : stop - 1], fixed], 1)
        )


def _runs(data: Any, shape: Any) -> tuple[list[Any], Layout, Any]:
    """Runs of flat states, the layout of a state, and any inputs that a recording carries."""
    grid = None
    if shape is not None:
        sizes = shape if isinstance(shape, Sequence) else [shape]
        grid = tuple(checks.integer("a size in shape", size) for size in sizes)
    if isinstance(data, Recording):
        if data.times is not None:
            raise ValueError("learn needs evenly spaced snapshots, but these have uneven times")
        runs, inputs = undriven(data.trajectories)
        if grid is None:
            return runs, data.layout, inputs
        return *_runs(runs, grid)[:2], inputs
    listed = isinstance(data, list | tuple) and len(data) and np.ndim(data[0][:1]) > 1
    arrays = [_opened(each) for each in (data if listed else [data])]
    found = tuple(arrays[0].shape)
    if grid is None:
        grid = found[1 if listed or len(found) == 2 else 2 :]
    runs = [run for array in arrays for run in _flattened(array, grid)]
    return runs, Layout(grid), None


def _opened(array: Any) -> Any:
    on_disk = (
        hasattr(array, "shape") and not isinstance(array, Tensor) and not hasattr(array, "iloc")
    )
    in_memory = isinstance(array, np.ndarray) and not isinstance(array, np.memmap)
    return array if on_disk and not in_memory else as_tensor(array, "the snapshots").detach()


def _flattened(array: Any, grid: tuple[int, ...]) -> list[Any]:
    shape, n = tuple(array.shape), math.prod(grid)
    axes = len(grid) if shape[-len(grid) :] == grid and len(shape) > len(grid) else 1
    leading = shape[:-axes]
    if (
        not grid
        or len(leading) not in (1, 2)
        or math.prod(shape[-axes:]) != n
        or not math.prod(shape)
    ):
        raise ValueError(
            f"expected runs of shape (T, *shape) or (N, T, *shape) for states of shape {grid}, "
            f"got {shape}. Give one sensor as (T, 1), and one movie with shape="
        )
    if isinstance(array, Tensor):
        return [run.flatten(1) for run in (array if len(leading) == 2 else [array])]
    count = leading[0] if len(leading) == 2 else 1
    rows = Field(array, len(leading) - 1, range(leading[-1]), range(count * n))
    return [rows.part(columns=slice(run * n, (run + 1) * n)) for run in range(count)]


def _sensors(sensors: Any, features: int) -> list[int]:
    columns = np.atleast_1d(sensors.numpy(force=True) if isinstance(sensors, Tensor) else sensors)
    if columns.ndim != 1 or not len(columns) or columns.dtype.kind not in "iu":
        raise ValueError(f"expected sensors to be a list of column numbers, got {sensors!r}")
    if strays := [int(column) for column in columns if not 0 <= column < features]:
        raise ValueError(
            f"sensor {strays[0]} is out of range: the states have columns 0 to {features - 1}"
        )
    if len(set(columns)) < len(columns):
        raise ValueError(f"expected each sensor once, got {columns.tolist()}")
    return columns.tolist()
