"""Forward-backward DMD (Dawson et al.), whose two biases from sensor noise cancel."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdmd.linalg.cutoffs import pseudo_inverse, reciprocal
from torchdmd.linalg.eigen import eigenbasis, eigvals
from torchdmd.linalg.pairs import Pairs
from torchdmd.solvers.base import Factors, Solver


@dataclass(frozen=True)
class ForwardBackward(Solver):
    """A = √(F B⁻¹), for the forward fit F and the backward fit B on X's k leading directions.

    Each eigenvalue takes the root that is nearer to F's. Where λ and −λ both occur, as at a quarter
    of a cycle a step, their square cannot tell them apart, and A = F (B F)^(−1/2) is used.
    """

    name = "forward_backward"

    def __call__(self, pairs: Pairs, rank: int, penalty: float) -> Factors:
        sigma, v = pairs.leading(rank)
        x, y = pairs.x @ v, pairs.y @ v
        forward, backward = (x.mH @ y) / sigma[:, None] ** 2, pseudo_inverse(y) @ x
        forward = forward + (x.mH @ (y - x @ forward)) / sigma[:, None] ** 2
        squares, V, inverse = eigenbasis(torch.linalg.pinv(backward) @ forward)
        roots = squares.sqrt()
        nearer = (roots.conj() * (inverse @ forward.to(V.dtype) @ V).diagonal()).real >= 0
        root = (V * torch.where(nearer, roots, -roots)) @ inverse
        values = eigvals(forward)
        opposite = ((values[:, None] + values).abs() < 0.1 * values.abs()).any()
        if opposite or not (v.is_complex() or root.imag.abs().max() <= 1e-6 * root.abs().max()):
            small = _without_branches(x / sigma, y) / sigma[:, None]
        else:
            small = root if v.is_complex() else root.real
        return Factors(v.conj_physical(), v @ small)


def _without_branches(frame: Tensor, y: Tensor) -> Tensor:
    """The fit of y on an orthonormal frame, with each canonical correlation raised to 1."""
    u, sigma, vh = torch.linalg.svd(y, full_matrices=False)
    left, correlations, right = torch.linalg.svd(frame.mH @ u)
    kept = correlations * reciprocal(correlations, correlations > 1e-8)
    return (left * kept) @ right @ (sigma[:, None] * vh)
