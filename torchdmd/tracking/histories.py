"""Estimates and samples from whole histories, between the data's units and those of processes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdmd._support import memory
from torchdmd._support.tensors import working_dtype
from torchdmd.tracking import sampling
from torchdmd.tracking.estimation import EARLIER_ROWS, Estimate, Histories, estimated
from torchdmd.tracking.process import Belief, Process, acting


def smoothed(
    process: Process, history: Tensor, noise: Tensor, u: Tensor | None, rows: int
) -> Tensor:
    """The means of up to so many last rows of a history (..., T, n)."""
    found, histories = _estimate(process, history, noise, u, rows)
    snapshots = process.in_own_units(found.snapshots[:, -rows:])
    return snapshots.view(*histories.shape, *snapshots.shape[1:]).to(working_dtype(history.dtype))


def continued(
    process: Process, history: Tensor, noise: Tensor, u: Tensor | None, steps: int
) -> Tensor:
    """The mean of the paths from the states that this history leaves possible."""
    length = history.shape[-2]
    found, histories = _estimate(process, history, noise, u, 1)
    later = _of_the_steps(process, process.controls(u, length - 1 + steps), steps, histories.shape)
    paths = [
        process.paths(members[None], controls[None])[0].mean(0)
        for members, controls in zip(found.belief.members, later, strict=True)
    ]
    forecast = process.in_own_units(torch.stack(paths))
    return forecast.view(*histories.shape, steps, -1).to(working_dtype(history.dtype))


def futures(
    parts: Sequence[tuple[Tensor, Process]],
    history: Tensor,
    noise: Tensor | None,
    u: Tensor | None,
    sizes: tuple[int, int],
    generator: torch.Generator,
) -> Tensor:
    """(count, ..., steps, n) for these two `sizes`. Without `noise`, it is a model's window."""
    (count, steps), length, found = sizes, history.shape[-2], []
    memory.ensure_forecast(history.expand(count, *history.shape), steps, 6 * parts[0][1].features)
    for weight, process in parts:
        controls = process.controls(u, length - 1 + steps)
        batch = torch.broadcast_shapes(history.shape[:-2], controls.shape[:-2])
        if noise is None:
            x = process.state_of(history, controls[..., :length, :]).expand(*batch, -1)
            belief = Belief(
                x.reshape(-1, 1, x.shape[-1]), x.new_zeros(batch.numel(), 0, x.shape[-1])
            )
        else:
            belief = _estimate(process, history, noise, u, 1)[0].belief
        later = _of_the_steps(process, controls, steps, batch)
        found.append(sampling.Part(weight, process, belief, later))
    paths = sampling.mixed(found, count, generator)
    return paths.reshape(count, *batch, steps, -1).to(working_dtype(history.dtype))


def _of_the_steps(process: Process, controls: Tensor, steps: int, batch: torch.Size) -> Tensor:
    """Those that so many last steps take, for a flat batch."""
    later = acting(controls, controls.shape[-2] - 1, process.lags - 1 + steps)
    return later.expand(*batch, -1, -1).reshape(batch.numel(), 1, *later.shape[-2:])


def _estimate(
    process: Process, history: Tensor, noise: Tensor, u: Tensor | None, rows: int
) -> tuple[Estimate, Histories]:
    length = history.shape[-2]
    is_read = (~history.isnan()).any(-1).reshape(-1, length)
    last_read = int((is_read * torch.arange(length, device=history.device)).amax(1).min())
    first = max(min(length - max(rows, process.rows), last_read) - EARLIER_ROWS, 0)
    controls = process.controls(u, max(length - 1, 0 if u is None else u.shape[-2]))
    earlier = process.lags if controls.shape[-1] else 0
    acted = controls[..., max(first - earlier, 0) : length - 1, :]
    histories = Histories.of(process, history[..., first:, :], noise, acted)
    return estimated(process, histories, rows, torch.Generator().manual_seed(0)), histories
