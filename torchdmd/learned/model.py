"""A learned model: extended DMD whose dictionary was trained."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from torchdmd._support import datasets, memory
from torchdmd._support.errors import warn
from torchdmd._support.labelled_fields import labels_at, plain_fields
from torchdmd._support.module import frozen, restored_on_failure, with_parts
from torchdmd._support.tensors import (
    Array,
    as_tensor,
    converted,
    fitting,
    working_dtype,
)
from torchdmd.learned import moving
from torchdmd.learned.dynamics import Dynamics
from torchdmd.learned.encoder_estimator import EncoderEstimator
from torchdmd.learned.estimator import Estimator
from torchdmd.learned.export import Folded
from torchdmd.learned.field_estimator import FieldEstimator
from torchdmd.learned.field_forcing import FieldForcing
from torchdmd.learned.field_process import FieldProcess
from torchdmd.learned.history import warn_if_unfamiliar
from torchdmd.learned.latent_process import LatentProcess
from torchdmd.learned.spectrum.operator import FeatureOperator
from torchdmd.learned.spectrum.point_modes import PointModes
from torchdmd.models.calibrated import Calibrated
from torchdmd.models.misses import Activity
from torchdmd.places.cells import grid_axes
from torchdmd.places.domain import Domain
from torchdmd.places.mesh import Mesh, OnAMesh
from torchdmd.places.scene import Scene
from torchdmd.spectrum import MappedSpectrum, Spectrum, Verdict, standing
from torchdmd.stages.observed import Observed
from torchdmd.tracking import roughness
from torchdmd.tracking.roughness import Roughness

_COPIES = 4  # of each state of a forecast
_WORKING_VALUES = 1000  # that the networks hold for each
_RECORDED_VALUES = 2**23  # in the stretches whose misses are recorded, within the next two counts
_FEWEST_STEPS = 8
_MOST_STEPS = 2048


def _when_due(name: str) -> Any:
    return property(lambda self: getattr(self.current_operator(), name))


class LearnedModel(Calibrated, name="LearnedModel"):
    """history → estimator → z → dynamics on a place → states.

    Until `model(parameter)` has fixed any parameters, they count as further columns of the inputs.
    """

    kept: Tensor  # which cells of a whole state are features; empty if all are
    _like: Tensor  # is empty, of the data's type and of shape (0, features)
    _arguments = ("estimator", "dynamics", "leads")
    _exact = ("kept",)
    R, S, L = map(_when_due, ("R", "S", "L"))
    fitted_ridge, squared_error = map(_when_due, ("fitted_ridge", "squared_error"))
    squared_error_by_rank = _when_due("squared_error_by_rank")
    method, center = "learned", True

    def __init__(
        self,
        estimator: Estimator[Any],
        dynamics: Dynamics,
        leads: bool = True,
        shape: list[int] | None = None,
        findings: str = "{}",
    ) -> None:
        """Of the members of a training, only the one that `leads` fits a spectrum."""
        super().__init__(shape, findings)
        self.estimator = estimator
        self.dynamics = dynamics
        self.leads = leads
        self._declare("kept", "_like")
        self.roughness = Roughness()

    # Its facts

    @property
    def stages(self) -> nn.ModuleList:
        """Those of its estimator, for a `Chain` of your own."""
        return self.estimator.stages

    @property
    def operator(self) -> Dynamics:
        """What those stages lie around."""
        return self.dynamics

    @property
    def fitted(self) -> bool:
        return self._like.ndim == 2

    @property
    def features(self) -> int:
        return self._like.shape[1]

    @property
    def context(self) -> int:
        return self.estimator.context + self.dynamics.delays - 1

    @property
    def controls(self) -> int:
        return self.estimator.forcing.input_columns + self.open_parameters

    @property
    def input_shape(self) -> list[int]:
        forcing = self.estimator.forcing
        return [self.controls] if self.open_parameters else forcing.input_shape

    @property
    def lacks(self) -> list[str]:
        return self.dynamics.place.lacks

    @property
    def is_local(self) -> bool:
        return isinstance(self.dynamics.place, Domain)

    @property
    def is_tied(self) -> bool:
        """Whether it has trained values for each part of its grid."""
        return self.dynamics.is_tied

    @property
    def static_fields(self) -> int:
        return getattr(self.dynamics.place, "static_fields", 0)

    @property
    def takes_fields(self) -> bool:
        """Static ones, or of inputs."""
        return self.static_fields > 0 or isinstance(self.estimator.forcing, FieldForcing)

    @property
    def variables(self) -> Tensor:
        """Of the local kind: the number of each feature's."""
        place = cast(Domain, self.dynamics.place)
        return cast(FieldEstimator, self.estimator).variables(place)

    @property
    def scene(self) -> Scene:
        """Of the local kind."""
        kept = self.mask
        if kept is None:
            kept = torch.ones(self.shape or [], dtype=torch.bool, device=self.device)
        return moving.own_scene(cast(Domain, self.dynamics.place), kept)

    @property
    def open_parameters(self) -> int:
        return self.estimator.forcing.open_parameters

    @property
    def known(self) -> Tensor:
        """The parameters of the training runs, (N, p)."""
        return self.estimator.forcing.known

    @property
    def sensors(self) -> list[int] | None:
        return self.estimator.sensors

    @property
    def mask(self) -> Tensor | None:
        return self.kept if self.kept.numel() else None

    @property
    def fitted_scale(self) -> Tensor:
        return self.estimator.scale.unit.to(self._like.dtype)

    @property
    def rank(self) -> int | None:
        return self.dynamics.rank

    @property
    def ridge(self) -> float:
        return self.dynamics.ridge

    @property
    def dt(self) -> float:
        return self.dynamics.dt

    @dt.setter
    def dt(self, value: float) -> None:
        self.dynamics.dt = value

    @property
    def relift(self) -> bool:
        """Whether a forecast lifts the latent state again at each step."""
        return self.dynamics.relift

    @relift.setter
    def relift(self, value: bool) -> None:
        if not value and self.dynamics.place.sites:
            raise ValueError("the cells of a local model act on each other, so relift must be True")
        if not value and self.estimator.forcing.input_count:
            raise ValueError("this model's inputs act through its network, so relift must be True")
        self.dynamics.relift = bool(value)

    def describe(self) -> dict[str, Any]:
        ours = {"model": type(self).__name__, "delays": self.context, "learned": True, "scores": {}}
        return self.current_operator().describe() | ours | copy.deepcopy(self.findings)

    # Forecasts

    def model(self, parameter: Array | float) -> Self:
        """The model at a parameter, a number or (p,), with its own spectrum and with gradients.

        A batch (..., p) broadcasts with that of the histories. The spectrum is then of its mean.
        """
        other = frozen(self)
        forcing, modes = other.estimator.forcing, other.estimator.modes
        forcing.fix(parameter)
        if self.dynamics.operator.has_full_rank and isinstance(modes, PointModes):
            with fitting(self.device):
                modes.refit_at_full_rank(other.dynamics, forcing.held()[forcing.input_count :])
        elif len(modes.anchors):
            other.dynamics.operator.postpone()  # A search over parameters should not wait for it.
        return other

    def on(
        self,
        *,
        shape: int | Sequence[int] | None = None,
        static: Array | None = None,
        mask: Array | None = None,
        mesh: Mesh | OnAMesh | None = None,
    ) -> Self:
        place = self.dynamics.place
        if not isinstance(place, Domain):
            return super().on()
        own = self.scene
        axes = grid_axes(own.shape, own.grid)
        static = datasets.as_array(static, self.labels.static)
        located = labels_at(static, self.labels, axes) or labels_at(mask, self.labels, axes)
        static = plain_fields(static, located or self.labels, axes, self.labels.static)
        mask = plain_fields(mask, located or self.labels, axes)
        scene = moving.other_scene(place, own, shape, static, mask, mesh)
        has_moved = not scene.is_at(own)
        if has_moved and self.is_tied:
            raise ValueError(
                f"this law has trained values for each place of its grid {own.grid}, so it holds "
                'on no other. Learn it with recipe={"place_channels": 0} to use it on any grid'
            )
        moving.warn_of_strange_static(place, scene)
        if has_moved and self.leads:
            self.current_operator()  # Its fit may need states of this grid.
        other = frozen(self.in_scene(scene))
        cast(Domain, other.dynamics.place).lacks_mask = mask is None and "mask" in self.lacks
        if has_moved:
            cast(FieldEstimator, other.estimator).modes.forget()
            other.labels = self.labels.of_another_grid(scene.shape)
        if located is not None:
            other.labels = replace(located, shape=list(scene.shape))
        other.findings = self.findings_elsewhere(scene.grid)
        return other

    def in_scene(self, scene: Scene) -> Self:
        place = cast(Domain, self.dynamics.place)
        estimator, there = cast(FieldEstimator, self.estimator).moved(place, scene)
        other = with_parts(self, estimator=estimator, dynamics=self.dynamics.on(there))
        features = len(estimator.scale.unit)
        is_whole = features == scene.kept.numel()
        other.roughness = Roughness()  # It has looked at the columns of another place.
        other.shape = list(scene.shape) if is_whole else [features]
        other.take_data_type(features, self._like.dtype, None if is_whole else scene.kept)
        return other

    def plain_inputs(self, inputs: Any) -> Any:
        if not isinstance(self.estimator.forcing, FieldForcing) or isinstance(inputs, Tensor):
            return super().plain_inputs(inputs)
        scene = self.scene
        axes = grid_axes(scene.shape, scene.grid)
        return plain_fields(inputs, self.labels, axes, self.input_labels.columns)

    def flat_inputs(self, inputs: Tensor) -> Tensor:
        return self.estimator.forcing.flat(inputs)

    def rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        memory.ensure_forecast(window, steps, _COPIES * self.features + _WORKING_VALUES)
        if not self.relift:
            self.current_operator()
        return self.estimator.rollout(self.dynamics, self._readable(window), steps, u)

    def present_state(self, history: Tensor, inputs: Any) -> Tensor:
        """By its encoder."""
        self.warn_if_unfamiliar(history)
        window, length = self._readable(self._window(history)), history.shape[-2]
        u = None
        if self.open_parameters:  # They need a row even where no input has acted yet.
            u = self.rows_of_inputs(inputs, length, window, start=length - self.context)
        elif inputs is not None or self.estimator.context > 1:
            u = self.rows_of_inputs(inputs, length - 1, window, start=length - self.context)
        z = self.estimator.encode(window, self.estimator.forcing.scaled(u, self.context))
        return self.estimator.decode(z[..., -1, :], window.dtype)

    def encode(self, states: Array) -> Tensor:
        """z, (..., T − context + 1, m). Inputs are taken to have stood at their means.

        The levels of any increments follow z as further columns, so that `decode` has them. In the
        local kind, z is the scaled field, patch by patch.
        """
        rows = self.flat_history(states)[0]
        rows = self.mended(rows, rows.shape[-2] if rows.ndim > 1 else 1)
        self._window(rows)
        rows = self._usable(self._readable(rows), "states")
        z = self.estimator.encode(rows, self.estimator.forcing.scaled(None, rows.shape[-2]))
        return z[..., self.dynamics.delays - 1 :, :]

    def decode(self, z: Array) -> Tensor:
        """The states that `encode`'s rows stand for: (..., m) → (..., n)."""
        latent = self._usable(as_tensor(z, "z", self.device), "z")
        return self.estimator.decode(latent, self._like.dtype)

    def latent_window(self, history: Array) -> Tensor:
        """What its dynamics start from, with any inputs at their means."""
        rows = self.mended(self.flat_history(self.on_its_grid(history))[0], self.context)
        controls = self.estimator.forcing.scaled(None, self.context)
        return self.estimator.latent(self._readable(self._window(rows)), controls)

    def folded(self) -> nn.Module:
        if Folded.suits(self.estimator, self.dynamics):
            model = frozen(self).eval()
            return Folded(cast(EncoderEstimator, model.estimator), model.dynamics, self._like.dtype)
        return super().folded()

    def combined(self, forecasts: Tensor) -> Tensor:
        """In its coordinates, where one stray mode cannot spoil the others."""
        return self.estimator.states(super().combined(self.estimator.coordinates(forecasts)))

    def activity(self, last: Tensor, forecast: Tensor) -> Activity | None:
        return self.estimator.activity(self.dynamics.place, last, forecast)

    def process(self, history: Tensor | None = None) -> LatentProcess | FieldProcess:
        estimator, misses = self.estimator, self.misses
        if isinstance(estimator, FieldEstimator):
            return FieldProcess(estimator, self.dynamics, misses.of_fields, self.scene)
        return LatentProcess(cast(EncoderEstimator, estimator), self.dynamics, misses.of_z)

    def noise_in(self, history: Tensor) -> Tensor | None:
        share = self.roughness.noise_in(self.columns_seen(history))
        return None if share is None else share[..., None, None] * self.estimator.scale.unit

    def warn_if_unfamiliar(self, history: Tensor) -> None:
        if self.estimator.familiar.numel() and self._may_look_at(history):
            window = self.columns_seen(history[..., -self.context :, :])
            warn_if_unfamiliar(window, self.estimator.familiar, self.sensors)

    def warn_of_strong_inputs(self, u: Tensor) -> None:
        self.estimator.forcing.warn_of_strong_inputs(u)

    # The spectrum

    def spectrum(self) -> Spectrum:
        """That of the optimal operator on its features, with any inputs held at their means.

        Modes are states. If the networks were trained further since its fit, it warns, and gives
        an estimate for the model as it now forecasts.
        """
        self._require_fit()
        if not len(self.estimator.modes.anchors):
            raise ValueError(
                "modes are patterns on a grid, and this model has seen no states on its own. Ask "
                "the law that it came from, or call fit() on runs of this place"
            )
        self.current_operator()
        model, is_stale = frozen(self).eval(), self.is_stale
        if is_stale:
            warn(
                "the networks have changed since the closed-form fit, so this spectrum is "
                "estimated from the model's own steps. Call fit() on your data to repeat that fit"
            )
            if self.relift:  # Else its forecasts are still powers of the same operator.
                model.dynamics.operator.postpone()
                model.current_operator()
        estimator = model.estimator
        held = estimator.forcing.held()
        inner = estimator.modes.spectrum(model.dynamics, held, estimator.decoded, is_stale)
        return MappedSpectrum(inner, model.latent_window, estimator.directions)

    def take_verdict(self, verdict: Verdict) -> None:
        """It takes none: rows that its networks were trained on could not judge them."""

    def spectrum_in_words(self) -> str:
        operator = self.current_operator()
        if operator.has_full_rank or self.is_stale or not len(self.estimator.modes.anchors):
            return ""
        spectrum = self.spectrum()
        return (
            f"The spectrum is of rank {len(spectrum)}, over {operator.delays} "
            f"delay(s) of the learned features. {standing(spectrum)}"
        )

    def current_operator(self) -> FeatureOperator:
        """That of the spectrum, which is fitted now if it was postponed."""
        dynamics, estimator = self.dynamics, self.estimator
        operator, forcing = dynamics.operator, estimator.forcing
        if not operator.is_due:
            return operator
        with fitting(self.device):
            if operator.due_series is not None:
                operator.fit_to(operator.due_series, forecasts=not self.relift)
                return operator
            held, modes = forcing.held(), estimator.modes
            runs = modes.free_response(dynamics, held, forcing.parameter_count, estimator.decoded)
            held_out = None if self.is_stale else modes.held_out_steps(dynamics, held)
            operator.fit_to_simulation(runs, held_out)
        return operator

    def keep(self, index: Array) -> Self:
        raise ValueError("a learned forecast goes through a network, so it is no sum of modes")

    # Fits

    def take_data_type(self, features: int, dtype: torch.dtype, kept: Tensor | None) -> None:
        """After its linear stages. `kept` has a whole state's shape, and marks the features."""
        self._store(_like=self._like.new_empty(0, features, dtype=dtype))
        self._store(kept=self._like.new_empty(0) if kept is None else kept)

    def follow(self, lead: "LearnedModel") -> None:
        """Become a further member of that model's training, and share its large linear stages."""
        self.leads = False
        self.findings = {}
        for number, stage in enumerate(lead.estimator.linear_stages):
            self.estimator.stages[number] = stage

    @torch.no_grad()
    def solve(self, data: Any, most: int | None = None, noise: Tensor | None = None) -> None:
        """See `Estimator.solve`."""
        self.estimator.solve(self.dynamics, data, most, noise)
        self._mark_current()

    def take_modes(self, observed: Observed) -> None:
        """Of the local kind: its spectrum, from runs of its place. The forecasts stay."""
        cast(FieldEstimator, self.estimator).take_modes(self.dynamics, observed)

    def fit_observed(self, observed: Observed) -> None:
        """Repeat the closed-form fits on other data. The networks and the intervals stay."""
        self._require_like_its_data(observed)
        with restored_on_failure(self):
            data = self.estimator.prepared(observed)
            self.solve(data)
            self.estimator.prepare_starts(self.dynamics, observed)
            if self.leads:
                self.current_operator()
                self._take_roughness(observed)
            else:
                self.dynamics.operator.postpone()

    def follow_rows(self, observed: Observed, forget: float) -> None:
        self._require_like_its_data(observed)
        self.dynamics.follow(self.estimator.pairs_in_order(self.dynamics, observed), forget)
        self.relift = True  # Only K has followed.

    def record_misses(self, observed: Observed) -> None:
        """Where the places of the runs differ, on that of the longest."""
        model, length = self, self.context + 2
        if observed.cutouts is not None:
            lengths = list(observed.snapshots.lengths or [])
            longest = lengths.index(max(lengths))
            cutout = observed.cutouts[longest]
            observed = observed.of_runs([run == longest for run in range(len(lengths))])
            model = self.in_scene(cutout.scene)
        count = max(min(_RECORDED_VALUES // (length * self.features), _MOST_STEPS), _FEWEST_STEPS)
        rows, u = observed.stretches(length, count)
        if observed.cutouts is not None:
            rows, u = rows[..., cutout.features], None if u is None else u[..., cutout.controls]
        if len(rows):
            model.process().record(rows, self._readable(rows), u)

    def _take_roughness(self, observed: Observed) -> None:
        if observed.cutouts is not None:
            return
        length = min(roughness.ROWS, max(observed.snapshots.lengths or []))
        count = min(_RECORDED_VALUES // (length * self.features) + 1, _MOST_STEPS)
        windows = self.columns_seen(observed.stretches(length, count)[0])
        unit = self.estimator.scale.unit[self.sensors or slice(None)]
        self.roughness.take(windows, unit)

    def _require_like_its_data(self, observed: Observed) -> None:
        if observed.snapshots.dtype.is_complex or observed.snapshots.lengths is None:
            raise ValueError("expected real trajectories, got complex ones or pairs")
        super()._require_like_its_data(observed)

    def _readable(self, states: Tensor) -> Tensor:
        """As the estimator takes them: only any sensors' columns, in the type of the answer."""
        if states.is_complex():
            raise ValueError(
                "this model was trained on real data, and cannot continue complex data"
            )
        return converted(self.columns_seen(states), working_dtype(states.dtype, self._like.dtype))

    def _trained_parts(self) -> nn.Module:
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        if self.leads and self.estimator.forcing.parameter.numel():  # Only checkpoints may wait.
            self.current_operator()
        super()._save_to_state_dict(destination, prefix, keep_vars)
