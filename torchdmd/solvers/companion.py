"""Schmid's companion-matrix DMD."""

from dataclasses import dataclass

import torch

from torchdmd.linalg.cutoffs import energy
from torchdmd.linalg.pairs import Pairs
from torchdmd.solvers import modal
from torchdmd.solvers.base import Factors, Solver, from_product


@dataclass(frozen=True)
class Companion(Solver):
    """A = X C X⁺, where C shifts the snapshots and writes the last one in terms of the others.

    Below full rank it keeps the modes that hold most of the data.
    """

    name = "companion"
    needs_trajectories = True

    def __call__(self, pairs: Pairs, rank: int, penalty: float) -> Factors:
        trajectories = modal.trajectories_of(pairs)
        if len(trajectories) != 1:
            raise ValueError(
                f"method 'companion' takes one trajectory, got {len(trajectories)}: "
                "method='projected' is its form for several"
            )
        x, last = trajectories[0][:-1], trajectories[0][-1:]
        u, sigma, vh = torch.linalg.svd(x, full_matrices=False)
        q = int((sigma > pairs.x_floor).sum())
        u, sigma, v = u[:, :q], sigma[:q], vh[:q].mH
        coefficients = (last @ v / sigma) @ u.mH  # the last column of C
        shifted = torch.cat([x[1:], coefficients @ x])  # X C, without the m × m matrix
        right = (u.mH @ shifted) / sigma[:, None]
        if rank >= q:
            return from_product(pairs, v, right)
        values, modes, duals = modal.eigenpairs(v, right)
        held = energy(x.to(duals.dtype) @ duals, 0)
        keep = modal.strongest(held, modal.partners(values, not x.is_complex()), rank)
        return modal.from_modes(pairs, values[keep], modes[:, keep], duals[:, keep])
