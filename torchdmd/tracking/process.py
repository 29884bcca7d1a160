"""A model as a filter sees it: a state that steps, and is pushed at random."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd._support.tensors import double_dtype

MEMBERS = 48


class Belief(NamedTuple):
    """A mean with the covariance deviationsᵀ deviations, for each of a batch."""

    mean: Tensor  # (batch, 1, size)
    deviations: Tensor  # (batch, k, size)

    @classmethod
    def of(cls, members: Tensor) -> "Belief":
        mean = members.mean(1, keepdim=True)
        return cls(mean, (members - mean) / math.sqrt(members.shape[1] - 1))

    @property
    def members(self) -> Tensor:
        return self.mean.add(self.deviations, alpha=math.sqrt(self.deviations.shape[1] - 1))


class Process(ABC):
    """Its state is a row: any hidden values, and then the last `rows` snapshots, oldest first.

    All are in standard units and in double precision. A batch of states is (batch, k, size).
    Controls are (batch or 1, 1, rows, ·), and a step takes the last `lags` rows of them.
    """

    origin: Tensor  # of the snapshots, (n,)
    unit: Tensor
    rest: Tensor  # the size of what a snapshot holds beyond the state, (n,)
    hidden = 0  # how many such values it has
    rows = 1
    lags = 1
    is_gaussian = False  # Its pushes are, and have a `push_factor`.
    is_linear = False
    is_measured = True  # whether data has shown how large its pushes are
    starts_by_a_fit = False  # Its `start` is then the better, the more rows it has.
    persistence = 0.0  # the correlation of one push with the next
    points: Tensor | None = None  # where each feature lies, in spacings, if it has neighbours

    @property
    def features(self) -> int:
        return len(self.unit)

    @property
    def size(self) -> int:
        return self.hidden + self.rows * self.features

    def standard(self, states: Tensor) -> Tensor:
        return (states.to(double_dtype(states.dtype)) - self.origin) / self.unit

    def in_own_units(self, snapshots: Tensor) -> Tensor:
        return torch.addcmul(self.origin, snapshots, self.unit)

    def followed_by(self, x: Tensor, hidden: Tensor, snapshot: Tensor) -> Tensor:
        """The next state, which keeps as many snapshots as x has."""
        return torch.cat([hidden, x[..., self.hidden + self.features :], snapshot], -1)

    def window(self, x: Tensor) -> Tensor:
        """(..., rows, n)."""
        return x[..., -self.rows * self.features :].unflatten(-1, (self.rows, -1))

    @abstractmethod
    def controls(self, u: Tensor | None, rows: int) -> Tensor:
        """So many rows, (..., rows, ·), from a user's checked inputs."""

    @abstractmethod
    def state_of(self, window: Tensor, controls: Tensor) -> Tensor:
        """After a whole and clean window of the model's, in the data's units: (..., size)."""

    @abstractmethod
    def paths(self, x: Tensor, controls: Tensor) -> Tensor:
        """The snapshots that follow without pushes, (batch, k, steps, n)."""

    @abstractmethod
    def step(self, x: Tensor, controls: Tensor, push: Tensor | None) -> Tensor:
        """The next state. `push` is one of `pushes`, or a sum of such."""

    @abstractmethod
    def pushes(self, x: Tensor, generator: torch.Generator) -> Tensor:
        """A draw for each state."""

    @abstractmethod
    def start(
        self, readings: Tensor, noise: Tensor, controls: Tensor, generator: torch.Generator
    ) -> tuple[Belief, Tensor]:
        """Where a filter of these readings (batch, T, n) begins.

        The belief is of the first row that it still has to analyse. With it come the estimates
        of all earlier rows, of which there may be none.
        """

    def push_factor(self, is_early: bool) -> Tensor:
        """Rows whose Gram matrix is the covariance of the pushes, on the state's last values.

        A step `is_early` if its window reaches back before the first reading.
        """
        raise NotImplementedError


def normal(shape: tuple[int, ...], generator: torch.Generator, like: Tensor) -> Tensor:
    """The same draws on every device. Single precision is several times faster."""
    return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(like)


def factor_of(rows: Tensor, most: int) -> Tensor:
    """At most so many rows with about the same Gram matrix as these, (..., k, d)."""
    count, size = rows.shape[-2:]
    if count > size:
        rows = torch.linalg.qr(rows, mode="r").R
    if min(count, size) <= most:
        return rows
    return torch.linalg.eigh(rows @ rows.mT).eigenvectors[..., -most:].mT @ rows


def acting(controls: Tensor, row: int, lags: int) -> Tensor:
    """The last `lags` rows up to this one. Those before the first are like it."""
    if row + 1 >= lags:
        return controls[..., row + 1 - lags : row + 1, :]
    return controls[..., torch.arange(row + 1 - lags, row + 1).clamp(min=0), :]
