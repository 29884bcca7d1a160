"""A few leading eigenvectors of a large matrix, and estimates of its extremes.

Vectors are rows here: a flat matrix times a square one is the faster product.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchdmd.linalg.cutoffs import gram_limit

Operator = Callable[[Tensor], Tensor]  # rows ↦ rows @ M, for a positive semi-definite M
_RESIDUAL = 1e-12


def random_rows(count: int, size: int, like: Tensor) -> Tensor:
    """The same on every device."""
    generator = torch.Generator("cpu").manual_seed(0)
    return torch.randn(count, size, generator=generator, dtype=like.dtype, device="cpu").to(like)


def _orthonormal(rows: Tensor) -> Tensor:
    return torch.linalg.qr(rows.mH).Q.mH


def leading(times: Operator, size: int, rank: int, like: Tensor) -> tuple[Tensor, Tensor] | None:
    """The `rank` largest eigenvalues and their vectors (size, rank), by block Lanczos.

    None unless they are sure to rounding: if the iteration stalls, if the weakest is lost beside
    the strongest, or if one repeats so often that a block could miss a copy.
    """
    block = 4 if rank <= 16 else 8
    basis = like.new_empty(size // 2, size)
    small = like.new_zeros(size // 2, size // 2)
    rows, check = _orthonormal(random_rows(block, size, like)), 2 * rank + block
    for done in range(block, len(basis) + 1, block):
        basis[done - block : done] = rows
        image, known = times(rows), basis[:done]
        small[done - block : done, :done] = weights = image @ known.mH
        rest = image - weights @ known
        if done >= check:
            check = done * 9 // 8 + block
            if not small[:done, :done].isfinite().all():
                return None
            values, vectors = (part.flip(-1) for part in torch.linalg.eigh(small[:done, :done]))
            values, vectors = values[:rank], vectors[:, :rank]
            residual = torch.linalg.vector_norm(vectors[-block:].mH @ rest, dim=1).max()
            if not values[-1] * (gram_limit(like.dtype) / 10) > values[0]:
                return None
            if residual <= _RESIDUAL * values[-1]:
                spreads = values[: max(rank - block + 1, 0)] - values[block - 1 :]
                tied = (spreads < 1e-8 * values[-1] + 1e-13 * values[0]).any()
                return None if tied else (values, known.mH @ vectors)
        rows = _orthonormal(rest)
        rows = _orthonormal(rows - (rows @ known.mH) @ known)
    return None


def solve(lower: Tensor, rows: Tensor) -> Tensor:
    """rows @ (lower lowerᴴ)⁻¹."""
    half = torch.linalg.solve_triangular(lower, rows.mH, upper=False)
    return torch.linalg.solve_triangular(lower.mH, half, upper=True).mH


def largest(times: Operator, size: int, like: Tensor) -> float:
    """The largest eigenvalue, from below and within a small factor. It is inf where NaN arises."""
    rows = random_rows(2, size, like)
    for _ in range(3):
        rows = times(rows / torch.linalg.vector_norm(rows, dim=1, keepdim=True))
    return float(torch.linalg.vector_norm(rows, dim=1).max().nan_to_num(math.inf, math.inf))


def extremes(lower: Tensor, norms: Tensor | None = None) -> tuple[float, float]:
    """The least and the largest eigenvalue of lower lowerᴴ, with each row over its norm."""
    unit, size = 1.0 if norms is None else norms, len(lower)
    most = largest(lambda rows: (rows / unit) @ lower @ lower.mH / unit, size, lower)
    return 1 / largest(lambda rows: solve(lower, rows * unit) * unit, size, lower), most
