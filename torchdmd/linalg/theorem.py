"""Theorem 1 of Héas and Herzet, with a ridge. Its only implementation.

Snapshots are rows here, so the operator acts from the right: y ≈ x Aᵀ. With W Wᴴ = (xᴴx + α)⁺ and
Z = (xW)ᴴ y, the unconstrained solution is W Z. The best one of rank k projects it on the k leading
right singular vectors Vₖ of Z, which gives Aᵀ = L Rᵀ with L = W Z Vₖ and R = conj(Vₖ).
"""

from typing import NamedTuple

from torch import Tensor

from torchdmd.linalg.subspace import right_singular
from torchdmd.linalg.whitening import whiten


class Regression(NamedTuple):
    """The unconstrained fit W Z. See `Whitening` for W, H and span."""

    W: Tensor
    H: Tensor
    span: Tensor
    Z: Tensor


def regress(x: Tensor, y: Tensor, penalty: Tensor, floor: Tensor) -> Regression:
    W, H, span = whiten(x, penalty, floor)
    return Regression(W, H, span, H.mH @ y)


def project(W: Tensor, Z: Tensor, kept: Tensor) -> tuple[Tensor, Tensor]:
    """R and L of the unconstrained fit, projected on the columns of `kept`."""
    return kept.conj_physical().clone(), W @ (Z @ kept)


def truncate(fit: Regression, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    """The optimal R and L of the given rank, and all right singular vectors of Z."""
    V = right_singular(fit.Z, rank)
    return *project(fit.W, fit.Z, V[..., :rank]), V
