"""The one estimator: a start that the process fits to a history, and a filter through the rest."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.tracking.filtering import Settings, corrected, inflated, predicted, reading_error
from torchdmd.tracking.process import MEMBERS, Belief, Process

EARLIER_ROWS = 32  # So many before a model's window still help to estimate it.
_LAGGED_VALUES = 1024  # Later readings still correct so many values,
_LEAST_LAG = 4  # or so many rows.
_VALUES_AT_ONCE = 2**22  # of the members of a batch


class Estimate(NamedTuple):
    snapshots: Tensor  # the mean of each row, (batch, T, n)
    belief: Belief  # of the last one
    misses: (
        Tensor  # of each feature, the largest by which a reading missed its forecast, (batch, n)
    )


class Histories(NamedTuple):
    """A flat batch of them, in standard units."""

    readings: Tensor  # (batch, T, n)
    noise: Tensor  # (batch, 1, n)
    controls: Tensor  # (batch, 1, ·, ·). They end with the step to the last row.
    shape: torch.Size  # of the batch as it was given

    @classmethod
    def of(cls, process: Process, history: Tensor, noise: Tensor, controls: Tensor) -> "Histories":
        """`history` and `noise` are in the data's units."""
        shape = torch.broadcast_shapes(history.shape[:-2], controls.shape[:-2])

        def flat(values: Tensor) -> Tensor:
            return values.expand(*shape, -1, -1).reshape(shape.numel(), *values.shape[-2:])

        readings, noise = process.standard(history), torch.atleast_2d(noise / process.unit)
        return cls(flat(readings), flat(noise), flat(controls)[:, None], shape)


def estimated(
    process: Process, histories: Histories, rows: int, generator: torch.Generator
) -> Estimate:
    """Of which the last `rows` are wanted."""
    size = process.size + _lag_of(process) * process.features
    count = max(_VALUES_AT_ONCE // (MEMBERS * size), 1)
    seed, found = generator.get_state(), []
    blocks = (each.split(count) for each in histories[:3])
    for readings, noise, controls in zip(*blocks, strict=True):
        found.append(filtered(process, readings, noise, controls, rows, generator.set_state(seed)))
    snapshots, beliefs, misses = zip(*found, strict=True)
    belief = Belief(*map(torch.cat, zip(*beliefs, strict=True)))
    return Estimate(torch.cat(snapshots), belief, torch.cat(misses))


def filtered(
    process: Process,
    readings: Tensor,
    noise: Tensor,
    controls: Tensor,
    rows: int,
    generator: torch.Generator,
) -> Estimate:
    """`estimated`, for a batch that fits in memory."""
    before = controls.shape[-2] - (readings.shape[1] - 1)
    belief, earlier = process.start(readings, noise, controls[..., before:, :], generator)
    n, hidden, first = process.features, process.hidden, earlier.shape[1]
    lag = max(min(rows, _lag_of(process)), process.rows)
    belief = Belief(*(_with_rows(process, part, lag) for part in belief))
    error, settings, means = reading_error(process, noise), Settings(), list(earlier.unbind(1))
    misses = torch.full_like(readings[:, 0], torch.inf if first else 0.0)  # Those have no forecast.
    for row in range(first, readings.shape[1]):
        if row > first:
            belief = predicted(
                process, belief, controls[..., : before + row, :], settings, generator
            )
        reading = readings[:, row, None]
        if not reading.isnan().all():
            misses = misses.fmax((reading - belief.mean[..., -n:])[:, 0].abs())
            after, _ = corrected(process, belief, reading, error, settings)
            belief = inflated(process, belief, after, settings)
        known = min(row - first + 1, lag)
        means[row + 1 - known :] = belief.mean[:, 0, -known * n :].split(n, 1)
    own = (torch.cat([x[..., :hidden], x[..., hidden - process.size :]], -1) for x in belief)
    return Estimate(torch.stack(means, 1), Belief(*own), misses)


def _lag_of(process: Process) -> int:
    return max(_LAGGED_VALUES // process.features, _LEAST_LAG)


def _with_rows(process: Process, x: Tensor, rows: int) -> Tensor:
    """With room for earlier snapshots, which no step looks at."""
    hidden, snapshots = x.tensor_split([process.hidden], -1)
    room = x.new_zeros(*x.shape[:-1], (rows - process.rows) * process.features)
    return torch.cat([hidden, room, snapshots], -1)
