"""Compress along time: reduce many pairs to a few rows with the same inner products."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchdmd._support.tensors import to_double
from torchdmd.linalg import gram, krylov, tsqr
from torchdmd.linalg.cutoffs import gram_limit, identity, squared_norm

# Each call starts a new pass over blocks of (regressors, targets).
Blocks = Callable[[], Iterable[tuple[Tensor, Tensor]]]
_QR_ELEMENTS = 2**19
_EXACT = 256  # Up to this size, decompositions cost next to nothing.


def shorten(rows: Tensor) -> Tensor:
    """A matrix with the same Gram matrix, and no more rows than columns."""
    if rows.shape[0] <= rows.shape[1]:
        return rows
    return torch.geqrf(rows)[0][: rows.shape[1]].triu()


def reduce(blocks: Blocks, count: int) -> Tensor:
    """F in double precision with Fᴴ F = [x y]ᴴ [x y], for `count` pairs."""
    x, y = next(iter(blocks()))
    if count <= 2 * (x.shape[1] + y.shape[1]):
        parts = [torch.cat(block, 1) for block in blocks()]
        rows = to_double(parts[0] if len(parts) == 1 else torch.cat(parts))
        return rows if y.shape[1] > _EXACT else shorten(rows)
    # The first block predicts the rest. A wrong guess costs time, never accuracy.
    limit, sample = gram_limit(x.dtype), _gram(to_double(x))
    whitener = None
    if factor(sample, limit) is None and (whitener := factor(sample, 1e4 * limit)) is None:
        return _by_qr(blocks)
    found = _by_gram(blocks, whitener)
    return _by_qr(blocks) if found is None else found


def factor(moments: Tensor, limit: float) -> Tensor | None:
    """The upper Cholesky factor, if the condition number is within the limit in any units."""
    norms = moments.diagonal().real.sqrt()
    if not (moments.sum().isfinite() and norms.min() > 1e-15 * norms.max() > 1e-140):
        return None
    lower = gram.cholesky_(moments.clone())
    if len(moments) > _EXACT:
        least, most = krylov.extremes(lower, norms)
    else:
        least, most = torch.linalg.eigvalsh(moments / norms / norms[:, None])[[0, -1]].tolist()
    return lower.mH if least * limit > most and lower[-1, -1].isfinite() else None


def _gram(rows: Tensor) -> Tensor:
    size = rows.shape[1]
    if size <= _EXACT // 2:
        return gram.inner(rows.mH, rows.mH)
    return gram.mirrored(gram.add_lower(rows.new_zeros(size, size), rows.mH))


def _products(blocks: Blocks, whitener: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """wᴴw, wᴴy and yᴴy for w = x whitener⁻¹, summed over blocks in double precision."""
    ww: Any = 0
    wy: Any = 0
    yy: Any = 0
    shifted: Any = 0  # wᴴw of the blocks in which y is x, shifted by a row
    for x, y in blocks():
        w = x if whitener is None else tsqr.whitened(whitener, x)
        own, cross = gram.of_shifted(w, y) or (_gram(w), gram.inner(w.mH, y.mH))
        ww, wy = ww + to_double(own), wy + to_double(cross)
        if gram.is_shift(x, y):  # Their Gram matrices differ only by the two end rows.
            first, last = to_double(x[:1]), to_double(y[-1:])
            shifted, yy = shifted + to_double(own), yy + (last.mH @ last - first.mH @ first)
        else:
            yy = yy + to_double(_gram(y))
    if whitener is not None and isinstance(shifted, Tensor):
        shifted = whitener.mH @ shifted @ whitener
    return ww, wy, yy + shifted


def _by_gram(blocks: Blocks, whitener: Tensor | None) -> Tensor | None:
    """Whitening by a rough factor costs a third more, and leaves nothing ill-conditioned."""
    dtype = next(iter(blocks()))[0].dtype
    whitener = None if whitener is None else to_double(whitener.to(dtype))
    ww, wy, yy = _products(blocks, whitener)
    upper = factor(ww, gram_limit(dtype))
    if upper is None and whitener is None:
        rough = factor(ww, 1e4 * gram_limit(dtype))
        return None if rough is None else _by_gram(blocks, rough)
    if upper is None or not yy.isfinite().all():
        return None
    explained = torch.linalg.solve_triangular(upper.mH, wy, upper=False)
    upper = upper if whitener is None else upper @ whitener
    residual = yy - explained.mH @ explained
    if residual.trace().real * 100 * gram_limit(dtype) < squared_norm(upper) + yy.trace().real:
        # The fit is so good that the subtraction lost its residual: form that from the data.
        weights = torch.linalg.solve_triangular(upper, explained, upper=True).to(dtype)
        residual = 0 * identity(len(yy), yy)
        for x, y in blocks():
            residual += _gram(torch.addmm(y, x, weights, alpha=-1))
    values, vectors = torch.linalg.eigh(residual)
    root = values.clamp(min=0).sqrt()[:, None] * vectors.mH
    lower_half = torch.cat([root.new_zeros(len(root), len(upper)), root], 1)
    return torch.cat([torch.cat([upper, explained], 1), lower_half])


def _by_qr(blocks: Blocks) -> Tensor:
    triangle: Any = None
    for x, y in blocks():
        height = max(_QR_ELEMENTS // x.shape[1], 6 * y.shape[1])
        for both in zip(x.split(height), y.split(height), strict=True):
            triangle = tsqr.absorb(triangle, torch.cat(both, 1))[0]
    return triangle
