"""Forecasts of a history's own last rows, which show how far its intervals must widen."""

import math
from typing import Any

import torch
from torch import Tensor

from torchdmd._support.tensors import working_dtype
from torchdmd.models import refitting

_COUNT = 8
_OVERLAP = 4  # So many of them may share a row.


def rows_for(context: int, steps: int) -> int:
    return context + steps + (_COUNT - 1) * math.ceil(steps / _OVERLAP)


def widening(
    model: Any, history: Tensor, u: Tensor | None, steps: int, sensors: list[int] | None
) -> Tensor:
    """For each history (..., T, ·), which may have only the `sensors`. It is at least 1."""
    length, context = history.shape[-2], model.context
    ahead = min(steps, (length - context + 1) // 2)
    starts = range(length - ahead - context, -1, -math.ceil(ahead / _OVERLAP))[:_COUNT]
    rows = torch.stack([history[..., start:, :][..., : context + ahead, :] for start in starts])
    rows = rows.to(working_dtype(rows.dtype))
    if u is not None:
        batch = torch.broadcast_shapes(u.shape[:-2], history.shape[:-2])
        u = u.expand(*batch, -1, -1)
        u = torch.stack([u[..., start : start + context - 1 + ahead, :] for start in starts])
        rows = rows.movedim(0, -3).expand(*batch, -1, -1, -1).movedim(-3, 0)
    window, truth = rows.split([context, ahead], -2)
    is_whole = window.isfinite().flatten(-2).all(-1)[..., None, None]
    window = torch.where(is_whole, window, history[..., -context:, :].nan_to_num())
    forecast = model.free_rollout(window, ahead, u)
    half_widths = model.half_width(window, u, forecast, refitting.LEVEL).expand(forecast.shape)
    columns = sensors or slice(None)
    misses = torch.where(is_whole, forecast[..., columns] - truth, math.nan)
    pooled = (each.movedim(0, -3).flatten(-3) for each in (misses, half_widths[..., columns]))
    return refitting.excess(*pooled).clamp(min=1)
