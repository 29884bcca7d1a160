"""Compression by a randomized range finder, for data that is large both ways."""

import random
from collections.abc import Iterator

import torch
from torch import Tensor

from torchdmd._support.tensors import to_double
from torchdmd.linalg.cutoffs import squared_norm, tolerance
from torchdmd.linalg.wide import Columns

_POWER_STEPS = 2
_PROBE = 256


class SketchBasis:
    """Q holds `size` directions that nearly span the leading ones of the data."""

    route = "sketch"

    def __init__(self, data: Columns, size: int, power_steps: int = _POWER_STEPS) -> None:
        snapshots = data.snapshots
        size, width = min(size, snapshots.rows, snapshots.features), 4096
        generator = torch.Generator().manual_seed(0)  # the same on every device
        mix = torch.randn(snapshots.rows, size, generator=generator, dtype=data.dtype, device="cpu")
        mix = mix.to(snapshots.device)
        for _ in range(power_steps + 1):
            weights = torch.linalg.qr(mix).Q.conj()
            images = [block.mT @ weights for _, block in data.blocks(width, "Sketching")]
            self._frame = torch.linalg.qr(torch.cat(images)).Q
            mix = torch.zeros_like(mix)
            for columns, block in data.blocks(width, "Sketching"):
                mix += block @ self._frame[columns].conj()
        self.coordinates = to_double(mix)
        # The squared norm of what each snapshot loses.
        self.lost = data.zeros(snapshots.rows).real
        for columns, block in data.blocks(width, "Sketching"):
            rest = torch.addmm(block, mix, self._frame[columns].mT, alpha=-1)
            self.lost += torch.linalg.vector_norm(to_double(rest), dim=1) ** 2

    def times(self, small: Tensor) -> Iterator[tuple[slice, Tensor]]:
        yield slice(None), self._frame @ small.to(self._frame.dtype)


def whole_span(data: Columns) -> SketchBasis | None:
    """A sketch that loses only rounding, if the data has so low a rank, as smooth fields do.

    Such data would otherwise need the slowest decompositions at their full size.
    """
    snapshots = data.snapshots
    rows, n, noise = snapshots.rows, snapshots.features, tolerance(snapshots.dtype)
    if min(rows, n) < 3 * _PROBE or not snapshots.resident or data.dtype.to_real() != torch.float64:
        return None
    chosen = random.Random(0).sample(range(n), _PROBE)
    probe = to_double(snapshots.sample(_PROBE)[:, chosen])
    if not probe.isfinite().all():
        return None
    sigma = torch.linalg.svdvals(probe)
    if (rank := int((sigma > noise * sigma.norm() / 10).sum())) > 0.85 * _PROBE:
        return None
    sketch = SketchBasis(data, min(rank * 3 // 2 + 32, n // 2), power_steps=0)
    size = squared_norm(sketch.coordinates) + rows * data.extent()[1] ** 2
    return sketch if sketch.lost.sum() <= noise**2 * size else None
