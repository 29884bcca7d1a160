"""What each mode does in the data: its course, and its share of the variance."""

import cmath
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdmd._support.tensors import to_double
from torchdmd.evaluation import scores
from torchdmd.evaluation.cycles.content import Cycle
from torchdmd.linalg.cutoffs import energy
from torchdmd.linalg.delays import spread_over
from torchdmd.operators.courses import shares_of_variance
from torchdmd.spectrum import Spectrum, one_of_each_pair

_RANKED = 40  # Weaker modes than so many are given no share.
_MOST_COLUMNS = 2**15  # of a state, on which the shares are measured


class Mode(NamedTuple):
    position: int  # in the spectrum
    eigenvalue: complex
    paired: bool
    frequency: float
    growth_rate: float
    amplitude: float
    share: float  # of the variance
    residual: float | None
    confirmed: bool | None  # None if no held-out data has judged it


def shares_in(model: Any, trajectories: Sequence[Any], values: Tensor, courses: Tensor) -> Tensor:
    """What each of the courses (T, r) explains of the next states, after the better ones.

    Of the present states, any mode of a single feature would explain all.
    """
    shares = values.real.new_zeros(len(values))
    sizes = energy(courses, 0)
    count = min(_RANKED, len(courses) // 3 + 1) * (1 if model.S.is_complex() else 2)
    ranked = sizes.argsort(descending=True, stable=True)[:count]
    if not len(ranked):
        return shares
    design = courses[:, ranked] - courses[:, ranked].mean(0)
    unit = model.fitted_scale if len(model.fitted_scale) else 1
    columns = spread_over(torch.arange(model.features, device=values.device), _MOST_COLUMNS)
    cross: Any = 0
    sums: Any = 0
    squares, done, first = shares.new_zeros(()), 0, None
    for case in scores.cases(model, trajectories, 1, history=1):
        states = to_double((case.truth[:, 0] / unit)[:, columns])
        first = states[0].clone() if first is None else first
        states = states - first
        cross = cross + design[done : done + len(states)].mH @ states.to(design.dtype)
        sums, squares, done = sums + states.sum(0), squares + energy(states), done + len(states)
    total = float(squares - energy(sums, 0) / done)
    shares[ranked] = shares_of_variance(values[ranked], design.mH @ design, cross, total)
    return shares


def amplitudes_in(model: Any, spectrum: Spectrum, trajectories: Sequence[Any]) -> Tensor:
    """At each row that has a whole context and a successor, (T, r)."""
    analysed = model.analysed
    cases = scores.cases(model, trajectories, 1, history=analysed.context)
    return to_double(torch.cat([analysed.amplitudes(case.history, spectrum) for case in cases]))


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
    return _confirmed_first(modes)


def describe_modes(
    spectrum: Spectrum, courses: Tensor, shares: Tensor, residuals: list[float] | None
) -> list[Mode]:
    """One of each conjugate pair: the confirmed first, and each group by falling share."""
    sizes = (torch.linalg.vector_norm(courses, dim=0) / math.sqrt(len(courses))).tolist()
    values = spectrum.eigenvalues.tolist()
    frequency, growth = spectrum.frequency.tolist(), spectrum.growth_rate.tolist()
    confirmed = None if spectrum.confirmed is None else spectrum.confirmed.tolist()
    modes = [
        Mode(
            position=i,
            eigenvalue=values[i],
            paired=values[i].imag > 0 and values[i].conjugate() in values,
            frequency=frequency[i],
            growth_rate=growth[i],
            amplitude=sizes[i],
            share=float(shares[i]),
            residual=residuals[i] if residuals else None,
            confirmed=confirmed[i] if confirmed else None,
        )
        for i in sorted(one_of_each_pair(spectrum), key=lambda index: -sizes[index])
    ]
    return _confirmed_first(modes)


def _confirmed_first(modes: list[Mode]) -> list[Mode]:
    return sorted(modes, key=lambda mode: (not mode.confirmed, -round(mode.share, 6)))
