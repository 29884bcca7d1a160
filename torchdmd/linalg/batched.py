"""The differentiable fit with inputs, a horizon and a bound on growth; and its forecast."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd._support import products
from torchdmd._support.tensors import double_dtype, no_autocast, working_dtype
from torchdmd.linalg import eigen
from torchdmd.linalg.autograd import Theorem
from torchdmd.linalg.cutoffs import energy, identity, tolerance
from torchdmd.linalg.recursion import unroll, unroll_forced
from torchdmd.linalg.ridge import penalised_factor


class Fit(NamedTuple):
    """The next h states are R Lᵀ x + B u, for the next h rows u of the inputs."""

    R: Tensor  # (..., h·n, r)
    S: Tensor
    L: Tensor  # (..., n, r)
    B: Tensor  # (..., h·n, h·c)


def fit(
    x: Tensor,
    y: Tensor,
    u: Tensor,
    rank: int | None,
    ridge: float | Tensor,
    max_radius: float | None = None,
) -> Fit:
    """From rows x (..., m, n), y (..., m, h·n) and u (..., m, h·c)."""
    *batch, m, n = x.shape
    rank, h = min(rank or n, m, n), y.shape[-1] // n
    dtype = working_dtype(x.dtype, y.dtype, u.dtype)
    with no_autocast(x.device):
        x, y, u = (side.to(double_dtype(dtype)) for side in (x, y, u))
        plain = not isinstance(ridge, Tensor) and ridge == 0
        penalty = x.real.new_zeros(batch) if plain else ridge * energy(x)
        if forced := u.shape[-1]:  # The operator fits what the inputs cannot explain.
            sizes = energy(u, -2)
            lower = penalised_factor(u.mH @ u, 1e-13 * sizes + (sizes == 0))
            frame = torch.linalg.solve_triangular(lower, u.mH, upper=False)
            of_x, of_y = frame @ x, frame @ y
            x, y = x - frame.mH @ of_x, y - frame.mH @ of_y
        R, L = Theorem.apply(
            x.reshape(-1, m, n),
            y.reshape(-1, m, h * n),
            penalty.reshape(-1),
            rank,
            tolerance(dtype),
        )[:2]
        R, L = R.reshape(*batch, h * n, rank), L.reshape(*batch, n, rank)
        S = L.mT @ R if h == 1 else _shift(R, L)
        if max_radius is not None:
            R, S, L = _damped(R, S, L, max_radius)
        B = R.new_zeros(*batch, h * n, 0)
        if forced:  # No state may depend on a later input.
            steps = torch.arange(h, device=x.device)
            causal = steps.repeat_interleave(forced // h)[:, None] <= steps.repeat_interleave(n)
            rest = (of_y - of_x @ L @ R.mT) * causal
            B = torch.linalg.solve_triangular(lower.mH, rest, upper=True).mT
        return Fit(R.to(dtype), S.to(dtype), L.to(dtype), B.to(dtype))


if torch.__version__ < "2.6":  # Its compiler mixes up the arguments of a custom backward.
    fit = torch.compiler.disable(fit)


def _shift(R: Tensor, L: Tensor) -> Tensor:
    """R stacks C, CS, CS², …. Columns that the data did not fill are left out."""
    n, strength = L.shape[-2], energy(L.detach(), -2)[..., None, :]
    R = R * (strength > 1e-24 * strength.sum(-1, keepdim=True))
    early, late = R[..., :-n, :], R[..., n:, :]
    gram = early.mH @ early + 1e-14 * identity(R.shape[-1], R)
    return torch.linalg.solve_ex(gram, early.mH @ late).result


def _damped(R: Tensor, S: Tensor, L: Tensor, bound: float) -> tuple[Tensor, Tensor, Tensor]:
    """Damp each step by the one factor that brings the fastest mode onto the bound."""
    n, excess = L.shape[-2], (eigen.radius(S) / bound).clamp(min=1)
    if (h := R.shape[-2] // n) > 1:  # Longer forecasts feed the last state back.
        fed_back = eigen.radius(L.mT @ R[..., -n:, :]) / bound**h
        excess = torch.maximum(excess, fed_back.clamp(min=1) ** (1 / h))
        R = R / excess[..., None, None] ** (torch.arange(h * n, device=R.device)[:, None] // n)
    return R, S / excess[..., None, None], L / excess[..., None, None]


def forecast(factors: Fit, x0: Tensor, steps: int, u: Tensor | None) -> Tensor:
    """From x0 (..., n) and u (..., steps, c). The batch dimensions broadcast."""
    dtype = working_dtype(factors.R.dtype, x0.dtype, *([] if u is None else [u.dtype]))
    if dtype != double_dtype(dtype) and products.are_coarse(x0.device.type):
        return forecast(factors, x0.to(double_dtype(dtype)), steps, u).to(dtype)
    R, S, L, B = (part.to(dtype) for part in factors)
    n = L.shape[-2]
    h = R.shape[-2] // n
    blocks = (steps + h - 1) // h
    with no_autocast(x0.device):
        first = (x0.to(dtype)[..., None, :] @ L)[..., 0, :]
        S = S if h == 1 else L.mT @ R[..., -n:, :]
        if u is None:
            states = unroll(S, first, blocks) @ R.mT
        else:
            u = torch.nn.functional.pad(u.to(dtype), (0, 0, 0, blocks * h - steps))
            pushes = u.flatten(-2).unflatten(-1, (blocks, -1)) @ B.mT
            states = unroll_forced(S, first, pushes[..., :-1, -n:] @ L) @ R.mT + pushes
        return states if h == 1 else states.unflatten(-1, (h, n)).flatten(-3, -2)[..., :steps, :]
