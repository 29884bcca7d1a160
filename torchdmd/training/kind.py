"""What a kind of learned model brings to the one training step."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchdmd.data.training_data import TrainingData
from torchdmd.distributed.team import Team
from torchdmd.evaluation.cases import Cases
from torchdmd.learned.dynamics import Surroundings
from torchdmd.learned.model import LearnedModel
from torchdmd.training.batches import Draws
from torchdmd.training.recipe import Recipe

ROLLOUT_BOUND = 8.0  # standard deviations. A training rollout that strays further teaches nothing.

Batch = TypeVar("Batch")
Prepared = TypeVar("Prepared")


class Pairs(NamedTuple):
    """A batch as the dynamics see it. Each site of each pair is a row of their fit."""

    frames: list[Tensor]  # z, each (pairs, *crop, channels), the oldest first
    controls: Tensor  # (pairs, delays, c)
    surroundings: Surroundings
    changes: (
        Tensor  # of z in the next step. Any further columns are fitted too, and not rolled out.
    )
    scored: Tensor  # like the changes: 1 where one counts, and else 0
    is_clean: Tensor  # 1 for a pair whose frames got no noise, and else 0, (pairs,)
    starts: Tensor  # z, from which the rollouts start


class Fit(NamedTuple):
    change: Tensor  # K, the map from ψ to the change of z
    misses: Tensor  # like the changes; 0 where they are not scored


class Squares(NamedTuple):
    """A mean square that is still to be pooled over the processes."""

    total: Tensor
    terms: Tensor

    @classmethod
    def of(cls, squares: Tensor) -> "Squares":
        return cls(squares.sum(), squares.new_full((), squares.numel()))


class Kind(ABC, Generic[Batch, Prepared]):
    """It builds its model, cuts its batches, and rolls them out."""

    model: LearnedModel
    error_memory: ClassVar[float]  # the share of the running errors that a step keeps
    may_hurry: ClassVar[bool]  # whether a short training may have a shorter warm-up

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.variance = 1.0  # of a whole state, in standard units

    @abstractmethod
    def networks(self) -> dict[str, nn.Module]:
        """Those parts of the model that have the parameters, and no fitted buffers."""

    @abstractmethod
    def cast(self, dtype: torch.dtype) -> None:
        """The buffers that work beside the networks."""

    @abstractmethod
    def fit_linear_stages(self, data: TrainingData) -> None: ...

    @abstractmethod
    def prepared(self, data: TrainingData) -> Prepared:
        """The training part, for the next two."""

    @abstractmethod
    def sampler(self, prepared: Prepared) -> Draws[Batch]: ...

    @abstractmethod
    def solve(self, data: TrainingData, prepared: Prepared, residual: Tensor) -> None:
        """The closed-form fits. `residual` is the mean square that recent steps have left."""

    @abstractmethod
    def sampler_of(self, states: Tensor, controls: Tensor | None) -> Draws[Batch]:
        """Of windows (N, T, n) and (N, T, c), in the data's units."""

    @abstractmethod
    def encode(self, batch: Batch, residual: Tensor, team: Team) -> Pairs: ...

    @abstractmethod
    def roll_out(
        self, batch: Batch, pairs: Pairs, fit: Fit, team: Team
    ) -> tuple[Squares, Squares | None]:
        """The errors of the rollouts, and of any decoder on true states, in standard units."""

    def least_linear_squares(self, cases: Cases) -> Tensor | None:
        """Of each forecast. No linear rollout has a lower mean. It is None if there can be none."""
        return None
