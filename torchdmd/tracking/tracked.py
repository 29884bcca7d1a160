"""What estimates, filters and samples ask of a model."""

from typing import Any, Protocol

import torch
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
    controls: Any
    fitted: Any

    @property
    def features(self) -> int: ...

    @property
    def device(self) -> torch.device: ...

    @property
    def coordinates(self) -> Any: ...

    @property
    def input_shape(self) -> list[int]: ...

    @property
    def open_parameters(self) -> int: ...

    def state_shapes(self) -> list[list[int]]: ...

    def plain_state(self, state: Array, name: str) -> Tensor: ...

    def plain_inputs(self, inputs: Any) -> Any: ...

    def flat_history(self, history: Array) -> tuple[Tensor, list[int]]: ...

    def shaped(self, states: Tensor, grid: list[int]) -> Tensor: ...

    def columns_seen(self, rows: Tensor) -> Tensor: ...

    def whole_readings(self, rows: Tensor) -> Tensor: ...

    def rows_of_inputs(
        self, inputs: Any, rows: int, window: Tensor, start: int | None = None
    ) -> Tensor | None: ...

    def noise_in(self, history: Tensor) -> Tensor | None: ...

    def process(self, history: Tensor | None = None) -> Process | None: ...

    def processes_to_follow(self) -> list[tuple[Tensor, Process]]: ...

    def obeyed(self, forecast: Tensor, window: Tensor, u: Tensor | None) -> Tensor: ...

    def within_bounds(self, states: Tensor, window: Tensor) -> Tensor: ...
