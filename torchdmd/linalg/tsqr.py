"""Backward-stable QR of a tall matrix, one block at a time: [T; B] = Q T′.

Householder reflections are slow, since they work a column at a time. But once T has seen some of
the data, it usually whitens the next block: Y = B T⁻¹ is well conditioned however ill-conditioned B
is. Then I + YᴴY = UᴴU loses no digits, T′ = U T, and the step is all matrix products. Each block
is checked for this, and takes reflections if it fails.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd._support.tensors import to_double
from torchdmd.linalg import gram
from torchdmd.linalg.cutoffs import gram_limit, identity


class Step(NamedTuple):
    """What, besides the block itself, is needed to apply a step's Q."""

    before: Tensor | None  # T
    upper: Tensor | None = None  # U, unless the step took reflections
    reflections: tuple[Tensor, Tensor] | None = None  # as large as the block, so optional


def absorb(triangle: Tensor | None, block: Tensor) -> tuple[Tensor, Step]:
    """T′, square and in double precision, and the step that led to it."""
    if triangle is not None and not block[:, triangle.diagonal() == 0].any():
        zeros = torch.zeros_like(triangle)
        moments = gram.mirrored(gram.add_lower(zeros, whitened(triangle, block).mT)).conj()
        if torch.linalg.matrix_norm(moments) < 3 * gram_limit(block.dtype) ** 0.4:
            upper = torch.linalg.cholesky(moments + identity(len(moments), moments)).mH
            return upper @ triangle, Step(triangle, upper)
    reflections = _reflections(triangle, block)
    return to_double(reflections[0][: block.shape[1]].triu()), Step(triangle, None, reflections)


def unfold(step: Step, block: Tensor, small: Tensor) -> tuple[Tensor, Tensor]:
    """Q @ small, as the rows that belong to T and those that belong to the block."""
    if step.upper is not None and step.before is not None:
        weights = torch.linalg.solve_triangular(step.upper, small, upper=True)
        # The flat product is the faster one.
        return weights, (weights.mT.to(block.dtype) @ whitened(step.before, block).mT).mT
    vectors, scales = step.reflections or _reflections(step.before, block)
    padded = vectors.new_zeros(small.shape[1], len(vectors)).mT
    padded[: len(small)] = small
    product = torch.ormqr(vectors, scales, padded)
    start = 0 if step.before is None else len(small)
    return to_double(product[:start]), product[start : start + len(block)]


def whitened(triangle: Tensor, block: Tensor) -> Tensor:
    """A zero pivot belongs to a column that has been zero so far, and any pivot serves for it."""
    safe = (triangle + torch.diag(triangle.diagonal() == 0)).to(block.dtype)
    result = torch.empty_like(block)  # in the block's own layout, which saves a transposition
    return torch.linalg.solve_triangular(safe, block, upper=True, left=False, out=result)


def _reflections(triangle: Tensor | None, block: Tensor) -> tuple[Tensor, Tensor]:
    """A diagonal at the level of rounding joins the rows, so that T can be inverted."""
    precision = torch.finfo(block.dtype)
    largest = block.abs().amax(0).clamp(min=precision.tiny)
    seed = precision.eps * largest * torch.linalg.vector_norm(block / largest, dim=0)
    parts = [block, torch.diag(seed)] if triangle is None else [triangle, block, torch.diag(seed)]
    return torch.geqrf(torch.cat([part.mT.to(block.dtype) for part in parts], 1).mT)
