"""Approximate compression by a randomized range finder, for data that is large both ways."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchdmd._support.tensors import to_double
from torchdmd.linalg.wide import Columns

_POWER_STEPS = 2


class SketchBasis:
    """Q holds `size` directions that nearly span the leading ones of the data."""

    route = "sketch"

    def __init__(self, data: Columns, size: int) -> None:
        snapshots = data.snapshots
        size, width = min(size, snapshots.rows, snapshots.features), 4096
        generator = torch.Generator(snapshots.device).manual_seed(0)
        mix = torch.randn(
            snapshots.rows, size, generator=generator, dtype=data.dtype, device=snapshots.device
        )
        for _ in range(_POWER_STEPS + 1):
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
