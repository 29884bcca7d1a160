"""Runs in the coordinates of a learned model's networks."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class EncodedRuns(NamedTuple):
    """Runs one after another, with a row for each snapshot that ends a whole window of delays.

    The linear stages are fixed, so the data passes through them once, and not in every batch.
    """

    encoder_inputs: Tensor
    targets: Tensor  # what the decoder is to give
    controls: Tensor  # the scaled inputs that act on the next step, then the parameters
    rows_left: Tensor  # how many rows follow in the same run
    is_copy: Tensor  # whether the row is of a shifted copy

    @classmethod
    def joined(cls, parts: Sequence["EncodedRuns"]) -> "EncodedRuns":
        return cls(*(torch.cat(field) for field in zip(*parts, strict=True)))

    @property
    def lengths(self) -> list[int]:
        ends = (self.rows_left == 0).nonzero()[:, 0] + 1
        return ends.diff(prepend=ends.new_zeros(1)).tolist()

    def without_copies(self) -> "EncodedRuns":
        return EncodedRuns(*(field[~self.is_copy] for field in self))

    def followed_by(self, count: int) -> Tensor:
        """The numbers of the rows that have at least so many after them."""
        return (self.rows_left >= count).nonzero()[:, 0]

    def like(self, weight: Tensor) -> "EncodedRuns":
        """On the device and in the type of a network's weight."""
        return EncodedRuns(
            encoder_inputs=self.encoder_inputs.to(weight),
            targets=self.targets.to(weight),
            controls=self.controls.to(weight),
            rows_left=self.rows_left.to(weight.device),
            is_copy=self.is_copy.to(weight.device),
        )
