"""What the results of `select` and of `learn` share."""

import math
from typing import Any, Self, cast

import torch
from torch import Tensor

from torchdmd._support import checks
from torchdmd._support.labelled import axes_of
from torchdmd._support.labels import Data
from torchdmd._support.module import restored_on_failure
from torchdmd._support.tensors import (
    Array,
    Arrays,
    Trajectories,
    fitting,
    has_values,
    working_dtype,
)
from torchdmd.models import refitting
from torchdmd.models.chain import Chain
from torchdmd.operators.forecaster import Forecaster
from torchdmd.stages.observed import Observed

_HINDCASTS = 8  # of a history's own last rows
_OVERLAP = 4  # So many of those may share a row.


class Calibrated(Forecaster):
    """A model that was chosen by a backtest, which also gave it intervals.

    If it knows the `shape` of a state, it takes histories (..., T, *shape) too, and answers alike.
    Cells that were always missing are then ignored in a history, and NaN in the answer.
    """

    spread: Tensor  # the backtest's RMSE, (steps, n)
    quantiles: Tensor  # of its errors in units of `spread`, at evenly spaced levels
    shape: list[int] | None
    fitted_rows = 0  # how many snapshots its fits had; unknown in files up to format 4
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
        """Repeat its closed-form fits on other data, and renew its intervals and its summary.

        What the backtest chose stays. So do the fits themselves, if the data has fewer rows than
        they had, and does not show that the system has changed.
        """
        states, inputs = self._matched(trajectories), self.input_labels.matched(inputs)
        self.labels.require_step_of(states)
        observed = Observed.of(states, inputs, self.device, device, self.context)
        with fitting(observed.snapshots.device), restored_on_failure(self):
            if not len(self.spread):
                self.refit(observed)
                return self
            self._require_like_its_data(observed)
            verdict = refitting.judged(self, observed, must_refit=self._must_refit)
            if verdict.is_adopted:
                self.refit(observed)
            if math.isfinite(verdict.widening) and verdict.widening > 0:
                self.widen(verdict.widening)
            self.take_validation(verdict.remark, verdict.error)
        return self

    def refit(self, observed: Observed) -> None:
        """The closed-form fits alone, whatever the data."""
        self.fit_observed(observed)
        self.fitted_rows = observed.snapshots.rows

    def widen(self, factor: float) -> None:
        """All of its intervals."""
        self._store(quantiles=factor * self.quantiles)

    def take_validation(self, remark: str, error: float | None) -> None:
        """In place of what `summary` and `describe` said of the earlier one."""
        raise NotImplementedError

    def on_its_grid(self, history: Data) -> Data:
        """A batch of flat histories in the shape of its states, so that none is mistaken for that.

        The batch (N, 1, n) would otherwise pass for one history of states (1, n).
        """
        grid = self.shape or []
        if not isinstance(history, Tensor) or history.ndim < 3 or len(grid) < 2:
            return history
        is_flat = history.shape[-1] == math.prod(grid)
        return cast(Data, history.unflatten(-1, grid)) if is_flat else history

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
        """Lower and upper bounds around `forecast`, which held that share of the backtest.

        The model also forecasts the history's own last rows, where that is longer than its
        `context`. The bounds widen as far as those forecasts miss more than the backtest's did.
        """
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
        width = self.half_width(window, u, middle, level)
        width = (width * self._widening(rows, steps, inputs)[..., None, None]).to(middle.dtype)
        return self._shaped(middle - width, grid), self._shaped(middle + width, grid)

    def rows_for_an_interval(self, steps: int) -> int:
        """A longer history does not change it."""
        return self.context + steps + (_HINDCASTS - 1) * math.ceil(steps / _OVERLAP)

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

    @property
    def _must_refit(self) -> bool:
        """Whether its fits no longer belong to its networks."""
        return any(isinstance(part, Chain) and part.is_stale for part in self.modules())

    def _require_like_its_data(self, observed: Observed) -> None:
        states = observed.snapshots
        if (states.features, observed.controls) != (self.features, self.controls):
            raise ValueError(
                f"expected trajectories of {self.features} features and {self.controls} inputs, "
                f"got {states.features} and {observed.controls}"
            )

    @torch.no_grad()
    def _widening(self, history: Tensor, steps: int, inputs: Array | None) -> Tensor:
        """For each history (..., T, n), by forecasts of its last rows. It is at least 1.

        A file up to format 4 gives the intervals that it always gave, until it is fitted again.
        """
        length, context = history.shape[-2], self.context
        ahead = min(steps, (length - context + 1) // 2)
        if ahead < 1 or not self.fitted_rows or not has_values(history):
            return history.new_ones(())
        stride = math.ceil(ahead / _OVERLAP)
        starts = range(length - ahead - context, -1, -stride)[:_HINDCASTS]
        rows = torch.stack([history[..., start:, :][..., : context + ahead, :] for start in starts])
        rows = rows.to(working_dtype(rows.dtype))
        u = self._rows_of_inputs(inputs, length - 1, history, start=0)
        if u is not None:
            batch = torch.broadcast_shapes(u.shape[:-2], history.shape[:-2])
            u = u.expand(*batch, -1, -1)
            u = torch.stack([u[..., start : start + context - 1 + ahead, :] for start in starts])
            rows = rows.movedim(0, -3).expand(*batch, -1, -1, -1).movedim(-3, 0)
        window, truth = rows.split([context, ahead], -2)
        is_whole = window.isfinite().flatten(-2).all(-1)[..., None, None]
        window = torch.where(is_whole, window, history[..., -context:, :].nan_to_num())
        forecast = self.rollout(window, ahead, u)
        half_widths = self.half_width(window, u, forecast, refitting.LEVEL).expand(forecast.shape)
        columns = self._columns_of(history) or slice(None)
        misses = torch.where(is_whole, forecast[..., columns] - truth, math.nan)
        pooled = (each.movedim(0, -3).flatten(-3) for each in (misses, half_widths[..., columns]))
        return refitting.excess(*pooled).clamp(min=1)

    def _columns_of(self, history: Tensor) -> list[int] | None:
        """Those of a state that it holds, unless that is all."""
        return None

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "_fitted_rows"] = torch.tensor(self.fitted_rows, device=self.device)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        self.fitted_rows = int(state.pop(prefix + "_fitted_rows", 0))
        super()._load_from_state_dict(state, prefix, *args)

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
