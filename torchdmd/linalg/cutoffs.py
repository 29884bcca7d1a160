"""What counts as zero. Every threshold is relative, so units never matter."""

import torch
from torch import Tensor


def tolerance(dtype: torch.dtype) -> float:
    """Singular values below this share of the Frobenius norm are rounding noise of the data."""
    return max(4 * torch.finfo(dtype).eps, 1e-13)


def gram_limit(dtype: torch.dtype) -> float:
    """The largest factor by which a Gram matrix may magnify rounding errors.

    It leaves about 9 digits in double precision and 4 in single.
    """
    return 1e7 if dtype.to_real() == torch.float64 else 1e3


def reciprocal(values: Tensor, keep: Tensor) -> Tensor:
    """1 / values where `keep` holds and 0 elsewhere, masked before dividing."""
    return keep / torch.where(keep, values, 1)


def energy(matrix: Tensor, dim: int | tuple[int, ...] = (-2, -1)) -> Tensor:
    """The sum of squared moduli."""
    return (matrix * matrix.conj()).real.sum(dim)


def squared_norm(matrix: Tensor) -> Tensor:
    """`energy` without a temporary, where no gradient is needed."""
    return torch.linalg.vector_norm(matrix) ** 2


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def pseudo_inverse(matrix: Tensor, rtol: float = 1e-13) -> Tensor:
    """A left pseudo-inverse whose cutoff ignores the units of each column."""
    norms = torch.linalg.vector_norm(matrix, dim=0)
    gain = reciprocal(norms, norms > 0)
    return gain[:, None] * torch.linalg.pinv(matrix * gain, rtol=rtol)


def median(values: Tensor, dim: int) -> Tensor:
    """The lower one, with `dim` kept. CUDA has no deterministic `torch.median` along an axis."""
    return values.sort(dim).values.narrow(dim, (values.shape[dim] - 1) // 2, 1)


def sums_by(groups: Tensor, values: Tensor) -> Tensor:
    """CUDA has no deterministic `bincount` with weights."""
    return values.new_zeros(int(groups.max()) + 1).index_add_(0, groups, values)
