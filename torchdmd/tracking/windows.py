"""A closed-form model as a process: its state is its window, and its pushes are Gaussian."""

import math
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdmd._support.errors import ForecastOverflowError, NonFiniteError
from torchdmd._support.tensors import holds_nan_or_inf
from torchdmd.linalg.cutoffs import energy
from torchdmd.stages.observed import Observed
from torchdmd.tracking.filtering import MOST_DIRECTIONS
from torchdmd.tracking.process import MEMBERS, Belief, Process, factor_of, normal
from torchdmd.tracking.record import Record

LARGEST_WINDOW = 2**18  # values, of which every member of a filter has a copy
_WHOLE_WINDOW = 2**14  # Of a larger one, a file holds the covariance of the newest row alone.
_MOST_WINDOWS = 1024
_MOST_WIDE_WINDOWS = 256  # with more values than that, since they take a decomposition
_FEWEST_WINDOWS = 32
_SAMPLED_VALUES = 2**22
_KEPT_VALUES = 2**18  # in each factor, but it has at least
_FEWEST_DIRECTIONS = 24
_STRAIGHT = 1e-4  # A model that bends less, in standard units, is linear.


class Stepping(Protocol):
    """See `Forecaster`."""

    controls: Any

    @property
    def context(self) -> int: ...

    def rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor: ...

    def renewed_rows(self, window: Tensor, u: Tensor | None) -> Tensor: ...


class Gaussians(NamedTuple):
    """Of a model's windows and of the misses of its steps, in standard units."""

    origin: Tensor
    unit: Tensor
    windows: Tensor  # a factor of their covariance, or of that of one row
    pushes: Tensor  # likewise, of the rows that a step renews
    rest: Tensor  # the size of the misses beyond that, (n,)
    is_linear: Tensor


class Variation(Record):
    """`Gaussians`, from a sample of a model's data."""

    _exact = Gaussians._fields

    @property
    def gaussians(self) -> Gaussians | None:
        return Gaussians(*(each.double() for each in self.buffers())) if self.is_taken else None

    def take(self, model: Stepping, observed: Observed, sizes: Tensor | None = None) -> None:
        """The misses get any `sizes` that held-out data has shown, (n,)."""
        values = model.context * observed.snapshots.features
        nothing = dict.fromkeys(self._exact, torch.empty(0, device=observed.snapshots.device))
        self.adopt(**nothing)
        if model.context > 1 and values > LARGEST_WINDOW:
            return
        most = _MOST_WINDOWS if values <= _MOST_WIDE_WINDOWS else _MOST_WIDE_WINDOWS
        count = min(max(_SAMPLED_VALUES // values, _FEWEST_WINDOWS), most)
        rows, u = observed.stretches(model.context + 1, count)
        found = None if rows.is_complex() else _gaussians_of(model, rows, u, sizes)
        if found is not None:
            self.adopt(**found._asdict())


def _gaussians_of(
    model: Stepping, rows: Tensor, u: Tensor | None, sizes: Tensor | None
) -> Gaussians | None:
    window = rows[:, :-1]
    halfway = (window[:1] + window[-1:]) / 2, None if u is None else (u[:1] + u[-1:]) / 2
    try:
        forecast, between = model.renewed_rows(window, u), model.renewed_rows(*halfway)
    except (ForecastOverflowError, NonFiniteError):
        return None
    truth = rows[:, -forecast.shape[1] :]
    if forecast.shape != truth.shape or holds_nan_or_inf(forecast):
        return None
    origin = rows.mean((0, 1), dtype=torch.float64)
    unit = energy(rows - origin, (0, 1)).div(rows.shape[:2].numel()).sqrt()
    unit = torch.where(unit > 0, unit, unit.max().clamp(min=torch.finfo(rows.dtype).tiny))
    bend = ((forecast[0] + forecast[-1]) / 2 - between).abs() / unit
    rounding = 100 * torch.finfo(rows.dtype).eps * origin.abs() / unit
    misses = (truth - forecast) / unit / math.sqrt(len(rows))
    if sizes is not None:
        misses = misses * (sizes / unit / misses.norm(dim=0)).nan_to_num(0, 0)
    window = window if window[0].numel() <= _WHOLE_WINDOW else window[:, -1:]
    windows = ((window - origin) / unit).flatten(1) / math.sqrt(len(rows))
    misses = misses.flatten(1)
    windows, pushes = (factor_of(each, _directions(each)) for each in (windows, misses))
    rest = (energy(misses, 0) - energy(pushes, 0))[-len(unit) :].clamp(min=0).sqrt()
    is_linear = (bend <= _STRAIGHT + rounding).all()
    return Gaussians(origin, unit, windows.float(), pushes.float(), rest.float(), is_linear)


def _directions(rows: Tensor) -> int:
    return min(max(_KEPT_VALUES // rows.shape[1], _FEWEST_DIRECTIONS), MOST_DIRECTIONS // 2)


class WindowProcess(Process):
    is_gaussian = True

    def __init__(self, model: Stepping, found: Gaussians) -> None:
        self.origin, self.unit, self._windows, self._pushes, self.rest, is_linear = found
        self.is_linear = bool(is_linear)
        self.rows = self.lags = model.context
        self._model = model
        self._controls = model.controls

    def controls(self, u: Tensor | None, rows: int) -> Tensor:
        if u is None and self._controls and rows:
            raise ValueError("this model has control inputs: give those of the history too")
        return self.unit.new_zeros(rows, self._controls) if u is None else u.double()

    def state_of(self, window: Tensor, controls: Tensor) -> Tensor:
        return self.standard(window[..., -self.rows :, :]).flatten(-2)

    def paths(self, x: Tensor, controls: Tensor) -> Tensor:
        window, u = self._start_of(x, controls)
        return self.standard(self._model.rollout(window, controls.shape[-2] - self.lags + 1, u))

    def step(self, x: Tensor, controls: Tensor, push: Tensor | None) -> Tensor:
        rows = self.standard(self._model.renewed_rows(*self._start_of(x, controls))).flatten(-2)
        kept = x[..., self.features : x.shape[-1] + self.features - rows.shape[-1]]
        return torch.cat([kept, rows if push is None else rows + push], -1)

    def pushes(self, x: Tensor, generator: torch.Generator) -> Tensor:
        return normal((*x.shape[:2], len(self._pushes)), generator, x) @ self._pushes

    def push_factor(self, is_early: bool) -> Tensor:
        """An early step could go anywhere, if the inputs or the likely windows are not known."""
        if not is_early or (not self._controls and self._windows.shape[1] == self.size):
            return self._pushes
        anywhere = self._windows[:, -self.features :]
        return torch.cat([self._pushes, pad(anywhere, (self._pushes.shape[1] - self.features, 0))])

    def start(
        self, readings: Tensor, noise: Tensor, controls: Tensor, generator: torch.Generator
    ) -> tuple[Belief, Tensor]:
        """From the mean and the covariance of the training data."""
        batch, deviations = len(readings), self._windows
        deviations = deviations.repeat(1, self.size // deviations.shape[1])
        if not self.is_linear:
            draws = normal((1, MEMBERS, len(deviations)), generator, deviations)
            deviations = Belief.of(draws @ deviations).deviations[0]
        mean = readings.new_zeros(batch, 1, self.size)
        return Belief(mean, deviations.expand(batch, -1, -1)), readings[:, :0]

    def _start_of(self, x: Tensor, controls: Tensor) -> tuple[Tensor, Tensor | None]:
        u = controls.expand(*x.shape[:2], -1, -1) if self._controls else None
        return self.in_own_units(self.window(x)), u
