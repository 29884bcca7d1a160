"""Whole states, of which only some cells are features."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchdmd._support.tensors import Array, as_tensor

Call: TypeAlias = Callable[[Any, Tensor, Any], Sequence[Tensor]]  # of a model, history and inputs


def features_in(states: Tensor, kept: Tensor, count: int) -> Tensor:
    """(..., cells) → (..., count). Unlike an index of booleans, this can be exported."""
    kept = kept.flatten().to(states.device)
    features = torch.where(kept, kept.cumsum(0) - 1, count)
    cells = torch.arange(len(kept), device=kept.device)
    return states.index_select(-1, cells.new_zeros(count + 1).scatter(0, features, cells)[:count])


def with_nan_outside(features: Tensor, kept: Tensor) -> Tensor:
    """The reverse, in the mask's shape."""
    nearest = (kept.flatten().cumsum(0) - 1).clamp(min=0)
    return (
        features.index_select(-1, nearest).unflatten(-1, kept.shape).masked_fill_(~kept, math.nan)
    )


def on_own_masks(law: Any, history: Tensor, inputs: Array | None, call: Call) -> list[Tensor]:
    """For a law without one. A cell that is NaN throughout a history lies outside."""
    axes = len(law.shape)
    if history.ndim <= axes:
        raise ValueError(
            f"expected history of shape (..., T, *shape) for a shape like {tuple(law.shape)}, "
            f"got {tuple(history.shape)}"
        )
    batch, shape = history.shape[: -axes - 1], history.shape[-axes:]
    masks = ~history.isnan().all(-axes - 1).reshape(-1, *shape)
    if (masks == masks[0]).all():
        return list(call(law.on(shape=shape, mask=masks[0]), history, inputs))

    histories = history.flatten(0, len(batch) - 1)
    by_history = _for_each(inputs, batch, axes_of_a_step=len(law.input_shape))
    found = [
        call(law.on(shape=shape, mask=mask), rows, u)
        for mask, rows, u in zip(masks, histories, by_history, strict=True)
    ]
    if found[0][0].ndim > histories.ndim - 1:
        raise ValueError("expected one parameter for histories whose masks differ, got a batch")
    return [torch.stack(each).unflatten(0, batch) for each in zip(*found, strict=True)]


def _for_each(inputs: Array | None, batch: torch.Size, axes_of_a_step: int) -> list[Any]:
    if inputs is None:
        return [None] * batch.numel()
    u = as_tensor(inputs, "inputs")
    of_one = u.shape[-axes_of_a_step - 1 :]
    if u.shape[: -axes_of_a_step - 1] not in ((), batch):
        raise ValueError(
            f"expected inputs for each of the {tuple(batch)} histories, or the same for all; "
            f"got shape {tuple(u.shape)}"
        )
    return list(u.expand(*batch, *of_one).reshape(-1, *of_one))
