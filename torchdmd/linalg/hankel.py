"""Products of Hankel matrices, from their series. No window is ever stored."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchdmd.linalg.snapshots import spans

_DIRECT_LAGS, _SHORT = 12, 256
_BLOCK_ELEMENTS = 2**20


def correlation(a: Tensor, b: Tensor, lags: int) -> Tensor:
    """Σ conj(a[s, t]) ⊗ b[s, t + j] for j < lags, as (p, lags, q).

    a is (series, m, p), and b is (series, at least m + lags − 1, q).
    """
    series, m, p = a.shape
    if series > m and m * p * b.shape[2] <= _SHORT * lags:
        # Many short series: one product of all times with all times, summed along its diagonals.
        every = (a.flatten(1).mH @ b[:, : m + lags - 1].flatten(1)).view(m, p, -1, b.shape[2])
        return every.unfold(2, m, 1).diagonal(dim1=0, dim2=4).sum(-1)
    if lags <= _DIRECT_LAGS:
        return torch.stack([(a.mH @ b[:, j : j + m]).sum(0) for j in range(lags)], 1)
    size = 1 << (min(8 * lags, m + lags) - 1).bit_length()
    hop, real = size - lags + 1, not (a.is_complex() or b.is_complex())
    forward, back = (torch.fft.rfft, torch.fft.irfft) if real else (torch.fft.fft, torch.fft.ifft)
    spectra: Any = 0
    chunk = hop * max(_BLOCK_ELEMENTS // (size * series * (p + b.shape[2])), 1)
    for start, stop in spans(0, m, chunk):
        blocks = -((start - stop) // hop)
        left = _cut(a[:, start:stop], blocks, hop, hop)
        right = _cut(b[:, start : stop + lags - 1], blocks, size, hop)
        left, right = (forward(side, size).flatten(0, 1).permute(2, 0, 1) for side in (left, right))
        spectra = spectra + left.mH @ right
    return back(spectra, size, dim=0)[:lags].transpose(0, 1)


def _cut(series: Tensor, blocks: int, length: int, hop: int) -> Tensor:
    """(series, T, p) → (series, blocks, p, length), filled up with zeros."""
    missing = (blocks - 1) * hop + length - series.shape[1]
    return torch.nn.functional.pad(series, (0, 0, 0, missing)).unfold(1, length, hop)


def product(parts: Iterable[tuple[Tensor, Tensor, int]], rows: int, columns: int) -> Tensor:
    """Σ conj(a[s, t + i]) ⊗ b[s, t + j] over t < m and all parts (a, b, m): (rows, p, columns, q).

    Entry (i + 1, j + 1) is entry (i, j) with one term gained at the end and one lost at the start.
    """
    top: Any = 0
    side: Any = 0
    ours, theirs = [], []
    for a, b, m in parts:
        first = correlation(a[:, :m], b, columns)
        top = top + first
        side = side + (
            first[:, :rows] if a is b and rows <= columns else correlation(b[:, :m], a, rows)
        )
        ours += [a[:, m : m + rows - 1], -a[:, : rows - 1]]
        theirs += [b[:, m : m + columns - 1], b[:, : columns - 1]]
    p, q = len(top), top.shape[2]
    # With a zero for lag 0 in front, the changes land where they belong.
    left, right = (torch.nn.functional.pad(torch.cat(v), (0, 0, 1, 0)) for v in (ours, theirs))
    result = (left.flatten(1).mH @ right.flatten(1)).view(rows, p, columns, q)
    result[:, :, 0] = side.conj().permute(1, 2, 0)
    result[0] = top
    for i in range(1, rows):
        result[i, :, 1:] += result[i - 1, :, :-1]
    return result
