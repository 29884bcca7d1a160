"""What a learned model says of a history that has holes, or is unlike its training data."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchdmd._support.errors import UnfamiliarWarning, warn
from torchdmd.linalg.gaps import require_fillable

_WIDER = 1.5  # A history may widen the training range so many times.


def with_holes_filled(history: Tensor, rows: int, fill: Callable[[Tensor], Tensor]) -> Tensor:
    """In its last `rows`. `fill` takes one history (T, n), and may look at earlier rows too."""
    first = max(history.shape[-2] - rows, 0)
    recent = history[..., first:, :]
    require_fillable(recent, "the history", first)
    holes = recent.isnan()
    count = int(holes.sum())
    warn(
        f"{count:,} of the history's last {holes.numel():,} values "
        f"({100 * count / holes.numel():.2g}%) were missing, and were estimated from the rest"
    )
    each = history.reshape(-1, *history.shape[-2:])
    have_holes = holes.flatten(-2).any(-1).flatten().tolist()
    estimates = [
        fill(run.nan_to_num(math.nan, math.nan, math.nan))[-recent.shape[-2] :].to(run.dtype)
        if has_holes
        else run[first:]
        for run, has_holes in zip(each, have_holes, strict=True)
    ]
    recent = torch.where(holes, torch.stack(estimates).view(recent.shape), recent)
    return torch.cat([history[..., :first, :], recent], -2)


def familiar_range(states: Tensor, unit: Tensor, pooled: bool, free: Sequence[int]) -> Tensor:
    """The bounds (2, n) beyond which a value is far outside these training states.

    The cells of a field are `pooled`: one that never moved may move as far as any other did.
    `free` features have no bounds.
    """
    low, high = states.to(unit).aminmax(dim=0)
    widths = (high - low) / unit
    widths = widths.max() if pooled else torch.where(widths > 0, widths, 1)
    bounds = torch.stack([high - _WIDER * widths * unit, low + _WIDER * widths * unit])
    bounds[:, list(free)] = bounds.new_tensor([[-math.inf], [math.inf]])
    return bounds


def widens(rows: Tensor, bounds: Tensor) -> Tensor:
    """For each column, whether these rows widen its range (2, c) by far."""
    low, high = bounds.unbind()
    widened = rows.amax(-2).maximum(high) - rows.amin(-2).minimum(low)
    return widened > _WIDER * (high - low)


def warn_of_strong_inputs(u: Tensor, bounds: Tensor) -> None:
    """`bounds` (2, c) are the least and the largest inputs in training."""
    if u.clamp(*bounds.unbind()).equal(u):  # That takes half as long as the rest.
        return
    is_too_strong = widens(u, bounds)
    if is_too_strong.any():
        warn(
            f"input {int(is_too_strong.nonzero()[0, -1])} goes far beyond its range in training. "
            "The system may answer otherwise there, and the intervals do not allow for that. "
            "Learn again with such inputs",
            UnfamiliarWarning,
        )


def warn_if_unfamiliar(window: Tensor, bounds: Tensor, columns: Sequence[int] | None) -> None:
    """`window` may have only these `columns` of a state."""
    low, high = bounds if columns is None else bounds[:, list(columns)]
    is_outside = (window < low) | (window > high)
    if is_outside.any():
        column = int(is_outside.nonzero()[0, -1])
        warn(
            f"feature {column if columns is None else columns[column]} of the history lies far "
            "outside the training data, where the networks' forecast may not hold. Learn again "
            "with such data",
            UnfamiliarWarning,
        )
