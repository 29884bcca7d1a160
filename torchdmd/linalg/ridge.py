"""Ridge regression by the normal equations, in double precision.

This is the home of every small ridge solve that has one penalty and no bound on the rank. Nothing
here waits on the host: a matrix that is not positive definite gives NaN, and not an error.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

_LEAST_PENALTY = 1e-150  # so that data of zeros gives the map of zeros
ROUNDING_RIDGE = 1e-10  # only guards a least-squares fit against rounding

Pool = Callable[[Tensor], Tensor]  # sums a tensor over all processes
Recall = Callable[[Tensor], Tensor]  # adds the moments [xᵀ x, xᵀ y] of other rows, as constants


def penalised_factor(gram: Tensor, penalty: Tensor | float) -> Tensor:
    """The lower Cholesky factor of gram (..., d, d) + diag(penalty), for a number or (..., d)."""
    diagonal = gram.real.new_zeros(gram.shape[:-1]) + penalty
    return torch.linalg.cholesky_ex(gram + torch.diag_embed(diagonal)).L


def ridge_factor(gram: Tensor, ridge: float) -> Tensor:
    """The same for a relative ridge: the penalty is ridge · trace(gram)."""
    return penalised_factor(gram, ridge * gram.diagonal().sum() + _LEAST_PENALTY)


class NormalEquations(NamedTuple):
    """The moments of real rows x and y, from which y ≈ x K is solved."""

    gram: Tensor  # xᵀ x
    cross: Tensor  # xᵀ y
    squares: Tensor  # ‖y‖²

    @classmethod
    def of(cls, x: Tensor, y: Tensor) -> "NormalEquations":
        x = x.double()
        y = y.double()
        return cls(gram=x.mT @ x, cross=x.mT @ y, squares=y.square().sum())

    @classmethod
    def of_blocks(cls, blocks: Iterable[tuple[Tensor, Tensor]]) -> "NormalEquations":
        parts = [cls.of(x, y) for x, y in blocks]
        return cls(
            gram=torch.stack([part.gram for part in parts]).sum(0),
            cross=torch.stack([part.cross for part in parts]).sum(0),
            squares=torch.stack([part.squares for part in parts]).sum(0),
        )

    def leading(self, count: int) -> "NormalEquations":
        """Those of the first columns of x alone."""
        return NormalEquations(self.gram[:count, :count], self.cross[:count], self.squares)

    def solve(self, ridge: float = ROUNDING_RIDGE) -> Tensor:
        """K that minimises ‖y − x K‖² + ridge · ‖x‖² · ‖K‖²."""
        return torch.cholesky_solve(self.cross, ridge_factor(self.gram, ridge))

    def squared_error(self, K: Tensor) -> Tensor:
        """‖y − x K‖²."""
        error = self.squares + (K * (self.gram @ K - 2 * self.cross)).sum()
        return error.clamp(min=0)


def ridge_fit(
    x: Tensor, y: Tensor, ridge: float, pool: Pool | None = None, recall: Recall | None = None
) -> Tensor:
    """`NormalEquations.of(x, y).solve(ridge)` in the type of x, with a fast backward pass.

    With a `pool`, the moments are those of every process's rows. `recall` may add to them.
    """
    return _RidgeFit.apply(x, y, ridge, pool or _alone, recall or _alone)


def _alone(moments: Tensor) -> Tensor:
    return moments


class _RidgeFit(torch.autograd.Function):
    """The backward pass reuses the factor, and takes its long products in the type of x."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, ridge: float, pool: Pool, recall: Recall) -> Tensor:
        precise = x.double()
        moments = torch.cat([precise.mT @ precise, precise.mT @ y.double()], 1)
        gram, cross = recall(pool(moments)).split([x.shape[1], y.shape[1]], 1)
        lower = ridge_factor(gram, ridge)
        K = torch.cholesky_solve(cross, lower).to(x.dtype)
        ctx.save_for_backward(x, y, K, lower)
        ctx.ridge = ridge
        ctx.pool = pool
        return K

    @staticmethod
    def backward(ctx: Any, *outer: Tensor) -> tuple[Tensor | None, ...]:
        x, y, K, lower = ctx.saved_tensors
        of_K = ctx.pool(outer[0].double())  # Every process's loss depends on our rows.
        adjoint = torch.cholesky_solve(of_K, lower).to(x.dtype)
        of_y = x @ adjoint
        of_x = x * (-2 * ctx.ridge * (adjoint * K).sum())  # through the penalty
        of_x.addmm_(y - x @ K, adjoint.mT)
        of_x.addmm_(of_y, K.mT, alpha=-1)
        return of_x, of_y, None, None, None
