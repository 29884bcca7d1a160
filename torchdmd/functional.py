"""The optimal fit and its rollout on tensors: batched and differentiable."""

import torch
from torch import Tensor

from torchdmd._support import checks
from torchdmd._support.tensors import as_tensor, double_dtype, no_autocast, working_dtype
from torchdmd.linalg.autograd import Theorem
from torchdmd.linalg.cutoffs import energy, tolerance
from torchdmd.linalg.recursion import unroll

__all__ = ["fit", "rollout"]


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
    *batch, m, n = x.shape
    rank = min(m, n) if rank is None else min(checks.integer("rank", rank), m, n)
    if isinstance(ridge, Tensor):
        _require_broadcast("ridge", ridge.shape, batch, grow=False)
    elif not (isinstance(ridge, float) and 0 <= ridge < torch.inf):
        ridge = checks.non_negative("ridge", ridge)
    dtype = working_dtype(x.dtype, y.dtype)
    with no_autocast(x.device):
        x, y = x.to(double_dtype(dtype)), y.to(double_dtype(dtype))
        plain = not isinstance(ridge, Tensor) and ridge == 0
        penalty = x.real.new_zeros(batch) if plain else ridge * energy(x)
        R, L = Theorem.apply(
            x.reshape(-1, m, n), y.reshape(-1, m, n), penalty.reshape(-1), rank, tolerance(dtype)
        )[:2]
        R, L = R.reshape(*batch, n, rank), L.reshape(*batch, n, rank)
        return R.to(dtype), (L.mT @ R).to(dtype), L.to(dtype)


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
    _require_broadcast("x0", x0.shape[:-1], list(R.shape[:-2]), grow=True)
    dtype = working_dtype(R.dtype, S.dtype, L.dtype, x0.dtype)
    with no_autocast(x0.device):
        first = (x0.to(dtype)[..., None, :] @ L.to(dtype))[..., 0, :]
        return unroll(S.to(dtype), first, steps) @ R.to(dtype).mT


def _require_broadcast(name: str, shape: torch.Size, batch: list[int], *, grow: bool) -> None:
    fits = grow or len(shape) <= len(batch)
    for ours, theirs in zip(reversed(shape), reversed(batch), strict=False):
        fits = fits and (ours == theirs or ours == 1 or (grow and theirs == 1))
    if not fits:
        raise ValueError(
            f"expected {name} to broadcast with the batch {tuple(batch)}, got {tuple(shape)}"
        )
