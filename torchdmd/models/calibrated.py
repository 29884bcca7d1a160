"""What the results of `select` and of `learn` share."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from torchdmd._support import checks
from torchdmd._support.labelled import axes_of
from torchdmd._support.tensors import Array, Arrays, Trajectories, fitting
from torchdmd.operators.forecaster import Forecaster
from torchdmd.stages.observed import Observed


class Calibrated(Forecaster):
    """A model that was chosen by a backtest, which also gave it intervals.

    If it knows the `shape` of a state, it takes histories (..., T, *shape) too, and answers alike.
    Cells that were always missing are then ignored in a history, and NaN in the answer.
    """

    spread: Tensor  # the backtest's RMSE, (steps, n)
    quantiles: Tensor  # of its errors in units of `spread`, at evenly spaced levels
    shape: list[int] | None
    _starts_from_a_window = True

    @property
    def mask(self) -> Tensor | None:
        """Which cells of a whole state are features, in its shape; or None if all are."""
        return None

    def calibrate(self, spread: Tensor, quantiles: Tensor) -> None:
        self._store(spread=spread, quantiles=quantiles)

    def fit(
        self,
        trajectories: Trajectories,
        *,
        inputs: Arrays | None = None,
        device: torch.device | str | None = None,
    ) -> Self:
        """Repeat its closed-form fits on other data. What the backtest chose stays."""
        states, inputs = self._matched(trajectories), self.input_labels.matched(inputs)
        observed = Observed.of(states, inputs, self.device, device)
        with fitting(observed.snapshots.device):
            self.fit_observed(observed)
        return self

    def forecast(self, history: Array, steps: int, inputs: Array | None = None) -> Tensor:
        history, grid = self._history(history)
        return self._shaped(super().forecast(history, steps, inputs), grid)

    def forward(self, history: Array, steps: int = 1, *, inputs: Array | None = None) -> Tensor:
        """The same as `forecast`."""
        return self.forecast(history, steps, inputs)

    def at(self, history: Array, t: Any) -> Tensor:
        """The state `t` whole steps after the end of `history`, for one `t` or a list."""
        history, grid = self._history(history)
        return self._shaped(super().at(self._window(history), t), grid)

    def interval(
        self, history: Array, steps: int, inputs: Array | None = None, level: float = 0.9
    ) -> tuple[Tensor, Tensor]:
        """Lower and upper bounds around `forecast`, which held that share of the backtest."""
        if not checks.positive("level", level) <= 0.99:
            raise ValueError(f"expected level in (0, 0.99], got {level}")
        if not len(self.spread):
            raise ValueError("this model has no intervals: torchdmd.learn calibrates them")
        if checks.integer("steps", steps) > len(self.spread):
            raise ValueError(
                f"the intervals were calibrated for {len(self.spread)} steps, got {steps}: "
                "choose the model again with more steps"
            )
        rows, grid = self._history(history)
        window, u = self._start_of(rows, steps, inputs)
        middle = self.rollout(window, steps, u)
        if middle.is_complex():
            raise ValueError("intervals need real data: fit the real and imaginary parts apart")
        width = self.half_width(window, u, middle, level).to(middle.dtype)
        return self._shaped(middle - width, grid), self._shaped(middle + width, grid)

    def half_width(
        self, window: Tensor, u: Tensor | None, forecast: Tensor, level: float
    ) -> Tensor:
        """Of the interval around the `rollout` from this window, (..., steps, n)."""
        steps = forecast.shape[-2]
        quantile = self.quantiles[round(level * (len(self.quantiles) - 1))]
        disagreement = self.disagreement(window, steps, u)
        if disagreement is None:
            return quantile * self.spread[:steps]
        return quantile * self.spread[:steps].hypot(disagreement)

    def disagreement(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor | None:
        """How far the forecasts of several trained members lie from `rollout`, if there are any."""
        return None

    def mended(self, history: Tensor, rows: int) -> Tensor:
        """A history (..., T, n), with any holes in its last `rows` filled if this model can."""
        return history

    def warn_if_unfamiliar(self, history: Tensor) -> None:
        """Of a mended history that lies where this model's forecasts do not hold."""

    def warn_of_strong_inputs(self, u: Tensor) -> None:
        """The same for checked inputs."""

    def summary(self) -> str:
        """What was chosen, and how it compares with the baselines."""
        raise NotImplementedError

    def extra_repr(self) -> str:
        return self.summary()

    def _history(self, history: Array) -> tuple[Tensor, list[int]]:
        """`_flat`, ready for a forecast."""
        rows, grid = self._flat(history)
        rows = self.mended(rows, self.context)
        self.warn_if_unfamiliar(rows)
        return rows, grid

    def _inputs_from(self, window: Tensor, length: int, steps: int, inputs: Any) -> Tensor | None:
        u = super()._inputs_from(window, length, steps, inputs)
        if u is not None:
            self.warn_of_strong_inputs(u)
        return u

    def _flat(self, history: Array) -> tuple[Tensor, list[int]]:
        """The history as (..., T, n), and the shape that it gave a state."""
        is_labelled = not isinstance(history, Tensor) and axes_of(history) is not None
        history = self._states_in(history, "history")
        kept = self.mask
        if is_labelled and kept is not None and history.shape[-1] == kept.numel():
            return history[..., kept.flatten().to(history.device)], list(kept.shape)
        if kept is not None and _ends_in(history, list(kept.shape)):
            return history[..., kept.to(history.device)], list(kept.shape)
        grid = self.shape or []
        if is_labelled and len(grid) > 1 and history.shape[-1] == math.prod(grid):
            return history, grid
        if len(grid) > 1 and _ends_in(history, grid):
            return history.flatten(-len(grid)), grid
        return history, [self.features]

    def _shaped(self, states: Tensor, grid: list[int]) -> Tensor:
        """The reverse of `_flat`."""
        if len(grid) == 1 and grid[0] == states.shape[-1]:
            return states
        kept = self.mask
        if kept is None or grid != list(kept.shape):
            return states.unflatten(-1, grid)
        whole = states.new_full((*states.shape[:-1], *grid), math.nan)
        whole[..., kept] = states
        return whole


def _ends_in(history: Tensor, grid: list[int]) -> bool:
    return history.ndim > len(grid) and list(history.shape[-len(grid) :]) == grid
