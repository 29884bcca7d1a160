"""Optimized DMD (Askham and Kutz): exponentials fitted to whole trajectories."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.linalg.cutoffs import energy, reciprocal
from torchdmd.linalg.eigen import eigvals
from torchdmd.linalg.pairs import Pairs
from torchdmd.solvers import modal
from torchdmd.solvers.base import Factors, Iterative, least_squares


class _Projection(NamedTuple):
    """The best coefficients for given rates, and the Gauss–Newton model of the error."""

    error: float
    curvature: Tensor
    descent: Tensor
    coefficients: Tensor  # (N, r, p), each at its mode's anchor; then that of any constant
    anchors: Tensor  # (N, r)


@dataclass(frozen=True)
class Optimized(Iterative):
    """Minimise Σₜ ‖x(t) − Σᵢ bᵢ φᵢ exp(ωᵢ t)‖² by variable projection, from exact DMD's rates.

    Several trajectories share the rates. Each mode is then the best single direction for its
    coefficients in all of them.
    """

    name = "optimized"
    needs_trajectories = True
    takes_times = True
    max_iterations: int = field(default=500, kw_only=True)

    def __call__(self, pairs: Pairs, rank: int, penalty: float) -> Factors:
        data = modal.trajectories_of(pairs)
        times = modal.step_times(pairs, data)
        # Rates are sought per typical gap between snapshots, whatever dt is.
        gap = float(torch.cat([stamps.diff() for stamps in times]).median())
        times = [stamps / gap for stamps in times]
        rates, partner = _first_guess(pairs, rank, data, times)
        data = [states.to(rates.dtype) for states in data]
        best, damping = _project(rates, data, times, pairs.offset), 1e-3
        for _ in self.iterations():
            scales = best.curvature.diagonal().real
            damped = best.curvature + damping * torch.diag(scales + 1e-14 * scales.max() + 1e-300)
            step = torch.linalg.solve(damped, best.descent)
            if not pairs.x.is_complex():
                step = (step + step[partner].conj()) / 2
            # A rate that changes by more than 1 a step has left the reach of the linear model.
            step = step / step.abs().max().clamp(min=1)
            moved = rates + step
            moved = torch.complex(moved.real.clamp(-25, 25), moved.imag)
            trial = _project(moved, data, times, pairs.offset)
            gain = best.error - trial.error
            if gain > 0:
                rates, best, damping = moved, trial, damping / 5
            else:
                damping *= 5
            settled = 0 < gain < self.tolerance * best.error and damping < 1
            if settled or damping > 1e10 or best.error <= pairs.x_floor**2:
                break
        coefficients = best.coefficients[:, : len(rates)]
        by_mode = coefficients.transpose(0, 1)
        modes = torch.linalg.svd(by_mode, full_matrices=False).Vh[:, 0].mT
        amplitudes = (coefficients * modes.mH).sum(-1) * torch.exp(-rates * best.anchors)
        if pairs.times is None:
            factors = modal.from_modes(pairs, rates.exp(), modes)
        else:
            factors = modal.from_rates(pairs, rates / gap, modes)
        rest = best.coefficients[:, len(rates) :].sum(1).mean(0)
        start, rest = (modal.in_kind(v, pairs) for v in (amplitudes @ modes.mT, rest))
        return factors._replace(start=start, rest=rest)


def _first_guess(
    pairs: Pairs, rank: int, data: list[Tensor], times: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """Rates per step, and the index of each one's conjugate."""
    v, right = least_squares(pairs, 0.0, rank)
    real = not v.is_complex()
    if pairs.times is None:
        values = eigvals(right @ v)
        rates = torch.complex(values.abs().clamp(min=1e-6).log(), values.angle())
        return rates, modal.partners(values, real)
    # Uneven stamps: the trapezoid rule for dx/dt = G x + constant, which long gaps would spoil.
    gaps = torch.cat([t.diff() for t in times])[:, None]
    middles = torch.cat([x[1:] + x[:-1] for x in data]) / 2 @ v
    middles = torch.nn.functional.pad(middles, (0, int(pairs.offset)), value=1.0)
    changes, weights = torch.cat([x.diff(dim=0) for x in data]) @ v, 1 / (1 + gaps**4)
    generator = torch.linalg.pinv(weights * gaps * middles) @ (weights * changes)
    rates = eigvals(generator[: v.shape[1]])
    return rates, modal.partners(rates, real)


def _project(rates: Tensor, data: list[Tensor], times: list[Tensor], offset: bool) -> _Projection:
    parts = []
    for states, stamps in zip(data, times, strict=True):
        waves, anchors = modal.exponentials(rates, stamps)
        terms = torch.nn.functional.pad(waves, (0, int(offset)), value=1.0)
        u, sigma, vh = torch.linalg.svd(terms, full_matrices=False)
        keep = sigma > 1e-12 * sigma[0]
        u, inverse = u * keep, vh.mH * reciprocal(sigma, keep)
        seen = u.mH @ states
        coefficients, residual = inverse @ seen, states - u @ seen
        # Golub and Pereyra's Jacobian has two orthogonal terms, each of rank one for each rate.
        # Kaufman's first term gives the curvature; it alone holds the exact gradient.
        slopes = waves * (stamps[:, None] - anchors)
        slopes = slopes - u @ (u.mH @ slopes)
        moving = coefficients[: len(rates)]
        curvature = (slopes.mH @ slopes) * (moving.conj() @ moving.mT)
        descent = ((slopes.mH @ residual) * moving.conj()).sum(1)
        parts.append((energy(residual), curvature, descent, coefficients, anchors))
    error, curvature, descent, coefficients, anchors = map(torch.stack, zip(*parts, strict=True))
    return _Projection(float(error.sum()), curvature.sum(0), descent.sum(0), coefficients, anchors)
