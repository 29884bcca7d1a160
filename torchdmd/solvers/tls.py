"""Total-least-squares DMD. V holds the k leading right singular vectors of X stacked on Y."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdmd.linalg.pairs import Pairs
from torchdmd.solvers.base import Factors, Solver, from_product


def _shared_directions(pairs: Pairs, rank: int) -> Tensor:
    u, sigma, _ = torch.linalg.svd(torch.cat([pairs.x, pairs.y], 1), full_matrices=False)
    return u[:, : min(rank, int((sigma > pairs.x_floor + pairs.y_floor).sum()))]


@dataclass(frozen=True)
class TLS(Solver):
    """The formula in Héas and Herzet's survey: A = Y V Vᴴ X⁺."""

    name = "tls"

    def __call__(self, pairs: Pairs, rank: int, penalty: float) -> Factors:
        shared = _shared_directions(pairs, rank)
        u, sigma, v = pairs.svd_of_x
        return from_product(pairs, (v / sigma) @ (u.mH @ shared), shared.mH @ pairs.y)


@dataclass(frozen=True)
class TLSHemati(Solver):
    """The de-biased DMD of Hemati et al.: A = Y V Vᴴ (X V Vᴴ)⁺."""

    name = "tls_hemati"

    def __call__(self, pairs: Pairs, rank: int, penalty: float) -> Factors:
        shared = _shared_directions(pairs, rank)
        inverse = torch.linalg.pinv(shared.mH @ pairs.x, atol=pairs.x_floor, rtol=0.0)
        return from_product(pairs, inverse, shared.mH @ pairs.y)
