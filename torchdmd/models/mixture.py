"""What `select` and `learn` return: forecasters with weights."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from torchdmd._support import memory
from torchdmd._support.module import frozen, restored_on_failure, rows_held_by
from torchdmd._support.tensors import (
    Array,
    converted,
    has_values,
    no_autocast,
    to_double,
    working_dtype,
)
from torchdmd.models.calendar import Calendar
from torchdmd.models.calibrated import Calibrated
from torchdmd.models.constraints import Constraints, Sizes
from torchdmd.models.members import in_double, refit
from torchdmd.models.misses import Activity
from torchdmd.models.obeyed import Sample, drop_what_is_broken
from torchdmd.models.unchecked import start_of
from torchdmd.operators.forecaster import Forecaster
from torchdmd.places.mesh import Mesh, OnAMesh
from torchdmd.places.scene import Scene
from torchdmd.spectrum import MappedSpectrum, Spectrum, standing
from torchdmd.stages.observed import Observed
from torchdmd.tracking.process import Process

_FADED = 0.01  # A smaller weight is not worth a forecast.


def _of_the_shown(name: str) -> Any:
    return property(lambda self: getattr(self.shown_part, name))


def _of_the_lead(name: str) -> Any:
    """Without a learned part, it is the base class's."""
    otherwise = getattr(Calibrated, name).fget
    return property(lambda self: otherwise(self) if self.lead is None else getattr(self.lead, name))


class Mixture(Calibrated, name="Mixture"):
    """Its forecast is the weighted sum of those of its `parts`, each of which forecasts on its own.

    The spectrum, R, S and L are those of one part, whatever its weight. In a result of `learn`,
    the first part is the learned one. `encode`, `decode`, `estimate`, `stages` and `relift` are
    always that part's.
    """

    weights: Tensor  # (parts, n), or (parts, 1) for all features alike
    bounds: Tensor  # (k, 2, n). From the step on which the last part's forecast leaves a pair,
    alone: Tensor  # the part with this number goes on alone, (k,). Later pairs count first.
    _like: Tensor  # is empty, and has the type of the data
    _arguments = ("parts", "shown", "trimmed", "names", "calendar")
    _settings = ("shown", "trimmed")
    _exact = ("weights", "bounds", "alone")
    R, S, L, fitted_scale = map(_of_the_shown, ("R", "S", "L", "fitted_scale"))
    fitted, features, controls = map(_of_the_shown, ("fitted", "features", "controls"))
    fitted_ridge, squared_error = map(_of_the_shown, ("fitted_ridge", "squared_error"))
    squared_error_by_rank, analysed = map(_of_the_shown, ("squared_error_by_rank", "analysed"))
    mask, sensors, open_parameters = map(_of_the_lead, ("mask", "sensors", "open_parameters"))
    lacks, input_shape = map(_of_the_lead, ("lacks", "input_shape"))
    center = True

    def __init__(
        self,
        parts: Sequence[Forecaster],
        shown: int = 0,
        trimmed: bool = False,
        names: list[str] | None = None,
        shape: list[int] | None = None,
        findings: str = "{}",
        calendar: Calendar | None = None,
    ) -> None:
        """The part with the number `shown` gives the spectrum.

        The members of one training are `trimmed`: they are `combined`, and not summed. Those of
        `select` have `names`, and work in double precision. The model of any `calendar` forecasts
        the histories that have dates.
        """
        super().__init__(shape, findings)
        self.parts: Any = nn.ModuleList(parts)
        self.shown = shown
        self.trimmed = trimmed
        self.names = names
        self.constraints = Constraints()
        self.calendar = calendar
        self._declare("_like", *self._exact)
        self._trusts_its_lead = False
        self._weighted: list[int] = []  # the parts that have any weight, or may go on alone
        self._alone: list[int] = []

    def __getattr__(self, name: str) -> Any:
        """What a mixture lacks is its learned part's."""
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or "_weighted" not in vars(self) or self.lead is None:
                raise
        return getattr(self.lead, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "relift" and self.lead is not None:
            setattr(self.lead, name, value)
            return
        if name in ("labels", "input_labels") and self.lead is not None:
            setattr(self.lead, name, value)
        super().__setattr__(name, value)

    @property
    def lead(self) -> Calibrated | None:
        """Its learned part, if it has one."""
        first = next(iter(self.parts))
        return first if isinstance(first, Calibrated) else None

    @property
    def shown_part(self) -> Any:
        return list(self.parts)[self.shown]

    @property
    def dt(self) -> float:
        return self.shown_part.dt

    @dt.setter
    def dt(self, value: float) -> None:
        self.shown_part.dt = value

    @property
    def method(self) -> str:
        return "select" if self.names else self.shown_part.method

    @property
    def context(self) -> int:
        parts = list(self.parts)
        context = max(parts[index].context for index in {self.shown, *self._weighted})
        return context if self.calendar is None else max(context, self.calendar.model.context)

    @property
    def is_stale(self) -> bool:
        return any(part.is_stale for part in self.parts)

    def weigh(self, weights: Tensor, dtype: torch.dtype) -> None:
        """`dtype` is that of the data."""
        self._store(weights=weights, _like=weights.new_empty(0, dtype=dtype))
        self._find_the_weighted()

    def hand_over(self, bounds: Tensor, part: int) -> None:
        """Beyond these `bounds` (2, n), which are wider than any so far, only this part holds."""
        alone = self.weights.new_tensor([*self._alone, part])
        self._store(bounds=torch.stack([*self.bounds, bounds]), alone=alone)
        self._find_the_weighted()

    # Forecasts

    def rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        return self.obeyed(self.free_rollout(window, steps, u), window, u)

    def obeyed(self, forecast: Tensor, window: Tensor, u: Tensor | None) -> Tensor:
        if not self.constraints.are_any:
            return forecast
        if u is not None:
            u = u[..., window.shape[-2] - 1 :, : self.controls - self.open_parameters]
        return self.constraints.obeyed(forecast, window, u, self._columns_of(window))

    def within_bounds(self, states: Tensor, window: Tensor) -> Tensor:
        return self.constraints.within_bounds(states, window, self._columns_of(window))

    def free_rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        dtype = working_dtype(window.dtype, self._like.dtype)
        if self.names:
            memory.ensure_forecast(window, steps, 8 * window.shape[-1])
            window, u = to_double(window), None if u is None else to_double(u)
        forecasts = self._forecasts(window, steps, u)
        if len(forecasts) == 1:
            return converted(next(iter(forecasts.values())), dtype)
        if self.trimmed:
            return self.combined(torch.stack(list(forecasts.values())))
        total = _weighted_sum(forecasts, self.weights)
        for number, part in enumerate(self._alone):
            has_left = _has_left(forecasts[len(self.parts) - 1], self.bounds[number])
            total = torch.where(has_left, forecasts[part], total)
        return converted(total, dtype)

    def disagreement(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor | None:
        lead = self._weighted_lead
        if lead is None:
            return None
        if self.trimmed and lead.relift:
            forecasts = torch.stack(list(self._forecasts(window, steps, u).values()))
            variance = (forecasts - self.combined(forecasts)).square().mean(0)
            return (variance + torch.finfo(variance.dtype).tiny).sqrt()
        window, u = lead.own_part_of(window, u)
        among_members = lead.disagreement(window, steps, u)
        return None if among_members is None else self.weights[0] * among_members

    def combined(self, forecasts: Tensor) -> Tensor:
        return self.parts[0].combined(forecasts)

    def activity(self, last: Tensor, forecast: Tensor) -> Activity | None:
        lead = self._weighted_lead
        return None if lead is None else lead.activity(last, forecast)

    def model(self, parameter: Array | float) -> Self:
        """The model at a parameter. See `LearnedModel.model`."""
        if self.lead is None:
            raise ValueError("this model has no parameters: give learn() parameters=")
        other = frozen(self)
        other.parts = nn.ModuleList(part.model(parameter) for part in self.parts)
        return other

    def on(
        self,
        *,
        shape: int | Sequence[int] | None = None,
        static: Array | None = None,
        mask: Array | None = None,
        mesh: Mesh | OnAMesh | None = None,
    ) -> Self:
        if self.lead is None:
            return super().on()
        other = self._of_its_laws(
            lambda law: law.on(shape=shape, static=static, mask=mask, mesh=mesh)
        )
        lead = other.parts[0]
        if self.misses.go_by_activity and (len(self.parts) == 1 or not lead.misses.steps):
            other.misses = self.misses.at_any_place()
        ours, sizes = self.parts[0].variables, Sizes.on_the_mesh_of(lead.scene)
        other.constraints = self.constraints.elsewhere(ours, lead.variables, sizes)
        other.findings = self.findings_elsewhere(lead.scene.grid)
        return other

    def on_dates(self, dates: Any, rows: int, inputs: Any) -> tuple[Calibrated, Any]:
        if self.calendar is None:
            return self, inputs
        u = self.rows_of_inputs(inputs, rows, self._like.new_empty(0, 0), start=0)
        return self.calendar.model, self.calendar.beside(u, dates()[:rows])

    def in_scene(self, scene: Scene) -> Self:
        return self._of_its_laws(lambda law: law.in_scene(scene))

    def plain_inputs(self, inputs: Any) -> Any:
        return super().plain_inputs(inputs) if self.lead is None else self.lead.plain_inputs(inputs)

    def flat_inputs(self, inputs: Tensor) -> Tensor:
        return inputs if self.lead is None else self.lead.flat_inputs(inputs)

    def folded(self) -> nn.Module:
        if self.lead is None or self._weighted != [0]:
            return super().folded()
        folded = self.lead.folded()
        return _Obeying(folded, frozen(self)) if self.constraints.are_any else folded

    def process(self, history: Tensor | None = None) -> Process | None:
        """That of its heaviest part, or of the one that holds where the history lies."""
        if self.lead is None:
            return super().process()
        part = int(self.weights.mean(1).argmax())
        if history is not None and self._alone:
            alone = self._alone_after(history.where(~history.isnan(), self.bounds[0].mean(0)))
            part = part if alone is None else alone
        return self.parts[part].process() or self.lead.process()

    def processes(self, action: str) -> list[tuple[Tensor, Process]]:
        if self.lead is None:
            return super().processes(action)
        if not self._all_can_sample:
            return self.lead.processes(action)
        counted = self.weights.any(1).nonzero()[:, 0].tolist()
        return [
            (self.weights[number] * weight, process)
            for number in counted
            for weight, process in self.parts[number].processes(action)
        ]

    def processes_after(
        self, window: Tensor, steps: int, u: Tensor | None
    ) -> list[tuple[Tensor, Process]]:
        """A part that would go on alone gives all samples."""
        if self._alone:
            alone = self._alone_after(self.parts[-1].rollout_from_longer(window, steps, u))
            if alone is not None and self.parts[alone].can_sample:
                return self.parts[alone].processes("A sample")
        return super().processes_after(window, steps, u)

    def recentred(self, samples: Tensor, window: Tensor, u: Tensor | None) -> Tensor:
        if self.lead is None or self._all_can_sample:
            return samples
        steps = samples.shape[-2]
        of_the_lead = self.lead.rollout_from_longer(window, steps, u)
        return samples + (self.free_rollout(window, steps, u) - of_the_lead)

    def processes_to_follow(self) -> list[tuple[Tensor, Process]]:
        """A linear part that follows growth holds wherever the readings may go."""
        beyond = self.parts[self._alone[0]].process() if self._alone else None
        if beyond is not None and beyond.is_linear and not self.controls:
            return [(beyond.unit.new_ones(1), beyond)]
        return super().processes_to_follow()

    def present_state(self, history: Tensor, inputs: Any) -> Tensor:
        if self.lead is None:
            return super().present_state(history, inputs)
        return self.lead.present_state(history, inputs)

    def noise_in(self, history: Tensor) -> Tensor | None:
        return None if self.lead is None else self.lead.noise_in(history)

    def warn_if_unfamiliar(self, history: Tensor) -> None:
        """Not where another part takes over from the networks."""
        lead = self._weighted_lead
        if lead is None or not has_values(history):
            return
        if not self._alone or not self._alone[0]:
            lead.warn_if_unfamiliar(history)

    def warn_of_strong_inputs(self, u: Tensor) -> None:
        if self.lead is not None:
            self.lead.warn_of_strong_inputs(u)

    # What it found

    def keep(self, index: Array) -> Forecaster:  # type: ignore[override]
        return self.shown_part.keep(index)

    def spectrum(self) -> Spectrum:
        """That of the learned features, or of `select`'s fit over a horizon."""
        context = self.shown_part.context
        if not self.shown and self.lead is not None:
            return self.lead.spectrum()
        return MappedSpectrum(
            self.shown_part.spectrum(), lambda x0: x0[..., -context:, :], lambda modes: modes
        )

    def spectrum_in_words(self) -> str:
        if self.lead is None:
            return ""
        if self.shown_part is self.lead:
            return self.lead.spectrum_in_words()
        return f"The spectrum is that of the closed-form model. {standing(self.spectrum())}"

    def describe(self) -> dict[str, Any]:
        """Also the validation's "scores", and `select`'s "members" with their weights.

        After `learn`, also the "weights" of the forecast, the "candidates" that were compared,
        the "recipe" as a dict, and the "curve" of training steps and validation errors.
        """
        made: dict[str, Any] = {"scores": {}}
        for part in self.modules():
            if isinstance(part, Mixture) and part.names:
                made["members"] = part.members()
        ours = {
            "model": type(self).__name__,
            "method": self.method,
            "rank": len(self.S),
            "learned": self._weighted_lead is not None,
        }
        findings = copy.deepcopy(self.findings)
        return made | self.shown_part.describe() | ours | findings | rows_held_by(self)

    def members(self) -> list[list[Any]]:
        """Any names, each with its mean weight."""
        weights = self.weights.mean(1).tolist()
        return [[name, weight] for name, weight in zip(self.names or [], weights, strict=False)]

    def summary(self) -> str:
        lines = [super().summary()]
        if self.names:
            lines.append("Chose the average of:")
            lines += [f"  {weight:4.0%} {name}" for name, weight in self.members()]
            scores = self.findings.get("scores", {})
            if len(scores) > 1:
                errors = ", ".join(f"{name} {error:.3g}" for name, error in scores.items())
                steps = self.misses.steps
                lines.append(f"Backtest RMSE over {steps} steps, in units of the scale: {errors}.")
        return "\n".join(filter(None, lines))

    def extra_repr(self) -> str:
        return self.summary()

    # Fits

    def fit_observed(self, observed: Observed) -> None:
        """Repeat the closed-form fits of all parts. The weights and the intervals stay."""
        states = observed.snapshots
        with restored_on_failure(self):
            if not self.names:
                for part in self.parts:
                    part.fit_observed(observed)
                return
            features = self.misses.spread.shape[1]
            if states.features != features:
                raise ValueError(f"expected {features} features, got {states.features}")
            runs, inputs = in_double(observed)
            for part in self.to(states.device).parts:
                refit(part, runs, inputs)
            self._store(_like=runs[0].new_empty(0, dtype=states.dtype))

    def follow_rows(self, observed: Observed, forget: float) -> None:
        """Closed-form parts stay as they are, so their weights fade with the old rows'."""
        if self.lead is None:
            return super().follow_rows(observed, forget)
        for part in self.parts if self.trimmed else [self.lead]:
            part.follow_rows(observed, forget)
        if not self.trimmed:
            others = self.weights[1:] * (1 - forget) ** observed.snapshots.pairs
            others = others * (others.mean(1, keepdim=True) > _FADED)
            self.weigh(torch.cat([1 - others.sum(0, keepdim=True), others]), self._like.dtype)
            self.shown = self.shown if others.any() or not forget else 0
        self._take_other_data(observed)
        return None

    def record_misses(self, observed: Observed) -> None:
        if self.lead is not None:
            for part in self.parts:
                part.record_misses(observed)
        elif self.misses.steps:
            self.variation.take(self, observed, self.misses.spread[0])

    def refit(self, observed: Observed, dates: list[Any] | None = None) -> None:
        super().refit(observed)
        if self.calendar is not None and dates is not None:
            self.calendar.refit(observed, dates)

    def check_shapes(self) -> None:
        count = len(self.parts)
        are_parts = all(0 <= number < count for number in (self.shown, *self._alone))
        if len(self.weights) != count or len(self.bounds) != len(self._alone) or not are_parts:
            raise ValueError("the weights do not match the parts")

    def _require_like_its_data(self, observed: Observed) -> None:
        if self.lead is not None and observed.snapshots.dtype.is_complex:
            raise ValueError("expected real trajectories, got complex ones")
        super()._require_like_its_data(observed)

    def _take_other_data(self, observed: Observed) -> None:
        self.calendar = None
        if self.constraints.are_any:
            inputs = self.constraints.gains.shape[1] if self.constraints.conserved.numel() else 0
            sizes = Sizes(self.constraints.sizes, self.constraints.input_sizes)
            columns, runs = self.controls - self.open_parameters, observed.snapshots.lengths or []
            sample = Sample.of(observed, None, inputs, columns, [sizes] * len(runs))
            drop_what_is_broken(self.constraints, sample)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._load_from_state_dict(state, prefix, *args)
        self.shown = int(self.shown)
        self._find_the_weighted()

    def _of_its_laws(self, move: Callable[[Any], Calibrated]) -> Self:
        """A mixture of its learned parts alone, each moved so."""
        laws = [move(part) for part in (self.parts if self.trimmed else [self.lead])]
        other = type(self)(laws, trimmed=self.trimmed, shape=laws[0].shape).to(self.device)
        other.weigh(self.weights.new_full((len(laws), 1), 1 / len(laws)), self._like.dtype)
        other.misses = frozen(laws[0].misses)
        other.fitted_rows = self.fitted_rows
        other.labels, other.input_labels = laws[0].labels, laws[0].input_labels
        return other.train(self.training)

    def _alone_after(self, states: Tensor) -> int | None:
        """The part that goes on alone after any of these, if one does."""
        for bounds, part in reversed([*zip(self.bounds, self._alone, strict=True)]):
            if _has_left(states, bounds).any():
                return part
        return None

    def _find_the_weighted(self) -> None:
        """A forecast may not look at values, so it needs this list."""
        weighted = self.weights.any(1).nonzero()[:, 0].tolist() if self.weights.ndim == 2 else []
        self._alone = self.alone.long().tolist()
        self._weighted = sorted({*weighted, *self._alone})
        self._trusts_its_lead = bool(self.weights.ndim == 2 and self.weights[0].any())

    @property
    def _all_can_sample(self) -> bool:
        return all(self.parts[number].can_sample for number in self._weighted)

    @property
    def _weighted_lead(self) -> Any:
        return self.lead if self._trusts_its_lead else None

    def _forecasts(self, window: Tensor, steps: int, u: Tensor | None) -> dict[int, Tensor]:
        """By the numbers of the parts that count. A linear rollout has only one member."""
        parts = list(self.parts)
        counted = [0] if self.trimmed and not parts[0].relift else self._weighted
        with no_autocast(window.device):
            return {index: parts[index].rollout_from_longer(window, steps, u) for index in counted}


class _Obeying(nn.Module):
    """A folded part, under the constraints of its mixture."""

    def __init__(self, folded: nn.Module, mixture: Mixture) -> None:
        super().__init__()
        self.folded = folded
        self.mixture = mixture
        self.context = mixture.context

    def forward(self, history: Tensor, steps: int = 1, *, inputs: Tensor | None = None) -> Tensor:
        forecast = self.folded(history, steps, inputs=inputs)
        return self.mixture.obeyed(forecast, *start_of(history, steps, inputs, self.context))


def _has_left(forecast: Tensor, bounds: Tensor) -> Tensor:
    """At each step or before it, (..., steps, 1). NaN lies outside."""
    low, high = bounds
    is_inside = ((low <= forecast) & (forecast <= high)).all(-1, keepdim=True)
    return (~is_inside).cumsum(-2) > 0


def _weighted_sum(forecasts: dict[int, Tensor], weights: Tensor) -> Tensor:
    terms = (weights[index].to(each.real.dtype) * each for index, each in forecasts.items())
    return cast(Tensor, sum(terms))
