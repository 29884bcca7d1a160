"""Fill the holes of a recording, by the method that best restores values which were seen."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdmd._support import memory
from torchdmd._support.errors import NonFiniteError
from torchdmd._support.progress import progress
from torchdmd._support.tensors import OnDisk, as_tensor, fitting, working_dtype
from torchdmd.io.filling import Filling
from torchdmd.io.grid import usual_grid, why_no_grid
from torchdmd.io.layout import Layout
from torchdmd.linalg import gaps, pod
from torchdmd.linalg.cutoffs import reciprocal
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.places.cells import Cells

_BYTES_A_VALUE = 48  # for all copies
_MOST_COLUMNS = 256  # More are reduced to POD modes, as a field is.
_ROWS_A_MODE = 4
_DEGREES = (3, 7)  # of splines
_MOST_ROUNDS = 8
_WORTH_A_ROUND = 0.95  # of the error of the round before
_HOPELESS = 2.0  # times another method's error, after two rounds
_DENSE = 0.02  # With a larger share missing, a trial hides more only in some stretches,
_TRIAL_STRETCH = 32  # of so many rows,
_TRIAL_STRIDE = 8  # and one in so many.
_SPRINKLED = 64  # single values that every trial hides

Method = Callable[[Tensor], Tensor]  # fills one run, in standard units


class Filled(NamedTuple):
    runs: list[Tensor]  # on the CPU
    filling: Filling


def fit_in_memory(values: int) -> bool:
    return _BYTES_A_VALUE * values < memory.available() / 2


def filled(runs: Sequence[Tensor | OnDisk], layout: Layout) -> Filled:
    """Real runs (T, n) with NaN. They are read whole."""
    size = sum(math.prod(run.shape) for run in runs)
    remedy = "Leave out the features that have holes, or use a part of the data."
    memory.ensure(_BYTES_A_VALUE * size, "Filling the holes of this data", remedy)
    given = [as_tensor(run[:, :], "the snapshots").detach().cpu() for run in runs]
    for number, run in enumerate(given):
        gaps.require_fillable(run, f"trajectory {number}")
    lengths = [len(run) for run in given]
    rows = torch.cat(given)
    rows = rows.to(working_dtype(rows.dtype))
    holes = rows.isnan()
    if holes.all(0).any():
        raise NonFiniteError(
            f"expected finite snapshots, but feature {int(holes.all(0).nonzero()[0])} is always "
            "NaN. Leave it out"
        )

    with fitting(rows.device):
        mean, unit = _mean_and_unit(rows, layout)
        scaled = ((rows - mean) * reciprocal(unit, unit > 0)).to(rows.dtype)
        trial = _Trial(scaled, lengths)
        error, name, method = min(_tried(trial, layout), key=lambda each: each[0])
        estimates = torch.cat([method(run) for run in scaled.split(lengths)]) * unit + mean
    whole = torch.where(holes, estimates.to(rows.dtype), rows)
    return Filled(
        list(whole.split(lengths)), Filling(list(holes.split(lengths)), unit, name, error)
    )


def _mean_and_unit(rows: Tensor, layout: Layout) -> tuple[Tensor, Tensor]:
    """The cells of one variable share their unit."""
    mean = rows.nanmean(0, dtype=torch.float64)
    variances = (rows - mean).square().nanmean(0)
    groups = layout.variables()
    if groups is None:
        has_a_grid = why_no_grid(layout) is None
        groups = Cells.of(layout, usual_grid(layout)).variable if has_a_grid else 0 * layout.cells
    sums = np.bincount(groups, variances.numpy())
    return mean, torch.from_numpy(sums[groups] / np.bincount(groups)[groups]).sqrt()


class _Trial:
    """It hides values that were seen, in patterns like those of the true holes."""

    def __init__(self, rows: Tensor, lengths: list[int]) -> None:
        holes = rows.isnan()
        hidden = holes.roll(len(rows) // 2 + 1, 0).roll(rows.shape[1] // 3, 1)
        if 2 * (hidden & ~holes).count_nonzero() > (~holes).count_nonzero():
            hidden = torch.zeros_like(holes)  # It would leave too little to fill from.
        elif holes.count_nonzero() > _DENSE * holes.numel():
            stretch = min(_TRIAL_STRETCH, len(rows) // _TRIAL_STRIDE + 1)
            hidden &= (torch.arange(len(rows)) // stretch % _TRIAL_STRIDE == 1)[:, None]
        count = min(_SPRINKLED, holes.numel() // _SPRINKLED + 1)
        generator = torch.Generator().manual_seed(0)
        count = round(count / max(1 - float(holes.float().mean()), gaps.LEAST_SEEN))
        hidden.view(-1)[torch.randint(holes.numel(), (count,), generator=generator)] = True
        self._hidden = hidden & ~holes
        self._truth = rows[self._hidden]
        self.runs = rows.masked_fill(hidden, math.nan).split(lengths)

    def of(self, method: Method) -> tuple[float, list[Tensor]]:
        """Its RMSE there, and the runs that it gives."""
        runs = [method(run) for run in self.runs]
        misses = torch.cat(runs)[self._hidden] - self._truth
        return float(misses.square().mean().sqrt().nan_to_num(1.0)), runs


def _tried(trial: _Trial, layout: Layout) -> Iterator[tuple[float, str, Method]]:
    """Each method's error and name. Modes come from the best other fill, then from their own."""
    least, runs = trial.of(gaps.filled_in_time)
    yield least, "by lines in time", gaps.filled_in_time
    for degree in _DEGREES if runs[0].shape[1] <= _MOST_COLUMNS else ():
        by_splines = partial(gaps.filled_by_splines, degree=degree)
        error, curved = trial.of(by_splines)
        yield error, "by curves in time", by_splines
        if error < least:
            least, runs = error, curved
    if why_no_grid(layout) is None:
        grid = usual_grid(layout)
        neighbours = torch.from_numpy(Cells.of(layout, grid).neighbours(grid, layout.graph))
        smoothly = partial(gaps.filled_smoothly, neighbours=neighbours)
        error, smooth = trial.of(smoothly)
        yield error, "from their neighbours", smoothly
        if error < least:
            least, runs = error, smooth
    before = math.inf
    for done in progress(range(_MOST_ROUNDS), "Filling holes"):
        by_modes = _by_the_modes_of(runs, layout.is_field)
        error, runs = trial.of(by_modes)
        yield error, "from the modes", by_modes
        if error > _WORTH_A_ROUND * before or (done and error > _HOPELESS * least):
            return
        before = error


def _by_the_modes_of(runs: list[Tensor], is_field: bool) -> Method:
    rows = torch.cat(runs)
    features = rows.shape[1]
    if (not is_field and features <= _MOST_COLUMNS) or len(rows) < _ROWS_A_MODE:
        modes = gaps.window_modes(runs, features, lost=None)
        return partial(gaps.filled_by_modes, modes=modes, basis=None)
    count = min(_MOST_COLUMNS, len(rows) // _ROWS_A_MODE)
    found = pod.decompose(Snapshots([rows], [len(rows)], rows.dtype, rows.device), count, 1e-10)
    basis = found.basis.double()
    modes = gaps.window_modes([run.double() @ basis for run in runs], features, float(found.lost))
    return partial(gaps.filled_by_modes, modes=modes, basis=basis)
