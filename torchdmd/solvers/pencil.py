"""Damped waves in a batch of short windows, from the shift structure of their Hankel matrices."""

import math

import torch
from torch import Tensor

from torchdmd.linalg.cutoffs import identity, median
from torchdmd.linalg.eigen import eigvals

_ABOVE_NOISE = 10.0


def rates(windows: Tensor, rank: int, samples: int, floor: Tensor) -> tuple[Tensor, Tensor]:
    """log λ per step (B, r) of windows (B, T, n), and which of them are real findings.

    Each window is averaged down to about `samples` states. Waves of less mean square than `floor`
    are left out.
    """
    stride = max(windows.shape[1] // samples, 1)
    count = windows.shape[1] // stride
    coarse = windows[:, : count * stride].unflatten(1, (count, stride)).mean(2)
    lags, products = count // 2 + 1, coarse @ coarse.mH
    shifts = products.unfold(1, lags, 1).unfold(2, lags, 1).diagonal(dim1=1, dim2=2)
    values, vectors = torch.linalg.eigh(shifts.mean(-1))
    rank = min(rank, lags - 2)
    noise = median(values[:, : lags - rank], 1)
    least = torch.maximum(_ABOVE_NOISE * noise, 1e-13 * values[:, -1:]).maximum(lags * floor)
    vectors = vectors[..., -rank:] * (values[:, -rank:] > least)[:, None]
    early, late = vectors[:, :-1], vectors[:, 1:]
    S = torch.linalg.solve_ex(
        early.mH @ early + 1e-14 * identity(rank, early), early.mH @ late
    ).result
    eigenvalues = eigvals(S)
    found = eigenvalues.abs() > 1e-6
    return torch.where(found, eigenvalues, 1).log() / stride, found


def waves(rates: Tensor, length: int) -> Tensor:
    """exp(rate · t) as (B, length, r), each at most 1 in size."""
    times = torch.arange(length, dtype=rates.real.dtype, device=rates.device)[:, None]
    return (rates[:, None] * (times - (length - 1) * (rates.real[:, None] > 0))).exp()


def real_terms(terms: Tensor, coefficients: Tensor) -> Tensor:
    """The real part of terms @ coefficients."""
    return torch.cat([terms.real, -terms.imag], -1) @ torch.cat(
        [coefficients.real, coefficients.imag], -2
    )


def is_slow(rates: Tensor, length: int, cycles: float) -> Tensor:
    return rates.abs() * length <= 2 * math.pi * cycles
