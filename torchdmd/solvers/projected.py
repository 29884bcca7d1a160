"""Low-rank projected DMD (Jovanović et al.)."""

from dataclasses import dataclass

import torch

from torchdmd.linalg.pairs import Pairs
from torchdmd.solvers.base import Factors, Solver, from_product


@dataclass(frozen=True)
class Projected(Solver):
    """A = U Bₖ Σ⁺ Uᴴ, where X = U Σ Vᴴ and Bₖ is Uᴴ Y V cut to rank k."""

    name = "projected"
    takes_ridge = True

    def __call__(self, pairs: Pairs, rank: int, penalty: float) -> Factors:
        u, sigma, v = pairs.svd_of_x
        gain = (sigma**2 + penalty).rsqrt()
        B = (sigma * gain)[:, None] * (u.mH @ pairs.y @ v)
        kept = torch.linalg.svd(B).Vh[:rank]
        return from_product(pairs, (v * gain) @ (B @ kept.mH), kept @ v.mH)
