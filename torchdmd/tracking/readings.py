"""Users' readings, their noise and their inputs, checked against a model."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdmd._support.errors import NonFiniteError
from torchdmd._support.tensors import (
    Array,
    as_tensor,
    has_values,
    holds_nan_or_inf,
    require_finite,
    working_dtype,
)
from torchdmd.linalg.delays import last_rows
from torchdmd.tracking import histories
from torchdmd.tracking.process import Process
from torchdmd.tracking.tracked import Tracked


class Doubtful(NamedTuple):
    """A history with holes or noise, and what estimates its states."""

    model: Tracked
    process: Process
    readings: Tensor  # (..., T, n)
    noise: Tensor  # (n,), or (..., 1, n)

    def smoothed(self, inputs: Any, rows: int) -> Tensor:
        """The estimates of up to so many last rows."""
        u, steps = None, self.readings.shape[-2] - 1
        if inputs is not None or self.model.open_parameters:  # Those need a row for one state too.
            count = max(steps, 1) if self.model.open_parameters else steps
            u = self.model.rows_of_inputs(inputs, count, self.readings, start=0)
        return self._bounded(histories.smoothed(self.process, self.readings, self.noise, u, rows))

    def mended(self, inputs: Any, rows: int) -> Tensor:
        """The readings, with those estimates wherever they are not exact."""
        estimates = self.smoothed(inputs, rows)
        readings = self.readings.expand(*estimates.shape[:-2], -1, -1)
        earlier, recent = readings.tensor_split([-rows], -2)
        is_doubtful = recent.isnan() | (self.noise > 0)
        return torch.cat([earlier, torch.where(is_doubtful, estimates, recent)], -2)

    def continued(self, inputs: Any, steps: int) -> Tensor:
        """The forecast of the process itself."""
        u = self.with_later(inputs, steps)
        return self._bounded(histories.continued(self.process, self.readings, self.noise, u, steps))

    def with_later(self, inputs: Any, steps: int) -> Tensor | None:
        """The inputs of all its rows, and of so many steps."""
        rows = self.readings.shape[-2] - 1 + steps
        return self.model.rows_of_inputs(inputs, rows, self.readings, start=0)

    def _bounded(self, states: Tensor) -> Tensor:
        return self.model.within_bounds(states, self.process.origin[None])


def doubts(model: Tracked, history: Tensor, rows: int, noise: Array | None) -> Doubtful | None:
    """About a flat history, unless its last `rows` are whole and clean.

    One of the wrong kind is left to later checks, and so is that of an export.
    """
    if history.ndim < 2 or not history.shape[-2] or not has_values(history) or not model.fitted:
        return None
    if history.device != model.device or [history.shape[-1]] not in model.state_shapes():
        return None
    has_holes = holds_nan_or_inf(last_rows(model.columns_seen(history), rows))
    sizes = None
    if not (isinstance(noise, int | float) and noise == 0):
        sizes = model.noise_in(history) if noise is None else noise_of(model, noise)
    if not has_holes and (sizes is None or not sizes.any()):
        return None
    process = model.process(history)
    if process is None or history.is_complex():
        require_finite(last_rows(history, rows), "history")
        raise ValueError("noise= needs real data, and a model that fit() has given such data")
    readings = model.whole_readings(history).to(working_dtype(history.dtype))
    _require_some(readings)
    sizes = readings.new_zeros(model.features) if sizes is None else sizes
    return Doubtful(model, process, readings, sizes)


def _require_some(history: Tensor) -> None:
    if len(infinite := history.isinf().nonzero()):
        *_, row, column = infinite[0].tolist()
        raise NonFiniteError(
            f"expected the history to be finite, got inf at snapshot {row}, feature {column}. "
            "Only NaN marks a missing value"
        )
    if history.isnan().flatten(-2).all(-1).any():
        raise NonFiniteError("expected the history to hold some readings, but all are NaN")


def noise_of(model: Tracked, noise: Array) -> Tensor:
    """(n,), from a standard deviation, or from one for each value of a state."""
    sizes, shapes = model.plain_state(noise, "noise").detach(), model.state_shapes()
    shape = next((each for each in shapes if _spreads_over(sizes, each)), None)
    if shape is None or sizes.is_complex():
        raise ValueError(
            f"expected noise to be a real number, or one for each feature, {tuple(shapes[0])}; got "
            f"shape {tuple(sizes.shape)}"
        )
    rows = model.flat_history(sizes.double().expand(1, *shape))[0]
    if len(wrong := rows[~rows.isfinite() | (rows < 0)]):
        raise ValueError(f"expected noise to be finite and not negative, got {float(wrong[0]):g}")
    return model.whole_readings(rows)[0].nan_to_num(float(rows.max()))


def _spreads_over(sizes: Tensor, shape: list[int]) -> bool:
    pairs = zip(sizes.shape, shape, strict=False)
    return sizes.ndim in (0, len(shape)) and all(ours in (1, theirs) for ours, theirs in pairs)


def one_reading(model: Tracked, reading: Array) -> tuple[Tensor, list[int]]:
    """Flat and whole; and the shape of the answer to it."""
    state, shapes = (
        torch.atleast_1d(model.plain_state(reading, "the reading")),
        model.state_shapes(),
    )
    if list(state.shape) not in shapes or state.is_complex():
        raise ValueError(
            f"expected a real reading of shape {tuple(shapes[0])}, with NaN where nothing was "
            f"read; got shape {tuple(state.shape)}"
        )
    rows, grid = model.flat_history(state[None])
    if rows.isinf().any():
        raise NonFiniteError("expected a finite reading, got inf. Only NaN marks a missing value")
    return model.whole_readings(rows)[0].to(working_dtype(rows.dtype)), grid


def inputs_of_one_step(model: Tracked, inputs: Array | None) -> Tensor | None:
    """(1, c)."""
    if inputs is None or not model.controls:
        return inputs_of_steps(model, inputs, 1)
    u = torch.atleast_1d(as_tensor(model.plain_inputs(inputs), "inputs", model.device))
    return inputs_of_steps(model, u[None] if u.ndim <= len(model.input_shape) else u, 1, None)


def inputs_of_steps(
    model: Tracked, inputs: Array | None, steps: int, start: int | None = 0
) -> Tensor | None:
    """(steps, c). With a `start`, later rows are ignored."""
    u = model.rows_of_inputs(
        inputs, steps, torch.empty(0, 0), start if inputs is not None else None
    )
    if u is not None and u.ndim > 2:
        raise ValueError(f"expected the inputs of one run, got a batch {tuple(u.shape[:-2])}")
    return u
