"""What a fit keeps of its data, so that `partial_fit` can go on from it."""

from typing import Any

from torch import Tensor

from torchdmd._support.tensors import double_dtype
from torchdmd.linalg.compress import FEW_FEATURES
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.linalg.spread import Spread
from torchdmd.linalg.summary import Summary, merge

_SUMMARY = ("_past_rows", "_past_mean", "_past_input_mean", "_past_weight")
_SPREAD = ("_spread_rows", "_spread_mean", "_spread_squares")
BUFFERS = (*_SUMMARY, *_SPREAD)


def remembered(summary: Summary, spread: Spread | None) -> dict[str, Tensor]:
    parts = (summary.rows, summary.mean, summary.input_mean, summary.weight, *(spread or ()))
    return dict(zip(BUFFERS, parts, strict=False))


def whole_spread(buffers: Any, new: Snapshots, keep: float) -> Spread:
    """That of the earlier snapshots and the new ones."""
    rows, mean, squares = (buffers[name] for name in _SPREAD)
    if not len(rows):
        raise ValueError("scale='std' cannot continue a fit that was made without it")
    weight = keep**new.rows
    return Spread.merge([Spread(weight * rows, mean, weight * squares), Spread.of(new)])


def whole_summary(
    buffers: Any, summary: Summary, new: Snapshots, unit: Tensor | None, keep: float
) -> Summary:
    """That of the earlier pairs, brought to the new `unit`, and of the new ones."""
    rows, mean, input_mean, weight = (buffers[name] for name in _SUMMARY)
    if not rows.numel():
        raise ValueError(
            f"partial_fit cannot continue this fit: only fit() of up to {FEW_FEATURES} "
            "features keeps a summary. Use partial_fit from the first trajectory on"
        )
    past = Summary([rows.to(double_dtype(new.dtype))], mean, input_mean, weight)
    before = buffers["fitted_scale"]
    gain = before if len(before) else weight.new_ones(new.features)
    return merge([past.times(gain if unit is None else gain / unit).discounted(keep, new), summary])
