"""Compress along time: reduce many pairs to a few rows with the same inner products."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchdmd._support.tensors import to_double
from torchdmd.linalg import tsqr
from torchdmd.linalg.cutoffs import gram_limit, identity

# Each call starts a new pass over blocks of (regressors, targets).
Blocks = Callable[[], Iterable[tuple[Tensor, Tensor]]]


def shorten(rows: Tensor) -> Tensor:
    """A matrix with the same Gram matrix, and no more rows than columns."""
    if rows.shape[0] <= rows.shape[1]:
        return rows
    return torch.geqrf(rows)[0][: rows.shape[1]].triu()


def reduce(blocks: Blocks, count: int) -> Tensor:
    """F in double precision with Fᴴ F = [x y]ᴴ [x y], for `count` pairs."""
    x, y = next(iter(blocks()))
    if count <= 2 * (x.shape[1] + y.shape[1]):
        return shorten(to_double(torch.cat([torch.cat(block, 1) for block in blocks()])))
    # The first block predicts the rest. A wrong guess costs time, never accuracy.
    promising = _cholesky(to_double(x.mH @ x), 1e3 * gram_limit(x.dtype)) is not None
    factor = _by_gram(blocks) if promising else None
    return _by_qr(blocks) if factor is None else factor


def _cholesky(gram: Tensor, limit: float) -> Tensor | None:
    """The upper Cholesky factor, if the condition number is within the limit in any units."""
    norms = gram.diagonal().real.sqrt()
    if not (gram.isfinite().all() and norms.min() > 1e-15 * norms.max() > 1e-140):
        return None
    scaled = gram / norms / norms[:, None]
    values = torch.linalg.eigvalsh(scaled)
    if values[0] * limit < values[-1]:
        return None
    return torch.linalg.cholesky(scaled).mH * norms


def _products(blocks: Iterable[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor, Tensor]:
    """xᴴx, xᴴy and yᴴy, summed over blocks in double precision."""
    sums: list[Tensor] = []
    for x, y in blocks:
        xx = to_double(x.mH @ x)
        if y.data_ptr() == x[1:].data_ptr() and x.stride() == y.stride() and x.shape == y.shape:
            # y is x shifted by a row, so their Gram matrices differ by the two end rows.
            first, last = to_double(x[:1]), to_double(y[-1:])
            yy = xx - first.mH @ first + last.mH @ last
        else:
            yy = to_double(y.mH @ y)
        terms = [xx, to_double(x.mH @ y), yy]
        sums = (
            [total.add_(term) for total, term in zip(sums, terms, strict=True)] if sums else terms
        )
    return sums[0], sums[1], sums[2]


def _by_gram(blocks: Blocks) -> Tensor | None:
    dtype = next(iter(blocks()))[0].dtype
    xx, xy, yy = _products(blocks())
    upper = _cholesky(xx, gram_limit(dtype))
    if upper is None or not yy.isfinite().all():
        return None
    explained = torch.linalg.solve_triangular(upper.mH, xy, upper=False)
    residual = yy - explained.mH @ explained
    if residual.trace().real * 100 * gram_limit(dtype) < (xx.trace() + yy.trace()).real:
        # The fit is so good that the subtraction lost its residual: form that from the data.
        weights = torch.linalg.solve_triangular(upper, explained, upper=True).to(dtype)
        residual = 0 * identity(len(yy), yy)
        for x, y in blocks():
            error = torch.addmm(y, x, weights, alpha=-1)
            residual += error.mH @ error
    values, vectors = torch.linalg.eigh(residual)
    root = values.clamp(min=0).sqrt()[:, None] * vectors.mH
    lower_half = torch.cat([root.new_zeros(len(root), len(upper)), root], 1)
    return torch.cat([torch.cat([upper, explained], 1), lower_half])


def _by_qr(blocks: Blocks) -> Tensor:
    triangle: Any = None
    for x, y in blocks():
        triangle = tsqr.absorb(triangle, torch.cat([x, y], 1))[0]
    return triangle
