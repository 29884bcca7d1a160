"""Dominant right singular subspaces."""

import torch
from torch import Tensor

from torchdmd.linalg import krylov
from torchdmd.linalg.cutoffs import gram_limit

_COLD_ITERATIONS = 3
_LARGEST_BATCH = 2**14  # cuSOLVER's batched eigh fails from about 32,000 matrices on.


def right_singular(z: Tensor, rank: int) -> Tensor:
    """All right singular vectors (B, n, q) of a batch (B, q, n), q ≤ n, strongest first.

    They are orthonormal, and the first `rank` are accurate however weak they are.
    """
    if z.shape[-2] < z.shape[-1]:
        frame, triangle = torch.linalg.qr(z.mH)
        return frame @ right_singular(triangle.mH, rank)
    parts = [torch.linalg.eigh(some.mH @ some) for some in z.split(_LARGEST_BATCH)]
    values, vectors = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
    vectors = vectors.flip(-1)
    weak = values[:, -rank] * (gram_limit(z.dtype) / 10) < values[:, -1]
    if weak.any():
        vectors[weak] = torch.linalg.svd(z[weak], full_matrices=False).Vh.mH
    return vectors


def leading_right_singular(z: Tensor, rank: int) -> Tensor:
    """Only the first `rank` of them, (n, rank), of one matrix. A large one is never decomposed."""
    found = None
    if min(z.shape) > 12 * rank:
        found = krylov.leading(lambda rows: rows @ z.mH @ z, z.shape[1], rank, z)
    return right_singular(z[None], rank)[0, :, :rank] if found is None else found[1]


def iterate(z: Tensor, guess: Tensor) -> Tensor:
    """Improve a guess (n, k) of the leading right singular vectors by one subspace iteration."""
    frame = torch.linalg.qr(z @ guess).Q
    return torch.linalg.svd(z.mH @ frame, full_matrices=False).U


class WarmStarts:
    """The subspaces that were found for some penalties. Each is a good guess for its neighbours."""

    def __init__(self, guess: Tensor) -> None:
        self._guess = guess
        self._found: dict[float, Tensor] = {}

    def nearest(self, penalty: float) -> tuple[Tensor, int]:
        """A guess, and the number of iterations that it needs."""
        if not self._found:
            return self._guess, _COLD_ITERATIONS
        return self._found[min(self._found, key=lambda other: abs(other - penalty))], 1

    def keep(self, penalty: float, subspace: Tensor) -> None:
        self._found[penalty] = subspace
