"""What the results of `select` and of `learn` share."""

import json
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchdmd._support import checks
from torchdmd._support.labelled import axes_of, dates_of
from torchdmd._support.labels import Data
from torchdmd._support.module import frozen, restored_on_failure
from torchdmd._support.shapes import require_snapshots, wrong_states
from torchdmd._support.tensors import (
    Array,
    Arrays,
    Trajectories,
    as_tensor,
    fitting,
    has_values,
)
from torchdmd._support.timeline import in_time_order
from torchdmd.models import hindcasts, refitting
from torchdmd.models.masks import Call, features_in, on_own_masks, with_nan_outside
from torchdmd.models.misses import Activity, Misses
from torchdmd.models.unchecked import Unchecked
from torchdmd.operators.forecaster import Forecaster
from torchdmd.places.mesh import Mesh, OnAMesh
from torchdmd.places.scene import Scene
from torchdmd.stages.observed import Observed
from torchdmd.tracking import readings
from torchdmd.tracking.tracker import Tracker

_SAMPLES = 200  # give the intervals after sensors with holes
_OPEN_PARAMETERS = (
    "this model has parameters: choose their value first, with model.model(parameter)"
)


class Calibrated(Forecaster):
    """A model that was chosen by a backtest, which also gave it intervals.

    If it knows the `shape` of a state, it takes histories (..., T, *shape) too, and answers alike.
    Cells that were always missing are then ignored in a history, and NaN in the answer.
    """

    fitted_scale: Any
    fitted_rows = 0  # how many snapshots its fits had, or 0 if that is not known
    _starts_from_a_window = True

    def __init__(self, shape: list[int] | None, findings: str) -> None:
        """`findings` are the plain values of its validation, as JSON, for `describe`."""
        super().__init__()
        self.shape = shape
        self.findings: dict[str, Any] = json.loads(findings)
        self.misses = Misses()

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"shape": self.shape, "findings": json.dumps(self.findings)}

    @property
    def mask(self) -> Tensor | None:
        """Which cells of a whole state are features, in its shape; or None if all are."""
        return None

    @property
    def sensors(self) -> list[int] | None:
        """The only features that a history needs, or None for all."""
        return None

    @property
    def lacks(self) -> list[str]:
        """What `on` is still to be given of its place: any of "mesh", "static" and "mask"."""
        return []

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
        observed = self._observed(trajectories, inputs, device)
        with fitting(observed.snapshots.device), restored_on_failure(self):
            self.renew(observed)
        return self

    def partial_fit(
        self, trajectories: Trajectories, *, inputs: Arrays | None = None, forget: float = 0.0
    ) -> Self:
        """Let K follow these new runs in closed form. The networks and the intervals stay.

        No pair joins two calls: to continue a run, repeat its last `context` snapshots. With
        `forget`, each new pair takes that share of the weight of every earlier one.
        """
        if not checks.non_negative("forget", forget) < 1:
            raise ValueError(f"expected forget in [0, 1), got {forget}")
        observed = self._observed(trajectories, inputs, self.device, shortest=1)
        with fitting(self.device), restored_on_failure(self):
            self.follow_rows(observed, forget)
        return self

    def follow_rows(self, observed: Observed, forget: float) -> None:
        """`partial_fit`, for checked data."""
        raise ValueError("only a model from learn, or a LowRankDMD, can follow new rows: use fit()")

    def renew(self, observed: Observed) -> None:
        """`fit`, for checked data."""
        if not self.misses.steps:
            self.refit(observed)
            self.record_misses(observed)
            return
        self._require_like_its_data(observed)
        verdict = refitting.judged(self, observed, self.misses.steps, self.is_stale)
        if verdict.is_adopted:
            self.refit(observed)
        if math.isfinite(verdict.widening) and verdict.widening > 0:
            self.misses.widen(verdict.widening)
        if not self.can_sample or verdict.widening != 1:
            self.record_misses(observed)
        self._take_validation(verdict.remark, verdict.error)
        self._take_other_data(observed)

    def refit(self, observed: Observed, dates: list[Any] | None = None) -> None:
        """The closed-form fits alone, whatever the data. `dates` are any of each run's rows."""
        self.fit_observed(observed)
        self.fitted_rows = observed.snapshots.rows

    def on(
        self,
        *,
        shape: int | Sequence[int] | None = None,
        static: Array | None = None,
        mask: Array | None = None,
        mesh: Mesh | OnAMesh | None = None,
    ) -> Self:
        """A learned local law at another place, as an ordinary model without closed-form parts.

        Args:
            shape: That of a state there. By default that of the other two, or else its own.
            static: The static fields there, (fields, *grid). Gradients reach them.
            mask: True for the cells inside the place, in the shape of the grid or of a state.
            mesh: A `Mesh` or a recording on one, for a law that was learned on meshes.
        """
        raise ValueError(
            'only a local law holds at other places: learn with recipe={"kind": "local"}'
        )

    def in_scene(self, scene: Scene) -> Self:
        """`on`, unchecked and for a short while: it shares the network and keeps the findings."""
        raise NotImplementedError

    def on_dates(
        self, dates: Callable[[], Any], rows: int, inputs: Any
    ) -> tuple["Calibrated", Any]:
        """The model and so many rows of its inputs, for a history whose first rows have `dates`."""
        return self, inputs

    def findings_elsewhere(self, grid: Sequence[int]) -> dict[str, Any]:
        """Its findings, for the result of `on`."""
        made = self.findings.get("summary", "").partition("\n")[0]
        cells = " × ".join(map(str, grid))
        moved = f"It was put on a place of {cells} cells, where nothing has validated it."
        kept = {name: value for name, value in self.findings.items() if name in ("recipe", "curve")}
        return kept | {"summary": f"{made}\n{moved}".strip()}

    def on_its_grid(self, history: Data) -> Data:
        """A batch of flat histories in the shape of its states, so that none is mistaken for that.

        The batch (N, 1, n) would otherwise pass for one history of states (1, n).
        """
        grid = self.shape or []
        if not isinstance(history, Tensor) or history.ndim < 3 or len(grid) < 2:
            return history
        is_flat = history.shape[-1] == math.prod(grid)
        return cast(Data, history.unflatten(-1, grid)) if is_flat else history

    def forecast(
        self,
        history: Array,
        steps: int,
        inputs: Array | None = None,
        *,
        noise: Array | None = None,
    ) -> Tensor:
        inputs = self._beside(history, inputs)
        if self.lacks:
            return self._on_own_masks(
                history,
                inputs,
                lambda there, rows, u: [there.forecast(rows, steps, u, noise=noise)],
            )[0]
        model, with_dates = self._for_any_dates(history, checks.integer("steps", steps), inputs)
        rows, grid = self.flat_history(history)
        if self.sensors and (doubtful := readings.doubts(self, rows, self.context, noise)):
            # An encoder of sensors strays on estimates of them, since it magnifies faint patterns.
            return self.shaped(doubtful.continued(inputs, steps), grid)
        rows = self._ready(rows, inputs, noise)
        window, u = model._start_of(rows, steps, with_dates)  # noqa: SLF001
        return self.shaped(model.rollout(window, steps, u), grid)

    def estimate(
        self, history: Array, inputs: Array | None = None, *, noise: Array | None = None
    ) -> Tensor:
        if not self.lacks:
            return super().estimate(history, inputs, noise=noise)
        return self._on_own_masks(
            history,
            self._beside(history, inputs),
            lambda there, rows, u: [there.estimate(rows, u, noise=noise)],
        )[0]

    def sample(
        self, history: Array, steps: int, count: int, inputs: Array | None = None, **options: Any
    ) -> Tensor:
        self._require_a_place()
        inputs = self._beside(history, inputs)
        model, inputs = self._for_any_dates(history, checks.integer("steps", steps), inputs)
        if model is self:
            return super().sample(history, steps, count, inputs, **options)
        rows, grid = self.flat_history(history)
        return self.shaped(
            model.sample(self.on_its_grid(rows), steps, count, inputs, **options), grid
        )

    def filter(self, *, noise: Array | None = None) -> Tracker:
        self._require_a_place()
        if self.open_parameters:
            raise ValueError(_OPEN_PARAMETERS)
        return super().filter(noise=noise)

    def forward(self, history: Array, steps: int = 1, *, inputs: Array | None = None) -> Tensor:
        """The same as `forecast`."""
        return self.forecast(history, steps, inputs)

    def at(self, history: Array, t: Any) -> Tensor:
        """The state `t` whole steps after the end of `history`, for one `t` or a list."""
        self._require_a_place()
        rows, grid = self.flat_history(history)
        return self.shaped(super().at(self._window(self._ready(rows)), t), grid)

    def interval(
        self,
        history: Array,
        steps: int,
        inputs: Array | None = None,
        level: float = 0.9,
        *,
        noise: Array | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Lower and upper bounds around `forecast`, which held that share of the backtest.

        The model also forecasts the history's own last rows, where that is longer than its
        `context`. The bounds widen as far as those forecasts miss more than the backtest's did.
        """
        if not checks.positive("level", level) <= 0.99:
            raise ValueError(f"expected level in (0, 0.99], got {level}")
        inputs = self._beside(history, inputs)
        if self.lacks:
            low, high = self._on_own_masks(
                history,
                inputs,
                lambda there, rows, u: there.interval(rows, steps, u, level, noise=noise),
            )
            return low, high
        model, with_dates = self._for_any_dates(history, checks.integer("steps", steps), inputs)
        rows, grid = self.flat_history(history)
        if self.sensors and readings.doubts(self, rows, self.context, noise):
            ordered = self.sample(history, steps, _SAMPLES, inputs, noise=noise).sort(0).values
            outside = int((1 - level) / 2 * _SAMPLES)
            return ordered[outside], ordered[-1 - outside]
        rows = self._ready(rows, inputs, noise)
        low, high = model.bounds_after(rows, steps, with_dates, level)
        return self.shaped(low, grid), self.shaped(high, grid)

    def bounds_after(
        self, rows: Tensor, steps: int, inputs: Array | None, level: float
    ) -> tuple[Tensor, Tensor]:
        """`interval`, for a flat and mended history."""
        if not self.misses.steps:
            raise ValueError("this model has no intervals: torchdmd.learn calibrates them")
        if steps > self.misses.steps:
            raise ValueError(
                f"the intervals were calibrated for {self.misses.steps} steps, got {steps}: "
                "choose the model again with more steps"
            )
        window, u = self._start_of(rows, steps, inputs)
        middle = self.free_rollout(window, steps, u)
        if middle.is_complex():
            raise ValueError("intervals need real data: fit the real and imaginary parts apart")
        width = self.half_width(window, u, middle, level)
        width = (width * self._widening(rows, steps, inputs)[..., None, None]).to(middle.dtype)
        forecast = self.obeyed(middle, window, u)
        low = self.within_bounds(middle - width, window).minimum(forecast)
        high = self.within_bounds(middle + width, window).maximum(forecast)
        return low, high

    def free_rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        """`rollout`, before it has `obeyed`. The intervals were calibrated on this."""
        return self.rollout(window, steps, u)

    def rows_for_an_interval(self, steps: int) -> int:
        """A longer history does not change it."""
        return hindcasts.rows_for(self.context, steps)

    def half_width(
        self, window: Tensor, u: Tensor | None, forecast: Tensor, level: float
    ) -> Tensor:
        """Of the interval around the `free_rollout` from this window, (..., steps, n)."""
        activity = None
        if self.misses.go_by_activity:
            activity = self.activity(window[..., -1, :], forecast)
        if activity is not None:
            return self.misses.half_width_at(activity, level)
        steps = forecast.shape[-2]
        return self.misses.half_width(steps, level, self.disagreement(window, steps, u))

    def activity(self, last: Tensor, forecast: Tensor) -> Activity | None:
        """Of a forecast (..., steps, n) from the state `last`, if its cells have neighbours."""
        return None

    def combined(self, forecasts: Tensor) -> Tensor:
        """The mean of the middle half along the first axis, which one stray member cannot spoil."""
        dropped = (len(forecasts) + 1) // 4
        return forecasts.sort(0).values[dropped : len(forecasts) - dropped].mean(0)

    def disagreement(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor | None:
        """How far the forecasts of several trained members lie from `rollout`, if there are any."""
        return None

    def warn_if_unfamiliar(self, history: Tensor) -> None:
        """Of a mended history that lies where this model's forecasts do not hold."""

    def warn_of_strong_inputs(self, u: Tensor) -> None:
        """The same for checked inputs."""

    def summary(self) -> str:
        """What was chosen, and how it compares with the baselines."""
        lines = [self.findings.get("summary", ""), self.spectrum_in_words()]
        return "\n".join(filter(None, lines))

    def spectrum_in_words(self) -> str:
        """It is no finding, since every fit changes it."""
        return ""

    def folded(self) -> nn.Module:
        """A copy for a fast loop, which is called like the model, and checks nothing.

        It takes tensors with flat states, or with just the columns of any sensors. A single
        global model has its constant linear maps folded into one on each side of its networks.
        """
        self._require_a_place()
        return Unchecked(frozen(self).eval())

    def window_of(self, x0: Array, name: str = "x0") -> Tensor:
        return self._window(self._states_in(x0, name))

    def extra_repr(self) -> str:
        return self.findings.get("summary", "")

    def _require_a_place(self) -> None:
        if self.lacks:
            missing = ", ".join(f"{name}=..." for name in self.lacks)
            raise ValueError(
                f"this law was learned on several places: choose one first, with on({missing})"
            )

    def _observed(
        self, trajectories: Any, inputs: Any, device: Any, shortest: int | None = None
    ) -> Observed:
        self._require_a_place()
        states, inputs = self._matched(trajectories), self.plain_inputs(inputs)
        self.labels.require_step_of(states)
        states = _of_each_array(self._flat_runs, states)
        inputs = _of_each_array(lambda u: self.flat_inputs(as_tensor(u, "inputs")), inputs)
        return Observed.of(states, inputs, self.device, device, shortest or self.context)

    def _for_any_dates(self, history: Array, steps: int, inputs: Any) -> tuple["Calibrated", Any]:
        if isinstance(history, Tensor):
            return self, inputs
        dates = dates_of(in_time_order(self.labels.as_array(history)))
        if dates is None:
            return self, inputs
        return self.on_dates(
            partial(self.labels.with_later, dates, steps), len(dates) - 1 + steps, inputs
        )

    def _on_own_masks(self, history: Array, inputs: Array | None, call: Call) -> list[Tensor]:
        """Where the masks of its runs differed, each history's NaN show its own."""
        if self.lacks != ["mask"]:
            self._require_a_place()
        states, shape = self._states_in(history, "history"), self.shape or []
        inputs = None if inputs is None else self.ordered_inputs(inputs)
        if len(shape) == 1 or _ends_in(states, shape) or states.shape[-1:] != (self.features,):
            return on_own_masks(self, states, inputs, call)
        found = on_own_masks(self, states.unflatten(-1, shape), inputs, call)
        is_labelled = axes_of(self.labels.as_array(history)) is not None
        return found if is_labelled else [each.flatten(-len(shape)) for each in found]

    def _take_other_data(self, observed: Observed) -> None:
        """Whether or not its fits were repeated on that."""

    def _take_validation(self, remark: str, error: float | None) -> None:
        """In place of what was said of the earlier one. The first line says what was made."""
        made = self.findings.get("summary", "").partition("\n")[0]
        scores = {} if error is None else {"this model": error}
        self.findings = self.findings | {"summary": f"{made}\n{remark}".strip(), "scores": scores}

    def _require_like_its_data(self, observed: Observed) -> None:
        states = observed.snapshots
        if states.features != self.features:
            given = (states.rows, states.features)
            raise wrong_states("trajectories", given, self.state_shapes()[:2])
        if observed.controls != self.controls:
            raise ValueError(f"this model has {self.controls} input(s), got {observed.controls}")

    @torch.no_grad()
    def _widening(self, history: Tensor, steps: int, inputs: Array | None) -> Tensor:
        """For each history (..., T, n), by forecasts of its last rows. It is at least 1."""
        length = history.shape[-2]
        if length <= self.context or not self.fitted_rows or not has_values(history):
            return history.new_ones(())
        u = self.rows_of_inputs(inputs, length - 1, history, start=0)
        return hindcasts.widening(self, history, u, steps, self._columns_of(history))

    def _columns_of(self, history: Tensor) -> list[int] | None:
        """The features that it holds, unless that is all. Sensors win where both are as many."""
        sensors = self.sensors
        is_whole = history.shape[-1:] == (self.features,) and self.features != len(sensors or [])
        return None if is_whole else sensors

    def columns_seen(self, rows: Tensor) -> Tensor:
        sensors = self.sensors
        return rows[..., sensors] if sensors and self._columns_of(rows) is None else rows

    def _may_look_at(self, history: Tensor) -> bool:
        """Not in an export. A history of the wrong kind is left to later checks."""
        is_plain = history.device == self.device and not history.is_complex()
        if not (is_plain and history.ndim > 1 and has_values(history)):
            return False
        return history.shape[-1] == len(self._columns_of(history) or range(self.features))

    def _window(self, history: Tensor) -> Tensor:
        sensors = self._columns_of(history)
        if not sensors:
            return super()._window(history)
        if history.ndim < 2 or history.shape[-1] != len(sensors):
            raise wrong_states("history", history.shape, self.state_shapes())
        require_snapshots("the history", history.shape[-2], self.context)
        return self._usable(history[..., -self.context :, :], "history")

    def state_shapes(self) -> list[list[int]]:
        kept, sensors = self.mask, self.sensors
        whole = self.shape if kept is None else list(kept.shape)
        return [whole or [self.features], [self.features], *([[len(sensors)]] if sensors else [])]

    def whole_readings(self, rows: Tensor) -> Tensor:
        """Columns beside any sensors may hold anything, unless NaN shows which were not read."""
        sensors = self.sensors
        if not sensors:
            return rows
        whole = rows.new_full((*rows.shape[:-1], self.features), math.nan)
        if self._columns_of(rows) is None:
            is_other = rows.new_ones(self.features, dtype=torch.bool)
            is_other[sensors] = False
            if rows[..., is_other].isnan().any() or rows.shape[-2] == 1:
                return rows
        return whole.index_copy(
            -1, torch.tensor(sensors, device=rows.device), self.columns_seen(rows)
        )

    def _matched(self, states: Data) -> Data:
        return self.labels.matched(states, self.sensors)

    def rows_of_inputs(self, inputs: Any, *rest: Any, **more: Any) -> Tensor | None:
        try:
            return super().rows_of_inputs(inputs, *rest, **more)
        except ValueError as error:
            if not self.open_parameters:
                raise
            raise ValueError(_OPEN_PARAMETERS) from error

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "_fitted_rows"] = torch.tensor(self.fitted_rows, device=self.device)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        self.fitted_rows = int(state.pop(prefix + "_fitted_rows", 0))
        super()._load_from_state_dict(state, prefix, *args)

    def _ready(self, rows: Tensor, inputs: Any = None, noise: Array | None = None) -> Tensor:
        """A flat history, for a forecast."""
        rows = self.mended(rows, self.context, inputs, noise)
        self.warn_if_unfamiliar(rows)
        return rows

    def _inputs_from(self, window: Tensor, length: int, steps: int, inputs: Any) -> Tensor | None:
        u = super()._inputs_from(window, length, steps, inputs)
        if u is not None:
            self.warn_of_strong_inputs(u)
        return u

    def flat_history(self, history: Array) -> tuple[Tensor, list[int]]:
        is_plain = isinstance(history, Tensor)
        is_labelled = not is_plain and axes_of(self.labels.as_array(history)) is not None
        history = self._states_in(history, "history")
        kept = self.mask
        if is_labelled and kept is not None and history.shape[-1] == kept.numel():
            return features_in(history, kept, self.features), list(kept.shape)
        if kept is not None and _ends_in(history, list(kept.shape)):
            return features_in(history.flatten(-kept.ndim), kept, self.features), list(kept.shape)
        grid = self.shape or []
        if is_labelled and len(grid) > 1 and history.shape[-1] == math.prod(grid):
            return history, grid
        if len(grid) > 1 and _ends_in(history, grid):
            return history.flatten(-len(grid)), grid
        return history, [self.features]

    def _flat_runs(self, runs: Array) -> Array:
        """Those that are flat already stay where they are, for a fit reads them in blocks."""
        is_flat = np.ndim(runs) <= 3 and np.shape(runs)[-1:] == (self.features,)
        rows = runs if is_flat else self.flat_history(runs)[0]
        if np.shape(rows)[-1:] != (self.features,):
            raise wrong_states("trajectories", np.shape(runs), self.state_shapes()[:2])
        return rows

    def shaped(self, states: Tensor, grid: list[int]) -> Tensor:
        if len(grid) == 1 and grid[0] == states.shape[-1]:
            return states
        kept = self.mask
        if kept is None or grid != list(kept.shape):
            return states.unflatten(-1, grid)
        return with_nan_outside(states, kept)


def _ends_in(history: Tensor, grid: list[int]) -> bool:
    return history.ndim > len(grid) and list(history.shape[-len(grid) :]) == grid


def _of_each_array(flatten: Callable[[Any], Array], runs: Any) -> Any:
    """Plain arrays in memory are flattened, and any other data stays as it is."""
    if isinstance(runs, list | tuple) and runs and hasattr(runs[0], "shape"):
        return [_of_each_array(flatten, run) for run in runs]
    is_plain = isinstance(runs, Tensor | np.ndarray) and not isinstance(runs, np.memmap)
    return flatten(runs) if is_plain else runs
