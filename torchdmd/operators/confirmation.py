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

from torchdmd.linalg.cutoffs import energy, pseudo_inverse
from torchdmd.linalg.eigen import eigvals
from torchdmd.operators.courses import (
    EXACT,
    STANDARD_ERRORS,
    Courses,
    movements_of,
    nearest,
    over_lags,
    persistence_of_misses,
    turns_with,
)

_TOLERANCE = 0.002  # by which an eigenvalue may move
_RELATIVE_TOLERANCE = 0.1  # of its distance from 1, where that is less
_LINE = 0.98  # An eigenvalue of a larger modulus is a line of the spectrum.
_SIMULATED_TOLERANCE = 0.01  # the same as the first, in a model's own free response
_LOOSEST = 0.1  # A model that misses so much has not learned the mode.
_PRECISION = 0.005  # Held-out data must pin the eigenvalue of an undriven mode down to this.
_STRONG = 0.02  # A mode with less of the variance may be noise that the fit has shaped.
_SUSTAINED = 0.25  # Pushes make up for at least this share of a driven mode's decay.
_LASTING = 0.5  # Late in the runs, it has at least this share of its mean energy.
_MOST_PERSISTENCE = 0.5  # of its misses
_CANCELLED = 4.0  # A mode may miss so many times more than the whole state does.
_CANCELLED_WITH_DELAYS = 1.0  # A window has the rows to tell modes apart.
_RIVAL = 0.5  # of a mode's share
_DOMINANT = 10.0  # times a mode's share


class Evidence(NamedTuple):
    """Of each eigenvalue of a fit that has not seen the held-out rows."""

    eigenvalues: Tensor
    residuals: Tensor  # on those rows
    confirmed: Tensor
    tolerances: Tensor  # within which a fit to all rows must have it too

    @property
    def is_sharp(self) -> Tensor:
        return self.confirmed & (self.tolerances <= _TOLERANCE)

    @property
    def is_an_inexact_decay(self) -> Tensor:
        return (self.eigenvalues.abs() <= _LINE) & (self.residuals >= EXACT)


class Variance(NamedTuple):
    """Shares of that of the next state."""

    of_modes: Tensor
    unexplained: float  # by the best forecast that is at hand


def judge(eigenvalues: Tensor, courses: Courses, variance: Variance, delays: int) -> Evidence:
    """By courses in data, of a fit to windows of so many delays. All is in double precision."""
    held_out = courses.held_out()
    residuals = held_out.residuals(eigenvalues)
    movements = movements_of(eigenvalues, courses, variance.of_modes)
    # Sensor noise pulls an eigenvalue inward by about half its squared residual.
    sampling_errors = residuals / math.sqrt(len(courses.before))
    noise_bias = residuals.square() / 2
    uncertainties = STANDARD_ERRORS * sampling_errors + noise_bias

    tight = (_near_one(eigenvalues) + uncertainties).clamp(max=_TOLERANCE)
    is_consistent, precisions = over_lags(eigenvalues, held_out, tight)
    is_sharp = is_consistent & (precisions < _PRECISION) & (movements <= tight)

    loose = _near_one(eigenvalues).clamp(max=_TOLERANCE) + uncertainties
    loose = loose.minimum(eigenvalues.abs() / 4)
    is_resonance = _is_driven_by_chance(eigenvalues, courses, variance, delays)
    is_resonance &= movements <= loose
    is_resonance &= _is_resolved(eigenvalues, STANDARD_ERRORS * sampling_errors, variance.of_modes)
    is_resonance &= turns_with(eigenvalues, held_out.before, held_out.after - held_out.forced)
    for rows in (held_out, courses):
        is_resonance = _consistent_among(is_resonance, eigenvalues, rows, loose, 0 * noise_bias)
    if delays > 1:
        # Delays average the noise away, so it no longer excuses the eigenvalue itself.
        is_resonance = _consistent_among(is_resonance, eigenvalues, courses, tight, noise_bias)
        is_resonance &= _stands_alone(eigenvalues, variance.of_modes)
        # Windows overlap, so filtered noise persists too. But it tells nothing of the next state.
        before, news = (part - part.mean(0) for part in (held_out.before, held_out.news))
        is_resonance &= turns_with(eigenvalues, before, news)
        is_resonance &= _is_more_than_red_noise(eigenvalues, courses, tight + 2 * sampling_errors)
        # Beside a stronger mode that does not hold, a broad one is only a part of that.
        is_line = eigenvalues.abs() > _LINE
        is_resonance &= is_line | _outweighs_the_rest(is_sharp | is_resonance, variance.of_modes)

    is_exact = residuals < EXACT * eigenvalues.abs()
    confirmed = is_exact | is_sharp | is_resonance
    tolerances = torch.where(is_resonance & ~is_sharp, loose, tight)
    return Evidence(eigenvalues, residuals, confirmed, tolerances)


def judge_simulated(eigenvalues: Tensor, courses: Courses, shares: Tensor) -> Evidence:
    """By courses in a model's own free response.

    Its weak modes are the model's own, however exact. Its strong ones vary a little with the
    amplitude, since a network is not quite right anywhere. Beside one that does not hold, a
    weaker one is only a part of it. So is a far weaker one within its line width, which follows
    that variation.
    """
    held_out = courses.held_out()
    tolerances = _near_one(eigenvalues).clamp(max=_SIMULATED_TOLERANCE)
    is_sharp = over_lags(eigenvalues, held_out, tolerances)[1] <= tolerances
    is_stable = movements_of(eigenvalues, courses, shares) <= tolerances
    holds = is_sharp & is_stable
    confirmed = holds & (shares >= _STRONG) & _outweighs_the_rest(holds, shares)
    confirmed &= ~(_overlaps(eigenvalues) & (shares >= _DOMINANT * shares[:, None])).any(1)
    return Evidence(eigenvalues, held_out.residuals(eigenvalues), confirmed, tolerances)


def steps_support(eigenvalues: Tensor, held_out: Courses) -> Tensor:
    """Whether a model's misses on held-out steps leave each of its simulated modes as it is."""
    tolerances = _SIMULATED_TOLERANCE + held_out.residuals(eigenvalues).square() / 2
    is_consistent = over_lags(eigenvalues, held_out, tolerances)[0]
    is_coherent = turns_with(eigenvalues, held_out.before, held_out.after - held_out.forced)
    return is_consistent & is_coherent & (tolerances < _LOOSEST)


def with_second_opinion(evidence: Evidence, others: Tensor, is_doubtful: Tensor) -> Evidence:
    """A doubtful eigenvalue stays confirmed only if it is among those of other fits too."""
    distances = (evidence.eigenvalues[:, None] - others).abs()
    is_seen = (distances <= evidence.tolerances[:, None]).any(1)
    return evidence._replace(confirmed=evidence.confirmed & (is_seen | ~is_doubtful))


def carried_over(eigenvalues: Tensor, evidence: Evidence) -> tuple[Tensor, Tensor]:
    """Whether each eigenvalue of a fit to all rows is confirmed, and its residual.

    Each takes those of its partner in the fit that was judged. Its distance adds to the residual.
    """
    if not len(eigenvalues) or not len(evidence.eigenvalues):
        return torch.zeros_like(eigenvalues, dtype=torch.bool), torch.full_like(
            eigenvalues.real, torch.inf
        )
    distances, partners, is_mutual = nearest(eigenvalues, evidence.eigenvalues)
    is_near = is_mutual & (distances <= evidence.tolerances[partners])
    confirmed = is_near & evidence.confirmed[partners]
    is_conjugate = eigenvalues[:, None] == eigenvalues.conj()
    confirmed &= ~(is_conjugate & ~confirmed).any(1)  # Rounding must not part a pair.
    return confirmed, evidence.residuals[partners] + distances


def _consistent_among(
    some: Tensor, eigenvalues: Tensor, courses: Courses, tolerances: Tensor, noise_bias: Tensor
) -> Tensor:
    """Those of `some` modes that pass `over_lags`. They are few, and that takes long."""
    passed = over_lags(
        eigenvalues[some], courses.of_modes(some), tolerances[some], noise_bias[some]
    )
    return some.masked_scatter(some, passed[0])


def _near_one(eigenvalues: Tensor) -> Tensor:
    """In fine sampling all eigenvalues lie close to 1, so a tolerance must be relative."""
    return _RELATIVE_TOLERANCE * (1 - eigenvalues).abs() + EXACT


def _is_driven_by_chance(
    eigenvalues: Tensor, courses: Courses, variance: Variance, delays: int
) -> Tensor:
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
    energies = courses.before.abs().square()
    is_sustained &= energies[is_late].mean(0) >= _LASTING * energies.mean(0)

    by_chance = 2 / math.sqrt(len(courses.before))
    is_white = persistence_of_misses(eigenvalues, courses) < _MOST_PERSISTENCE + by_chance
    missed = variance.of_modes * courses.residuals(eigenvalues).square()
    cancelled = _CANCELLED if delays == 1 else _CANCELLED_WITH_DELAYS
    shows = missed <= cancelled * variance.unexplained
    return (variance.of_modes >= _STRONG) & is_sustained & is_white & shows


def _is_resolved(eigenvalues: Tensor, uncertainties: Tensor, shares: Tensor) -> Tensor:
    """Whether sampling can tell each from all others of like strength, and from its conjugate.

    Chance splits a repeated decay into several, or into a slow oscillation.
    """
    distances = (eigenvalues[:, None] - eigenvalues).abs()
    is_near = distances < uncertainties[:, None] + uncertainties
    return (is_near & (shares >= _RIVAL * shares[:, None])).sum(1) <= 1


def _is_more_than_red_noise(eigenvalues: Tensor, courses: Courses, tolerances: Tensor) -> Tensor:
    """Whether the last state alone has each eigenvalue, or else its course tells more than that.

    A window turns any chance peak of red noise into a resonance. That persists, and so foretells
    the next state, but no better than the last state does.
    """
    rows = courses.rows_left.nonzero()[:, 0] + 1
    parts = (courses.news[rows - 1], courses.before[rows], courses.news[rows])
    last, before, news = (part - part.mean(0) for part in parts)
    inverse = pseudo_inverse(last, EXACT)
    step = inverse @ news
    is_known = ((eigenvalues[:, None] - eigvals(step)).abs() <= tolerances[:, None]).any(1)
    is_held_out = courses.is_held_out[rows]
    unknown = (before - last @ (inverse @ before))[is_held_out]
    tells_more = turns_with(eigenvalues, unknown, (news - last @ step)[is_held_out])
    return tells_more | is_known


def _outweighs_the_rest(holds: Tensor, shares: Tensor) -> Tensor:
    """Whether each mode is stronger than all that do not hold."""
    return (shares[:, None] >= shares * ~holds).all(1)


def _stands_alone(eigenvalues: Tensor, shares: Tensor) -> Tensor:
    """Whether no mode of like strength lies within its line width.

    With delays, a fit builds any broad peak from several modes, none of which means anything.
    """
    is_rival = shares >= _RIVAL * shares[:, None]
    return (_overlaps(eigenvalues) & is_rival).sum(1) <= 1


def _overlaps(eigenvalues: Tensor) -> Tensor:
    """For each pair, whether they lie within their line widths of each other."""
    widths = (1 - eigenvalues.abs()).abs()
    return (eigenvalues[:, None] - eigenvalues).abs() < widths[:, None] + widths
