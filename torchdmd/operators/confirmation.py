"""Which eigenvalues held-out data supports. Every model is judged here, by its modes' courses.

A small residual does not make an eigenvalue true: a flexible dictionary has one for almost any
decay rate. Nor does a large one make it false: under random forcing, every true mode has one. So an
eigenvalue must stay where it is when the fit is given more to work with, and its course must follow
it on held-out data for as long as the mode lives.

A *sharp* eigenvalue passes both within a tight tolerance. A *resonance*, which chance drives, may
be as uncertain as sampling and noise make it, and must instead show that it is one.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.linalg.cutoffs import energy, identity, reciprocal
from torchdmd.linalg.delays import spread_over, stretches_at
from torchdmd.linalg.ridge import penalised_factor
from torchdmd.spectrum import residuals_of

_TOLERANCE = 0.002  # by which an eigenvalue may move
_RELATIVE_TOLERANCE = 0.1  # of its distance from 1, where that is less
_LINE = 0.98  # An eigenvalue of a larger modulus is a line of the spectrum.
_SIMULATED_TOLERANCE = 0.01
_LOOSEST = 0.1  # A model that misses so much has not learned the mode.
_PRECISION = 0.005  # Held-out data must pin the eigenvalue of an undriven mode down to this.
_STANDARD_ERRORS = 3.0
_SIGNIFICANT = 2.6  # standard errors, by which a course must be more than noise
_STRONG = (
    0.02  # A mode with less of the variance cannot be told from noise that the fit has shaped.
)
_SUSTAINED = 0.25  # Pushes make up for at least this share of a driven mode's decay.
_LASTING = 0.5  # Late in the runs, it has at least this share of its mean energy.
_MOST_PERSISTENCE = 0.5
_CANCELLED = 4.0  # A mode may miss so many times more than the whole state does.
_RIVAL = 0.5  # of a mode's share
_EXACT = 1e-6  # A residual below this is rounding.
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

    def held_out(self) -> "Courses":
        return Courses(*(part[self.is_held_out] for part in self))


class Evidence(NamedTuple):
    """Of each eigenvalue of a fit that has not seen the held-out rows."""

    eigenvalues: Tensor
    residuals: Tensor  # on those rows
    confirmed: Tensor
    tolerances: Tensor  # within which a fit to all rows must have it too

    @property
    def is_sharp(self) -> Tensor:
        return self.confirmed & (self.tolerances <= _TOLERANCE)


class Variance(NamedTuple):
    """Shares of that of the next state."""

    of_modes: Tensor
    unexplained: float  # by the best forecast that is at hand


def judge(eigenvalues: Tensor, courses: Courses, variance: Variance, delays: int) -> Evidence:
    """By courses in data, of a fit to windows of so many delays. All is in double precision."""
    held_out = courses.held_out()
    residuals = held_out.residuals(eigenvalues)
    movements = _movements(eigenvalues, courses, variance.of_modes)
    # Sensor noise pulls an eigenvalue inward by about half its squared residual.
    sampling_errors = residuals / math.sqrt(len(courses.before))
    uncertainties = _STANDARD_ERRORS * sampling_errors + residuals.square() / 2

    tight = (_near_one(eigenvalues) + uncertainties).clamp(max=_TOLERANCE)
    is_consistent, precisions = _over_lags(eigenvalues, held_out, tight)
    is_sharp = is_consistent & (precisions < _PRECISION) & (movements <= tight)

    loose = _near_one(eigenvalues).clamp(max=_TOLERANCE) + uncertainties
    loose = loose.minimum(eigenvalues.abs() / 4)
    is_resonance = _is_driven_by_chance(eigenvalues, courses, variance) & (movements <= loose)
    is_resonance &= _is_coherent(eigenvalues, held_out.before, held_out.after - held_out.forced)
    for rows in (held_out, courses):
        is_resonance &= _over_lags(eigenvalues, rows, loose)[0]
    if delays > 1:
        is_resonance &= _stands_alone(eigenvalues, variance.of_modes)
        # Windows overlap, so filtered noise persists too. But it tells nothing of the next state.
        before, news = (part - part.mean(0) for part in (held_out.before, held_out.news))
        is_resonance &= _is_coherent(eigenvalues, before, news)
        # Beside a stronger mode that does not hold, a broad one is only a part of that.
        is_line = eigenvalues.abs() > _LINE
        is_resonance &= is_line | _outweighs_the_rest(is_sharp | is_resonance, variance.of_modes)

    is_exact = residuals < _EXACT * eigenvalues.abs()
    confirmed = is_exact | is_sharp | is_resonance
    tolerances = torch.where(is_resonance & ~is_sharp, loose, tight)
    return Evidence(eigenvalues, residuals, confirmed, tolerances)


def judge_simulated(eigenvalues: Tensor, courses: Courses, shares: Tensor) -> Evidence:
    """By courses in a model's own free response.

    Its weak modes are the model's own, however exact. Its strong ones vary a little with the
    amplitude, since a network is not quite right anywhere. Beside one that does not hold, a
    weaker one is only a part of it.
    """
    held_out = courses.held_out()
    tolerances = _near_one(eigenvalues).clamp(max=_SIMULATED_TOLERANCE)
    is_sharp = _over_lags(eigenvalues, held_out, tolerances)[1] <= tolerances
    is_stable = _movements(eigenvalues, courses, shares) <= tolerances
    holds = is_sharp & is_stable
    confirmed = holds & (shares >= _STRONG) & _outweighs_the_rest(holds, shares)
    return Evidence(eigenvalues, held_out.residuals(eigenvalues), confirmed, tolerances)


def steps_support(eigenvalues: Tensor, held_out: Courses) -> Tensor:
    """Whether a model's misses on held-out steps leave each of its simulated modes as it is."""
    tolerances = _SIMULATED_TOLERANCE + held_out.residuals(eigenvalues).square() / 2
    is_consistent = _over_lags(eigenvalues, held_out, tolerances)[0]
    is_coherent = _is_coherent(eigenvalues, held_out.before, held_out.after - held_out.forced)
    return is_consistent & is_coherent & (tolerances < _LOOSEST)


def with_decays_seen_in(evidence: Evidence, others: list[Tensor]) -> Evidence:
    """A decaying mode stays confirmed only if one of these other spectra has it too.

    Lines need no such check, and may need the longest of the windows.
    """
    if not others:
        return evidence
    values = evidence.eigenvalues
    distances = _nearest(values, torch.cat(others))[0]
    is_seen = (distances <= evidence.tolerances) | (values.abs() > _LINE)
    return evidence._replace(
        confirmed=evidence.confirmed & (is_seen | (evidence.residuals < _EXACT))
    )


def carried_over(eigenvalues: Tensor, evidence: Evidence) -> tuple[Tensor, Tensor]:
    """Whether each eigenvalue of a fit to all rows is confirmed, and its residual.

    Each takes those of its partner in the fit that was judged. Its distance adds to the residual.
    """
    if not len(eigenvalues) or not len(evidence.eigenvalues):
        return eigenvalues.real > torch.inf, torch.full_like(eigenvalues.real, torch.inf)
    distances, partners, is_mutual = _nearest(eigenvalues, evidence.eigenvalues)
    is_near = is_mutual & (distances <= evidence.tolerances[partners])
    return is_near & evidence.confirmed[partners], evidence.residuals[partners] + distances


def _nearest(values: Tensor, others: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each value: how far the nearest other is, which it is, and if that is mutual."""
    all_distances = (values[:, None] - others).abs()
    distances, partners = all_distances.min(1)
    return distances, partners, distances <= all_distances.amin(0)[partners] + _EXACT


def _near_one(eigenvalues: Tensor) -> Tensor:
    """In fine sampling all eigenvalues lie close to 1, so a tolerance must be relative."""
    return _RELATIVE_TOLERANCE * (1 - eigenvalues).abs() + _EXACT


def _is_driven_by_chance(eigenvalues: Tensor, courses: Courses, variance: Variance) -> Tensor:
    """Whether a mode is strong, and is kept going by pushes that nothing could foresee.

    A transient dies away instead. In smooth chaos, the misses persist, or cancel between modes.
    """
    is_sustained = torch.zeros_like(eigenvalues, dtype=torch.bool)
    for rows in (courses, courses.held_out()):
        pushes = energy(rows.after - eigenvalues * rows.before, 0)
        decay = (1 - eigenvalues.abs().square()).abs() * energy(rows.before, 0)
        is_sustained |= pushes >= _SUSTAINED * decay
    # Sensor noise looks like pushes, but does not keep a transient alive.
    is_late = courses.rows_left <= courses.rows_left.double().mean()
    late, overall = (
        part.abs().square().mean(0) for part in (courses.before[is_late], courses.before)
    )
    is_sustained &= late >= _LASTING * overall
    by_chance = 2 / math.sqrt(len(courses.before))
    is_white = _persistence_of_misses(eigenvalues, courses) < _MOST_PERSISTENCE + by_chance
    missed = variance.of_modes * courses.residuals(eigenvalues).square()
    shows = missed <= _CANCELLED * variance.unexplained
    return (variance.of_modes >= _STRONG) & is_sustained & is_white & shows


def _persistence_of_misses(eigenvalues: Tensor, courses: Courses) -> Tensor:
    """The correlation of each miss with the next, in the mode's own turning frame."""
    misses = courses.misses(eigenvalues)
    rows = courses.rows_left.nonzero()[:, 0]
    products = ((eigenvalues.sgn() * misses[rows]).conj() * misses[rows + 1]).sum(0).real
    sizes = energy(misses, 0)
    return products * reciprocal(sizes, sizes > 0)


def _outweighs_the_rest(holds: Tensor, shares: Tensor) -> Tensor:
    """Whether each mode is stronger than all that do not hold."""
    return (shares[:, None] >= shares * ~holds).all(1)


def _stands_alone(eigenvalues: Tensor, shares: Tensor) -> Tensor:
    """Whether no mode of like strength lies within its line width.

    With delays, a fit builds any broad peak from several modes, none of which means anything.
    """
    widths = (1 - eigenvalues.abs()).abs()
    overlap = (eigenvalues[:, None] - eigenvalues).abs() < widths[:, None] + widths
    is_rival = shares >= _RIVAL * shares[:, None]
    return (overlap & is_rival).sum(1) <= 1


def _is_coherent(eigenvalues: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """Whether a course turns as its eigenvalue says, by more than noise would."""
    sizes = (energy(before, 0) * energy(after, 0)).sqrt()
    along = ((eigenvalues.sgn() * before).conj() * after).sum(0).real
    cosine = (along * reciprocal(sizes, sizes > 0)).clamp(_EXACT - 1, 1 - _EXACT)
    freedom = len(before) * (1 + (eigenvalues.imag != 0))
    return cosine.atanh() * (freedom - 2).clamp(min=1).sqrt() > _SIGNIFICANT


def _over_lags(eigenvalues: Tensor, courses: Courses, tolerances: Tensor) -> tuple[Tensor, Tensor]:
    """Estimate each eigenvalue anew from lags of 1, 2, 4, … steps, within its mode's life.

    Gives whether all estimates agree with it, and the least bound on its error that one of them
    sets.
    """
    moduli = eigenvalues.abs().clamp(min=_EXACT)
    is_consistent = torch.ones_like(moduli, dtype=torch.bool)
    precisions = torch.full_like(moduli, torch.inf)
    misses, lag = courses.misses(eigenvalues), 1
    while True:
        rows = courses.rows_left >= lag - 1
        if lag > 1 and rows.sum() < 2 * lag:
            return is_consistent, precisions
        before = courses.before[rows]
        products = before.conj() * misses[rows]
        slopes = energy(before, 0) * lag * moduli ** (lag - 1)
        shifts = products.sum(0).abs() / slopes
        errors = (lag * energy(products, 0)).sqrt() / slopes  # Stretches of a lag overlap.

        is_alive = (lag - 1) * moduli.log().abs() <= 1
        is_consistent &= ~is_alive | (shifts <= tolerances + _STANDARD_ERRORS * errors)
        precisions = torch.where(is_alive, precisions.minimum(shifts + errors), precisions)
        misses = torch.where(is_alive, eigenvalues**lag * misses + misses.roll(-lag, 0), 0)
        lag *= 2


def _movements(eigenvalues: Tensor, courses: Courses, shares: Tensor) -> Tensor:
    """How far each eigenvalue moves in a fit to the courses that also sees their earlier misses.

    Misses that are only noise change nothing. Others show a part of the dynamics that the fit
    lacks, and for which it has bent its eigenvalues. Very many modes are refitted in groups.
    """
    movements = torch.zeros_like(shares)
    for group in shares.argsort(descending=True, stable=True).split(_MOST_REFITTED):
        sizes = energy(courses.before[:, group], 0).sqrt()
        gains = reciprocal(sizes, sizes > 0)
        values = eigenvalues[group]
        before = courses.before[:, group] * gains
        misses = courses.misses(eigenvalues)[:, group] * gains
        refitted = _refitted(values, before, misses, courses.rows_left)
        distances, _, is_mutual = _nearest(values, refitted)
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
    return torch.linalg.eigvals(
        torch.linalg.solve(gram + _JITTER * identity(len(gram), gram), x.mH @ y)
    )


def shares_of_variance(eigenvalues: Tensor, gram: Tensor, cross: Tensor, total: float) -> Tensor:
    """What each mode's course explains of some states, after the courses that explain more.

    `gram` (r, r) and `cross` (r, n) are the moments of the centred courses with themselves and with
    the states, whose sum of squares is `total`. Both modes of a conjugate pair get its share.
    """
    sizes = gram.diagonal().real.clamp(min=0).sqrt()
    gains = reciprocal(sizes, sizes > _EXACT * sizes.max())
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
