"""The optimal fit and its rollout on tensors: batched and differentiable."""

import torch
from torch import Tensor

from torchdmd._support import checks, memory
from torchdmd._support.tensors import (
    as_tensor,
    no_autocast,
    require_broadcast,
    require_finite,
    to_double,
    working_dtype,
)
from torchdmd.linalg import batched, vamp
from torchdmd.linalg.eigen import Eigenvalues

__all__ = ["eigenvalues", "fit", "rollout", "vamp_score"]


def fit(
    x: Tensor, y: Tensor, rank: int | None, ridge: float | Tensor = 0.0
) -> tuple[Tensor, Tensor, Tensor]:
    """Minimise ‖Y − AX‖² + ridge · ‖X‖² · ‖A‖² over all A = R Lᵀ of at most the given rank.

    Gradients reach `x`, `y` and `ridge`. They are right for any loss that depends on A and not on
    the choice of R's columns, as forecasts do.

    Args:
        x: Snapshots (*batch, m, n).
        y: Their successors (*batch, m, n).
        rank: The bound on the rank, or None for no bound.
        ridge: A number, or a tensor that broadcasts to (*batch).

    Returns:
        R (*batch, n, r), S (*batch, r, r) and L (*batch, n, r), with r = min(rank, m, n), in at
        least single precision. Where the data has lower rank, the spare columns of L are zero.

    >>> x = torch.randn(5, 30, 4)
    >>> R, S, L = fit(x, 0.5 * x, rank=4)
    >>> torch.allclose(R @ L.mT, 0.5 * torch.eye(4), atol=1e-5)
    True
    """
    x, y = as_tensor(x, "x"), as_tensor(y, "y")
    if x.shape != y.shape or x.ndim < 2 or 0 in x.shape[-2:]:
        raise ValueError(
            "expected x and y of the same shape (*batch, m, n) with at least one pair, "
            f"got {tuple(x.shape)} and {tuple(y.shape)}"
        )
    rank = None if rank is None else checks.integer("rank", rank)
    if isinstance(ridge, Tensor):
        require_broadcast("ridge", ridge.shape, x.shape[:-2], grow=False)
    elif not (isinstance(ridge, float) and 0 <= ridge < torch.inf):
        ridge = checks.non_negative("ridge", ridge)
    return batched.fit(x, y, x[..., :0], rank, ridge)[:3]


def eigenvalues(S: Tensor) -> Tensor:
    """The eigenvalues of S (*batch, r, r) by falling modulus, as complex (*batch, r).

    Gradients stay finite where eigenvalues repeat, and there are right for a loss that treats the
    repeated ones alike.

    >>> eigenvalues(torch.tensor([[0.5, 1.0], [0.0, -2.0]])).real
    tensor([-2.0000,  0.5000])
    """
    S = as_tensor(S, "S")
    if S.ndim < 2 or S.shape[-1] != S.shape[-2] or not S.shape[-1]:
        raise ValueError(f"expected S of shape (*batch, r, r), got {tuple(S.shape)}")
    values = Eigenvalues.apply(to_double(S).reshape(-1, *S.shape[-2:]))[0]
    return values.reshape(S.shape[:-1]).to(working_dtype(S.dtype, torch.cfloat))


def rollout(R: Tensor, S: Tensor, L: Tensor, x0: Tensor, steps: int) -> Tensor:
    """The states 1 to `steps` after `x0` (*batch, n), as (*batch, steps, n).

    The batch dimensions of the factors and of `x0` broadcast.

    >>> eye = torch.eye(2)
    >>> rollout(eye, 0.5 * eye, 0.5 * eye, torch.tensor([4.0, 8.0]), steps=2)
    tensor([[2., 4.],
            [1., 2.]])
    """
    x0 = as_tensor(x0, "x0", R.device)
    steps = checks.integer("steps", steps)
    if R.ndim < 2 or L.shape != R.shape or S.shape != (*R.shape[:-2], R.shape[-1], R.shape[-1]):
        raise ValueError(
            "expected R and L of shape (*batch, n, r) and S of shape (*batch, r, r), "
            f"got {tuple(R.shape)}, {tuple(L.shape)} and {tuple(S.shape)}"
        )
    if x0.ndim == 0 or x0.shape[-1] != R.shape[-2]:
        raise ValueError(f"expected x0 of shape (..., {R.shape[-2]}), got {tuple(x0.shape)}")
    require_broadcast("x0", x0.shape[:-1], R.shape[:-2], grow=True)
    memory.ensure_forecast(x0[..., None, :], steps, 2 * x0.shape[-1])
    dtype = working_dtype(R.dtype, S.dtype, L.dtype)
    return batched.forecast(batched.Fit(R.to(dtype), S, L, R[..., :0]), x0, steps, None)


def vamp_score(
    x: Tensor,
    y: Tensor,
    order: float = 2,
    ridge: float = 1e-10,
    *,
    held_out: tuple[Tensor, Tensor] | None = None,
) -> Tensor:
    """How much of a random process's slow dynamics features hold: more is better. Has gradients.

    It is 1 + Σ σᵢ^order over the canonical correlations σᵢ of features `x` (*batch, m, d) and
    successors `y`: VAMP-2 by default, and VAMP-1 for `order=1`. The 1 is the constant feature's.
    With `held_out` pairs, it is VAMP-E of this fit on those, which overfitting lowers.

    >>> x = torch.randn(100, 3)
    >>> round(vamp_score(x, 2 * x).item(), 4)
    4.0
    """
    sides = [as_tensor(side, "the features") for side in (x, y, *(held_out or ()))]
    for a, b in zip(sides[::2], sides[1::2], strict=True):
        if a.shape != b.shape or a.ndim < 2 or a.shape[-2] < 2 or a.shape[-1] != sides[0].shape[-1]:
            raise ValueError(
                "expected pairs of features of one shape (*batch, m, d) with m of at least 2, "
                f"got {tuple(a.shape)} and {tuple(b.shape)}"
            )
    if checks.positive("order", order) < 1 or (held_out and order != 2):
        raise ValueError(f"expected an order of at least 1, and of 2 with held_out; got {order}")
    dtype = working_dtype(*(side.dtype for side in sides))
    for side in sides:
        require_finite(side, "the features")
    with no_autocast(sides[0].device):
        x, y, *other = (to_double(side.to(dtype)) for side in sides)
        pairs = (other[0], other[1]) if other else None
        return vamp.score(x, y, order, checks.non_negative("ridge", ridge), pairs).to(
            dtype.to_real()
        )
