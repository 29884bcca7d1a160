"""The stage that gives each feature a unit."""

from typing import Any

import torch
from torch import Tensor

from torchdmd._support.tensors import as_tensor
from torchdmd.linalg.spread import Spread
from torchdmd.stages.observed import Observed

Scale = str | Tensor | None


def check(scale: Any) -> Scale:
    expected = "expected scale to be None, 'std' or a positive, finite number for each feature"
    if scale is None or isinstance(scale, str):
        if scale not in (None, "std"):
            raise ValueError(f"{expected}, got {scale!r}")
        return scale
    unit = as_tensor(scale, "scale").detach()
    if unit.ndim != 1 or unit.is_complex():
        raise ValueError(f"{expected}, got shape {tuple(unit.shape)} and type {unit.dtype}")
    if bad := (~(unit.isfinite() & (unit > 0))).nonzero()[:1].tolist():
        raise ValueError(f"{expected}, got {unit[bad[0][0]].item()} for feature {bad[0][0]}")
    return unit.to("cpu", torch.float64, copy=True)


def measure(states: Observed, scale: Scale, spread: Spread | None = None) -> Observed:
    """`spread` is that of all the data, if these states are only a part of it."""
    snapshots = states.snapshots
    if scale is None:
        return states
    if isinstance(scale, str):
        return states._replace(unit=(spread or Spread.of(snapshots)).deviation(snapshots.dtype))
    if len(scale) != snapshots.features:
        raise ValueError(
            f"expected a scale for each of {snapshots.features} features, got {len(scale)}"
        )
    return states._replace(unit=scale.to(snapshots.device))
