"""Compress along space: write the snapshots as D = C Qᵀ, with C small and Q orthonormal."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import torch
from torch import Tensor

from torchdmd._support import memory
from torchdmd._support.progress import progress
from torchdmd._support.shelf import Shelf
from torchdmd._support.tensors import double_dtype, to_double
from torchdmd.linalg import tsqr
from torchdmd.linalg.cutoffs import gram_limit
from torchdmd.linalg.gram import add_lower, mirrored, mixed
from torchdmd.linalg.snapshots import Snapshots, spans

GRAM_COLUMNS = 4096
_FIRST_ROWS = 128
_QR_BLOCK_ELEMENTS = 2**23


class Basis(Protocol):
    """Q, which need not exist as a matrix."""

    route: str
    coordinates: Tensor

    def times(self, small: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Q @ small, in blocks of rows."""


class Columns:
    """Blocks of all snapshots at a few features. Each holds all times, so it centres itself."""

    def __init__(self, snapshots: Snapshots, dtype: torch.dtype, center: bool) -> None:
        self.snapshots, self.dtype = snapshots, dtype
        self.mean = self.zeros(snapshots.features) if center else None

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=double_dtype(self.dtype), device=self.snapshots.device)

    def extent(self) -> tuple[int, float]:
        """The number of features and the norm of their mean, once they have all been read."""
        norm = 0.0 if self.mean is None else float(torch.linalg.vector_norm(self.mean))
        return self.snapshots.features, norm

    def read(self, columns: slice) -> Tensor:
        block = self.snapshots.read(0, self.snapshots.rows, columns).to(self.dtype)
        if self.mean is None:
            return block
        mean = block.mean(0)
        self.mean[columns] = mean
        return block - mean

    @property
    def gram_width(self) -> int:
        """Of the blocks for a Gram matrix."""
        if self.snapshots.device.type == "cpu":
            return GRAM_COLUMNS
        return max(GRAM_COLUMNS, self.snapshots.block_rows(self.snapshots.rows))

    def blocks(self, width: int, label: str) -> Iterator[tuple[slice, Tensor]]:
        for span in progress(spans(0, self.snapshots.features, width), label):
            yield slice(*span), self.read(slice(*span))


def find_basis(data: Columns, rank: int | None) -> Basis:
    """The Gram route if it is accurate for the `rank` leading directions, else QR."""
    if promising(data, rank):
        gram = completed(lower_gram(data), data)
        if accurate(gram, rank, gram_limit(data.dtype)):
            return GramBasis(data, gram)
    return QRBasis(data)


def lower_gram(data: Columns) -> Tensor:
    gram = data.zeros(data.snapshots.rows, data.snapshots.rows)
    for _, block in data.blocks(data.gram_width, "Compressing"):
        add_lower(gram, block)
    return gram


def completed(lower: Tensor, data: Columns) -> Tensor:
    gram = mirrored(lower)
    if data.mean is not None:
        # Centring leaves one known null vector, the constant one. Give it an average weight.
        gram += gram.trace().real / len(gram) ** 2
    return gram


def accurate(gram: Tensor, rank: int | None, limit: float) -> bool:
    """Rounding in the Gram matrix reaches the operator magnified by σ₁² / (σ_rank σ_min)."""
    if not gram.isfinite().all():
        return False
    values = torch.linalg.eigvalsh(gram).tolist()
    least, kept, most = values[0], values[-min(rank or len(values), len(values))], values[-1]
    resolved = least > 1e-250 and most < least * limit ** (11 / 7)
    return resolved and most < limit * math.sqrt(kept) * math.sqrt(least)


def promising(data: Columns, rank: int | None) -> bool:
    """Predict the outcome from a sample. A wrong guess costs time, never accuracy."""
    snapshots, limit = data.snapshots, gram_limit(data.dtype)
    rows, features = snapshots.rows, snapshots.features
    if features >= 16 * rows:  # Stretches of features, from all over.
        count = 4 * rows if snapshots.resident else 16
        width = -(-4 * rows // count)
        starts = range(0, features - width + 1, features // count)
        cuts = (
            [slice(0, features, starts.step)]
            if width == 1
            else [slice(s, s + width) for s in starts]
        )
        sample = torch.cat([data.read(cut) for cut in cuts], 1)
        gram = completed(add_lower(data.zeros(rows, rows), sample), data)
        return accurate(gram, rank, 10 * limit)
    # The first few snapshots are no worse conditioned than all of them.
    first = snapshots.read(0, min(rows // 4 + 1, _FIRST_ROWS)).to(data.dtype)
    first = first if data.mean is None else first.diff(dim=0)
    return not len(first) or accurate(to_double(first @ first.mH), 1, limit)


class GramBasis:
    """C is the Cholesky factor of D Dᴴ, and Q = Dᵀ C⁻ᵀ is applied from the data."""

    route = "gram"

    def __init__(self, data: Columns, gram: Tensor) -> None:
        self._data, self._lower = data, torch.linalg.cholesky(gram)
        self.coordinates = self._lower if data.mean is None else self._lower - self._lower.mean(0)

    def times(self, small: Tensor) -> Iterator[tuple[slice, Tensor]]:
        weights = torch.linalg.solve_triangular(self._lower.mT, small, upper=True)
        weights = weights.mT.to(self._data.dtype).contiguous()
        for columns, block in self._data.blocks(self._data.gram_width, "Lifting"):
            start = columns.start
            for stretch in mixed(weights, block):  # The flat product is the faster one.
                yield slice(start, start + stretch.shape[1]), stretch.mT
                start += stretch.shape[1]


class QRBasis:
    """Dᵀ = Q Cᵀ by blocked QR. The lift goes back through its steps, reading each block again."""

    route = "qr"

    def __init__(self, data: Columns) -> None:
        self._data = data
        rows = data.snapshots.rows
        width = max(4096, 4 * rows, min(32 * rows, _QR_BLOCK_ELEMENTS // rows))
        self._steps: list[tuple[slice, Callable[[], tsqr.Step]]] = []
        shelf = Shelf(on_disk=not data.snapshots.resident)
        triangle: Any = None
        for columns, block in data.blocks(width, "Compressing"):
            triangle, step = tsqr.absorb(triangle, block.mT)
            kept = step if data.snapshots.resident else step._replace(reflections=None)
            self._steps.append((columns, shelf.put(kept)))
        self.coordinates = triangle.mT

    def times(self, small: Tensor) -> Iterator[tuple[slice, Tensor]]:
        for columns, step in progress(self._steps[::-1], "Lifting"):
            small, rows = tsqr.unfold(step(), self._data.read(columns).mT, small)
            yield columns, rows


def lift(basis: Basis, snapshots: Snapshots, *smalls: Tensor) -> list[Tensor]:
    """Q @ small for several matrices, in one pass and in the dtype of the data."""
    widths = [small.shape[1] for small in smalls]
    n, dtype, device = snapshots.features, snapshots.dtype, snapshots.device
    outputs = [memory.empty((n, width), dtype, device) for width in widths]
    for rows, block in basis.times(torch.cat(smalls, 1)):
        for output, part in zip(outputs, block.split(widths, 1), strict=True):
            output[rows] = part
    return outputs
