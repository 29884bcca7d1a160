"""Any recording as a few real series of one length, which keep its variance."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdmd._support.tensors import to_double
from torchdmd.io.inputs import undriven
from torchdmd.linalg import pod
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.stages.trajectories import from_trajectories

_SERIES, _FOLDED, _ELEMENTS = 32, 1024, 2**24


class Segments(NamedTuple):
    values: np.ndarray  # (length, series), where each stretch of each feature is a series
    squares: float  # of all the data in those stretches, about its mean


def segments(
    trajectories: Sequence[Any], unit: Tensor | None, times: Sequence[np.ndarray] | None
) -> Segments:
    """`times` are uneven stamps, in steps. Such runs are interpolated onto whole steps."""
    states = from_trajectories(undriven(trajectories)[0], torch.device("cpu"))
    rows, whole = _reduced(states.standardised(unit))
    runs = np.split(rows, np.cumsum(states.lengths or [])[:-1])
    if times is not None:
        runs = [
            np.column_stack([np.interp(np.arange(t[0], t[-1] + 0.5), t, v) for v in run.T])
            for run, t in zip(runs, times, strict=True)
        ]
    # Runs of at least this length hold half of the rows.
    lengths = np.sort([len(run) for run in runs])
    length = int(lengths[np.searchsorted(lengths.cumsum(), lengths.sum() / 2)])
    length = int(lengths[lengths >= 0.8 * length].min())
    stretches = [
        run[start : start + length]
        for run in runs
        for start in range(0, len(run) - length + 1, length)
    ]
    values = np.hstack(stretches)
    return Segments(values, whole * float(np.square(values).sum()))


def _reduced(states: Snapshots) -> tuple[np.ndarray, float]:
    """Centred rows; and the data's variance over theirs."""
    width = min(max(_ELEMENTS // states.rows, _SERIES), _FOLDED)
    first = to_double(states.read(0, 1))
    signs = 2 * torch.randint(2, first.shape, generator=torch.Generator().manual_seed(0)) - 1

    def folded(block: Tensor) -> Tensor:
        block = block - first
        if states.features > width:  # Sums with random signs keep every share nearly as it is.
            block = torch.nn.functional.pad(block * signs, (0, -states.features % width))
            block = block.unflatten(1, (-1, width)).sum(1)
        return torch.view_as_real(block).flatten(1) if block.is_complex() else block

    rows = states.mapped("Looking for cycles", folded)
    rows = rows / (float(rows.abs().max()) or 1.0)
    rows -= rows.mean(0)
    if rows.shape[1] <= _SERIES or not rows.any():
        return rows.numpy(), 1.0
    modes = pod.decompose(states.like(rows), _SERIES, least=1e-10)
    return (rows @ modes.basis).numpy(), 1 + float(modes.lost / modes.variances.sum())
