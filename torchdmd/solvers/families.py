"""Models at several parameters, written so that their entries vary smoothly between them.

A family holds `shapes` (P, n, r) and `dynamics`, and a weighted sum of its members is another
model. Each form suits other data:

- "bases": orthonormal bases, each rotated onto its neighbour, and S in them. Modes may merge.
- "modes": matched modes, and the logarithms of their eigenvalues. Frequencies are then as smooth
  as the physics makes them.
- "waves": the same, with the size and the unwrapped phase of each mode's entries as the real and
  the imaginary part. A wavelength may then change a lot.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.linalg.eigen import eig

FORMS = ("bases", "modes", "waves")
Links = list[tuple[int, int]]


class Family(NamedTuple):
    form: str
    shapes: Tensor
    dynamics: Tensor

    def blend(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Bases Φ (k, n, r) and the operators on their coefficients, for weights (k, P)."""
        shapes, dynamics = (_sum(weights, part) for part in (self.shapes, self.dynamics))
        if self.form == "bases":
            return shapes, dynamics
        if self.form == "waves":
            shapes = torch.complex(shapes.real * shapes.imag.cos(), shapes.real * shapes.imag.sin())
        return shapes, torch.diag_embed(dynamics.exp())


def _sum(weights: Tensor, members: Tensor) -> Tensor:
    if members.is_complex():
        return torch.view_as_complex(_sum(weights, torch.view_as_real(members)))
    return (weights @ members.flatten(1)).unflatten(1, members.shape[1:])


def families(R: Tensor, S: Tensor, links: Links) -> list[Family]:
    """Every form that these models (P, n, r) and (P, r, r) allow."""
    R, S = R.clone(), S.clone()
    for parent, child in links:
        u, _, vh = torch.linalg.svd(R[child].mH @ R[parent])
        R[child], S[child] = R[child] @ (u @ vh), (u @ vh).mH @ S[child] @ (u @ vh)
    values, vectors = eig(S)
    pairs = (values.imag != 0).sum(1)
    if not values.abs().min() > 1e-12 or (not S.is_complex() and pairs.min() != pairs.max()):
        return [Family("bases", R, S)]
    modes, rates = _matched(R.to(vectors.dtype) @ vectors, values.log(), links)
    phases = modes.angle()
    for parent, child in links:
        phases[child] = _near(phases[child], phases[parent])
    waves = Family("waves", torch.complex(modes.abs(), phases), rates)
    return [Family("modes", modes, rates), Family("bases", R, S), waves]


def _near(angles: Tensor, others: Tensor) -> Tensor:
    return angles - 2 * math.pi * ((angles - others) / (2 * math.pi)).round()


def _matched(modes: Tensor, rates: Tensor, links: Links) -> tuple[Tensor, Tensor]:
    """Give each mode the place and the phase of the one most like it in the neighbouring model."""
    from scipy.optimize import linear_sum_assignment

    for parent, child in links:
        overlaps = modes[parent].mH @ modes[child]
        distances = (rates[parent].exp()[:, None] - rates[child].exp()).abs()
        order = linear_sum_assignment((distances - overlaps.abs()).cpu())[1].tolist()
        turn = overlaps[:, order].diagonal().angle()
        modes[child], ours = modes[child][:, order] * (-1j * turn).exp(), rates[child][order]
        rates[child] = torch.complex(ours.real, _near(ours.imag, rates[parent].imag))
    return modes, rates


def factors(shapes: Tensor, operator: Tensor, real: bool) -> tuple[Tensor, Tensor]:
    """Orthonormal R, and S, of the operator Φ M Φ⁺."""
    spanning = torch.cat([shapes.real, shapes.imag], 1) if real and shapes.is_complex() else shapes
    frame, triangle = torch.linalg.qr(spanning)
    R = frame @ torch.linalg.svd(triangle).U[:, : shapes.shape[1]]
    inside = R.mH.to(shapes.dtype) @ shapes
    S = inside @ operator @ torch.linalg.pinv(inside)
    return R, S.real if real else S
