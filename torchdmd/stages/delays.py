"""The stage that stacks consecutive states, and the inputs between them."""

import torch
from torch import Tensor

from torchdmd._support import memory
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.linalg.stacked import Stacked, windows
from torchdmd.stages.observed import Observed


def in_memory(states: Snapshots) -> list[Tensor]:
    """The trajectories as contiguous, finite tensors."""
    if not states.resident:
        size = states.rows * states.features * states.dtype.itemsize
        memory.ensure(size, "A fit with delays", "Use fewer features.", states.device)
    whole = states.read(0, states.rows).contiguous()
    if not whole.sum().isfinite():
        states.require_finite()
    return list(whole.split(list(states.lengths or [])))


def stack(observed: Observed, delays: int) -> Observed:
    states, inputs, unit = observed[:3]
    if delays == 1:
        return observed
    if states.lengths is None:
        raise ValueError(f"delays={delays} needs whole trajectories, not pairs: use fit()")
    if min(states.lengths) <= delays:
        raise ValueError(
            f"expected more than delays={delays} snapshots in each trajectory, "
            f"got {min(states.lengths)}"
        )
    stacked = Stacked(in_memory(states), delays)
    if inputs is not None:
        size = 4 * delays * inputs.numel() * inputs.element_size()
        memory.ensure(size, "Stacking the past inputs", "Use fewer delays.", states.device)
        runs = inputs.split([length - 1 for length in states.lengths])
        inputs = torch.cat([windows(run, delays) for run in runs])
    unit = None if unit is None else unit.repeat(delays)
    return Observed(stacked, inputs, unit, delays, (delays - 1) * observed.controls)
