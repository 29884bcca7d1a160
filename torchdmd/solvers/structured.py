"""Physics-informed DMD (Baddoo et al.): the best operator of a known kind."""

from dataclasses import dataclass

import torch

from torchdmd.linalg.pairs import Pairs
from torchdmd.solvers.base import Factors, Solver

KINDS = ("unitary", "hermitian", "skew")


@dataclass(frozen=True)
class Structured(Solver):
    """Minimise ‖Y − AX‖² over operators of one kind on the k leading directions of X.

    "unitary" keeps energy, so every eigenvalue has modulus 1. "hermitian" has real eigenvalues, and
    "skew" imaginary ones. With `scale`, that holds for x / scale.
    """

    kind: str
    takes_ridge = True
    takes_bound = False

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise ValueError(f"expected kind to be one of {', '.join(KINDS)}; got {self.kind!r}")

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.kind

    def __call__(self, pairs: Pairs, rank: int, penalty: float) -> Factors:
        sigma, v = pairs.leading(rank)
        cross = (pairs.x @ v).mH @ (pairs.y @ v)
        if self.kind == "unitary":
            left, _, right = torch.linalg.svd(cross)
            small = left @ right
        else:
            mirrored = cross.mH if self.kind == "hermitian" else -cross.mH
            small = (cross + mirrored) / (sigma[:, None] ** 2 + sigma**2 + 2 * penalty)
        return Factors(v.conj_physical(), v @ small)
