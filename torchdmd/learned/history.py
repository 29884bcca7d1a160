"""What a learned model says of a history that is unlike its training data."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdmd._support.errors import UnfamiliarWarning, warn

_WIDER = 1.5  # A history may widen the training range so many times.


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
