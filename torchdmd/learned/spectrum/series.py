"""A sample of a learned model's features along some runs, from which its spectrum is fitted.

It makes its own split, a second to `evaluation.splits`: a model is fitted again without a Trainer.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.linalg.delays import rows_left, spread_over

MOST_ROWS = 6144
_HELD_OUT = 1 / 6
_FEWEST_PAIRS = 12  # With fewer, none is held out.
_STRETCH = 1024  # Longer runs are sampled in stretches of so many rows.
_MOST_COLUMNS = 32  # of the states


class Series(NamedTuple):
    """Runs, which lie one after another. All is on the CPU, in double precision."""

    features: Tensor  # ψ, (T, size). The first is 1.
    states: Tensor  # in standard units, (T, n)
    rows_left: Tensor  # how many rows follow in the same run
    is_held_out: Tensor  # In each run, such rows come last.
    is_simulated: bool = False  # whether the runs are a model's own

    @classmethod
    def of(cls, features: Tensor, states: Tensor, lengths: Sequence[int]) -> "Series":
        """From rows (T, ·). The last ones are held out."""
        left = rows_left(lengths)
        features, states = _in_double(features, states[:, :_MOST_COLUMNS])
        return cls(features, states, left, _last_rows(left))

    @classmethod
    def of_patches(cls, features: Tensor, states: Tensor, lengths: Sequence[int]) -> "Series":
        """From (T, patches, ·). Each patch has its own runs, and all hold out the same frames.

        Each patch's mean gives way to that of all, or a mean flow would be the main mode.
        """
        left, patches = rows_left(lengths), features.shape[1]
        features, states = _in_double(features, states[..., :_MOST_COLUMNS])
        features = features - features.mean(0) + features.mean((0, 1))
        states = states - states.mean(0)
        return cls(
            features=features.transpose(0, 1).flatten(0, 1),
            states=states.transpose(0, 1).flatten(0, 1),
            rows_left=left.repeat(patches),
            is_held_out=_last_rows(left).repeat(patches),
        )

    @classmethod
    def of_parts(cls, features: Tensor, rest: Tensor) -> "Series":
        """From rows of ψ, and rows [states, rows left, is held out]."""
        features, rest = _in_double(features, rest)
        return cls(features, rest[:, :-2], rest[:, -2].long(), rest[:, -1] > 0)


def sampled_stretches(
    lengths: Sequence[int], most: int, longest: int = _STRETCH, shortest: int = 2
) -> list[range]:
    """About `most` rows of runs that lie one after another. They include the last ones."""
    stretches = []
    stop = 0
    for length in lengths:
        start, stop = stop, stop + length
        size = length if sum(lengths) <= most else longest
        ends = reversed(range(stop, start + shortest - 1, -size))
        stretches += [range(max(end - size, start), end) for end in ends]
    count = max(round(most * len(stretches) / sum(map(len, stretches))), 1)
    from_the_last = spread_over(torch.arange(len(stretches)).flip(0), count)
    return [stretches[index] for index in from_the_last.unique().tolist()]


def rows_of(stretches: Sequence[range]) -> Tensor:
    return torch.cat([torch.arange(each.start, each.stop) for each in stretches])


def last_starts(starts: Tensor, most: int) -> Tensor:
    """Up to `most` of those among the last, which a `Series` would hold out."""
    return spread_over(starts[int((1 - _HELD_OUT) * len(starts)) :], most)


def _in_double(*parts: Tensor) -> list[Tensor]:
    return [part.detach().cpu().double() for part in parts]


def _last_rows(left: Tensor) -> Tensor:
    """Those that follow the last pairs."""
    starts = left.nonzero()[:, 0]
    is_held_out = torch.zeros_like(left, dtype=torch.bool)
    if len(starts) >= _FEWEST_PAIRS:
        is_held_out[last_starts(starts, len(starts)) + 1] = True
    return is_held_out
