"""The part of a learned model between the user's states and z."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

from torchdmd._support.module import Model
from torchdmd._support.tensors import converted
from torchdmd.learned.dynamics import Dynamics, LatentPairs
from torchdmd.learned.forcing import Forcing
from torchdmd.learned.spectrum.modes import Modes
from torchdmd.models.misses import Activity
from torchdmd.places.place import Place
from torchdmd.stages import Scale, Stage
from torchdmd.stages.observed import Observed

Prepared = TypeVar("Prepared")


class Estimator(Model, ABC, Generic[Prepared]):
    """It finds z in a history, and takes z back to states.

    Its stages begin with a scale. *Coordinates* are what the linear ones give. Controls are in
    standard units, with a row for each state. Data is `Prepared` once for any number of fits.
    """

    familiar: Tensor  # see `familiar_range`; empty if that is not known
    modes: Modes
    sensors: list[int] | None = None  # the only features that it reads
    _exact = ("familiar",)

    def __init__(self, stages: Sequence[Stage], forcing: Forcing | None = None) -> None:
        super().__init__()
        self.stages: Any = nn.ModuleList(stages)
        self.forcing = forcing or Forcing()
        self._declare("familiar")

    @property
    def scale(self) -> Scale:
        return next(iter(self.stages))  # An index takes several times as long.

    @property
    def linear_stages(self) -> list[Stage]:
        return [stage for stage in self.stages if stage.linear]

    @property
    def context(self) -> int:
        """How many states give one z."""
        return 1 + sum(stage.context - 1 for stage in self.stages)

    def adopt_range(self, familiar: Tensor) -> None:
        self._store(familiar=familiar)

    def coordinates(self, states: Tensor) -> Tensor:
        for stage in self.linear_stages:
            states = stage.encode(states)
        return states

    def states(self, coordinates: Tensor) -> Tensor:
        """The reverse."""
        for stage in reversed(self.linear_stages):
            coordinates = stage.decode(coordinates)
        return coordinates

    @abstractmethod
    def latent(self, states: Tensor, controls: Tensor) -> Tensor:
        """z: (..., T, n) → (..., T − context + 1, m)."""

    @abstractmethod
    def decoded(self, z: Tensor) -> Tensor:
        """The coordinates that z stands for, or their increments."""

    @abstractmethod
    def directions(self, modes: Tensor) -> Tensor:
        """Rows like those of `decoded`, as directions among the states."""

    def rollout(self, dynamics: Dynamics, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        """`forecast`, from inputs in the data's units."""
        return self.forecast(dynamics, window, self.forcing.scaled(u, window.shape[-2] - 1 + steps))

    def forecast(self, dynamics: Dynamics, window: Tensor, controls: Tensor) -> Tensor:
        """The states after a window, with as many steps as the controls have room for."""
        z = self.latent(window, controls[..., : window.shape[-2], :])
        paths = dynamics.relifted(z, controls[..., self.context - 1 :, :])
        return self.states(converted(self.decoded(paths), window.dtype))

    def encode(self, states: Tensor, controls: Tensor) -> Tensor:
        """`latent`, with all else that `decode` needs."""
        return self.latent(states, controls)

    def decode(self, z: Tensor, dtype: torch.dtype) -> Tensor:
        return self.states(converted(self.decoded(z), dtype))

    def activity(self, place: Place, last: Tensor, forecast: Tensor) -> Activity | None:
        """See `Calibrated`."""
        return None

    @abstractmethod
    def prepared(self, observed: Observed) -> Prepared:
        """The data may stay on disk."""

    @abstractmethod
    def solve(
        self, dynamics: Dynamics, data: Prepared, most: int | None, noise: Tensor | None = None
    ) -> None:
        """The closed-form fits for the present networks, on up to about `most` pairs of sites.

        That of the spectrum is postponed.
        """

    @abstractmethod
    def pairs_in_order(self, dynamics: Dynamics, observed: Observed) -> Iterator[LatentPairs]:
        """All of them, in blocks."""

    @abstractmethod
    def prepare_starts(self, dynamics: Dynamics, observed: Observed) -> None:
        """After the last fit: whatever else an estimate needs to find its first state."""
