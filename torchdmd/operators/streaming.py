"""What a fit keeps of its data, so that `partial_fit` can go on from it."""

from typing import Any

import torch
from torch import Tensor

from torchdmd._support.tensors import double_dtype
from torchdmd.linalg.compress import FEW_FEATURES
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.linalg.spread import Spread
from torchdmd.linalg.summary import Summary

_SUMMARY = ("_past_rows", "_past_mean", "_past_input_mean", "_past_weight", "_past_blocks")
_SPREAD = ("_spread_rows", "_spread_mean", "_spread_squares")
BUFFERS = (*_SUMMARY, *_SPREAD)


def remembered(summary: Summary, spread: Spread | None) -> dict[str, Tensor]:
    """`_past_blocks` has the rows and the weight of each block of time."""
    sizes = zip(map(len, summary.blocks), summary.block_weights, strict=True)
    blocks = summary.weight.new_tensor(list(sizes))
    parts = (summary.rows, summary.mean, summary.input_mean, summary.weight, blocks)
    return dict(zip(BUFFERS, (*parts, *(spread or ())), strict=False))


def without_snapshots(buffers: Any) -> dict[str, Tensor]:
    """Rows for a file, which tell only each block's Gram matrix. Ours may be the pairs themselves.

    A block of one pair joins its neighbour, since its Gram matrix would tell that pair.
    """
    if not buffers["_past_rows"].numel():
        return {}
    sizes: list[list[float]] = []
    for rows, weight in buffers["_past_blocks"].tolist():
        if sizes and min(rows, sizes[-1][0]) < 2:
            sizes[-1] = [sizes[-1][0] + rows, sizes[-1][1] + weight]
        else:
            sizes.append([rows, weight])
    blocks = []
    for block in buffers["_past_rows"].split([int(rows) for rows, _ in sizes]):
        directions = torch.linalg.svd(block, full_matrices=False).U
        blocks.append(directions.mH @ block)
    table = [[len(block), weight] for block, (_, weight) in zip(blocks, sizes, strict=True)]
    return {
        "_past_rows": torch.cat(blocks),
        "_past_blocks": buffers["_past_blocks"].new_tensor(table),
    }


def whole_spread(buffers: Any, new: Snapshots, keep: float) -> Spread:
    """That of the earlier snapshots and the new ones."""
    rows, mean, squares = (buffers[name] for name in _SPREAD)
    if not len(rows):
        raise ValueError("scale='std' cannot continue a fit that was made without it")
    weight = keep**new.rows
    return Spread.merge([Spread(weight * rows, mean, weight * squares), Spread.of(new)])


def past_summary(buffers: Any, new: Snapshots, unit: Tensor | None, keep: float) -> Summary:
    """That of the earlier pairs, in the new `unit` and with their weights after the new ones."""
    rows, mean, input_mean, weight, sizes = (buffers[name] for name in _SUMMARY)
    if not rows.numel():
        raise ValueError(
            f"partial_fit cannot continue this fit: only fit() of up to {FEW_FEATURES} "
            "features keeps a summary. Use partial_fit from the first trajectory on"
        )
    heights, counts = sizes.mT.tolist()
    blocks = rows.to(double_dtype(new.dtype)).split([*map(int, heights)])
    past = Summary(blocks, mean, input_mean, weight, block_weights=counts)
    before = buffers["fitted_scale"]
    gain = before if len(before) else weight.new_ones(new.features)
    return past.times(gain if unit is None else gain / unit).discounted(keep, new)
