"""What a `Tracker` asks of its model."""

from typing import Any, Protocol

from torch import Tensor

from torchdmd._support.tensors import Array
from torchdmd.tracking.process import Process


class Coordinates:
    """Those in which a model's processes work. These are its own flat states."""

    def encode(self, states: Tensor) -> Tensor:
        return states

    def decode(self, encoded: Tensor) -> Tensor:
        return encoded

    def encode_noise(self, noise: Tensor) -> Tensor:
        return noise

    def decode_spread(self, mean: Tensor, spread: Tensor) -> Tensor:
        return spread

    def decode_marks(self, marks: Tensor) -> Tensor:
        return marks


class Tracked(Protocol):
    """See `Forecaster`."""

    context: Any

    @property
    def coordinates(self) -> Any: ...

    def processes(self, action: str) -> list[tuple[Tensor, Process]]: ...

    def reading_of(self, reading: Array) -> tuple[Tensor, list[int]]: ...

    def inputs_of_steps(self, inputs: Array | None, steps: int | None) -> Tensor | None: ...

    def shaped(self, states: Tensor, grid: list[int]) -> Tensor: ...

    def obeyed(self, forecast: Tensor, window: Tensor, u: Tensor | None) -> Tensor: ...

    def within_bounds(self, states: Tensor, window: Tensor) -> Tensor: ...
