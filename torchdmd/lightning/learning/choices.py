"""The sizes of a learned model, chosen before its training from cheap closed-form probes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.linalg.delays import windows
from torchdmd.linalg.kernels import squared_distances
from torchdmd.solvers.kernel_ridge import least_held_out_error, rational

_SEEN_COLUMNS, _COMPONENTS = 256, 48  # of a window, before and after its projection
_PROBED_WINDOWS, _PROBED_STEPS = 700, 4
_AS_GOOD = 1.15  # A shorter window is preferred up to this factor of the least error.
_RESOLVED = 0.1  # of the error of repeating the state: one frame of a field then tells enough
_NEIGHBOURS = 16
_LONGEST_ROLLOUT, _FINE_CHANGE = 48, 0.25


class Part(NamedTuple):
    """Runs of what the encoder sees, of what the decoder gives, and of the scaled controls."""

    seen: list[Tensor]
    targets: list[Tensor]
    controls: list[Tensor]


def projection(runs: list[Tensor], delays: int) -> tuple[Tensor, Tensor]:
    """From windows to their principal components, and the sizes that those then have.

    Weak components, such as a velocity, are raised halfway to the strongest on a log scale.
    Raising them all the way would magnify noise.
    """
    columns = max(_SEEN_COLUMNS // delays, 8)
    stride = sum(map(len, runs)) // 8192 + 1
    sample = torch.cat(
        [windows(x[:, :columns], delays)[::stride] for x in runs if len(x) >= delays]
    )
    variances, vectors = torch.linalg.eigh(torch.atleast_2d(sample.double().mT.cov(correction=0)))
    count = max(min(int((variances > 1e-11 * variances[-1]).sum()), _COMPONENTS), 1)
    sizes = variances.flip(0)[:count].sqrt()
    unit = (sizes * sizes[0]).sqrt()
    return vectors.flip(1)[:, :count] / unit, sizes / unit


def _spread_over(rows: Tensor, count: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return rows[torch.randperm(len(rows), generator=generator)[:count].to(rows.device)]


def delays(training: Part, validation: Part, candidates: list[int], lead: int, field: bool) -> int:
    """The shortest window from which a kernel fit predicts the validation data about as well."""
    longest = candidates[-1]
    lead = min(
        _PROBED_STEPS * lead, *(max(map(len, p.seen)) - longest for p in (training, validation))
    )
    errors = []
    for count in candidates if len(candidates) > 1 else []:
        to_components = projection(training.seen, count)[0]
        x, y = _examples(training, to_components, count, longest, lead)
        new_x, new_y = _examples(validation, to_components, count, longest, lead)
        errors.append(_kernel_error(x, y, new_x, new_y))
        if field and errors[-1] < _RESOLVED:
            return count
        if len(errors) > 2 and min(errors[-2:]) > min(errors):
            break
    return next(
        (c for c, e in zip(candidates, errors, strict=False) if e <= _AS_GOOD * min(errors)), 1
    )


def _examples(part: Part, to_components: Tensor, count: int, longest: int, lead: int) -> Tensor:
    """Windows beside the controls from their start on; and the change over `lead` steps."""
    rows, stride = [], sum(map(len, part.seen)) // (4 * _PROBED_WINDOWS) + 1
    for seen, targets, controls in zip(*part, strict=True):
        if len(seen) >= longest + lead:
            first, ends = longest - count, targets[longest - 1 :]
            past = windows(seen[first:-lead, : len(to_components) // count], count)[::stride]
            parts = [past.double() @ to_components, (ends[lead:] - ends[:-lead])[::stride]]
            if controls.shape[1]:
                acting = windows(controls[first : len(seen) - 1], count + lead - 1)[::stride]
                parts.insert(1, acting / math.sqrt(count + lead))
            rows.append(torch.cat(parts, 1))
    sample = _spread_over(torch.cat(rows), _PROBED_WINDOWS)
    return sample.tensor_split([-part.targets[0].shape[1]], 1)  # type: ignore[return-value]


def _kernel_error(x: Tensor, y: Tensor, new_x: Tensor, new_y: Tensor) -> float:
    """The least over ridges, relative to predicting no change."""
    width = float(squared_distances(x, x).median().sqrt()) or 1.0

    def kernel(a: Tensor) -> Tensor:
        return rational(a, x, width / 2) + a @ x.mT / width**2

    error = least_held_out_error(kernel(x), y, kernel(new_x), new_y)
    return error / max(float(new_y.norm()), 1e-300)


def latent_size(views: Tensor) -> int:
    """Twice the data's dimension, by Levina and Bickel's estimate, and some more.

    An embedding needs that many coordinates, and spare ones make the dynamics smoother.
    """
    sample = _spread_over(views, 1000).double().unique(dim=0)
    count = min(_NEIGHBOURS, len(sample) - 1)
    if count < 3:
        return 8
    nearest = squared_distances(sample, sample).topk(count + 1, largest=False).values[:, 1:]
    ratios = (nearest[:, -1:] / nearest[:, :-1].clamp(min=1e-30)).clamp(min=1).log().mean() / 2
    return max(2 * round(1 / max(float(ratios), 0.05)) + 4, 8)


def stride(runs: list[Tensor], steps: int) -> int:
    """How many rows a step of a training rollout spans. Finely sampled runs take longer steps."""
    size = sum(float(run.square().sum()) for run in runs)
    lag = math.ceil(steps / _LONGEST_ROLLOUT)
    while lag > 1:
        change = sum(float((run[lag:] - run[:-lag]).square().sum()) for run in runs)
        if change < _FINE_CHANGE**2 * size:
            break
        lag = lag * 3 // 4
    return max(lag, 1)


def rollout_length(steps: int, lag: int) -> int:
    return max(min(steps // lag, _LONGEST_ROLLOUT), 1)


def components(runs: list[Tensor], to_components: Tensor, delays: int) -> Tensor:
    columns = len(to_components) // delays
    parts = [windows(run[:, :columns], delays) for run in runs if len(run) >= delays]
    return torch.cat([part.double() @ to_components for part in parts])
