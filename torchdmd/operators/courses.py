"""The courses of a fit's modes in time, and what they show of its eigenvalues."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.linalg.cutoffs import energy, identity, reciprocal
from torchdmd.linalg.delays import spread_over, stretches_at
from torchdmd.linalg.eigen import eigvals
from torchdmd.linalg.ridge import penalised_factor
from torchdmd.spectrum import residuals_of

STANDARD_ERRORS = 3.0
EXACT = 1e-6  # A residual below this is rounding.
_SIGNIFICANT = 2.6  # standard errors, by which a course must be more than noise
_EARLIER_MISSES = 4
_MOST_ADDED = 32
_MOST_REFITTED = 128
_MOST_ROWS = 4096
_ROWS_A_COLUMN = 6
_JITTER = 1e-10


class Courses(NamedTuple):
    """The amplitudes of all modes along some runs, which lie one after another. Each is (T, r)."""

    before: Tensor
    after: Tensor  # one step later
    forced: Tensor  # the part of `after` that known inputs caused
    news: Tensor  # the next state alone, along the mode
    rows_left: Tensor  # how many rows follow in the same run, (T,)
    is_held_out: Tensor  # (T,). In each run, such rows come last.

    def misses(self, eigenvalues: Tensor) -> Tensor:
        return self.after - self.forced - eigenvalues * self.before

    def residuals(self, eigenvalues: Tensor) -> Tensor:
        return residuals_of(eigenvalues, self.before, self.after - self.forced)

    def of_modes(self, kept: Tensor) -> "Courses":
        parts = (self.before, self.after, self.forced, self.news)
        before, after, forced, news = (part[:, kept] for part in parts)
        return self._replace(before=before, after=after, forced=forced, news=news)

    def held_out(self) -> "Courses":
        return Courses(*(part[self.is_held_out] for part in self))


def nearest(values: Tensor, others: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each value: how far the nearest other is, which it is, and if that is mutual."""
    all_distances = (values[:, None] - others).abs()
    distances, partners = all_distances.min(1)
    return distances, partners, distances <= all_distances.amin(0)[partners] + EXACT


def persistence_of_misses(eigenvalues: Tensor, courses: Courses) -> Tensor:
    """The correlation of each miss with the next, in the mode's own turning frame."""
    misses = courses.misses(eigenvalues)
    rows = courses.rows_left.nonzero()[:, 0]
    products = ((eigenvalues.sgn() * misses[rows]).conj() * misses[rows + 1]).sum(0).real
    sizes = energy(misses, 0)
    return products * reciprocal(sizes, sizes > 0)


def turns_with(eigenvalues: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """Whether a course turns as its eigenvalue says, by more than noise would."""
    sizes = (energy(before, 0) * energy(after, 0)).sqrt()
    along = ((eigenvalues.sgn() * before).conj() * after).sum(0).real
    cosine = (along * reciprocal(sizes, sizes > 0)).clamp(EXACT - 1, 1 - EXACT)
    freedom = len(before) * (1 + (eigenvalues.imag != 0))
    return cosine.atanh() * (freedom - 2).clamp(min=1).sqrt() > _SIGNIFICANT


def over_lags(
    eigenvalues: Tensor, courses: Courses, tolerances: Tensor, noise_bias: Tensor | float = 0.0
) -> tuple[Tensor, Tensor]:
    """Estimate each eigenvalue anew from lags of 1, 2, 4, … steps, within its mode's life.

    Gives whether all estimates agree with it, and the least bound on its error that one of them
    sets. `noise_bias` is that of the estimate from a lag of 1. Longer lags share it out.
    """
    moduli = eigenvalues.abs().clamp(min=EXACT)
    is_consistent = torch.ones_like(moduli, dtype=torch.bool)
    precisions = torch.full_like(moduli, torch.inf)
    alive = torch.arange(len(moduli), device=moduli.device)
    amplitudes, misses, lag = courses.before, courses.misses(eigenvalues), 1
    while True:
        rows = courses.rows_left >= lag - 1
        if not len(alive) or (lag > 1 and rows.sum() < 2 * lag):
            return is_consistent, precisions
        before = amplitudes[rows]
        products = before.conj() * misses[rows]
        slopes = energy(before, 0) * lag * moduli[alive] ** (lag - 1)
        shifts = products.sum(0).abs() / slopes
        errors = (lag * energy(products, 0)).sqrt() / slopes  # Stretches of a lag overlap.

        allowed = (tolerances + noise_bias / lag)[alive] + STANDARD_ERRORS * errors
        is_consistent[alive] &= shifts <= allowed
        precisions[alive] = precisions[alive].minimum(shifts + errors)

        lives_on = (2 * lag - 1) * moduli[alive].log().abs() <= 1
        alive, amplitudes, misses = alive[lives_on], amplitudes[:, lives_on], misses[:, lives_on]
        misses = eigenvalues[alive] ** lag * misses + misses.roll(-lag, 0)
        lag *= 2


def movements_of(eigenvalues: Tensor, courses: Courses, shares: Tensor) -> Tensor:
    """How far each eigenvalue moves in a fit to the courses that also sees their earlier misses.

    Misses that are only noise change nothing. Others show a part of the dynamics that the fit
    lacks, and for which it has bent its eigenvalues. Very many modes are refitted in groups.
    """
    movements = torch.zeros_like(shares)
    if not len(shares):
        return movements
    for group in shares.argsort(descending=True, stable=True).split(_MOST_REFITTED):
        sizes = energy(courses.before[:, group], 0).sqrt()
        gains = reciprocal(sizes, sizes > 0)
        values = eigenvalues[group]
        before = courses.before[:, group] * gains
        misses = courses.misses(eigenvalues)[:, group] * gains
        refitted = _refitted(values, before, misses, courses.rows_left)
        distances, _, is_mutual = nearest(values, refitted)
        movements[group] = torch.where(is_mutual, distances, torch.inf)
    return movements


def _refitted(eigenvalues: Tensor, before: Tensor, misses: Tensor, rows_left: Tensor) -> Tensor:
    lags = min(_EARLIER_MISSES, (int(rows_left.max()) + 1) // 2)
    starts = spread_over((rows_left >= lags).nonzero()[:, 0], _MOST_ROWS)
    now = starts + lags
    x = before[now]
    y = eigenvalues * x + misses[now]
    count = min(_MOST_ADDED, len(starts) // _ROWS_A_COLUMN - len(eigenvalues))
    if lags and count > 0:
        recent = stretches_at(misses, starts, lags).sum(1)
        later = recent - misses[starts] + misses[now]
        directions = torch.linalg.eigh(recent.mH @ recent).eigenvectors[:, -count:]
        x = torch.cat([x, recent @ directions], 1)
        y = torch.cat([y, later @ directions], 1)
    gram = x.mH @ x
    return eigvals(torch.linalg.solve(gram + _JITTER * identity(len(gram), gram), x.mH @ y))


def shares_of_variance(eigenvalues: Tensor, gram: Tensor, cross: Tensor, total: float) -> Tensor:
    """What each mode's course explains of some states, after the courses that explain more.

    `gram` (r, r) and `cross` (r, n) are the moments of the centred courses with themselves and with
    the states, whose sum of squares is `total`. Both modes of a conjugate pair get its share.
    """
    sizes = gram.diagonal().real.clamp(min=0).sqrt()
    gains = reciprocal(sizes, sizes > EXACT * sizes.max())
    gram, cross = gains[:, None] * gram * gains, gains[:, None] * cross
    order = energy(cross, 1).argsort(descending=True, stable=True)
    lower = penalised_factor(gram[order][:, order], _JITTER)
    gained = energy(torch.linalg.solve_triangular(lower, cross[order], upper=False), 1)
    # Courses that rounding cannot tell apart must not add up to more than there is.
    explained = gained.nan_to_num(0.0, 0.0).cumsum(0).clamp(max=total)
    shares = torch.zeros_like(sizes)
    shares[order] = explained.diff(prepend=explained.new_zeros(1))
    is_conjugate = (eigenvalues[:, None] == eigenvalues.conj()) & (eigenvalues.imag != 0)
    return (shares + is_conjugate.double() @ shares) / (total if total > 0 else torch.inf)
