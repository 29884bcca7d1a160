"""The leading directions of snapshots about their mean, by the compression that a fit uses."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdmd._support.tensors import double_dtype, to_double
from torchdmd.linalg import gram, long, wide
from torchdmd.linalg.cutoffs import squared_norm, tolerance
from torchdmd.linalg.plan import Plan
from torchdmd.linalg.sketch import SketchBasis
from torchdmd.linalg.snapshots import Snapshots, spans
from torchdmd.linalg.summary import check_finite

_RESOLVED = 1e-11  # A Gram matrix gives the directions whose variance is above this share.
_SKETCHED = 3000  # Where both sides are longer, a few directions come from a sketch.
_OVERSAMPLING = 2


class Modes(NamedTuple):
    mean: Tensor
    basis: Tensor  # (n, k), with states ≈ mean + coordinates basisᵀ
    variances: Tensor  # (k,)
    lost: Tensor  # the variance outside the basis
    spectrum: Tensor  # the variances along all directions that were found

    def leading(self, count: int) -> "Modes":
        lost = self.lost + self.variances[count:].sum()
        return Modes(self.mean, self.basis[:, :count], self.variances[:count], lost, self.spectrum)


class _Found(NamedTuple):
    mean: Tensor
    squares: Tensor  # the singular values, squared and falling
    basis: Callable[[int], Tensor]
    outside: Any = 0.0


def decompose(snapshots: Snapshots, modes: int | float, least: float = 0.0) -> Modes:
    """At most so many modes, or enough for that share. None holds only rounding noise, or less
    than the share `least` of the first one's variance."""
    short = min(snapshots.rows, snapshots.features)
    few = isinstance(modes, int) and short > max(_SKETCHED, 4 * modes)
    sketch = _OVERSAMPLING * int(modes) + 10 if few else None
    Plan(sketch=sketch, rank=int(modes) or None).ensure_memory(snapshots)
    for by_gram in (True, False):
        if sketch or snapshots.features > snapshots.rows:
            found = _of_wide(snapshots, by_gram, sketch)
        else:
            found = _of_long(snapshots, by_gram)
        squares, total = found.squares, found.squares.sum() + found.outside
        count = (
            modes if isinstance(modes, int) else int((squares.cumsum(0) < modes * total).sum()) + 1
        )
        count = min(count, len(squares), snapshots.rows - 1)
        if sketch or least >= _RESOLVED or squares[count - 1] > _RESOLVED * squares[0]:
            break
    noise = tolerance(snapshots.dtype) ** 2 * (total + snapshots.rows * squared_norm(found.mean))
    count = min(count, int((squares > torch.maximum(noise, least * squares[0])).sum()))
    if not count:
        raise ValueError("the snapshots are constant: there are no modes to find")
    variances, lost = squares[:count], squares[count:].sum() + found.outside
    basis = found.basis(count).to(snapshots.dtype)
    spectrum = squares[: snapshots.rows - 1]
    return Modes(
        found.mean, basis, *(part / snapshots.rows for part in (variances, lost, spectrum))
    )


def _falling(moments: Tensor, snapshots: Snapshots) -> tuple[Tensor, Tensor]:
    check_finite(moments, snapshots)
    values, vectors = torch.linalg.eigh(gram.mirrored(moments))
    return values.flip(0).clamp(min=0), vectors.flip(1)


def _of_long(snapshots: Snapshots, by_gram: bool) -> _Found:
    mean, n = snapshots.total() / snapshots.rows, snapshots.features
    cuts = spans(0, snapshots.rows, max(snapshots.block_rows(), 2 * n))
    blocks = (to_double(snapshots.read(*cut)) - mean for cut in cuts)
    if by_gram:
        moments = mean.new_zeros(n, n)
        for block in blocks:
            gram.add_lower(moments, block.mT)
        squares, vectors = _falling(moments, snapshots)
        return _Found(mean, squares, lambda count: vectors[:, :count])
    triangle = mean.new_zeros(0, n)
    for block in blocks:
        triangle = long.shorten(torch.cat([triangle, block]))
    _, sigma, vh = torch.linalg.svd(triangle, full_matrices=False)
    return _Found(mean, sigma**2, lambda count: vh[:count].mT)


def _of_wide(snapshots: Snapshots, by_gram: bool, sketch: int | None) -> _Found:
    columns: Any = wide.Columns(snapshots, double_dtype(snapshots.dtype), center=True)
    if by_gram and not sketch:
        squares, vectors = _falling(wide.lower_gram(columns), snapshots)

        def basis(count: int) -> Tensor:
            weights = (vectors[:, :count] / squares[:count].sqrt()).mH
            modes = weights.new_empty(snapshots.features, len(weights))
            for span, block in columns.blocks(wide.GRAM_COLUMNS, "Lifting"):
                modes[span] = (weights @ block).mT
            # Weak modes come out slightly oblique. They are mended in place, since they are large.
            upper = torch.linalg.cholesky(modes.mH @ modes).mH
            for rows in modes.split(wide.GRAM_COLUMNS):
                rows.copy_(torch.linalg.solve_triangular(upper, rows, upper=True, left=False))
            return modes

        return _Found(columns.mean, squares, basis)
    frame: Any = SketchBasis(columns, sketch) if sketch else wide.QRBasis(columns)
    check_finite(frame.coordinates, snapshots)
    _, sigma, vh = torch.linalg.svd(frame.coordinates, full_matrices=False)
    outside = frame.lost.sum() if sketch else 0.0
    return _Found(
        columns.mean, sigma**2, lambda k: wide.lift(frame, snapshots, vh[:k].mT)[0], outside
    )
