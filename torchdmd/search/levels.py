"""The probe for coordinates, such as a position, on whose level the dynamics do not depend.

Such a level wanders or trends, cannot be told from the recent changes, and does not help to
predict the next ones.
"""

import math

import torch
from torch import Tensor

from torchdmd.data.reduction import ReducedRuns
from torchdmd.linalg.cutoffs import reciprocal
from torchdmd.linalg.delays import stretch_starts, stretches_at
from torchdmd.search.probes import kernel_error, rows_for_a_kernel

WINDOW = 8  # snapshots that the probe sees
_LEAD = 8  # how far ahead it predicts
_PROBED_MODES = 16
_BLOCKS = 8  # of a run, whose means show a trend
_STEADY = 0.9  # Those means correlate with time by more than this,
_LEAST_TREND = 0.01  # and hold this share of the variance.
_SLOW = 0.5  # A level wanders if the means over a forecast hold this share.
_PREDICTABLE = 0.5  # It counts only if the changes are missed by less than this share.
_UNTOLD = 0.5  # of its spread, by which a kernel fit misses such a level
_NO_HELP = 1.05  # Without the level, the next changes may be missed so many times more,
_NEGLIGIBLE = 0.02  # and by this share of them more.


def free_columns(training: ReducedRuns, validation: ReducedRuns, steps: int) -> list[int]:
    """Those of a table. The validation runs begin `WINDOW` rows early."""
    trends = _has_a_trend(training, validation)
    candidates = (trends | (_slow_shares(training.targets, steps) > _SLOW)).nonzero()[:, 0].tolist()
    if not candidates or not _has_room(training, validation):
        return []
    probe = _Probe(training, validation, candidates)
    # Where chance decides most changes, no probe would notice a slow pull back to the mean.
    sure = [column for column in candidates if trends[column] or probe.error < _PREDICTABLE]
    return [column for column in sure if probe.is_free([column])]


def is_a_free_field(training: ReducedRuns, validation: ReducedRuns) -> bool:
    """A field's modes mix its trend with the rest, so all of them are free or none."""
    training, validation = (_leading(runs) for runs in (training, validation))
    trending = _has_a_trend(training, validation).nonzero()[:, 0].tolist()
    if not trending or not _has_room(training, validation):
        return False
    every_mode = list(range(training.targets[0].shape[1]))
    return _Probe(training, validation, every_mode).is_free(trending)


def _leading(runs: ReducedRuns) -> ReducedRuns:
    rows = [run[:, :_PROBED_MODES] for run in runs.targets]
    return runs._replace(seen=rows, targets=rows)


def _has_room(*parts: ReducedRuns) -> bool:
    return all(max(map(len, runs.targets)) > WINDOW + _LEAD for runs in parts)


def _slow_shares(runs: list[Tensor], steps: int) -> Tensor:
    length = max(steps, WINDOW + _LEAD)
    means = torch.stack([block.mean(0) for run in runs for block in run.split(length)])
    return _shares(means, torch.cat(runs))


def _has_a_trend(training: ReducedRuns, validation: ReducedRuns) -> Tensor:
    """Whether each column moves steadily through the longest run, and then leaves its range."""
    run = max(training.targets, key=len).double()
    means = torch.stack([block.mean(0) for block in run.tensor_split(min(_BLOCKS, len(run)))])
    times = torch.arange(len(means), device=run.device).to(means)
    is_steady = torch.cat([times[None], means.mT]).corrcoef()[0, 1:].abs() > _STEADY
    levels = torch.cat([means, torch.stack([each.mean(0) for each in training.targets])])
    held_out = torch.cat(validation.targets).mean(0)
    has_left = (held_out < levels.amin(0)) | (held_out > levels.amax(0))
    return is_steady & has_left & (_shares(means, run) > _LEAST_TREND)


def _shares(means: Tensor, rows: Tensor) -> Tensor:
    variances = rows.var(0, correction=0)
    return means.var(0, correction=0) * reciprocal(variances, variances > 0)


class _Probe:
    """Kernel fits from windows that hold only the changes of the `hidden` columns."""

    def __init__(self, training: ReducedRuns, validation: ReducedRuns, hidden: list[int]) -> None:
        fitted, new = (_examples(runs, hidden) for runs in (training, validation))
        self._windows, self._levels, self._changes = (
            _standardised(*parts) for parts in zip(fitted, new, strict=True)
        )
        self.error = self._error_of(self._windows, self._changes)

    def is_free(self, columns: list[int]) -> bool:
        levels = [part[:, columns] for part in self._levels]
        if self._error_of(self._windows, levels) < _UNTOLD:
            return False
        weight = math.sqrt(self._windows[0].shape[1] / len(columns) / WINDOW)
        both = [
            torch.cat([windows, weight * level], 1)
            for windows, level in zip(self._windows, levels, strict=True)
        ]
        return self.error <= _NO_HELP * self._error_of(both, self._changes) + _NEGLIGIBLE

    @staticmethod
    def _error_of(x: list[Tensor], y: list[Tensor]) -> float:
        return kernel_error(x[0], y[0], x[1], y[1])


def _examples(runs: ReducedRuns, hidden: list[int]) -> tuple[Tensor, Tensor, Tensor]:
    """Windows beside their controls; their newest levels; and how their last row then changes."""
    rows, controls = torch.cat(runs.targets).double(), torch.cat(runs.controls)
    starts = stretch_starts([len(run) for run in runs.targets], WINDOW + _LEAD).to(rows.device)
    starts = starts[rows_for_a_kernel(starts)]
    stretches = stretches_at(rows, starts, WINDOW + _LEAD)
    blind = stretches[:, 1:].clone()
    blind[..., hidden] = stretches.diff(dim=1)[..., hidden]
    past = blind[:, : WINDOW - 1]
    acting = stretches_at(controls, starts, WINDOW + _LEAD - 1)
    windows = torch.cat([past.flatten(1), acting.flatten(1)], 1)
    return windows, stretches[:, WINDOW - 1], blind[:, -1] - past[:, -1]


def _standardised(fitted: Tensor, new: Tensor) -> list[Tensor]:
    spread = fitted.std(0, correction=0)
    return [(rows - fitted.mean(0)) * reciprocal(spread, spread > 0) for rows in (fitted, new)]
