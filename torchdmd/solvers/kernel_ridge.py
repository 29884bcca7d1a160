"""Kernel ridge regression from a window of the past to the next state, and its evidence.

It does not use `linalg.ridge`. One eigendecomposition serves a whole grid of penalties, and the
smallest of those leave a kernel matrix indefinite by rounding, where Cholesky would fail.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.linalg.cutoffs import energy
from torchdmd.linalg.kernels import squared_distances
from torchdmd.solvers import ridge_grids


def discounted_window(windows: Tensor, delays: int, fade: float) -> Tensor:
    """The last `delays` rows of (..., D, n), flat. Each counts `fade` times the next."""
    ages = torch.arange(delays - 1, -1, -1, dtype=windows.dtype, device=windows.device)
    return (windows[..., -delays:, :] * fade ** ages[:, None]).flatten(-2)


def rational(a: Tensor, b: Tensor, width: float) -> Tensor:
    """1 / (1 + ‖a − b‖² / 2 width²). Its tails reach further than a Gaussian's."""
    return 1 / (1 + squared_distances(a, b) / (2 * width**2))


class _PenaltyPath(NamedTuple):
    """The fits of y for every penalty of the grid: each dual is vectors @ (gain · projected)."""

    penalties: Tensor  # (p,)
    vectors: Tensor  # of the kernel matrix, (m, m)
    gains: Tensor  # (p, m)
    projected: Tensor  # y in those vectors, (m, n)

    @classmethod
    def of(cls, kernel: Tensor, y: Tensor) -> "_PenaltyPath":
        values, vectors = torch.linalg.eigh(kernel)
        penalties = kernel.trace() * kernel.new_tensor(ridge_grids.KERNEL)
        gains = 1 / (values.clamp(min=0) + penalties[:, None])
        return cls(penalties, vectors, gains, projected=vectors.mT @ y)


def best_penalty(kernel: Tensor, y: Tensor) -> tuple[float, float, float]:
    """The least loss, its penalty, and the square of its mean leave-one-out error.

    The loss adds the logarithm of that square to the negative log-likelihood of a Gaussian
    process. On short series the two together choose better than either.
    """
    penalties, vectors, gains, projected = _PenaltyPath.of(kernel, y)
    duals = vectors @ (gains[..., None] * projected)
    misses = duals / (gains @ vectors.mT**2)[..., None]
    errors = energy(misses, -1).sqrt().mean(1) ** 2
    loss = (errors * (gains @ energy(projected, 1)) + 1e-300).log() - gains.log().mean(1)
    best = loss.argmin()
    return float(loss[best]), float(penalties[best]), float(errors[best])


def least_held_out_error(kernel: Tensor, y: Tensor, new_kernel: Tensor, new_y: Tensor) -> float:
    """‖prediction − new_y‖ at the best penalty. `new_kernel` is between new and fitted points."""
    path = _PenaltyPath.of(kernel, y)
    new_rows = new_kernel @ path.vectors
    errors = [(new_rows * gain @ path.projected - new_y).norm() for gain in path.gains]
    return float(torch.stack(errors).min())


def dual(kernel: Tensor, y: Tensor, penalty: float) -> Tensor:
    kernel.diagonal().add_(penalty)
    return torch.linalg.solve(kernel, y)
