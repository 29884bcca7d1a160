"""A fit whose data is shared out: each process compresses its part, and the parts are merged."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchdmd.distributed.team import Team
from torchdmd.linalg import wide
from torchdmd.linalg.compress import Compressed, compress, from_summary, in_basis
from torchdmd.linalg.cutoffs import gram_limit
from torchdmd.linalg.plan import Plan
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.linalg.spread import Spread
from torchdmd.linalg.summary import Cuts, Summary, check_finite, merge, summarise
from torchdmd.solvers.base import Factors
from torchdmd.solvers.solution import Solution


class Sharing:
    """No sharing: this process has all the data."""

    splits_space = splits_time = False

    def __init__(self, team: Team | None = None) -> None:
        self._team = team or Team()

    def together(self) -> contextlib.AbstractContextManager[None]:
        """Run local work, whose failure in one process raises in all."""
        return self._team.together()

    def require_alike(self, snapshots: Snapshots, *settings: Any) -> None:
        shared = snapshots.features if self.splits_time else snapshots.lengths or snapshots.pairs
        views = self._team.poll((shared, snapshots.dtype, *settings))
        if any(view != views[0] for view in views):
            raise ValueError(
                f"expected the same {'features' if self.splits_time else 'snapshot counts'}, "
                f"dtype, inputs and settings in every process, got {views}"
            )

    def spread(self, snapshots: Snapshots) -> Spread:
        """That of our features, over all times."""
        with self.together():
            return Spread.of(snapshots)

    def compress(self, snapshots: Snapshots, plan: Plan, inputs: Tensor | None) -> Compressed:
        return compress(snapshots, plan, inputs)

    def agreed(self, solution: Solution) -> Solution:
        """The same solution in every process, whatever their rounding."""
        first = self._team.first
        parts: Any = [part if part is None else first(part) for part in solution.factors]
        factors = Factors(*parts)
        ridge = self._team.poll(solution.ridge)[0]
        return solution._replace(factors=factors, B=first(solution.B), ridge=ridge)


class _ByTime(Sharing):
    splits_time = True

    def spread(self, snapshots: Snapshots) -> Spread:
        parts = map(self._team.gather, super().spread(snapshots))
        return Spread.merge([Spread(*part) for part in zip(*parts, strict=True)])

    def compress(self, snapshots: Snapshots, plan: Plan, inputs: Tensor | None) -> Compressed:
        team, gather = self._team, self._team.gather
        counts, longest = team.poll(snapshots.pairs), team.poll(max(snapshots.lengths or [2]))
        if not sum(counts):
            raise ValueError("expected snapshots in at least one process, got none")
        cuts = Cuts.of(plan, sum(counts), max(longest), sum(counts[: team.rank]))
        with self.together():
            plan.ensure_memory(snapshots)
            ours = summarise(snapshots, plan, inputs, cuts)
        blocks, windows = list(map(gather, ours.blocks)), list(map(gather, ours.windows))
        means = zip(gather(ours.mean), gather(ours.input_mean), gather(ours.weight), strict=True)
        sizes = team.poll(ours.block_weights)
        parts = [
            Summary([b[rank] for b in blocks], *rest, [w[rank] for w in windows], sizes[rank])
            for rank, rest in enumerate(means)
        ]
        return from_summary(merge(parts), snapshots)


class _BySpace(Sharing):
    splits_space = True

    def compress(self, snapshots: Snapshots, plan: Plan, inputs: Tensor | None) -> Compressed:
        columns = wide.Columns(snapshots, plan.dtype(snapshots), plan.center)
        basis = self._basis(columns, plan)
        sizes, norms = zip(*self._team.poll(columns.extent()), strict=True)
        return in_basis(basis, columns, plan, inputs, (sum(sizes), math.hypot(*norms)))

    def _basis(self, columns: wide.Columns, plan: Plan) -> wide.Basis:
        team = self._team
        with self.together():
            plan.ensure_memory(columns.snapshots)
            promising = wide.promising(columns, plan.rank)
        if any(team.poll(promising)):
            with self.together():
                lower = wide.lower_gram(columns)
            gram = wide.completed(team.sum(lower), columns)
            if all(team.poll(wide.accurate(gram, plan.rank, gram_limit(columns.dtype)))):
                return wide.GramBasis(columns, gram)
        with self.together():
            ours = wide.QRBasis(columns)
            check_finite(ours.coordinates, columns.snapshots)
        return _JoinedBasis(ours, team)


class _JoinedBasis:
    """One more step of the blocked QR, over the triangles of all processes."""

    route = "qr"

    def __init__(self, ours: wide.Basis, team: Team) -> None:
        triangles, rows = team.stack(ours.coordinates.mT)
        frame, triangle = map(team.first, torch.linalg.qr(triangles))
        self._ours, self._root, self.coordinates = ours, frame[rows], triangle.mT

    def times(self, small: Tensor) -> Iterator[tuple[slice, Tensor]]:
        return self._ours.times(self._root @ small)


def sharing(shard: str | None, device: torch.device) -> Sharing:
    if shard not in (None, "space", "time"):
        raise ValueError(f"expected shard to be 'space', 'time' or None, got {shard!r}")
    team = Team(shard is not None, device)
    return Sharing() if team.size == 1 else (_BySpace if shard == "space" else _ByTime)(team)
