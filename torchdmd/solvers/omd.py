"""Optimal mode decomposition (Wynn et al.)."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchdmd.linalg.cutoffs import energy
from torchdmd.linalg.pairs import Pairs
from torchdmd.solvers.base import Factors, Iterative, from_product
from torchdmd.solvers.descent import minimise


@dataclass(frozen=True)
class OMD(Iterative):
    """Minimise ‖Y − P M Pᴴ X‖² over M and an orthonormal P of k columns, from the POD modes.

    M has a closed form, so only the span of P is searched. The minimum found is a local one.
    """

    name = "omd"
    tolerance: float = field(default=1e-4, kw_only=True)

    def __call__(self, pairs: Pairs, rank: int, penalty: float) -> Factors:
        def parts(free: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            P = torch.linalg.qr(free).Q
            frame, triangle = torch.linalg.qr(pairs.x @ P)
            return P, frame, triangle

        def error(free: Tensor) -> Tensor:
            P, frame, _ = parts(free)
            return energy(pairs.y - frame @ (frame.mH @ (pairs.y @ P)) @ P.mH)

        start = pairs.svd_of_x[2][:, :rank]
        P, frame, triangle = parts(*minimise(error, [start], pairs.y_floor**2 + 1e-300, self))
        M = torch.linalg.solve_triangular(triangle, frame.mH @ pairs.y @ P, upper=True)
        return from_product(pairs, P @ M, P.mH)
