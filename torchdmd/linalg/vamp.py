"""The variational scores of Markov processes (Wu and Noé), from whitened covariances."""

import torch
from torch import Tensor

from torchdmd.linalg.cutoffs import energy, identity
from torchdmd.linalg.ridge import penalised_factor


def _whitener(rows: Tensor, ridge: float) -> Tensor:
    """W with Wᴴ C W = I, for the covariance C of centred rows. Each feature's units cancel."""
    sizes = energy(rows, -2)[..., None, :]
    gains = torch.where(sizes > 0, sizes, 1).rsqrt()
    eye, scaled = identity(rows.shape[-1], rows), rows * gains
    lower = penalised_factor(scaled.mH @ scaled, max(ridge, 1e-14))
    return gains.mT * torch.linalg.solve_triangular(lower.mH, eye, upper=True)


def _centred(rows: Tensor) -> Tensor:
    rows = rows - rows[..., :1, :]  # exactly zero for a constant feature
    return (rows - rows.mean(-2, keepdim=True)) / rows.shape[-2] ** 0.5


def score(
    x: Tensor, y: Tensor, order: float, ridge: float, other: tuple[Tensor, Tensor] | None
) -> Tensor:
    x, y = _centred(x), _centred(y)
    of_x, of_y = _whitener(x, ridge), _whitener(y, ridge)
    K = of_x.mH @ (x.mH @ y) @ of_y
    if other is not None:
        x, y = _centred(other[0]) @ of_x, _centred(other[1]) @ of_y
        return 1 + ((2 * x.mH @ y - (x.mH @ x) @ K @ (y.mH @ y)) * K.conj()).real.sum((-2, -1))
    return 1 + (energy(K) if order == 2 else (torch.linalg.svdvals(K) ** order).sum(-1))
