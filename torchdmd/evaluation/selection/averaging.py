"""Weights for the candidates, and intervals from the errors of their average."""

from collections import Counter

from torch import Tensor

from torchdmd.evaluation import intervals
from torchdmd.evaluation.selection.trial import Candidate, Trial
from torchdmd.evaluation.weights import Entry, weigh
from torchdmd.linalg.cutoffs import energy

_LEAST_WEIGHT = 0.015  # A member of less weight is not worth its time in a forecast.


def weights_of(trial: Trial, candidates: list[Candidate]) -> Tensor:
    """Those of one kind share its prior."""
    kinds = Counter(candidate.kind for candidate in candidates)
    entries = [
        Entry([trial.squares(each.forecast)], each.prior / kinds[each.kind], each.searched)
        for each in candidates
    ]
    return weigh(entries, trial.independent, trial.rows.shape[1], _LEAST_WEIGHT)


def calibrate(trial: Trial, forecast: Tensor) -> tuple[Tensor, Tensor]:
    """The RMSE at each step and feature, in the data's units; and quantiles of errors over it."""
    # Features that were not scored go by the size of their changes.
    changes = energy(trial.rows.diff(dim=0), 0).sqrt() / trial.unit
    misses = forecast - trial.truth
    spread, quantiles = intervals.calibrate(
        misses, trial.valid, trial.independent, trial.columns, changes
    )
    return spread * trial.unit, quantiles
