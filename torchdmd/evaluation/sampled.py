"""How well a model's samples describe what came: their CRPS, and the ranks of the truth."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdmd._support.errors import ForecastOverflowError
from torchdmd.evaluation import scores
from torchdmd.evaluation.cases import Cases
from torchdmd.models.calibrated import Calibrated

COUNT = 11
SHOWN = 3
_SEED = 2**31  # of the ties. It is not that of the samples.
_MOST_ORIGINS = 64
_MOST_VALUES = 2**22  # in the samples of all origins, of which there is at least one


class Sampled(NamedTuple):
    crps: float  # in units of any scale, like the next
    absolute_error: float  # of the forecast, which is the CRPS of that alone
    ranks: Tensor  # the share of true values with 0, 1, … samples below them
    shown: Tensor  # some samples from the first origin, (SHOWN, steps, n)
    truth: Tensor  # and what came there


def crps(samples: Tensor, truth: Tensor) -> Tensor:
    """Of each value, for samples along the first axis. It is not biased by their number."""
    count, ordered = len(samples), samples.sort(0).values
    weights = torch.arange(1 - count, count, 2).to(ordered) / (count * (count - 1))
    return (samples - truth).abs().mean(0) - torch.tensordot(weights, ordered, 1)


def ranks(samples: Tensor, truth: Tensor) -> Tensor:
    """How many samples lie below each value. Ties, as on a bound, are broken at random."""
    draws = torch.rand(truth.shape, generator=torch.Generator().manual_seed(_SEED)).to(truth)
    return (samples < truth).sum(0) + (draws * ((samples == truth).sum(0) + 1)).long()


def scored(model: Any, tail: Sequence[Any], steps: int) -> Sampled | None:
    """On these held-out runs, for a model that was chosen for its forecasts."""
    if not isinstance(model, Calibrated) or not model.can_sample:
        return None
    most = min(_MOST_VALUES // (COUNT * steps * model.features) + 1, _MOST_ORIGINS)
    cases = Cases.joined(list(scores.cases(model, tail, steps, most=most)))
    try:
        samples = model.sample(model.on_its_grid(cases.history), steps, COUNT, cases.inputs)
    except ForecastOverflowError:
        return None
    samples, truth = samples.flatten(3), cases.truth
    unit = model.fitted_scale if len(model.fitted_scale) else 1
    counts = torch.ones_like(truth, dtype=torch.bool) if cases.holes is None else ~cases.holes
    found = ranks(samples, truth)[counts].bincount(minlength=COUNT + 1)
    return Sampled(
        crps=float((crps(samples, truth) / unit)[counts].mean()),
        absolute_error=float(((cases.forecast(model) - truth).abs() / unit)[counts].mean()),
        ranks=found / found.sum(),
        shown=samples[:SHOWN, 0],
        truth=truth[0],
    )
