"""Between eigenpairs and factors. For real data, conjugate pairs always stay together."""

import torch
from torch import Tensor

from torchdmd.linalg.eigen import eig
from torchdmd.linalg.pairs import Pairs
from torchdmd.solvers.base import Factors, from_product


def eigenpairs(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """λ, unit modes Φ and left modes Ψ with A = Φ Λ Ψᵀ, for Aᵀ = left @ right."""
    values, vectors = eig((right @ left).mT)
    modes = right.mT.to(vectors.dtype) @ vectors
    norms = torch.linalg.vector_norm(modes, dim=0)
    keep = (values.abs() > 1e-13 * values.abs().max()) & (norms > 0)
    duals = left.to(vectors.dtype) @ torch.linalg.pinv(vectors).mT
    return values[keep], modes[:, keep] / norms[keep], (duals * norms / values)[:, keep]


def partners(values: Tensor, real: bool) -> Tensor:
    """The index of each eigenvalue's conjugate. `eig` lists a real matrix's pairs side by side."""
    index = torch.arange(len(values), device=values.device)
    return index + values.imag.sign().long() if real else index


def strongest(scores: Tensor, partner: Tensor, rank: int) -> Tensor:
    """A mask of at most `rank` modes by falling score. A pair that does not fit is left out."""
    keep = [False] * len(scores)
    mates, room = partner.tolist(), rank
    for index in scores.argsort(descending=True, stable=True).tolist():
        group = {index, mates[index]}
        if not keep[index] and len(group) <= room:
            keep[index] = keep[mates[index]] = True
            room -= len(group)
    return partner.new_tensor(keep, dtype=torch.bool)


def from_modes(pairs: Pairs, values: Tensor, modes: Tensor, duals: Tensor | None = None) -> Factors:
    """The factors of A = Φ Λ Ψᵀ. Without left modes Ψ, states are projected on the modes."""
    if not len(values):
        raise ValueError(
            "no mode is left: real data keeps conjugate pairs together, so raise the rank to at "
            "least 2, or lower the penalty"
        )
    left = (torch.linalg.pinv(modes).mT if duals is None else duals) * values
    if pairs.x.is_complex():
        return from_product(pairs, left, modes.mT)
    both = torch.cat([modes.real, modes.imag], 1)
    basis = torch.linalg.svd(both, full_matrices=False).U[:, : len(values)]
    return from_product(pairs, (left @ (modes.mT @ basis.to(modes.dtype))).real, basis.mT)


def from_rates(pairs: Pairs, rates: Tensor, modes: Tensor) -> Factors:
    """The factors of exp(Φ diag(rates) Φ⁺), with the generator, which has no aliases."""
    spanning = modes if pairs.x.is_complex() else torch.cat([modes.real, modes.imag], 1)
    R = torch.linalg.svd(spanning, full_matrices=False).U[:, : len(rates)]
    inside = R.mH.to(modes.dtype) @ modes
    generator = in_kind((inside * rates) @ torch.linalg.pinv(inside), pairs)
    return Factors(R, R.conj() @ torch.linalg.matrix_exp(generator).mT, generator=generator)


def exponentials(rates: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """exp(rate · (t − anchor)), (T, r), and the anchors: the ends at which each mode is largest."""
    anchors = times[-1] * (rates.real > 0)
    return torch.exp(rates * (times[:, None] - anchors)), anchors


def step_times(pairs: Pairs, trajectories: list[Tensor]) -> list[Tensor]:
    return pairs.times or [
        torch.arange(len(states), dtype=torch.float64, device=states.device)
        for states in trajectories
    ]


def trajectories_of(pairs: Pairs) -> list[Tensor]:
    if pairs.trajectories is None:
        raise ValueError("this method needs whole trajectories, not pairs")
    return pairs.trajectories()


def in_kind(states: Tensor, pairs: Pairs) -> Tensor:
    """A sum over modes, as real if the data is."""
    return states if pairs.x.is_complex() else states.real
