"""Kalman's update of a belief by readings of its newest snapshot, in square-root form."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdmd._support.lazy import scipy
from torchdmd.linalg.cutoffs import identity
from torchdmd.tracking.process import Belief, Process

_TOGETHER = 192  # readings on a field. More are taken in turn, each group with its surroundings.
_REACH = 3.5  # radii, at which the taper has fallen to 0.002


class Evidence(NamedTuple):
    """Of the innovations, for the logarithms of the spread, the noise and the radius, each (3,)."""

    slope: Tensor  # of their log-likelihood
    information: Tensor  # Fisher's

    def joined(self, other: "Evidence") -> "Evidence":
        return Evidence(self.slope + other.slope, self.information + other.information)


def analysed(
    process: Process, belief: Belief, reading: Tensor, error: Tensor, radius: float
) -> tuple[Belief, Evidence]:
    """`reading` is (batch, 1, n), with NaN where nothing was read. `error` is its deviation."""
    if process.points is None:
        return _at_once(belief, reading, error)
    parts = zip(*(each.split(1) for each in (*belief, reading, error)), strict=True)
    found = [_locally(process, Belief(a, b), y[0, 0], e[0, 0], radius) for a, b, y, e in parts]
    beliefs, evidence = zip(*found, strict=True)
    return Belief(*map(torch.cat, zip(*beliefs, strict=True))), evidence[0]


def _at_once(belief: Belief, reading: Tensor, error: Tensor) -> tuple[Belief, Evidence]:
    mean, deviations = belief
    is_read = ~reading.isnan()
    columns = is_read.any(0)[0].nonzero()[:, 0]
    weights = (is_read / error)[..., columns]
    entries = columns + (mean.shape[-1] - reading.shape[-1])
    innovation = (reading[..., columns].nan_to_num() - mean[..., entries]) * weights
    seen = deviations[..., entries] * weights
    left_out = (0.0, 0)
    if len(columns) > deviations.shape[1]:  # They tell only of so many directions.
        directions = torch.linalg.qr(seen.detach().mT).Q
        squares = innovation[0].detach().square().sum()
        seen, innovation = seen @ directions, innovation @ directions
        unexplained = squares - innovation[0].detach().square().sum()
        left_out = (float(unexplained), len(columns) - seen.shape[-1])
    among = seen.mT @ seen
    gains = _Gains.of(among, innovation, seen)
    cross = seen.mT @ deviations
    after = Belief(mean + gains.of_the_mean @ cross, deviations - gains.of_deviations @ cross)
    return after, gains.evidence(among, torch.zeros_like(among), *left_out)


def _locally(
    process: Process, belief: Belief, reading: Tensor, error: Tensor, radius: float
) -> tuple[Belief, Evidence]:
    """Of one belief. Covariances fade with the distance, as exp(−d² / 2 radius²)."""
    points, n = process.points, process.features
    assert points is not None
    state = torch.cat(belief, 1)[0].unflatten(1, (-1, n))  # (1 + k, rows, n)
    evidence = Evidence(reading.new_zeros(3), reading.new_zeros(3))
    for columns, near in _groups(points, (~reading.isnan()).nonzero()[:, 0], _REACH * radius):
        newest = state[:, -1, columns] / error[columns]
        seen, innovation = newest[1:], reading[columns] / error[columns] - newest[:1]
        squares = (torch.cdist(points[columns], points[columns]) / radius).square()
        among = (seen.mT @ seen) * (-squares / 2).exp()
        gains = _Gains.of(among[None], innovation[None], seen[None])
        evidence = evidence.joined(gains.evidence(among[None], (among * squares)[None]))

        # Single precision serves the large products, which give only the changes.
        where = points.float()
        taper = torch.cdist(where[columns], where[near]).square_().div_(-2 * radius**2).exp_()
        around = state[1:, :, near].float().transpose(0, 1)
        cross = (seen.mT.float() @ around) * taper
        shares = torch.cat([gains.of_the_mean[0], -gains.of_deviations[0]]).float()
        state[:, :, near] += (shares @ cross).transpose(0, 1)
    return Belief(*state.flatten(1)[None].tensor_split([1], 1)), evidence


def _groups(points: Tensor, read: Tensor, reach: float) -> Iterator[tuple[Tensor, Tensor | slice]]:
    """Readings that lie together, each with the features within reach of those."""
    if len(read) <= _TOGETHER:
        yield read, slice(None)
        return
    everywhere, numbers = points.numpy(force=True), read.numpy(force=True)
    tree = scipy.spatial.KDTree(everywhere, balanced_tree=False)
    order = scipy.spatial.KDTree(everywhere[numbers], leafsize=_TOGETHER)
    for leaf in _leaves(order.tree):
        group = everywhere[numbers[leaf]]
        middle = group.mean(0)
        near = tree.query_ball_point(middle, reach + np.linalg.norm(group - middle, axis=1).max())
        yield read[leaf], read.new_tensor(near)


def _leaves(node: object) -> Iterator[np.ndarray]:
    if isinstance(node, scipy.spatial.KDTree.leafnode):
        yield node.idx
    else:
        yield from _leaves(node.less)  # type: ignore[attr-defined]
        yield from _leaves(node.greater)  # type: ignore[attr-defined]


class _Gains(NamedTuple):
    """For readings whose errors have size 1. Both multiply their covariance with the state.

    That of the deviations is Andrews's, which gives the exact covariance after the update.
    """

    of_the_mean: Tensor  # (batch, 1, p)
    of_deviations: Tensor  # (batch, k, p)
    factor: Tensor  # of the innovations' covariance

    @classmethod
    def of(cls, among: Tensor, innovation: Tensor, seen: Tensor) -> "_Gains":
        """`among` is the covariance of the readings' forecasts, and `seen` has their deviations."""
        eye = identity(among.shape[-1], among)
        factor = torch.linalg.cholesky_ex(among + eye).L
        both = torch.cat([innovation, seen], 1).mT
        halfway = [
            torch.linalg.solve_triangular(factor, both[..., :1], upper=False),
            torch.linalg.solve_triangular(factor + eye, both[..., 1:], upper=False),
        ]
        gains = torch.linalg.solve_triangular(factor.mT, torch.cat(halfway, -1), upper=True).mT
        return cls(gains[:, :1], gains[:, 1:], factor)

    @torch.no_grad()
    def evidence(
        self, among: Tensor, by_radius: Tensor, squares: float = 0.0, count: int = 0
    ) -> Evidence:
        """Of the first of the batch. So many further readings, with such squares, are all noise."""
        inverse, weighted = torch.cholesky_inverse(self.factor[0]), self.of_the_mean[0]
        changes = torch.stack([among[0], identity(len(inverse), inverse), by_radius[0]])
        slope = ((weighted.mT * weighted - inverse) * changes).sum((1, 2))
        relative = inverse @ changes
        information = (relative * relative.mT).sum((1, 2))
        slope[1] += squares - count
        information[1] += count
        return Evidence(slope / 2, information / 2)
