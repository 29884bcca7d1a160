"""Find the bounds on which some runs rest, and the sums that they conserve."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchdmd.linalg.cutoffs import sums_by
from torchdmd.linalg.delays import spread_over, trajectory_of
from torchdmd.models.constraints import Constraints, Sizes, input_sums
from torchdmd.stages.observed import Observed

_SAMPLED_VALUES = 2**23
_STRETCH = 32  # rows, of which the sample is made
_FEWEST_STRETCHES = 2
_ON_A_BOUND = 0.01  # of a variable's values
_PILED_UP = 4  # times as many as have the next value. A rounded sine's peak has up to 2.4 times.
_RETURNS = 3  # So often, a cell must come back to a bound and stay. Any run may start at rest.
_EXACT = 1e-3  # of the change that a sum would have if its cells moved independently
_STEPS_AN_UNKNOWN = 8  # Fewer could fit the gains by chance.
_FEWEST_CELLS = 8  # in a sum


class Sample(NamedTuple):
    states: Tensor  # (stretches, rows, n), with NaN for what was not seen, and after a run's end
    added: Tensor  # the sum of each input in each step, (stretches, rows − 1, inputs)
    sizes: Tensor  # of the features, (stretches, 1, n); or just 1

    @classmethod
    def of(
        cls,
        observed: Observed,
        unseen: Tensor | None,
        inputs: int,
        columns: int,
        sizes: list[Sizes],
    ) -> "Sample":
        """The first `columns` of its controls hold so many `inputs`. Each run has its `sizes`."""
        data, lengths = observed.snapshots, observed.snapshots.lengths or []
        rows, ends = min(_STRETCH, max(lengths)), torch.tensor(lengths).cumsum(0).tolist()
        firsts = [
            torch.arange(end - n, end - 1, rows - 1) for end, n in zip(ends, lengths, strict=True)
        ]
        count = max(_SAMPLED_VALUES // (rows * data.features), _FEWEST_STRETCHES)
        starts = spread_over(torch.cat(firsts), count)
        like = data.read(0, 1)
        states = like.new_full((len(starts), rows, data.features), math.nan)
        added = like.new_zeros(len(starts), rows - 1, inputs, dtype=torch.float64)
        runs = trajectory_of(starts, lengths).tolist()
        for stretch, sums, start, run in zip(states, added, starts.tolist(), runs, strict=True):
            stop = min(start + rows, ends[run])
            stretch[: stop - start] = data.read(start, stop)
            if unseen is not None:
                stretch[: stop - start].masked_fill_(unseen[start:stop], math.nan)
            if observed.inputs is not None and inputs:
                u = observed.inputs[start - run : stop - 1 - run, :columns]
                sums[: len(u)] = input_sums(u, inputs, sizes[run].of_cells)
        by_stretch = torch.stack([sizes[run].of_features for run in runs])[:, None]
        return cls(states, added, by_stretch if by_stretch.numel() else added.new_ones(1))


def find_constraints(sample: Sample, variable: Tensor, sizes: Sizes, has_sums: bool) -> Constraints:
    """`variable` has a number for each feature."""
    found = Constraints().to(variable.device)
    found.adopt(variable, sizes)
    found.bound(torch.stack([sign * _ceilings(sign * sample.states, variable) for sign in (-1, 1)]))
    if has_sums:
        steps = _Steps.of(sample, found)
        gains = steps.gains()
        is_conserved = steps.are_explained_by(gains) & (variable.bincount() >= _FEWEST_CELLS)
        is_conserved &= len(steps.sums) >= _STEPS_AN_UNKNOWN * (1 + len(gains))
        found.conserve(is_conserved.nonzero()[:, 0], gains.mT[is_conserved])
    return found if found.are_any else Constraints().to(variable.device)


def drop_what_is_broken(constraints: Constraints, sample: Sample) -> None:
    variable = constraints.variable
    if constraints.bounds.numel():
        signs = constraints.bounds.new_tensor([[-1], [1]])
        largest = torch.stack([_largest(sign * sample.states, variable) for sign in (-1, 1)])
        is_passed = largest.float() > (signs * constraints.bounds).float()
        constraints.bound(torch.where(is_passed, signs * math.inf, constraints.bounds))
    if constraints.conserved.numel():
        steps = _Steps.of(sample, constraints)
        gains = steps.sums.new_zeros(steps.added.shape[1], steps.sums.shape[1])
        gains[:, constraints.conserved] = constraints.gains.mT
        holds = steps.are_explained_by(gains)[constraints.conserved]
        constraints.conserve(constraints.conserved[holds], constraints.gains[holds])


def _ceilings(states: Tensor, variable: Tensor) -> Tensor:
    """For each variable, its largest value if it rests there, and else infinity."""

    def count(marks: Tensor) -> Tensor:
        return sums_by(variable, marks.sum((0, 1)))

    top = _largest(states, variable)
    is_on_top, is_below = states == top[variable], states < top[variable]
    returns = is_below[:, :-3] & is_on_top[:, 1:-2] & is_on_top[:, 2:-1] & is_on_top[:, 3:]
    on_top = count(is_on_top)
    is_a_bound = (count(returns) >= _RETURNS) & (on_top > _ON_A_BOUND * count(is_below))
    if is_a_bound.any():
        next_to_it = _largest(states.where(is_below, math.nan), variable)
        is_a_bound &= on_top > _PILED_UP * count(states == next_to_it[variable])
    return top.double().where(is_a_bound, math.inf)


def _largest(states: Tensor, variable: Tensor) -> Tensor:
    by_feature = states.nan_to_num(-math.inf).amax((0, 1))
    lowest = by_feature.new_full((int(variable.max()) + 1,), -math.inf)
    return lowest.scatter_reduce(0, variable, by_feature, "amax")


class _Steps(NamedTuple):
    """Those in which all cells of a place were seen."""

    sums: Tensor  # of the changes of each variable's cells, (steps, variables)
    added: Tensor  # (steps, inputs)
    tolerated: Tensor  # a sum of squares of those sums that is only rounding, (variables,)

    @classmethod
    def of(cls, sample: Sample, constraints: Constraints) -> "_Steps":
        is_outside = sample.states.isnan().all(1, keepdim=True)
        changes = sample.states.diff(dim=1).masked_fill(is_outside, 0).double()
        changes = (changes * sample.sizes).flatten(0, 1)
        is_whole = ~changes.isnan().any(1)
        parts = one_hot(constraints.variable).to(changes)
        squares = changes[is_whole].square().sum(0) @ parts
        added = sample.added.flatten(0, 1)[is_whole]
        return cls(changes[is_whole] @ parts, added, _EXACT**2 * squares)

    def gains(self) -> Tensor:
        """(inputs, variables). Those of a constant sum are 0, and no fit to its rounding."""
        unit = self.added.norm(dim=0).clamp(min=1e-300)
        gains = torch.linalg.pinv(self.added / unit, rtol=_EXACT**2) @ self.sums / unit[:, None]
        return gains * (self.sums.square().sum(0) >= self.tolerated)

    def are_explained_by(self, gains: Tensor) -> Tensor:
        return (self.sums - self.added @ gains).square().sum(0) < self.tolerated
