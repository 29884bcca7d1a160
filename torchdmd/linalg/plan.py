"""How to compress, and whether that fits in memory."""

from dataclasses import dataclass

import torch

from torchdmd._support import memory
from torchdmd._support.tensors import double_dtype
from torchdmd.linalg.snapshots import Snapshots


@dataclass(frozen=True)
class Plan:
    center: bool = False
    single: bool = False  # keep single-precision data in single precision
    sketch: int | None = None
    rank: int | None = None  # how many directions the fit will keep, if that is known
    folds: int = 1  # blocks of time to keep apart
    windows: bool = False  # also keep short stretches of each block

    def dtype(self, snapshots: Snapshots) -> torch.dtype:
        return snapshots.dtype if self.single else double_dtype(snapshots.dtype)

    def ensure_memory(self, snapshots: Snapshots) -> None:
        itemsize = double_dtype(snapshots.dtype).itemsize
        ensure_memory(snapshots.rows, snapshots.features, itemsize, self, snapshots.device)


def ensure_memory(
    rows: int,
    features: int,
    itemsize: int = 8,
    plan: Plan | None = None,
    device: torch.device | None = None,
) -> None:
    """Refuse a fit whose small matrices, or whose model, would not fit."""
    plan = plan or Plan()
    short = plan.sketch or min(rows, 2 * features)
    memory.ensure(
        itemsize * (12 * short**2 + 3 * features * min(plan.rank or 1, short) + rows),
        f"A fit of {rows:,} snapshots of {features:,} features",
        "Use fewer snapshots or features, or a randomized fit (sketch= in Python).",
        device,
    )
