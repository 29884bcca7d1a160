"""The states whose paths pass through some readings, by Gauss–Newton steps from known ones."""

import math
from functools import partial
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchdmd.linalg.cutoffs import identity
from torchdmd.linalg.delays import spread_over
from torchdmd.tracking.process import MEMBERS, normal

_STARTS = 8  # in each round
_ROUNDS = 4  # Further ones are for a fit whose squared misses are
_CLEARLY = 4.0  # so many times too large,
_NEAR = 0.02  # and that is so far off, in standard units.
_ON_SHORT_PATHS = (8, 8)  # So many starts take each step,
_ON_LONG_PATHS = (4, 3, 2, 2)  # and then so many.
_NEIGHBOURS = 32  # A start moves within their spread.
_MOST_DIRECTIONS = 16
_MOST_ROWS = 16
_FEWEST_ROWS = 4  # They show which way things move.
_MOST_COLUMNS = 256
_ENOUGH = 128  # readings decide a path,
_PRECISE = 0.1  # if their errors are no larger, in standard units.
_DAMPING_GROWTH = 8.0  # after a step that did not help
_WIDER = 2.0  # is the ensemble than the fit's own spread, since a filter takes the readings again
_NUDGE = 0.02  # of that spread, for the derivatives
_TELLING = 12  # A path's misses are alike from row to row, so they count as at most so many.


class Paths(Protocol):
    def __call__(self, states: Tensor, rows: int, columns: Tensor, numbers: Any = ...) -> Tensor:
        """So many rows of some columns, from these states on, for the histories with `numbers`.

        (batch or 1, k, size) → (batch or 1, k, rows, columns).
        """


class Fitted(NamedTuple):
    states: Tensor  # (batch, MEMBERS, size)
    excess: Tensor  # by how much the best path misses the readings, beyond their error, (batch,)


class _Trial(NamedTuple):
    """Each is (batch, starts, …)."""

    starts: Tensor
    directions: Tensor  # in which each may move, at their likely sizes
    moves: Tensor  # along those
    misses: Tensor  # in units of the readings' errors
    slopes: Tensor  # of the misses, along the directions
    damping: Tensor

    def cost(self, tolerance: Tensor) -> Tensor:
        return self.misses.square().sum(-1) / tolerance + self.moves.square().sum(-1)

    def curvature(self, tolerance: Tensor, damping: Tensor) -> Tensor:
        eye = identity(self.moves.shape[-1], self.moves)
        of_the_misses = self.slopes @ self.slopes.mT / tolerance[..., None, None]
        return of_the_misses + damping[..., None, None] * eye

    def of(self, numbers: Tensor) -> "_Trial":
        """Those of each history's starts, (batch, ·)."""
        batch = torch.arange(len(numbers), device=numbers.device)[:, None]
        return _Trial(*(each[batch, numbers] for each in self))

    def unless(self, is_better: Tensor, other: "_Trial") -> "_Trial":
        chosen = (
            torch.where(is_better.view(*is_better.shape, *[1] * (ours.ndim - 2)), theirs, ours)
            for ours, theirs in zip(self, other, strict=True)
        )
        return _Trial(*chosen)


def first_rows(controls: Tensor, rows: int) -> Tensor:
    """Where there are no controls, all histories share their paths."""
    return controls[: None if controls.shape[-1] else 1, :, :rows]


@torch.no_grad()
def members(
    paths: Paths,
    known: Tensor,
    readings: Tensor,
    error: Tensor,
    generator: torch.Generator,
    guesses: Tensor | None = None,
) -> Fitted:
    """An ensemble at the first of these readings (batch, T, n), like the `known` states.

    Any `guesses` (batch, 1, size) are starts too.
    """
    is_read = ~readings[:, :_MOST_ROWS].isnan()
    columns = spread_over(is_read.any(1).any(0).nonzero()[:, 0], _MOST_COLUMNS)
    rows = _rows_that_tell(is_read[..., columns], error[..., columns])
    problem = _Problem.of(paths, readings[:, :rows, columns], error[..., columns], columns)
    # A short path of chaos is easier to fit, and a long one of few readings is less ambiguous.
    shorter = problem.first(math.ceil(rows / 2))
    of_the_known = paths(known[None], rows, columns)
    nearest = [each.nearest(of_the_known, _ROUNDS * _STARTS // 2) for each in (problem, shorter)]
    first, *further = known[torch.stack(nearest, 2).flatten(1)].split(_STARTS, 1)
    if guesses is not None:
        first = torch.cat([guesses, first[:, :-1]], 1)
    trial = problem.fitted(first, known)
    for starts in further:
        (astray,) = problem.is_astray(trial).nonzero(as_tuple=True)
        if len(astray) and starts.shape[1] == _STARTS:
            trial = _with_the_better(
                trial, astray, problem.of_some(astray).fitted(starts[astray], known)
            )
    least = problem.tolerance(trial).amin(1, keepdim=True)
    return Fitted(_drawn(trial, least, problem.readings, generator), problem.excess(trial))


def _with_the_better(trial: _Trial, numbers: Tensor, other: _Trial) -> _Trial:
    """`other` is of the histories with these numbers."""
    own = _Trial(*(each[numbers] for each in trial))
    both = _Trial(*(torch.cat(pair, 1) for pair in zip(own, other, strict=True)))
    best = both.of(both.misses.square().sum(-1).argsort(1)[:, : own.moves.shape[1]])
    return _Trial(*(a.index_copy(0, numbers, b) for a, b in zip(trial, best, strict=True)))


class _Problem(NamedTuple):
    paths: Paths
    columns: Tensor
    weights: Tensor  # of the readings, (batch, 1, rows, columns)
    targets: Tensor  # the readings times those

    @classmethod
    def of(cls, paths: Paths, readings: Tensor, error: Tensor, columns: Tensor) -> "_Problem":
        weights = (~readings.isnan() / error)[:, None]
        return cls(paths, columns, weights, readings[:, None].nan_to_num() * weights)

    @property
    def readings(self) -> Tensor:
        return (self.weights > 0).sum((2, 3)).clamp(min=1)

    def of_some(self, numbers: Tensor) -> "_Problem":
        """Of these histories."""
        paths = partial(self.paths, numbers=numbers)
        return _Problem(paths, self.columns, self.weights[numbers], self.targets[numbers])

    def fitted(self, starts: Tensor, known: Tensor) -> _Trial:
        directions = _spread_around(starts, known)
        moves = starts.new_zeros(directions.shape[:3])
        trial = _Trial(starts, directions, moves, moves, moves, torch.ones_like(moves[..., 0]))
        shorter = self.first(math.ceil(self.weights.shape[2] / 2))
        return self.improved(shorter.improved(trial, _ON_SHORT_PATHS), _ON_LONG_PATHS)

    def excess(self, trial: _Trial) -> Tensor:
        """See `Fitted`."""
        usual = (self.weights.square().sum((2, 3)) / self.readings).clamp(min=1)[:, 0]
        return ((self.tolerance(trial).amin(1) - 1) / usual).sqrt()

    def is_astray(self, trial: _Trial) -> Tensor:
        """Few readings may have led it to the wrong states. Many would correct those later."""
        is_clear = self.tolerance(trial).amin(1) > _CLEARLY
        return is_clear & (self.excess(trial) > _NEAR) & (self.readings[:, 0] < _ENOUGH)

    def first(self, rows: int) -> "_Problem":
        return self._replace(weights=self.weights[:, :, :rows], targets=self.targets[:, :, :rows])

    def nearest(self, paths: Tensor, count: int) -> Tensor:
        """The numbers of those paths that come closest, (batch, count)."""
        values = paths[:, :, : self.weights.shape[2]].flatten(2).double()
        weights, targets = self.weights.flatten(2), self.targets.flatten(2)
        squares = weights.square() @ values.square().mT - 2 * (weights * targets) @ values.mT
        return squares[:, 0].argsort(1)[:, :count]

    def tolerance(self, trial: _Trial) -> Tensor:
        """While a path is far off, it need not pass through the readings more closely."""
        return (trial.misses.square().sum(-1) / self.readings).clamp(min=1)

    def improved(self, trial: _Trial, counts: tuple[int, ...]) -> _Trial:
        """By a step for each count, in which so many of the best starts go on."""
        trial = self._linearised(trial)
        for count in counts:
            least = self.tolerance(trial).amin(1, keepdim=True)
            trial = trial.of(trial.cost(least).argsort(1)[:, :count])
            tolerance = self.tolerance(trial)
            tried = self._linearised(_stepped(trial, tolerance))
            is_better = tried.cost(tolerance) < trial.cost(tolerance)
            trial = trial._replace(damping=_DAMPING_GROWTH * trial.damping).unless(is_better, tried)
        return trial

    def _linearised(self, trial: _Trial) -> _Trial:
        eye = identity(trial.moves.shape[-1], trial.moves)
        nudged = trial.moves[:, :, None] + torch.cat([0 * eye[:1], _NUDGE * eye])
        states = trial.starts[:, :, None] + nudged @ trial.directions
        paths = self.paths(states.flatten(1, 2), self.weights.shape[2], self.columns)
        misses = (paths * self.weights - self.targets).nan_to_num(1e30).flatten(2)
        misses = misses.unflatten(1, states.shape[1:3])
        slopes = (misses[:, :, 1:] - misses[:, :, :1]) / _NUDGE
        return trial._replace(misses=misses[:, :, 0], slopes=slopes)


def _rows_that_tell(is_read: Tensor, error: Tensor) -> int:
    """Paths of chaos part soon, so they are no longer than the readings need."""
    information = (is_read * (_PRECISE / error).clamp(max=1).square()).sum(-1).cumsum(-1)
    return min(max(int((information < _ENOUGH).sum(-1).max()) + 1, _FEWEST_ROWS), is_read.shape[1])


def _stepped(trial: _Trial, tolerance: Tensor) -> _Trial:
    pull = (trial.slopes @ trial.misses[..., None])[..., 0] / tolerance[..., None] + trial.moves
    step = torch.linalg.solve_ex(trial.curvature(tolerance, trial.damping), pull).result
    damping = (trial.damping / _DAMPING_GROWTH).clamp(min=1)
    return trial._replace(moves=trial.moves - step, damping=damping)


def _spread_around(starts: Tensor, known: Tensor) -> Tensor:
    """Its principal directions, each at its size: (batch, starts, ·, size)."""
    neighbours = known[torch.cdist(starts, known[None]).argsort(-1)[..., :_NEIGHBOURS]]
    offsets = (neighbours - starts[:, :, None]) / math.sqrt(neighbours.shape[2])
    _, sizes, directions = torch.linalg.svd(offsets, full_matrices=False)
    return (sizes[..., None] * directions)[:, :, :_MOST_DIRECTIONS]


def _drawn(trial: _Trial, tolerance: Tensor, count: Tensor, generator: torch.Generator) -> Tensor:
    """From a Gaussian around each start, by how well it fits. Opposite pairs keep their means."""
    telling = (_TELLING / count).clamp(max=1).maximum(1 / tolerance)
    shares = (-telling * trial.cost(tolerance) / 2).softmax(1)
    levels = (torch.arange(MEMBERS // 2, device=shares.device) + 0.5) / (MEMBERS // 2)
    factor = torch.linalg.cholesky_ex(trial.curvature(tolerance, torch.ones_like(tolerance))).L
    spreads = torch.linalg.solve_triangular(factor, trial.directions, upper=False)
    centres = trial.starts + (trial.moves[:, :, None] @ trial.directions)[:, :, 0]
    which = (shares.cumsum(1)[:, None, :-1] < levels[:, None]).sum(-1)
    batch = torch.arange(len(which), device=which.device)[:, None]
    draws = normal((MEMBERS // 2, 1, spreads.shape[-2]), generator, spreads)
    offsets = _WIDER * (draws @ spreads.nan_to_num(0, 0, 0)[batch, which])[:, :, 0]
    return torch.cat([centres[batch, which] + offsets, centres[batch, which] - offsets], 1)
