"""The result of `learn` for data with directions: a model of their cosines and sines."""

from collections.abc import Sequence
from typing import Any, Self, cast

import torch
from torch import Tensor

from torchdmd._support.module import frozen, with_parts
from torchdmd._support.shapes import wrong_states
from torchdmd._support.tensors import Array, as_tensor
from torchdmd.models.calibrated import Calibrated
from torchdmd.models.compass import Compass
from torchdmd.places.mesh import Mesh, OnAMesh
from torchdmd.places.scene import Scene
from torchdmd.spectrum import MappedSpectrum, Spectrum, Verdict
from torchdmd.stages.observed import Observed
from torchdmd.tracking import readings
from torchdmd.tracking.process import Process


def _of_the_inner(name: str) -> Any:
    return property(lambda self: getattr(self.inner, name))


class Directed(Calibrated, name="Directed"):
    """It takes and gives the data's own states. All else is the `inner` model's.

    So R, S and L are of the encoded states, and the mode of a direction is that of its cosine.
    """

    kept: Tensor  # which cells of a whole state are features
    _arguments = ("inner", "compass")
    _exact = ("kept",)
    context, controls, fitted = map(_of_the_inner, ("context", "controls", "fitted"))
    input_shape, open_parameters = map(_of_the_inner, ("input_shape", "open_parameters"))
    lacks, is_stale = map(_of_the_inner, ("lacks", "is_stale"))

    def __init__(
        self, inner: Any, compass: Compass, shape: list[int] | None = None, findings: str = "{}"
    ) -> None:
        super().__init__(shape, findings)
        self._declare("kept")
        self.compass = compass
        self.inner = inner

    @classmethod
    def around(cls, inner: Any, compass: Compass, shape: Sequence[int]) -> Self:
        """`shape` is that of the inner model's whole states."""
        mask = inner.mask
        if mask is None:
            mask = torch.ones(tuple(shape), dtype=torch.bool, device=inner.device)
        kept, compass = compass.narrowed(mask), frozen(compass)
        compass.lay_out(kept)
        model = cls(inner, compass, list(kept.shape) if kept.all() else [int(kept.sum())])
        model.to(inner.device).kept = kept.contiguous()
        model.labels, model.input_labels = inner.labels.of_shape(kept.shape), inner.input_labels
        return model.train(inner.training)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or "inner" not in self._modules:
                raise
        return getattr(self.inner, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("relift", "dt", "labels", "input_labels"):
            setattr(self.inner, name, value)
        if name not in ("relift", "dt"):
            super().__setattr__(name, value)

    @property
    def features(self) -> int:
        return len(self.compass.places)

    @property
    def mask(self) -> Tensor | None:
        return None if self.kept.numel() == self.features else self.kept

    @property
    def scene(self) -> Scene:
        return self.inner.scene._replace(kept=self.kept)

    @property
    def fitted_scale(self) -> Tensor:
        scale, compass = self.inner.fitted_scale, self.compass
        factors = scale.new_ones(self.features)
        factors[compass.directions] = compass.radian.to(factors)
        return scale[compass.places] * factors if len(scale) else scale

    # Forecasts

    def rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        return self.compass.decode(self.inner.rollout(self.compass.encode(window), steps, u))

    def bounds_after(
        self, rows: Tensor, steps: int, inputs: Array | None, level: float
    ) -> tuple[Tensor, Tensor]:
        encoded = self.compass.encode(self._usable_shape(rows))
        low, high = self.inner.bounds_after(encoded, steps, inputs, level)
        window, u = self._start_of(rows, steps, inputs)
        forecast = self.inner.rollout(self.compass.encode(window), steps, u)
        return self.compass.bounds(forecast, low, high)

    def rows_for_an_interval(self, steps: int) -> int:
        return self.inner.rows_for_an_interval(steps)

    @property
    def coordinates(self) -> Compass:
        return self.compass

    def mended(
        self, history: Tensor, rows: int, inputs: Any = None, noise: Array | None = None
    ) -> Tensor:
        if not self._may_look_at(history):
            return history
        encoded = self.compass.encode(history)
        filled = self.inner.mended(encoded, rows, inputs, self._encoded_noise(noise))
        if filled is encoded:
            return history
        is_as_read = (filled == encoded)[..., self.compass.places]
        return torch.where(is_as_read, history, self.compass.decode(filled))

    def sample(
        self, history: Array, steps: int, count: int, inputs: Array | None = None, **options: Any
    ) -> Tensor:
        inputs, noise = (
            self._beside(history, inputs),
            self._encoded_noise(options.pop("noise", None)),
        )
        model, inputs = self._for_any_dates(history, steps, inputs)
        rows, grid = self.flat_history(history)
        inner = cast(Directed, model).inner
        paths = inner.sample(self._encoded(rows), steps, count, inputs, noise=noise, **options)
        return self.shaped(self.compass.decode(paths.flatten(rows.ndim)), grid)

    def process(self, history: Tensor | None = None) -> Process | None:
        return self.inner.process()

    def processes(self, action: str) -> list[tuple[Tensor, Process]]:
        return self.inner.processes(action)

    def obeyed(self, forecast: Tensor, window: Tensor, u: Tensor | None) -> Tensor:
        """Of encoded states, like the next."""
        return self.inner.obeyed(forecast, window, u)

    def within_bounds(self, states: Tensor, window: Tensor) -> Tensor:
        return self.inner.within_bounds(states, window)

    def warn_if_unfamiliar(self, history: Tensor) -> None:
        if self._may_look_at(history):
            self.inner.warn_if_unfamiliar(self.compass.encode(history[..., -self.context :, :]))

    def warn_of_strong_inputs(self, u: Tensor) -> None:
        self.inner.warn_of_strong_inputs(u)

    def plain_inputs(self, inputs: Any) -> Any:
        return self.inner.plain_inputs(inputs)

    def flat_inputs(self, inputs: Tensor) -> Tensor:
        return self.inner.flat_inputs(inputs)

    def estimate(
        self, history: Array, inputs: Array | None = None, *, noise: Array | None = None
    ) -> Tensor:
        rows, grid = self.flat_history(history)
        inputs, noise = self._beside(history, inputs), self._encoded_noise(noise)
        found = self.inner.estimate(self._encoded(rows), inputs, noise=noise)
        return self.shaped(self.compass.decode(found.reshape(*rows.shape[:-2], -1)), grid)

    def encode(self, states: Array) -> Tensor:
        return self.inner.encode(self._encoded(self.flat_history(states)[0]))

    def decode(self, z: Array) -> Tensor:
        return self.compass.decode(self.inner.decode(z))

    # Its variants

    def model(self, parameter: Array | float) -> Self:
        return with_parts(self, inner=self.inner.model(parameter))

    def on_dates(self, dates: Any, rows: int, inputs: Any) -> tuple[Calibrated, Any]:
        inner, inputs = self.inner.on_dates(dates, rows, inputs)
        if inner is self.inner:
            return self, inputs
        other = with_parts(self, inner=inner)
        other.input_labels = inner.input_labels
        return other, inputs

    def on(
        self,
        *,
        shape: int | Sequence[int] | None = None,
        static: Array | None = None,
        mask: Array | None = None,
        mesh: Mesh | OnAMesh | None = None,
    ) -> Self:
        if isinstance(shape, Sequence) and len(shape) == self.kept.ndim:
            shape = self.compass.widened_shape(shape)
        if mask is not None and self.compass.positions is not None:
            whole = as_tensor(mask, "mask")
            has_variables = (
                whole.shape[-1:] == self.kept.shape[-1:] and whole.ndim == self.kept.ndim
            )
            mask = self.compass.widened(whole) if has_variables else mask
        inner = self.inner.on(shape=shape, static=static, mask=mask, mesh=mesh)
        return self.around(inner, self.compass, inner.scene.shape)

    # What it found

    def spectrum(self) -> Spectrum:
        places = self.compass.places
        return MappedSpectrum(
            self.inner.spectrum(), self._encoded, lambda modes: modes[..., places]
        )

    def take_verdict(self, verdict: Verdict) -> None:
        self.inner.analysed.take_verdict(verdict)

    def describe(self) -> dict[str, Any]:
        return self.inner.describe()

    def summary(self) -> str:
        return self.inner.summary()

    # Fits

    def fit_observed(self, observed: Observed) -> None:
        self.inner.fit_observed(self._encoded_runs(observed))

    def refit(self, observed: Observed, dates: list[Any] | None = None) -> None:
        self.inner.refit(self._encoded_runs(observed), dates)

    def renew(self, observed: Observed) -> None:
        self.inner.renew(self._encoded_runs(observed))

    def follow_rows(self, observed: Observed, forget: float) -> None:
        self.inner.follow_rows(self._encoded_runs(observed), forget)

    def take_modes(self, observed: Observed) -> None:
        self.inner.take_modes(self._encoded_runs(observed))

    def _encoded(self, states: Array) -> Tensor:
        rows = self._usable_shape(as_tensor(states, "the states", self.device))
        return self.inner.on_its_grid(self.compass.encode(rows))

    def _encoded_noise(self, noise: Array | None) -> Tensor | None:
        return None if noise is None else self.compass.encode_noise(readings.noise_of(self, noise))

    def _usable_shape(self, rows: Tensor) -> Tensor:
        if rows.shape[-1:] != (self.features,):
            raise wrong_states("history", rows.shape, self.state_shapes())
        return rows

    def _encoded_runs(self, observed: Observed) -> Observed:
        self._require_like_its_data(observed)
        runs = [self.compass.encode(run.to(self.device)) for run in observed.runs()]
        return Observed.of(runs, observed.input_runs(), self.device)
