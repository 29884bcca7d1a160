"""Merge new snapshots into the summary of earlier ones."""

import torch
from torch import Tensor

from torchdmd._support.tensors import double_dtype, to_double
from torchdmd.linalg import long
from torchdmd.linalg.compress import (
    Compressed,
    Plan,
    Summary,
    check_finite,
    make_pairs,
    reduce_pairs,
    side_columns,
)
from torchdmd.linalg.snapshots import Snapshots, age_weights
from torchdmd.linalg.team import Team


def extend(
    past: Summary | None, snapshots: Snapshots, plan: Plan, inputs: Tensor | None, keep: float
) -> Compressed:
    """Add pairs. Each new one multiplies the weight of all earlier ones by `keep`."""
    n, device = snapshots.features, snapshots.device
    empty = torch.zeros(0, dtype=double_dtype(snapshots.dtype), device=device)
    inputs = empty.view(snapshots.pairs, 0) if inputs is None else to_double(inputs)
    weights = age_weights(keep, snapshots.pairs, snapshots.pairs, device)
    old = weights.new_zeros(2)
    if past is not None:
        old = past.weight * old.new_tensor([keep**snapshots.pairs, keep**snapshots.rows])
    weight = old + torch.stack([weights.sum(), weights.new_tensor(snapshots.rows)])

    mean = input_mean = empty
    if plan.center:
        total, mass = snapshots.total(keep)
        input_total = weights.to(inputs.dtype) @ inputs
        if past is not None:
            total, input_total = total + old[1] * past.mean, input_total + old[0] * past.input_mean
        weight[1] = old[1] + mass
        mean, input_mean = total / weight[1], input_total / weight[0]

    side = side_columns(inputs, input_mean, plan.center)
    shift = mean if plan.center else None
    rows = reduce_pairs(snapshots, side, shift, plan.dtype(snapshots), 0, snapshots.pairs, keep)
    check_finite(rows, snapshots, Team())
    if past is not None:
        earlier = past.rows * keep ** (snapshots.pairs / 2)
        if plan.center:
            moved = past.mean - mean
            moves = torch.cat([moved.new_zeros(1), past.input_mean - input_mean, moved, moved])
            earlier = earlier + earlier[:, :1] * moves
        rows = long.shorten(torch.cat([earlier, rows]))
    summary = Summary(rows, mean, input_mean, weight)
    norm = float(torch.linalg.vector_norm(mean))
    pairs = make_pairs(
        summary, n, n, snapshots.dtype, mean_norm=norm, folds=(len(rows),), windows=[]
    )
    return Compressed(pairs, summary)
