"""Whitening: the regularised inverse (xᴴx + α)⁺ = W Wᴴ, by the cheapest route that is accurate."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.linalg.cutoffs import energy, gram_limit, identity, reciprocal

_TINY = 1e-30


class Whitening(NamedTuple):
    """For x of shape (*batch, m, n), with q = min(m, n)."""

    W: Tensor  # (*batch, n, q)
    H: Tensor  # (*batch, m, q): x @ W, without the rounding of that product
    span: Tensor  # (*batch, n, q): orthonormal or zero columns, with the span of W


def whiten(x: Tensor, penalty: Tensor, floor: Tensor) -> Whitening:
    """Whiten a batch (B, m, n). Directions with √(σ² + penalty) ≤ floor are dropped."""
    if x.shape[-2] < x.shape[-1]:
        frame, triangle = torch.linalg.qr(x.mH)
        inner = whiten(triangle.mH, penalty, floor)
        return Whitening(frame @ inner.W, inner.H, frame @ inner.span)
    result, done = _by_cholesky(x, penalty, floor)
    for route in (_by_qr, _by_svd):
        if done.all():
            break
        left = ~done
        retry, done[left] = route(x[left], penalty[left], floor[left])
        for whole, part in zip(result, retry, strict=True):
            whole[left] = part
    return result


def partial_whitener(rows: Tensor, weakest: float, share: float) -> Tensor:
    """The principal axes of rows (m, n) as columns, each over its deviation to the power `share`.

    Each variance is first raised by `weakest` times the largest, so that noise stays small.
    """
    variances, axes = torch.linalg.eigh(torch.atleast_2d(rows.mT.cov(correction=0)))
    raised = variances.clamp(min=0) + weakest * variances[-1] + _TINY
    return axes / raised ** (share / 2)


def _invert(upper: Tensor) -> tuple[Tensor, Tensor]:
    eye = identity(upper.shape[-1], upper).expand_as(upper)
    return torch.linalg.solve_triangular(upper, eye, upper=True), eye.contiguous()


def _by_cholesky(x: Tensor, penalty: Tensor, floor: Tensor) -> tuple[Whitening, Tensor]:
    gram = x.mH @ x
    diagonal = gram.diagonal(dim1=-2, dim2=-1).add_(penalty[:, None])
    lower, info = torch.linalg.cholesky_ex(gram)
    W, span = _invert(lower.mH)
    size = energy(W)  # at least 1 / σ_min²
    condition = size * diagonal.real.sum(-1)
    good = (info == 0) & (condition < gram_limit(x.dtype)) & (size * floor**2 < 1)
    return Whitening(W, x @ W, span), good


def _by_qr(x: Tensor, penalty: Tensor, floor: Tensor) -> tuple[Whitening, Tensor]:
    stacked = x
    if penalty.any():
        stacked = torch.cat([x, penalty.sqrt()[:, None, None] * identity(x.shape[-1], x)], -2)
    frame, upper = torch.linalg.qr(stacked)
    W, span = _invert(upper)
    return Whitening(W, frame[:, : x.shape[-2]], span), energy(W) * floor**2 < 1


def _by_svd(x: Tensor, penalty: Tensor, floor: Tensor) -> tuple[Whitening, Tensor]:
    u, sigma, vh = torch.linalg.svd(x, full_matrices=False)
    damped = (sigma**2 + penalty[:, None]).sqrt()[:, None]
    keep = damped > floor[:, None, None]
    gain = reciprocal(damped, keep)
    return Whitening(vh.mH * gain, u * (sigma[:, None] * gain), vh.mH * keep), keep.new_ones(len(x))
