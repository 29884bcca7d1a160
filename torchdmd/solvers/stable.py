"""Refit under a bound on the eigenvalues.

R stays, and S moves as little as it can in the metric of the data: a change ΔS costs its error on
the training pairs. Each step solves that with the bound linearised at the last eigenvalues.
"""

import torch
from torch import Tensor

from torchdmd.linalg.cutoffs import identity, tolerance
from torchdmd.linalg.eigen import eigenbasis, eigvals
from torchdmd.linalg.pairs import Pairs
from torchdmd.solvers.base import Factors

_STEPS, _SWEEPS = 12, 6


def radius(S: Tensor) -> Tensor:
    return eigvals(S).abs().max()


def bounded(
    pairs: Pairs, factors: Factors, penalty: float, bound: float, dtype: torch.dtype
) -> Factors:
    """The same `factors` if they are within the bound, also once they are rounded to `dtype`."""
    R, L = factors.R, factors.L
    S = L.mT @ R
    if not len(S) or radius(S.to(dtype).to(S.dtype)) <= bound:
        return factors
    target, generator = bound * (1 - 2 * tolerance(dtype)), factors.generator
    if generator is not None:
        rates, V, inverse = eigenbasis(generator)
        excess = (rates.real - rates.real.new_tensor(target).log()).clamp(min=0)
        generator = generator - _in_kind((V * excess) @ inverse, S)
        best = torch.linalg.matrix_exp(generator)
    else:
        seen = pairs.x @ R.conj()
        metric = seen.mT @ seen.conj() + (penalty + pairs.x_floor**2) * identity(len(S), S)
        best = _nearest(S, metric, target)
    for margin in (0.0, *(10.0**power for power in range(-11, 0))):  # Close eigenvalues are touchy.
        changed = L + R.conj() @ (best * (1 - margin) - S).mT
        if radius((changed.mT @ R).to(dtype).to(S.dtype)) <= bound:
            break
    return factors._replace(L=changed, generator=generator)


def clipped(S: Tensor, bound: float) -> Tensor:
    """The same eigenvectors, with each eigenvalue beyond the bound moved onto it."""
    if radius(S) <= bound:
        return S
    S = _pulled_in(S, *eigenbasis(S), bound)
    return S / (radius(S) / bound).clamp(min=1)


def _pulled_in(S: Tensor, values: Tensor, V: Tensor, inverse: Tensor, bound: float) -> Tensor:
    return S - _in_kind((V * values.sgn() * (values.abs() - bound).clamp(min=0)) @ inverse, S)


def _in_kind(matrix: Tensor, like: Tensor) -> Tensor:
    return matrix if like.is_complex() else matrix.real


def _nearest(S: Tensor, metric: Tensor, bound: float) -> Tensor:
    """Of all the steps, each clipped into the bound, the one with the least tr(ΔS metric ΔSᴴ)."""
    weight = torch.linalg.pinv(metric, hermitian=True, rtol=1e-14).to(torch.cdouble)
    trials, current = [], S
    for _ in range(_STEPS):
        values, V, inverse = eigenbasis(current)
        excess = values.abs() - bound
        trials += [current, _pulled_in(current, values, V, inverse, bound)]
        # The gradient of |λᵢ| is left[:, i] V[:, i]ᴴ.
        left, moved = inverse.mH * values.sgn(), (S - current).to(V.dtype)
        needed = excess + (left.conj() * (moved @ V)).sum(0).real
        curvature = ((left.mH @ left) * (V.mH @ weight @ V).mT).real
        step = (left * _multipliers(curvature, needed)) @ V.mH @ weight
        current = (S - _in_kind(step, S)).nan_to_num(0, 0, 0)
    stack = torch.stack(trials)
    stack = stack / (eigvals(stack).abs().amax(1) / bound).clamp(min=1)[:, None, None]
    costs = (((stack - S) @ metric) * (stack - S).conj()).real.sum((1, 2))
    return stack[costs.argmin()]


def _multipliers(curvature: Tensor, needed: Tensor) -> Tensor:
    """μ ≥ 0 with curvature μ ≥ needed, and equality where μ > 0."""
    active, scales = needed > 0, curvature.diagonal()
    for _ in range(_SWEEPS):
        system = curvature * active * active[:, None] + torch.diag(
            torch.where(active, 1e-12 * scales, 1)
        )
        mu = torch.linalg.solve_ex(system, needed * active).result.nan_to_num(0, 0, 0)
        active = torch.where(active, mu > 0, curvature @ mu < needed)
    return mu.clamp(min=0)
