"""The interface that every model has."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchdmd._support import checks, datasets, memory
from torchdmd._support.errors import NotFittedError
from torchdmd._support.labelled import axes_of, is_array, is_table
from torchdmd._support.labels import Data, Labels
from torchdmd._support.module import Model, frozen, weights_digest
from torchdmd._support.shapes import require_snapshots, wrong_states
from torchdmd._support.tensors import (
    Array,
    Arrays,
    Trajectories,
    as_tensor,
    converted,
    fitting,
    has_values,
    require_finite,
    working_dtype,
)
from torchdmd._support.timeline import from_the_start_of, in_time_order
from torchdmd.linalg.delays import last_rows
from torchdmd.operators import times
from torchdmd.spectrum import Spectrum, Verdict
from torchdmd.stages.default_scale import default_scale
from torchdmd.stages.observed import Observed
from torchdmd.stages.scale import check_scale
from torchdmd.stages.trajectories import from_trajectories
from torchdmd.tracking import histories, readings
from torchdmd.tracking.process import Process
from torchdmd.tracking.tracked import Coordinates
from torchdmd.tracking.tracker import Tracker
from torchdmd.tracking.windows import LARGEST_WINDOW, Variation, WindowProcess

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import DataArray, Dataset


_OTHER_WEIGHTS = b""  # the digest of no weights


class Forecaster(Model):
    """Checks what users pass. A model supplies `fit_observed`, `rollout` and the facts below."""

    context: Any = 1  # how many past states a forecast needs
    horizon: Any = 1  # how many states one application of the operator gives
    features: Any
    controls: Any
    fitted: Any
    dt: Any
    labels = Labels()  # of the features, where they were a table's or a DataArray's
    input_labels = Labels()
    _replaced: Mapping[str, tuple[Any, Any]] = {}  # a user's settings, and the defaults for them
    _starts_from_a_window: ClassVar[bool] = False  # even where the context is 1
    _fitted_weights: bytes | None = None  # the digest of any networks' weights at the last fit

    def __init__(self) -> None:
        super().__init__()
        self.variation = Variation()
        self.register_load_state_dict_post_hook(Forecaster._after_loading)

    @property
    def device(self) -> torch.device:
        for buffer in self._buffers.values():  # `buffers()` is far slower.
            if buffer is not None:
                return buffer.device
        return next(self.buffers()).device

    @property
    def analysed(self) -> "Forecaster":
        """The model that gives the spectrum. That of an average may need a far shorter history."""
        return self

    @property
    def open_parameters(self) -> int:
        """How many of the last `controls` are parameters that `model` has not fixed."""
        return 0

    @property
    def coordinates(self) -> Any:
        """Those of its processes."""
        return Coordinates()

    @property
    def input_shape(self) -> list[int]:
        """Of the inputs of one step."""
        return [self.controls]

    def plain_inputs(self, inputs: Any) -> Any:
        """Labelled ones, in its order."""
        return self.input_labels.matched(inputs)

    def ordered_inputs(self, inputs: Any) -> Any:
        """`plain_inputs`, in the order of their times."""
        return self.plain_inputs(in_time_order(self.input_labels.as_array(inputs)))

    def flat_inputs(self, inputs: Tensor) -> Tensor:
        """(..., *input_shape) → (..., controls)."""
        return inputs

    @property
    def is_stale(self) -> bool:
        """Whether its networks were trained further since the operator was fitted."""
        if self._fitted_weights is None:
            return False
        return self._weights_digest() not in (None, self._fitted_weights)

    def fit(
        self,
        trajectories: Trajectories,
        *,
        inputs: Arrays | None = None,
        device: torch.device | str | None = None,
    ) -> Self:
        """Fit (T, n), (N, T, n) or a list of (T_i, n), with `inputs` as in `LowRankDMD.fit`."""
        observed = Observed.of(trajectories, inputs, self.device, device, self.context)
        with self._labelled_by(trajectories, inputs), fitting(observed.snapshots.device):
            self.fit_observed(observed)
            self.record_misses(observed)
        return self

    def forecast(
        self,
        history: Array,
        steps: int,
        inputs: Array | None = None,
        *,
        noise: Array | None = None,
    ) -> Tensor:
        """The states after the end of `history`: (..., T, n) → (..., steps, n), for T ≥ `context`.

        `inputs` start where the history does, and row t acts between states t and t + 1. So they
        are (..., T − 1 + steps, c). Later rows are ignored, and so are those with earlier stamps.
        With NaN in the history, or with `noise`, it starts from the states that `estimate` finds.
        """
        steps, inputs = checks.integer("steps", steps), self._beside(history, inputs)
        rows = self.mended(self._states_in(history, "history"), self.context, inputs, noise)
        window, u = self._start_of(rows, steps, inputs)
        return self.rollout(window, steps, u)

    def estimate(
        self, history: Array, inputs: Array | None = None, *, noise: Array | None = None
    ) -> Tensor:
        """The whole state at the end of `history`, (..., n).

        Args:
            history: (..., T, n), with NaN wherever nothing was read.
            inputs: They start where the history does.
            noise: The standard deviation of the readings: a number, or one for each feature. A
                learned model estimates it; to any other, readings are exact without it.
        """
        inputs = self._beside(history, inputs)
        rows, grid = self.flat_history(history)
        doubtful = readings.doubts(self, rows, self.context, noise)
        if doubtful is None:
            return self.shaped(self.present_state(rows, inputs), grid)
        return self.shaped(doubtful.smoothed(inputs, 1)[..., 0, :], grid)

    def sample(
        self,
        history: Array,
        steps: int,
        count: int,
        inputs: Array | None = None,
        *,
        seed: int = 0,
        noise: Array | None = None,
    ) -> Tensor:
        """So many futures that could follow `history`, (count, ..., steps, n).

        Each step is pushed as far as the model's steps have missed. The rest is as in `forecast`.
        """
        sizes = checks.integer("count", count), checks.integer("steps", steps)
        generator = torch.Generator().manual_seed(checks.integer("seed", seed, least=0))
        inputs = self._beside(history, inputs)
        rows, grid = self.flat_history(history)
        doubtful = readings.doubts(self, rows, self.context, noise)
        rows = rows if doubtful is None else doubtful.mended(inputs, self.context)
        window, u = self._start_of(rows, steps, inputs)
        parts = self.processes_after(window, steps, u)
        if doubtful is None:
            paths = histories.futures(parts, window, None, u, sizes, generator)
        else:
            acting = doubtful.with_later(inputs, steps)
            paths = histories.futures(
                parts, doubtful.readings, doubtful.noise, acting, sizes, generator
            )
        return self.shaped(self.obeyed(self.recentred(paths, window, u), window, u), grid)

    def filter(self, *, noise: Array | None = None) -> Tracker:
        """A filter that takes readings one at a time. Later fits leave it as it is.

        `noise` is as in `estimate`. Without it, the filter finds it from its innovations.

        >>> from torchdmd import LowRankDMD
        >>> t = 0.3 * torch.arange(60.0, dtype=torch.float64)
        >>> circle = torch.stack([t.cos(), t.sin()], 1)
        >>> tracker = LowRankDMD().fit(circle[:50]).filter(noise=0.01)
        >>> means = [tracker.update([x, torch.nan]) for x in circle[50:, 0].tolist()]
        >>> torch.allclose(means[-1], circle[-1], atol=1e-3)
        True
        """
        self._require_fit()
        tracker = Tracker(frozen(self).eval())
        tracker.take_noise(None if noise is None else readings.noise_of(self, noise))
        return tracker

    def forecast_labelled(
        self,
        history: "DataFrame | DataArray | Dataset",
        steps: int,
        inputs: Array | None = None,
        *,
        noise: Array | None = None,
    ) -> Any:
        """`forecast`, labelled like the history, at the times that follow."""
        if datasets.is_dataset(history):
            array = self.forecast_labelled(
                self.labels.as_array(history), steps, inputs, noise=noise
            )
            return datasets.like(history, array)
        if not is_table(history) and axes_of(history) is None:
            raise ValueError(
                "expected the history to be a DataFrame, or a DataArray with a time dimension; "
                f"got {type(history).__name__}. For other data, use forecast()"
            )
        matched = self._matched(in_time_order(history))
        states = self.forecast(matched, steps, inputs, noise=noise).numpy(force=True)
        forecast = self.labels.continued(matched, states, steps)
        return forecast if is_table(history) else forecast.transpose(*history.dims)

    def forward(self, x0: Array, steps: int = 1, *, inputs: Array | None = None) -> Tensor:
        """The states 1 to `steps` after `x0`: (..., n) → (..., steps, n).

        With delays, `x0` is the last states, (..., context, n). `inputs` are (..., steps, c), and
        any earlier ones are estimated from `x0`: use `forecast` to give them.
        """
        window, steps = self.window_of(x0), checks.integer("steps", steps)
        return self.rollout(window, steps, self.rows_of_inputs(inputs, steps, window))

    def at(self, x0: Array, t: Array) -> Tensor:
        """The state `t` steps after `x0`, (..., n). A list of times gives (..., len(t), n).

        A power of one operator takes O(r³ log t + rn), and `t` may then lie between steps.
        """
        window, (asked, single) = self.window_of(x0), times.parse(t)
        memory.ensure_forecast(window, len(asked), 3 * window.shape[-1])
        states = window[..., -1:, :].expand(*window.shape[:-2], len(asked), -1)
        if any(asked):
            if self.controls:
                raise ValueError(
                    "a model with control inputs cannot skip steps: call it with inputs="
                )
            later = self.rollout_at(window, [time or 1 for time in asked])
            if not all(asked):
                now = torch.tensor([not time for time in asked], device=later.device)
                later = torch.where(now[:, None], states, later)
        else:
            later = states.clone()
        return later[..., 0, :] if single else later

    def keep(self, index: Array) -> Self:
        """A model of some modes, by indices or a mask in spectrum order."""
        raise ValueError(
            "this model forecasts from a window at once, and not as a sum of its modes: to keep "
            "some, fit one step with DelayDMD(delays), LowRankDMD or ExtendedDMD"
        )

    def amplitudes(self, history: Array, spectrum: Spectrum | None = None) -> Tensor:
        """The weight of each mode at the end of `history`: (..., T, n) → (..., r).

        Pass this model's `spectrum()` to save computing it again.
        """
        window = self._window(self._states_in(history, "history"))
        return (self.spectrum() if spectrum is None else spectrum).amplitudes(self.x0_of(window))

    def describe(self) -> dict[str, Any]:
        """What was fitted, in plain values: its "model", "method", "rank", "ridge" and "center";
        the "delays" and "horizon" of the fit that gives the spectrum; and if it was "learned".
        A model that holds rows of its data, as a kernel's points, counts them in "data_rows"."""
        raise NotImplementedError

    def spectrum(self) -> Spectrum:
        raise NotImplementedError

    def take_verdict(self, verdict: Verdict) -> None:
        """On the present spectrum. The next fit ends it."""
        raise NotImplementedError

    def fit_observed(self, observed: Observed) -> None:
        """`fit`, for checked data. A chain calls this, and the next two."""
        raise NotImplementedError

    def rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        """From the last `context` states, and the `context` − 1 + `steps` inputs from there on."""
        raise NotImplementedError

    def renewed_rows(self, window: Tensor, u: Tensor | None) -> Tensor:
        """The last rows of the next window, as far as a step does more than shift them."""
        return self.rollout(window, 1, u)

    def record_misses(self, observed: Observed) -> None:
        """After a fit, for its `process`."""
        self.variation.take(self, observed)

    def process(self, history: Tensor | None = None) -> Process | None:
        """What estimates its states, as in any such history; if anything can."""
        found = self.variation.gaussians
        return found and WindowProcess(self, found)

    @property
    def can_sample(self) -> bool:
        return (process := self.process()) is not None and process.is_measured

    def processes(self, action: str) -> list[tuple[Tensor, Process]]:
        """Those of its parts, with their weights, (n,) or (1,)."""
        process = self.process()
        if process is None and self.context > 1 and self.context * self.features > LARGEST_WINDOW:
            raise ValueError(
                f"{action} takes a closed-form model whose window has up to {LARGEST_WINDOW:,} "
                f"values, got {self.context:,} × {self.features:,}. Use learn, or fewer delays"
            )
        if process is None or not process.is_measured:
            raise ValueError(
                f"{action} needs to know how far the model's steps miss, and this one has no "
                "record of that: call fit() on real data first"
            )
        return [(process.unit.new_ones(1), process)]

    def processes_after(
        self, window: Tensor, steps: int, u: Tensor | None
    ) -> list[tuple[Tensor, Process]]:
        """Those that hold for such a forecast."""
        return self.processes("A sample")

    def recentred(self, samples: Tensor, window: Tensor, u: Tensor | None) -> Tensor:
        """Those of its processes, with the share of any parts that have none."""
        return samples

    def processes_to_follow(self) -> list[tuple[Tensor, Process]]:
        """Those of its filter."""
        return self.processes("A filter")

    def mended(
        self, history: Tensor, rows: int, inputs: Any = None, noise: Array | None = None
    ) -> Tensor:
        """A flat history, with estimates in its last `rows` where they have holes or noise."""
        doubtful = readings.doubts(self, history, rows, noise)
        return history if doubtful is None else doubtful.mended(inputs, rows)

    def present_state(self, history: Tensor, inputs: Any) -> Tensor:
        """`estimate`, for a flat history that is whole and clean."""
        return self._window(history)[..., -1, :].clone()

    def noise_in(self, history: Tensor) -> Tensor | None:
        """Any that a flat history shows, (..., 1, n)."""
        return None

    def obeyed(self, forecast: Tensor, window: Tensor, u: Tensor | None) -> Tensor:
        """With any bounds and sums that the data has kept."""
        return forecast

    def within_bounds(self, states: Tensor, window: Tensor) -> Tensor:
        """With those bounds alone."""
        return states

    def shaped(self, states: Tensor, grid: list[int]) -> Tensor:
        """Flat states, in the shape that a history had."""
        return states

    def plain_state(self, state: Array, name: str) -> Tensor:
        """A tensor on its device, with any labels in its order."""
        values, shape = self._states_in(state, name).to(self.device), self.state_shapes()[0]
        is_flattened = is_array(self.labels.as_array(state)) and values.numel() == math.prod(shape)
        return values.reshape(shape) if is_flattened else values

    def flat_history(self, history: Array) -> tuple[Tensor, list[int]]:
        """The history as (..., T, n), and the shape that it gave a state."""
        self._require_fit()
        return self._states_in(history, "history"), [self.features]

    def state_shapes(self) -> list[list[int]]:
        """Those in which it takes one."""
        return [[self.features]]

    def whole_readings(self, rows: Tensor) -> Tensor:
        """With a column for each feature."""
        return rows

    def columns_seen(self, rows: Tensor) -> Tensor:
        """Those that a forecast reads."""
        return rows

    def rows_of_inputs(
        self, inputs: Any, rows: int, window: Tensor, start: int | None = None
    ) -> Tensor | None:
        """Exactly `rows` of them; or, given a `start`, those from there to `rows`."""
        c = self.controls
        if not c:
            if inputs is not None:
                raise ValueError("got inputs, but this model was fitted without them")
            return None
        u = (
            None
            if inputs is None
            else as_tensor(self.ordered_inputs(inputs), "inputs", self.device)
        )
        shape = None if u is None else tuple(u.shape)
        u = None if u is None else self.flat_inputs(u)
        if u is not None and u.ndim > 1 and start is not None:
            u = u[..., :rows, :]
        if u is None or u.shape[-2:] != (rows, c):
            origin = "" if start is None else ", starting where the history does"
            sizes = ", ".join(map(str, self.input_shape))
            raise ValueError(
                f"this model has control inputs: expected inputs of shape (..., {rows}, {sizes})"
                f"{origin}, got {shape}"
            )
        batches = zip(reversed(u.shape[:-2]), reversed(window.shape[:-2]), strict=False)
        if any(a != b and a != 1 and b != 1 for a, b in batches):
            raise ValueError(
                f"expected the inputs to broadcast with the batch {tuple(window.shape[:-2])}, "
                f"got {shape}"
            )
        return self._usable(u[..., start:, :], "inputs")

    def rollout_from_longer(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        """`rollout`, where the window and the inputs start earlier than this model needs."""
        window, u = self.own_part_of(window, u)
        return self.rollout(window, steps, u)

    def own_part_of(self, window: Tensor, u: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Of such a window and its inputs."""
        unseen = window.shape[-2] - self.context
        return window[..., unseen:, :], None if u is None else u[..., unseen:, :]

    def rollout_at(self, window: Tensor, asked: list[Any]) -> Tensor:
        """The states at these positive times, (..., len(asked), n)."""
        if not all(isinstance(time, int) for time in asked):
            raise ValueError(
                "this model forecasts whole steps only, since it is no power of one operator: "
                "times between steps need a one-step fit without relift"
            )
        return self.rollout(window, max(asked), None)[..., [time - 1 for time in asked], :]

    def x0_of(self, window: Tensor) -> Tensor:
        """The last `context` states, in the shape that a call takes."""
        return window if self.context > 1 or self._starts_from_a_window else window[..., 0, :]

    def window_of(self, x0: Array, name: str = "x0") -> Tensor:
        """The reverse, with checks."""
        self._require_fit()
        x0 = self._states_in(x0, name)
        windowed = self.context > 1 or self._starts_from_a_window
        shape = (self.context, self.features) if windowed else (self.features,)
        if x0.ndim < len(shape) or x0.shape[-1] != self.features:
            raise wrong_states(name, x0.shape, [[self.features]], over_time=windowed)
        if x0.shape[-len(shape) :] != shape:
            raise ValueError(
                f"expected {name} to be the last {self.context} snapshots, got {x0.shape[-2]}: "
                "forecast() takes a history of any length"
            )
        return self._usable(x0 if windowed else x0.unsqueeze(-2), name)

    @contextlib.contextmanager
    def _labelled_by(
        self, states: object, inputs: object, with_step: bool = True, is_whole: bool = True
    ) -> Iterator[None]:
        """Around a fit. The labels give the `dt` and the `scale` that the user has not set.

        Only data that `is_whole`, and not one process's share, tells its scale.
        """
        labels = Labels.of(states)
        settings = dict(self._set_by_the_user)
        if with_step and labels.dims and labels.step and self.dt in (1, self.labels.step):
            settings["dt"] = labels.step
        by_default = self._default_scale(states, labels) if is_whole else {}
        by_the_user = {name: settings.get(name, getattr(self, name)) for name in by_default}
        with contextlib.ExitStack() as on_failure:
            for name, value in (settings | by_default).items():
                on_failure.callback(setattr, self, name, getattr(self, name))
                setattr(self, name, value)
            yield
            on_failure.pop_all()
        self.labels, self.input_labels = labels, Labels.of(inputs)
        self._replaced = {name: (by_the_user[name], getattr(self, name)) for name in by_default}

    @property
    def _set_by_the_user(self) -> dict[str, Any]:
        """The settings that the last fit's default scale replaced, unless they changed since."""
        replaced = self._replaced.items()
        return {name: own for name, (own, ours) in replaced if _is_same(getattr(self, name), ours)}

    def _default_scale(self, states: object, labels: Labels) -> dict[str, Any]:
        """As settings, for a model that takes a scale and was given none."""
        variables, sizes = labels.variables(), labels.cell_sizes()
        if "scale" not in self._arguments or (variables is None and sizes is None):
            return {}
        own = {name: getattr(self, name, None) for name in ("scale", "center")}
        own |= self._set_by_the_user
        if own["scale"] is not None:
            return {}
        snapshots = from_trajectories(states, self.device, by_stamps=False)
        found = default_scale(snapshots, variables, sizes)
        settings: dict[str, Any] = {}
        if found.scale is not None:
            settings["scale"] = check_scale(found.scale)
        if found.needs_centring and "center" in self._arguments and not own["center"]:
            settings["center"] = True
        return settings

    def _mark_current(self) -> None:
        """Say that the operator belongs to the present weights of any networks."""
        digest = self._weights_digest()
        self._fitted_weights = digest if digest is not None and self.fitted else None

    def _weights_digest(self) -> bytes | None:
        weights = list(self._trained_parts().parameters())
        if not weights or not all(map(has_values, weights)):
            return None
        return weights_digest(weights)

    def _trained_parts(self) -> nn.Module:
        """Those whose weights decide the operator."""
        return nn.ModuleList()

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._fitted_weights is not None and self.is_stale:
            destination[prefix + "_stale"] = torch.tensor(True, device=self.device)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        was_stale = state.pop(prefix + "_stale", None) is not None
        self._fitted_weights = _OTHER_WEIGHTS if was_stale else None
        super()._load_from_state_dict(state, prefix, *args)

    def _after_loading(self, incompatible_keys: object) -> None:
        """Only now do its parts have their weights."""
        if self._fitted_weights is None:
            self._mark_current()

    def _matched(self, states: Data) -> Data:
        return self.labels.matched(states)

    def _beside(self, history: Array, inputs: Any) -> Any:
        if inputs is None or isinstance(history, Tensor):
            return inputs
        return from_the_start_of(self.labels.as_array(history), self.input_labels.as_array(inputs))

    def _states_in(self, states: Array, name: str) -> Tensor:
        if isinstance(states, Tensor):
            return as_tensor(states, name)
        if name == "history":
            states = self.labels.in_time_order(states, self.context)
        return as_tensor(self._matched(states), name, self.device)

    def _require_fit(self) -> None:
        if not self.fitted:
            raise NotFittedError("this model is not fitted yet: call fit() first")

    def _start_of(self, history: Tensor, steps: int, inputs: Any) -> tuple[Tensor, Tensor | None]:
        """What `rollout` takes of them."""
        window = self._window(history)
        return window, self._inputs_from(window, history.shape[-2], steps, inputs)

    def _inputs_from(self, window: Tensor, length: int, steps: int, inputs: Any) -> Tensor | None:
        """Those from the window on, which ends a history of this `length`."""
        start = length - window.shape[-2]
        return self.rows_of_inputs(inputs, length - 1 + steps, window, start=start)

    def _window(self, history: Tensor) -> Tensor:
        self._require_fit()
        if history.ndim < 2 or history.shape[-1] != self.features:
            raise wrong_states("history", history.shape, self.state_shapes())
        require_snapshots("the history", history.shape[-2], self.context)
        return self._usable(last_rows(history, self.context), "history")

    def _usable(self, values: Tensor, name: str) -> Tensor:
        if values.device != self.device:
            raise ValueError(
                f"expected {name} on {self.device}, like the model, got {values.device}: use .to()"
            )
        require_finite(values, name)
        return converted(values, working_dtype(values.dtype))


def _is_same(setting: object, other: object) -> bool:
    if isinstance(setting, Tensor) and isinstance(other, Tensor):
        return setting.equal(other)
    return setting is other
