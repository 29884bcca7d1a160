"""What passes from stage to stage, and at last to the operator."""

from itertools import accumulate, compress, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdmd._support import memory
from torchdmd._support.timeline import unbroken
from torchdmd.linalg.delays import spread_over, stretch_starts, stretches_at, trajectory_of
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.places.scene import Cutout
from torchdmd.stages.trajectories import from_pairs, from_trajectories, pair_inputs


class Observed(NamedTuple):
    """Training data in some coordinates. A stage maps it to other ones."""

    snapshots: Snapshots
    inputs: Tensor | None = None  # a row for each pair: any past inputs, then the present ones
    unit: Tensor | None = None  # what the operator is to divide each coordinate by
    delays: int = 1  # how many consecutive states lie side by side in a snapshot
    past: int = 0  # how many columns of the inputs are past ones
    times: list[Tensor] | None = None
    cutouts: list[Cutout] | None = None  # of each trajectory, if their places differ

    @staticmethod
    def of(
        trajectories: Any, inputs: Any, default: torch.device, device: Any = None, context: int = 1
    ) -> "Observed":
        """`context` is that of the model, which needs longer stretches between any gaps."""
        trajectories, inputs, _ = unbroken(trajectories, inputs, shortest=context + 1)
        snapshots = from_trajectories(trajectories, default, device, by_stamps=False)
        return Observed(snapshots, pair_inputs(inputs, snapshots))

    @staticmethod
    def of_pairs(x: Any, y: Any, inputs: Any, default: torch.device, device: Any) -> "Observed":
        snapshots = from_pairs(x, y, default, device)
        return Observed(snapshots, pair_inputs(inputs, snapshots))

    @property
    def scaled(self) -> Snapshots:
        return self.snapshots.standardised(self.unit)

    @property
    def controls(self) -> int:
        return 0 if self.inputs is None else self.inputs.shape[1] - self.past

    def runs(self) -> list[Tensor]:
        """The trajectories as contiguous, finite tensors; or x and y, for pairs."""
        states = self.snapshots
        if not states.resident:
            size = states.rows * states.features * states.dtype.itemsize
            remedy = "Reduce them first, with stages.POD."
            memory.ensure(size, "Holding the trajectories whole", remedy, states.device)
        whole = states.read(0, states.rows).contiguous()
        if not whole.sum().isfinite():
            states.require_finite()
        return list(whole.split(list(states.lengths or [states.pairs] * 2)))

    def before(self, row: int) -> "Observed | None":
        """The trajectories up to that row, if they have a pair. Data on disk stays there."""
        states = self.snapshots
        starts = accumulate(states.lengths or [], initial=0)
        lengths = [min(stop, row) - start for start, stop in pairwise(starts) if start + 1 < row]
        if not lengths:
            return None
        head = Snapshots([_Rows(states, 0, sum(lengths))], lengths, states.dtype, states.device)
        inputs = None if self.inputs is None else self.inputs[: head.pairs]
        return self._replace(snapshots=head, inputs=inputs)

    def of_runs(self, are_wanted: list[bool]) -> "Observed":
        states, inputs = self.snapshots, self.input_runs()
        spans = list(compress(pairwise(accumulate(states.lengths or [], initial=0)), are_wanted))
        parts: list[Any] = [_Rows(states, *span) for span in spans]
        return self._replace(
            snapshots=Snapshots(parts, [b - a for a, b in spans], states.dtype, states.device),
            inputs=None if inputs is None else torch.cat(list(compress(inputs, are_wanted))),
            cutouts=self.cutouts and list(compress(self.cutouts, are_wanted)),
        )

    def stretches(self, length: int, count: int) -> tuple[Tensor, Tensor | None]:
        """Up to `count` of them, (·, length, n), and the inputs that act within each."""
        states = self.snapshots
        if states.lengths is None:
            pairs = spread_over(torch.arange(states.pairs), count)
            numbers = torch.stack([pairs, pairs + states.pairs], 1)
        else:
            starts = spread_over(stretch_starts(states.lengths, length), count)
            pairs = starts - trajectory_of(starts, states.lengths)
            numbers = starts[:, None] + torch.arange(length)
        u = None if self.inputs is None else stretches_at(self.inputs, pairs, length - 1)
        return states.rows_at(numbers.flatten()).unflatten(0, numbers.shape), u

    def input_runs(self) -> list[Tensor] | None:
        counts = [length - 1 for length in self.snapshots.lengths or []]
        return None if self.inputs is None else list(self.inputs.split(counts))


class _Rows:
    def __init__(self, states: Snapshots, start: int, stop: int) -> None:
        self._states = states
        self._start = start
        self.shape = (stop - start, states.features)

    def __getitem__(self, key: tuple[slice, slice]) -> Tensor:
        start, stop, _ = key[0].indices(self.shape[0])
        return self._states.read(self._start + start, self._start + stop, key[1])
