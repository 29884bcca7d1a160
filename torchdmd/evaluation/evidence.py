"""Judge the spectrum of a closed-form model, by a fit that has not seen the end of the data."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch

from torchdmd._support.errors import NumericalWarning
from torchdmd._support.tensors import to_double
from torchdmd.evaluation import scores, splits
from torchdmd.evaluation.modes import shares_in
from torchdmd.linalg.delays import rows_left
from torchdmd.operators.confirmation import Evidence, Variance, judge
from torchdmd.operators.courses import Courses
from torchdmd.spectrum import Spectrum, one_of_each_pair

_SEEN_ROWS = 8192  # So many of the rows before the held-out ones are looked at too.


def evidence(model: Any, head: Sequence[Any], whole: Sequence[Any]) -> Evidence:
    """`model` was fitted to `head`, the start of `whole`."""
    context = model.context
    held_out = _pair_count(splits.after(head, whole, context), context)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)  # They are for the final model to give.
        spectrum = model.spectrum()
        # A model that has its own verdict needs only its residuals.
        rows = held_out + (_SEEN_ROWS if spectrum.confirmed is None else 0)
        share = min(rows / _pair_count(whole, context), 1)
        last = splits.split_tail(whole, share, context)[1]
        courses = _courses(model, spectrum, last, held_out)
    values = to_double(spectrum.eigenvalues)
    shares = shares_in(model, last, values, courses.before)
    unexplained = 1 - float(shares[one_of_each_pair(spectrum)].sum())
    return judge(values, courses, Variance(shares, unexplained), context)


def _pair_count(trajectories: Sequence[Any], context: int) -> int:
    return sum(max(len(rows) - context, 0) for rows in trajectories)


def _courses(model: Any, spectrum: Spectrum, trajectories: Sequence[Any], held_out: int) -> Courses:
    """So many of the last rows are held out."""
    unit = model.fitted_scale if len(model.fitted_scale) else 1
    blocks = []
    for cases in scores.cases(model, trajectories, 1):
        history, inputs, truth = cases.history, cases.inputs, cases.truth
        before = model.amplitudes(history, spectrum)
        after = model.amplitudes(torch.cat([history, truth], 1), spectrum)
        forced = torch.zeros_like(before)
        if inputs is not None:
            expected = torch.cat([history, cases.forecast(model)], 1)
            forced = model.amplitudes(expected, spectrum) - spectrum.eigenvalues * before
        news = after
        if model.context > 1:
            news = (truth[:, 0] / unit**2).to(after.dtype) @ spectrum.modes.to(after.dtype).conj()
        blocks.append(to_double(torch.stack([before, after, forced, news])))
    before, after, forced, news = torch.cat(blocks, 1)
    left = rows_left([len(rows) - model.context for rows in trajectories], before.device)
    is_held_out = torch.arange(len(left), device=before.device) >= len(left) - held_out
    return Courses(before, after, forced, news, left, is_held_out)
