"""The fit of full rank from Gram matrices: a tuned second route beside `autograd.Theorem`.

Nothing is cut at full rank, and a ridge bounds the condition number. So in double precision the
normal equations give all digits of single-precision data, and no decomposition meets its long side.
"""

from typing import Any

import torch
from torch import Tensor

from torchdmd._support.errors import NonFiniteError
from torchdmd.linalg.ridge import ridge_factor

LEAST_RIDGE = 1e-9
_JITTER = 1e-14  # of the trace; about the square of the data's own rounding

_library = torch.library.Library("torchdmd", "FRAGMENT")
_library.define("finite(Tensor moments) -> Tensor")


def _finite(moments: Tensor) -> Tensor:
    """An operator, so that a compiled graph keeps the check."""
    if not moments.sum().isfinite():
        raise NonFiniteError("expected finite snapshots, got NaN or inf in the batch")
    return moments.clone()


_library.impl("finite", _finite, "CompositeExplicitAutograd")
torch.library.register_fake("torchdmd::finite")(lambda moments: torch.empty_like(moments))
torch.library.register_vmap("torchdmd::finite")(
    lambda info, dims, moments: (torch.ops.torchdmd.finite(moments), dims[0])
)


class Moments(torch.autograd.Function):
    """xᵀ [x y] in double precision, from real rows [x y]."""

    generate_vmap_rule = True

    @staticmethod
    def forward(rows: Tensor) -> Tensor:
        return torch.ops.torchdmd.finite(rows[:, : rows.shape[1] // 2].mT @ rows)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        (rows,), (of_xx, of_xy) = ctx.saved_tensors, gradients[0].chunk(2, 1)
        of_x = rows @ torch.cat([of_xx + of_xx.mT, of_xy.mT])
        return torch.cat([of_x, rows[:, : len(of_xx)] @ of_xy], 1)


def solve(moments: Tensor, ridge: float) -> Tensor:
    """L with y ≈ x L, from xᵀ [x y]."""
    xx, xy = moments.chunk(2, 1)
    return torch.cholesky_solve(xy, ridge_factor(xx, ridge))


def blend(root: Tensor, moments: Tensor, yy: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    """The root of (1 − share) · rootᵀ root + share · [x y]ᵀ [x y]; and its own xᵀ [x y]."""
    whole = torch.cat([moments, torch.cat([moments[:, len(yy) :].mT, yy], 1)])
    whole = torch.lerp(root.mT @ root, whole, share)
    return ridge_factor(whole, _JITTER).mT, whole[: len(yy)]
