"""Truncations of the unconstrained solution Y X⁺."""

from dataclasses import dataclass

import torch

from torchdmd.linalg.pairs import Pairs
from torchdmd.solvers import modal
from torchdmd.solvers.base import Factors, Solver, from_product, least_squares


@dataclass(frozen=True)
class TruncatedSVD(Solver):
    """The k leading terms of the SVD of Y X⁺."""

    name = "truncated_svd"
    takes_ridge = True

    def __call__(self, pairs: Pairs, rank: int, penalty: float) -> Factors:
        left, right = least_squares(pairs, penalty)
        u, sigma, vh = torch.linalg.svd(right, full_matrices=False)
        return from_product(pairs, left @ (u * sigma)[:, :rank], vh[:rank])


@dataclass(frozen=True)
class TruncatedEVD(Solver):
    """The k terms of largest |λ| in the eigendecomposition of Y X⁺."""

    name = "truncated_evd"
    takes_ridge = True

    def __call__(self, pairs: Pairs, rank: int, penalty: float) -> Factors:
        values, modes, duals = modal.eigenpairs(*least_squares(pairs, penalty))
        keep = modal.strongest(values.abs(), modal.partners(values, not pairs.x.is_complex()), rank)
        return modal.from_modes(pairs, values[keep], modes[:, keep], duals[:, keep])
