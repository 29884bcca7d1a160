"""Cheap closed-form probes of reduced runs, from which a recipe's sizes are chosen."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.data.components import SAMPLED_WINDOWS, Components
from torchdmd.data.reduction import ReducedRuns
from torchdmd.linalg import pod
from torchdmd.linalg.delays import spread_over, stretch_starts, stretches_at, windows
from torchdmd.linalg.kernels import squared_distances
from torchdmd.linalg.ridge import NormalEquations
from torchdmd.solvers.kernel_ridge import least_held_out_error, rational

_KERNEL_WINDOWS = 700  # that a kernel probe fits, and scores
_LINEAR_RIDGE = 1e-12
_DIMENSION_POINTS = 1000
_NEIGHBOURS = 16
_HIGHEST_DIMENSION = 20
_FINE_CHANGE = 0.25  # of the states' size. Over a stride they change by less.

_NEGLIGIBLE_VARIANCE = 1e-8  # Networks in single precision resolve no smaller share.
_FLAT_TAIL = 0.7  # White noise keeps its last quartile above about this share of its lower edge.
_ABOVE_THE_EDGE = 1.1  # A finite sample's largest noise variance scatters about the law's edge.


class Signal(NamedTuple):
    modes: int  # how many stand above the noise
    noise: float  # its share of the variance


def signal(modes: pod.Modes, rows: int, features: int) -> Signal:
    """White noise gives the spectrum a flat tail, which follows Marchenko and Pastur's law."""
    spectrum = modes.spectrum
    total = float(modes.variances.sum() + modes.lost)
    left_out = total - modes.variances.cumsum(0)
    count = min(int((left_out > _NEGLIGIBLE_VARIANCE * total).sum()) + 1, len(modes.variances))

    aspect = len(spectrum) / max(rows, features)
    median = float(spectrum[len(spectrum) // 2])
    last_quartile = float(spectrum[3 * len(spectrum) // 4])
    if last_quartile <= _FLAT_TAIL * median * (1 - math.sqrt(aspect)):
        return Signal(modes=count, noise=0.0)
    level = median / (1 - aspect / 3)  # The law's median is about that share of its mean.
    edge = _ABOVE_THE_EDGE * level * (1 + math.sqrt(aspect)) ** 2
    count = max(min(count, int((spectrum > edge).sum())), min(2, len(modes.variances)))
    return Signal(modes=count, noise=level * len(spectrum) / total)


def prediction_error(
    training: ReducedRuns,
    validation: ReducedRuns,
    components: Components,
    longest: int,
    lead: int,
) -> float:
    """How well a kernel fit on such windows predicts the change over `lead` steps; 1 is not at all.

    Only snapshots with `longest` − 1 before them count, so that windows of any length compare.
    """
    x, y = _examples(training, components, longest, lead)
    new_x, new_y = _examples(validation, components, longest, lead)
    return kernel_error(x, y, new_x, new_y)


def kernel_error(x: Tensor, y: Tensor, new_x: Tensor, new_y: Tensor) -> float:
    """That of a kernel fit of y on x, on the new rows, relative to their size."""
    width = float(squared_distances(x, x).median().sqrt()) or 1.0

    def kernel(rows: Tensor) -> Tensor:
        return rational(rows, x, width / 2) + rows @ x.mT / width**2

    error = least_held_out_error(kernel(x), y, kernel(new_x), new_y)
    return error / max(float(new_y.norm()), 1e-300)


def _examples(
    runs: ReducedRuns, components: Components, longest: int, lead: int
) -> tuple[Tensor, Tensor]:
    """Windows beside the controls from their start on; and the change over `lead` steps."""
    delays = components.delays
    first = longest - delays
    stride = sum(map(len, runs.seen)) // (4 * _KERNEL_WINDOWS) + 1
    pasts, changes = [], []
    for seen, targets, controls in zip(runs.seen, runs.targets, runs.controls, strict=True):
        if len(seen) < longest + lead:
            continue
        past = components.along(seen[first:-lead], stride)
        if controls.shape[1]:
            acting = windows(controls[first:-1], delays + lead - 1)[::stride]
            past = torch.cat([past, acting / math.sqrt(delays + lead)], 1)
        pasts.append(past)
        ends = targets[longest - 1 :]
        changes.append((ends[lead:] - ends[:-lead])[::stride].double())
    x, y = torch.cat(pasts), torch.cat(changes)
    chosen = rows_for_a_kernel(x)
    return x[chosen], y[chosen]


def rows_for_a_kernel(rows: Tensor) -> Tensor:
    """The numbers of as many of them as a kernel probe takes."""
    return _random_rows(len(rows), _KERNEL_WINDOWS).to(rows.device)


def linear_errors(
    training: ReducedRuns, validation: ReducedRuns, candidates: list[int]
) -> dict[int, float]:
    """By the number of delays, the RMSE of a linear fit of one step.

    It takes far more rows than a kernel fit can, so it sees what long windows average away.
    """
    longest = max(candidates)
    x, y = _linear_examples(training, longest)
    new_x, new_y = _linear_examples(validation, longest)
    equations = NormalEquations.of(x, y)
    errors = {}
    for delays in candidates:
        count = 1 + delays * (x.shape[1] - 1) // longest
        K = equations.leading(count).solve(_LINEAR_RIDGE)
        errors[delays] = float((new_x[:, :count] @ K - new_y).square().mean().sqrt())
    return errors


def _linear_examples(runs: ReducedRuns, delays: int) -> tuple[Tensor, Tensor]:
    """A 1, and the states and controls of a window, the newest first; and the next state."""
    rows = torch.cat([torch.cat(runs.seen).double(), torch.cat(runs.controls)], 1)
    starts = stretch_starts([len(run) for run in runs.seen], delays + 1)
    starts = spread_over(starts, SAMPLED_WINDOWS).to(rows.device)
    pasts = stretches_at(rows, starts, delays).flip(1).flatten(1)
    following = torch.cat(runs.targets)[starts + delays].double()
    return torch.cat([torch.ones_like(pasts[:, :1]), pasts], 1), following


def dimension(runs: list[Tensor], components: Components) -> int | None:
    """That of the set which the windows fill, by Levina and Bickel's estimate from neighbours.

    It is None if there are too few distinct windows to tell.
    """
    points = torch.cat([components.along(run) for run in runs if len(run) >= components.delays])
    sample = points[_random_rows(len(points), _DIMENSION_POINTS).to(points.device)].unique(dim=0)
    count = min(_NEIGHBOURS, len(sample) - 1)
    if count < 3:
        return None
    nearest = squared_distances(sample, sample).topk(count + 1, largest=False).values[:, 1:]
    ratios = nearest[:, -1:] / nearest[:, :-1].clamp(min=1e-30)
    inverse = float(ratios.clamp(min=1).log().mean()) / 2  # The distances were squared.
    return round(1 / max(inverse, 1 / _HIGHEST_DIMENSION))


def fine_stride(runs: list[Tensor], longest: int) -> int:
    """A number of rows, at most `longest`, over which the states still change little."""
    size = sum(float(run.square().sum()) for run in runs)
    stride = longest
    while stride > 1:
        change = sum(float((run[stride:] - run[:-stride]).square().sum()) for run in runs)
        if change < _FINE_CHANGE**2 * size:
            break
        stride = stride * 3 // 4
    return max(stride, 1)


def _random_rows(rows: int, count: int) -> Tensor:
    return torch.randperm(rows, generator=torch.Generator().manual_seed(0))[:count]
