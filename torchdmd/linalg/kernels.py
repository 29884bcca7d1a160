"""Kernel matrices, and coordinates in which a kernel is the plain inner product."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchdmd._support import memory
from torchdmd.linalg import gram
from torchdmd.linalg.cutoffs import energy
from torchdmd.linalg.snapshots import spans

Kernel = Callable[[Tensor, Tensor], Tensor]
NAMES = ("linear", "polynomial", "rbf", "laplacian")
_RESOLUTION = 1e-13
_CANDIDATES = 192


def _real(points: Tensor) -> Tensor:
    return torch.view_as_real(points.resolve_conj()).flatten(-2) if points.is_complex() else points


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """(..., n) and (q, n) → (..., q)."""
    origin = b.mean(0)  # The expansion below cancels badly far from the origin.
    a, b = _real(a - origin), _real(b - origin)
    return (a @ (-2 * b.mT) + energy(a, -1)[..., None] + energy(b, -1)).clamp(min=0)


def evaluate(name: str, a: Tensor, b: Tensor, bandwidth: Tensor, degree: int) -> Tensor:
    if name == "linear":
        return a @ b.mH
    if name == "polynomial":
        return (1 + a @ b.mH / bandwidth**2) ** degree
    if name == "rbf":
        return (squared_distances(a, b) / (-2 * bandwidth**2)).exp()
    return (torch.cdist(_real(a), _real(b), p=1) / -bandwidth).exp()


def default_bandwidth(name: str, sample: Tensor) -> Tensor:
    """Twice the median distance between snapshots, or their typical norm for a polynomial.

    The usual median itself is too narrow here: a low rank cannot hold such local features.
    """
    if name in ("linear", "polynomial"):
        sizes = energy(sample, -1).mean().sqrt()[None]
    else:
        sizes = 2 * torch.pdist(_real(sample), p=1 if name == "laplacian" else 2)
    sizes = sizes[sizes > 0]
    if not len(sizes):
        raise ValueError(
            "the snapshots are all the same, so they give no bandwidth and no dynamics"
        )
    return sizes.median()


def full_cholesky(kernel: Kernel, points: Tensor) -> Tensor | None:
    """Lower triangular C with C Cᴴ = K, if K is so far from singular that it needs no pivots."""

    def sound(lower: Tensor, least: float) -> bool:
        pivots = lower.diagonal().real ** 2
        return bool(pivots.min() > least * pivots.max())

    # Neighbours in time are the likeliest to be dependent, and then any points are.
    for sample in (points[:_CANDIDATES], points[:: len(points) // (2 * _CANDIDATES) + 1]):
        if not sound(gram.cholesky_(kernel(sample, sample).clone()), 1e-7):
            return None
    lower = memory.empty((len(points),) * 2, kernel(points[:1], points[:1]).dtype, points.device)
    for start, stop in spans(0, len(points), 2 * _CANDIDATES // 3):
        lower[start:stop, :stop], lower[start:stop, stop:] = (
            kernel(points[start:stop], points[:stop]),
            0,
        )
    return lower if sound(gram.cholesky_(lower), 1e-10) else None


def pivoted_cholesky(kernel: Kernel, points: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """C (m, p) with C Cᴴ = K to rounding, or with p = `most`; and the p pivots.

    C[pivots] is lower triangular. Only p columns of K are computed, in blocks drawn in proportion
    to what is still unexplained, so a smooth kernel costs O(m p²) and not O(m³).
    """
    diagonal = torch.cat([kernel(block, block).diagonal() for block in points.split(256)])
    left = diagonal.real.clone()
    floor = _RESOLUTION * float(left.max())
    factor = diagonal.new_zeros(0, len(points))  # transposed, so that it grows by rows
    pivots: list[Tensor] = []
    done = 0
    generator = torch.Generator(points.device).manual_seed(0)
    while done < most and (largest := float(left.max())) > floor:
        # Small pivots would magnify rounding, so they wait for a later round.
        least = max(floor, largest / 100)
        weights = left * (left > least)
        count = min(_CANDIDATES, int((weights > 0).sum()))
        drawn = torch.multinomial(weights, count, generator=generator)
        known = factor[:done]
        of_the_drawn = known.index_select(1, drawn)
        block = kernel(points[drawn], points[drawn]) - of_the_drawn.mT @ of_the_drawn.conj()
        order, lower = _greedy(block, least, most - done)
        chosen = drawn[order]
        rows = kernel(points, points[chosen]).mT
        rows = torch.addmm(rows, of_the_drawn.mH[order], known, alpha=-1)
        new = torch.linalg.solve_triangular(lower.conj(), rows, upper=False)
        if done + len(new) > len(factor):
            height = min(max(4 * done, done + len(new)), most, len(points))
            factor = memory.empty((height, len(points)), known.dtype, known.device)
            factor[:done] = known
        factor[done : done + len(new)] = new
        left -= energy(new, 0)
        left[drawn if not order else chosen] = 0
        pivots.append(chosen)
        done += len(new)
    if not done or left.min() < -1e-6 * diagonal.real.max():
        raise ValueError("expected a positive semi-definite kernel that is not zero on the data")
    return factor[:done].mT, torch.cat(pivots)


def _greedy(block: Tensor, least: float, most: int) -> tuple[list[int], Tensor]:
    """Cholesky with complete pivoting, down to pivots of size `least`.

    Each step depends on the last one's values, so the small block goes to the host, once.
    """
    order: list[int] = []
    matrix = block.resolve_conj().cpu().numpy()
    left, columns = matrix.diagonal().real.copy(), np.zeros_like(matrix)
    while (done := len(order)) < min(most, len(block)) and left[
        index := int(left.argmax())
    ] > least:
        column = matrix[:, index] - np.einsum("i,ij", columns[:done, index].conj(), columns[:done])
        columns[done] = column / left[index] ** 0.5
        left -= abs(columns[done]) ** 2
        left[index] = 0
        order.append(index)
    return order, torch.from_numpy(columns[: len(order), order]).to(block).mT.tril()
