"""What each mode does in the data: its course, its share of the variance, and whether it is real.

A large residual does not make a mode spurious: under random forcing, every true mode has one. A
true mode keeps its eigenvalue on data that the fit never saw, and a spurious one does not.
"""

import cmath
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdmd._support.tensors import to_double
from torchdmd.evaluation import scores
from torchdmd.evaluation.cycles.content import Cycle
from torchdmd.linalg.cutoffs import energy, reciprocal
from torchdmd.spectrum import Spectrum, one_of_each_pair, residuals_of

_SIGNIFICANT = 2.6  # standard errors
_DRIFT = 0.05  # An eigenvalue may move so far besides its sampling error.
_RANKED = 40  # Weaker modes than so many are given no share.


class Mode(NamedTuple):
    position: int  # in the spectrum
    eigenvalue: complex
    paired: bool
    frequency: float
    growth_rate: float
    amplitude: float
    share: float  # of the variance
    residual: float | None
    spurious: bool


class Evidence(NamedTuple):
    """Of each eigenvalue of a fit, from data that it has not seen."""

    eigenvalues: Tensor
    residuals: Tensor
    confirmed: Tensor


def _coherence(a: Tensor, b: Tensor, turn: Tensor) -> Tensor:
    """How far b follows turn · a, in standard errors of what noise would give."""
    sizes = (energy(a, 0) * energy(b, 0)).sqrt()
    cosine = ((turn * a).conj() * b).sum(0).real * reciprocal(sizes, sizes > 0)
    freedom = len(a) * (1 + (turn.imag != 0))
    return cosine.clamp(-0.999999, 0.999999).atanh() * (freedom - 2).clamp(min=1).sqrt()


def evidence(model: Any, spectrum: Spectrum, unseen: Sequence[Any]) -> Evidence:
    made, values = model.describe(), to_double(spectrum.eigenvalues)
    stacked = made["delays"] if made["horizon"] == 1 else 1
    unit = model.fitted_scale if len(model.fitted_scale) else 1
    befores, afters, news = [], [], []
    for block in scores.cases(model, unseen, 1):
        history, inputs, truth = block.history, block.inputs, block.truth[:, 0]
        before = model.amplitudes(history, spectrum)
        after = model.amplitudes(torch.cat([history, truth[:, None]], 1), spectrum)
        if inputs is not None:  # Take out what the inputs did.
            expected = torch.cat([history, model.forecast(history, 1, inputs)], 1)
            after += spectrum.eigenvalues * before - model.amplitudes(expected, spectrum)
        befores.append(to_double(before))
        afters.append(to_double(after))
        if stacked > 1:
            news.append(
                to_double(truth / unit**2).to(values.dtype) @ to_double(spectrum.modes).conj()
            )
    before, after = torch.cat(befores), torch.cat(afters)
    residuals, sizes = residuals_of(values, before, after), energy(before, 0)
    again = (before.conj() * after).sum(0) * reciprocal(sizes, sizes > 0)
    score = _coherence(before, after, values.sgn())
    if stacked > 1:
        # Windows overlap, so filtered noise persists too. But it tells nothing of the next state.
        new = torch.cat(news)
        score = torch.minimum(
            score, _coherence(before - before.mean(0), new - new.mean(0), values.sgn())
        )
    exact = residuals < 0.3 * values.abs() / stacked
    slack = (_DRIFT + 3 * residuals / math.sqrt(len(before))).minimum(0.5 * values.abs())
    kept = (again - values).abs() < slack
    if (lag := min(made["delays"], len(before) // 8)) > 1:
        # A whole window later, a true mode has not turned against its own angle.
        kept &= _coherence(before[:-lag], before[lag:], values.sgn() ** lag) > -1
    confirmed = exact | ((score > _SIGNIFICANT) & kept)
    return Evidence(values, residuals, confirmed)


def _carried_over(values: Tensor, earlier: Evidence) -> tuple[list[float], list[bool]]:
    """The final model has seen all the data, so each of its modes is judged by the nearest one of
    a fit that has not. That one must be near, and have no nearer partner."""
    distances = (values[:, None] - earlier.eigenvalues).abs()
    distance, nearest = distances.min(1)
    mutual = distance <= distances.amin(0)[nearest] + 1e-6
    stable = mutual & (distance <= 0.25 * values.abs())
    residuals = earlier.residuals[nearest] + distance
    return residuals.tolist(), (~(stable & earlier.confirmed[nearest])).tolist()


def _shares(model: Any, trajectories: Sequence[Any], courses: Tensor) -> Tensor:
    """What each course explains of the next states, after the better courses. Of the present
    ones, any mode of a single feature would explain all."""
    courses, count = courses - courses.mean(0), courses.shape[1]
    real = not model.S.is_complex()
    design = torch.view_as_real(courses).flatten(1) if real else courses
    unit = model.fitted_scale if len(model.fitted_scale) else 1
    cross: Any = 0
    sums: Any = 0
    squares, done, first = design.real.new_zeros(()), 0, None
    for case in scores.cases(model, trajectories, 1):
        states = to_double(case.truth[:, 0] / unit)
        first = states[0].clone() if first is None else first
        states = (states - first).to(design.dtype)
        cross = cross + design[done : done + len(states)].mH @ states
        sums, squares, done = sums + states.sum(0), squares + energy(states), done + len(states)
    total = float(squares - energy(sums, 0) / done)
    gram, explained = (design.mH @ design).cpu(), (cross @ cross.mH).cpu()
    floor, width = 1e-10 * float(gram.diagonal().real.max()), 1 + real

    def gain(modes: list[int]) -> float:
        index = torch.tensor([width * mode + part for mode in modes for part in range(width)])
        inverse = torch.linalg.pinv(gram[index][:, index], hermitian=True, atol=floor)
        return float((inverse @ explained[index][:, index]).trace().real)

    order = sorted(range(count), key=lambda mode: -gain([mode]))
    gains = torch.tensor(
        [0.0, *(gain(order[: place + 1]) for place in range(count))], dtype=torch.float64
    )
    shares = gains.new_zeros(count)
    shares[order] = gains.diff().clamp(min=0) / (total if total > 0 else math.inf)
    return shares


def belongs(eigenvalue: complex, cycle: Cycle) -> bool:
    """Whether a mode turns at the cycle's frequency, and outlasts a turn."""
    frequency = abs(cmath.phase(eigenvalue)) / (2 * math.pi)
    lasts = abs(eigenvalue) > 0.02**cycle.frequency
    return lasts and abs(frequency - cycle.frequency) <= cycle.tolerance


def with_shares_of(modes: list[Mode], cycles: list[Cycle]) -> list[Mode]:
    """The modes of a cycle divide its measured share, and the others have at most what is left.

    The course of an inexact mode mixes several cycles, so a regression on it would claim them all.
    """
    shares: dict[int, float] = {}
    for cycle in cycles:
        own = [m for m in modes if m.position not in shares and belongs(m.eigenvalue, cycle)]
        total = sum(mode.share + 1e-12 for mode in own)
        shares |= {mode.position: cycle.share * (mode.share + 1e-12) / total for mode in own}
    claimed = sum(mode.share for mode in modes if mode.position not in shares)
    left = max(1 - sum(cycle.share for cycle in cycles), 0)
    factor = left / claimed if claimed > left else 1
    modes = [m._replace(share=shares.get(m.position, factor * m.share)) for m in modes]
    return sorted(modes, key=lambda mode: -round(mode.share, 6))


def describe_modes(
    model: Any, spectrum: Spectrum, trajectories: Sequence[Any], earlier: Evidence | None
) -> tuple[list[Mode], list[float] | None, Tensor]:
    """One of each conjugate pair, by falling share; all residuals; and all amplitudes, (T, r)."""
    blocks = [
        model.amplitudes(case.history, spectrum) for case in scores.cases(model, trajectories, 1)
    ]
    courses = to_double(torch.cat(blocks))
    sizes = (torch.linalg.vector_norm(courses, dim=0) / math.sqrt(len(courses))).tolist()
    residuals, spurious = None, [False] * len(spectrum)
    if earlier is not None and len(earlier.eigenvalues) and len(spectrum):
        residuals, spurious = _carried_over(to_double(spectrum.eigenvalues), earlier)
    listed = sorted(one_of_each_pair(spectrum), key=lambda index: -sizes[index])
    ranked = listed[: min(_RANKED, len(courses) // 3 + 1)]
    found = _shares(model, trajectories, courses[:, ranked]).tolist() if ranked else []
    shares, values = dict(zip(ranked, found, strict=True)), spectrum.eigenvalues.tolist()
    frequency, growth = spectrum.frequency.tolist(), spectrum.growth_rate.tolist()
    modes = [
        Mode(
            i,
            values[i],
            values[i].imag > 0 and values[i].conjugate() in values,
            frequency[i],
            growth[i],
            sizes[i],
            shares.get(i, 0.0),
            residuals[i] if residuals else None,
            spurious[i],
        )
        for i in listed
    ]
    return sorted(modes, key=lambda mode: -round(mode.share, 6)), residuals, courses
