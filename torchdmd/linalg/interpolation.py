"""Interpolation between scattered points, as weights of their values."""

from itertools import combinations_with_replacement

import numpy as np
import torch
from torch import Tensor


def _monomials(points: Tensor, degree: int) -> Tensor:
    axes = range(points.shape[1])
    terms = [c for d in range(degree + 1) for c in combinations_with_replacement(axes, d)]
    return torch.stack([points[:, list(term)].prod(1) for term in terms], 1)


def weights(points: Tensor, targets: Tensor, order: int) -> Tensor:
    """(targets, points), of the polyharmonic spline r^(2 order + 1) on points (P, d) near 0.

    It reproduces polynomials up to that order, or as far as the points determine them.
    """
    degree = min(order, 1)
    for higher in range(2, order + 1):
        terms = _monomials(points, higher)
        if (
            terms.shape[1] > len(points)
            or torch.linalg.matrix_rank(terms, rtol=1e-8) < terms.shape[1]
        ):
            break
        degree = higher

    def basis(where: Tensor) -> Tensor:
        distances = torch.linalg.vector_norm(where[:, None] - points, dim=2)
        return torch.cat([distances ** (2 * degree + 1), _monomials(where, degree)], 1)

    top = basis(points)
    bottom = torch.nn.functional.pad(top[:, len(points) :].mT, (0, top.shape[1] - len(points)))
    inverse = torch.linalg.pinv(torch.cat([top, bottom]), hermitian=True, rtol=1e-13)
    return basis(targets) @ inverse[:, : len(points)]


def tree(points: Tensor) -> list[tuple[int, int]]:
    """The (parent, child) links of a shortest spanning tree, outwards from the central point."""
    distances = torch.cdist(points, points).numpy(force=True)
    centre = int(distances.sum(1).argmin())
    gaps, parents = distances[centre].copy(), np.full(len(points), centre)
    waiting, links = np.arange(len(points)) != centre, []
    while waiting.any():
        child = int(np.where(waiting, gaps, np.inf).argmin())
        links.append((int(parents[child]), child))
        waiting[child], nearer = False, distances[child] < gaps
        gaps[nearer], parents[nearer] = distances[child, nearer], child
    return links
