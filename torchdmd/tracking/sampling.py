"""Futures, each with its own start and its own pushes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd._support.memory import stacked
from torchdmd.tracking.process import Belief, Process, acting, normal

_FOR_A_MEAN = 16  # samples


class Part(NamedTuple):
    """Of a mixture, at the start of its futures."""

    weight: Tensor  # (n,) or (1,)
    process: Process
    belief: Belief
    controls: Tensor  # from the `lags` rows of the first step on

    def forecast(self) -> Tensor:
        """From the mean, and in the data's units, (batch, steps, n)."""
        return self.process.in_own_units(self.process.paths(self.belief.mean, self.controls)[:, 0])


def mixed(parts: Sequence[Part], count: int, generator: torch.Generator) -> Tensor:
    """(count, batch, steps, n), in the data's units.

    Gaussian futures can have neither two humps nor a texture. So beside other parts, those with
    Gaussian pushes only draw the mean towards their forecasts.
    """
    shaping = [part for part in parts if not part.process.is_gaussian] or parts
    others = [part for part in parts if part.process.is_gaussian and shaping is not parts]
    total = max(count, _FOR_A_MEAN) if others else count
    ends = torch.tensor([0, *(float(part.weight.mean()) for part in shaping)]).double().cumsum(0)
    counts = (total * ends / ends[-1]).round().long().diff().tolist()
    shares = zip(shaping, counts, strict=True)
    paths = torch.cat([_sampled(*part[1:], share, generator) for part, share in shares if share])
    if len(shaping) > 1:  # Any few of them are then of all parts.
        paths = paths[torch.randperm(total, generator=generator).to(paths.device)]
    mean = paths.mean(0)
    for part in others:
        paths = paths + part.weight * (part.forecast() - mean)
    return paths[:count]


def _sampled(
    process: Process, belief: Belief, controls: Tensor, count: int, generator: torch.Generator
) -> Tensor:
    x = _starts(process, belief, count, generator)
    steps = controls.shape[-2] - process.lags + 1
    paths = _pushed(process, x, controls, steps, generator)
    if process.is_linear:  # A model of many steps at once knows their mean better than one does.
        paths = paths + process.paths(belief.mean, controls)
        paths = paths - _pushed(process, belief.mean, controls, steps, None)
    if process.rest.any():
        paths = torch.addcmul(paths, normal(paths.shape, generator, paths), process.rest)
    return process.in_own_units(paths).transpose(0, 1)


def _starts(process: Process, belief: Belief, count: int, generator: torch.Generator) -> Tensor:
    mean, deviations = belief
    batch, members, _ = deviations.shape
    if not members:
        return mean.expand(-1, count, -1)
    if process.is_linear:
        return mean + normal((batch, count, members), generator, mean) @ deviations
    order = torch.randperm(members, generator=generator)
    return belief.members[:, order[torch.arange(count) % members].to(mean.device)]


def _pushed(
    process: Process, x: Tensor, controls: Tensor, steps: int, generator: torch.Generator | None
) -> Tensor:
    """(batch, k, steps, n). Without a generator, nothing pushes."""
    kept, push = process.persistence, None

    def snapshot_after(step: int) -> Tensor:
        nonlocal x, push
        if generator is not None:
            new = process.pushes(x, generator)
            push = new if push is None else kept * push + math.sqrt(1 - kept**2) * new
        x = process.step(x, acting(controls, process.lags - 1 + step, process.lags), push)
        return x[..., -process.features :]

    return stacked(map(snapshot_after, range(steps)), steps).movedim(0, 2)
