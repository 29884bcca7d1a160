"""The global kind of learned model: a chain whose last stage was trained."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchdmd._support import checks, memory
from torchdmd._support.labels import Data
from torchdmd._support.module import evaluating, frozen
from torchdmd._support.tensors import (
    Array,
    as_tensor,
    converted,
    fitting,
    holds_nan_or_inf,
    no_autocast,
    require_finite,
    working_dtype,
)
from torchdmd.linalg import gaps
from torchdmd.linalg.delays import (
    rows_left,
    spread_over,
    stretch_starts,
    stretches,
    stretches_at,
    windows,
)
from torchdmd.linalg.ridge import NormalEquations
from torchdmd.models.chain import decoded_directions
from torchdmd.models.encoded_runs import EncodedRuns
from torchdmd.models.failed_sensors import Windows, latents_despite_holes
from torchdmd.models.folded import Folded, Parts
from torchdmd.models.free_run_fit import FreeRunFit
from torchdmd.models.learned_chain import LearnedChain
from torchdmd.models.member import Member, combined
from torchdmd.operators.forecaster import Forecaster
from torchdmd.operators.learned_operator import LatentPairs
from torchdmd.operators.lifted_dynamics import BLOCK_ROWS, BOUND, LiftedDynamics
from torchdmd.operators.series import Series, last_starts
from torchdmd.spectrum import MappedSpectrum, Spectrum
from torchdmd.stages import Stage
from torchdmd.stages.autoencoder import Autoencoder
from torchdmd.stages.increments import Increments
from torchdmd.stages.observed import Observed
from torchdmd.stages.shifts import shifted

_HELD_OUT_PAIRS = 1024
_SENSOR_WINDOWS = 2048
_WORKING_VALUES = 1000  # that the networks hold for each state of a forecast


class LearnedModel(LearnedChain, name="LearnedModel"):
    """Scale, any POD and increments, and an autoencoder, around the fit on a dictionary of z."""

    operator: LiftedDynamics
    folded: Folded | None
    _modes: Tensor  # the least-squares map from ψ to what the decoder gives
    _target_bound: Tensor  # A linear forecast of that stays within ± this.
    _window_modes: Tensor  # They fill the holes of a history; see `gaps`.
    _sensor_windows: Tensor  # some from training, which stand in for failed sensors
    _sensor_conditions: Tensor  # their inputs and parameters
    _exact = (*LearnedChain._exact, "_modes", "_target_bound", "_window_modes")  # noqa: SLF001

    def __init__(
        self,
        *stages: Stage,
        sensors: list[int] | None = None,
        shift_axes: Sequence[int] = (),
        others: Sequence[Member] = (),
        free_run_steps: int = 0,
        **rest: Any,
    ) -> None:
        """A re-lifted forecast is combined with those of any `others`. All else is its own.

        With `free_run_steps`, each fit is corrected on runs of up to that length.
        """
        super().__init__(*stages, **rest)
        self.others = nn.ModuleList(others)
        self.folded = None
        self.free_run_steps = free_run_steps
        self.sensors = sensors
        self.autoencoder.reads_sensors = bool(sensors)
        self.shift_axes = list(shift_axes)
        self._declare("_modes", "_target_bound", "_window_modes")
        self._declare("_sensor_windows", "_sensor_conditions")
        self.register_load_state_dict_post_hook(LearnedModel._fold)

    def arguments(self) -> dict[str, Any]:
        names = ("sensors", "shift_axes", "others", "free_run_steps")
        return super().arguments() | {name: getattr(self, name) for name in names}

    def add_member(self, other: "LearnedModel") -> None:
        """It must have been trained by the same recipe, with the same linear stages."""
        self.others.append(Member(other.autoencoder, other.operator).to(self.device))
        self._mark_current()

    @property
    def autoencoder(self) -> Autoencoder:
        *_, autoencoder = self.stages  # An index takes several times as long.
        return autoencoder

    @property
    def linear_stages(self) -> list[Stage]:
        """Those that take each state to its coordinates, and back."""
        return [stage for stage in self.stages if stage.linear]

    @property
    def increments(self) -> Increments | None:
        stage = self.stages[-2]
        return stage if isinstance(stage, Increments) else None

    def forecast(self, history: Array, steps: int, inputs: Array | None = None) -> Tensor:
        folded = self.folded
        if folded is None:
            return super().forecast(history, steps, inputs)
        rows, grid = self._flat(history)
        window = folded.ordinary_window(rows)
        if window is None:
            return super().forecast(history, steps, inputs)
        steps = checks.integer("steps", steps)
        u = self._inputs_from(window, rows.shape[-2], steps, inputs)
        return self._shaped(self.rollout(window, steps, u), grid)

    def estimate(self, history: Array, inputs: Array | None = None) -> Tensor:
        states, grid = self._history(history)
        window = self._window(states)
        length = states.shape[-2]
        if self._parameters_are_open:  # They need a row even where no input has acted yet.
            u = self._rows_of_inputs(inputs, length, window, start=length - self.context)
        elif self.context == 1 and inputs is None:
            u = None
        else:
            u = self._rows_of_inputs(inputs, length - 1, window, start=length - self.context)
        z = self._latent_and_levels(window, self.scaled_controls(u, self.context))
        return self._shaped(self._states(z, window)[..., 0, :], grid)

    def encode(self, states: Array) -> Tensor:
        """z, (..., T − context + 1, m). Inputs are taken to have stood at their means.

        The levels of any increments follow z as further columns, so that `decode` has them.
        """
        rows = self._flat(states)[0]
        rows = self.mended(rows, rows.shape[-2] if rows.ndim > 1 else 1)
        self._window(rows)
        controls = self.scaled_controls(None, rows.shape[-2])
        return self._latent_and_levels(self._usable_history(rows, "states"), controls)

    def decode(self, z: Array) -> Tensor:
        latent = as_tensor(z, "z", self.device)
        size = self.operator.features + (len(self.increments.columns) if self.increments else 0)
        if latent.shape[-1:] != (size,):
            raise ValueError(f"expected z of shape (..., {size}), got {tuple(latent.shape)}")
        return self._states(self._usable(latent, "z"), self._like)

    def rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        folded = self.folded
        if folded is not None and self.relift and not self.others:
            return self._folded_rollout(folded, window, steps, u)
        targets = self._members_targets(window, steps, u)
        together = targets[0] if len(targets) == 1 else combined(torch.stack(targets))
        return self._decode(together, self.linear_stages)

    def disagreement(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor | None:
        if not self.others or not self.relift:
            return None
        targets = torch.stack(self._members_targets(window, steps, u))
        middle = combined(targets)
        deviations = (decoded_directions(self.linear_stages, each - middle) for each in targets)
        variance = middle.new_zeros(())
        for deviation in deviations:
            variance = variance + deviation.square() / len(targets)
        return (variance + torch.finfo(variance.dtype).tiny).sqrt()

    def added_up(self, last: Tensor, targets: Tensor) -> Tensor:
        """Targets (..., steps, ·), with any increments added to the `last` coordinates."""
        return targets if self.increments is None else self.increments.integrate(last, targets)

    def targets_after(self, z: Tensor, controls: Tensor, relift: bool) -> Tensor:
        """The forecast from z (..., 1, m), before the linear stages decode it.

        It has a step for each row of the scaled controls (..., steps, c).
        """
        steps = controls.shape[-2]
        if relift or not self._target_bound.numel():  # Format 3 decodes a linear rollout's z too.
            return self.autoencoder.decode(self.operator.rollout(z, steps, controls, relift))
        self._current_operator()
        u = controls[..., 0, :].to(z.dtype)
        start = z[..., 0, :].expand(*torch.broadcast_shapes(z.shape[:-2], u.shape[:-1]), -1)
        targets = self.operator.linear_rollout(start, steps, u, self._modes.mT)
        return targets.clamp(-self._target_bound.to(z.dtype), self._target_bound.to(z.dtype))

    def spectrum(self) -> Spectrum:
        """That of A, with any inputs held at their means. Modes are states.

        If the networks were trained further since its fit, it warns, and gives an estimate for the
        model as it now forecasts.
        """
        model = self._frozen_for_its_spectrum()
        modes = self._modes
        if self.is_stale:
            z, u = self.operator.anchors.split([self.operator.features, self.operator.controls], 1)
            with fitting(self.device):
                modes = self._fit_modes(z, u, self.autoencoder.decode(z))

        def features(x0: Array) -> Tensor:
            z = model.encode(x0)[..., -1, : model.operator.features].to(model.operator.bound.dtype)
            held = self.scaled_controls(None, 1)[..., 0, :]
            with no_autocast(z.device):
                return model.operator.lift(z, held.to(z.dtype)).detach()

        to_states = partial(decoded_directions, model.stages[:-1])
        return MappedSpectrum(model.operator.spectrum_of_features(modes.mT), features, to_states)

    def mended(self, history: Tensor, rows: int) -> Tensor:
        if self.sensors and self._holds_whole_states(history):  # Other columns may hold anything.
            history = history[..., self.sensors]
        return super().mended(history, rows)

    def prepare_for_holes(self, seen: list[Tensor], controls: list[Tensor], lost: float) -> None:
        """From the training runs' coordinates or sensors, and their scaled controls.

        `lost` is the variance outside any POD modes.
        """
        if not self.sensors:
            outside = lost if len(self.linear_stages) > 1 else None
            self._store(_window_modes=gaps.window_modes(seen, self.features, outside))
            return
        starts = stretch_starts([len(run) for run in seen], self.context)
        starts = spread_over(starts, _SENSOR_WINDOWS)
        known, acting = (
            stretches_at(torch.cat(runs), starts, self.context) for runs in (seen, controls)
        )
        self._store(
            _sensor_windows=known.float(), _sensor_conditions=self._conditions(acting)[:, 0].float()
        )

    def solve_on(self, observed: Observed) -> None:
        self.solve(self.encode_runs(observed))

    def encode_runs(self, observed: Observed, shifts: bool = True) -> EncodedRuns:
        """Take runs as far as the networks, with any shifted copies. They may be on disk."""
        lengths = list(observed.snapshots.lengths or [])
        if max(lengths) <= self.context:
            raise ValueError(f"expected a trajectory of more than {self.context} snapshots")
        inputs: Sequence[Tensor | None] = observed.input_runs() or [None] * len(lengths)
        runs = []
        axes = self.shift_axes if shifts else []
        for number, copy in enumerate(shifted(observed.snapshots, self.shape, axes)):
            target_blocks, seen_blocks = [], []
            for _, block in copy.row_blocks("Reducing"):
                target_blocks.append(self._reduced(block.to(self.device)))
                seen_blocks.append(self._sensed(block) if self.sensors else target_blocks[-1])
            targets = torch.cat(target_blocks)
            require_finite(targets, "the snapshots")
            seen = torch.cat(seen_blocks) if self.sensors else targets
            for run in zip(seen.split(lengths), targets.split(lengths), inputs, strict=True):
                if len(run[0]) >= self.context:
                    runs.append(self._encoded(*run, is_copy=number > 0))
        return EncodedRuns.joined(runs)

    def encode_windows(self, states: Tensor, u: Tensor | None) -> EncodedRuns:
        """The same for a batch (N, T, n), and its controls (N, T, c). Each window is a run."""
        targets = self._reduced(states)
        return self._encoded(self._sensed(states) if self.sensors else targets, targets, u)

    @torch.no_grad()
    def solve(self, runs: EncodedRuns, most: int | None = None) -> None:
        """The closed-form fits for the present networks, on up to `most` evenly spread pairs."""
        starts = runs.followed_by(1)
        if most is not None:
            starts = spread_over(starts, most)
        own = Member(self.autoencoder, self.operator)
        pairs, *_ = [self._solve_member(each, runs, starts) for each in (own, *self._others())]
        self._store(
            _modes=self._fit_modes(pairs.before, pairs.controls, runs.targets[starts]),
            _target_bound=BOUND * runs.targets.abs().amax(0),
        )
        self._mark_current()
        self._fold()
        self._fit_spectrum(runs.without_copies())

    def _fold(self, incompatible_keys: object = None) -> None:
        """After any change of the constant maps."""
        self.folded = None
        if self.sensors or self.increments is not None or not self.operator.fitted:
            return
        scale, *modes = self.stages[:-1]
        parts = Parts(scale, modes[0] if modes else None, self.autoencoder, self.operator)
        if parts.are_worth_folding:
            self.folded = Folded(parts, self._familiar, working_dtype(self._like.dtype))
            self.folded.train(self.training)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        folded, before = self.folded, self.autoencoder.last_layer
        self.folded = None  # A cast would round it twice.
        super()._apply(fn, recurse)
        if self.autoencoder.last_layer is before:
            self.folded = folded
        else:
            self._fold()
        return self

    def _folded_rollout(
        self, folded: Folded, window: Tensor, steps: int, u: Tensor | None
    ) -> Tensor:
        memory.ensure_forecast(window, steps, 3 * window.shape[-1] + _WORKING_VALUES)
        autoencoder, operator = self.autoencoder, self.operator
        dtype, context = self._answer_dtype(window), window.shape[-2]
        conditions = ahead = None
        if operator.controls:
            controls = self.scaled_controls(u, context - 1 + steps)
            controls = converted(controls, operator.bound.dtype)
            conditions = self._conditions(controls[..., :context, :])[..., 0, :]
            ahead = controls[..., context - 1 :, :]
        with no_autocast(window.device), evaluating(autoencoder.encoder):
            z = folded.latent(window, conditions, autoencoder)
            if steps > 1 or operator.dictionary is not None:
                states = folded.states(operator.rollout(z.unsqueeze(-2), steps, ahead), autoencoder)
            else:
                z = folded.step(z, None if ahead is None else ahead[..., 0, :], operator)
                states = folded.states(z, autoencoder).unsqueeze(-2)
        return converted(states, dtype)

    def _solve_member(self, member: Member, runs: EncodedRuns, starts: Tensor) -> LatentPairs:
        pairs = member.solve(runs, starts)
        if self.free_run_steps:
            with evaluating(member):
                fit = FreeRunFit(
                    member.autoencoder, member.operator, self.increments, runs, self.free_run_steps
                )
                member.operator.adopt_change(fit.corrected_change(pairs))
        return pairs

    def _fit_modes(self, z: Tensor, u: Tensor, targets: Tensor) -> Tensor:
        blocks = zip(*(part.split(BLOCK_ROWS) for part in (z, u, targets)), strict=True)
        with evaluating(self.operator):
            lifted = ((self.operator.lift(z, u), rows) for z, u, rows in blocks)
            return NormalEquations.of_blocks(lifted).solve()

    def _fit_spectrum(self, runs: EncodedRuns) -> None:
        with evaluating(self):
            blocks = runs.encoder_inputs.split(BLOCK_ROWS)
            z = torch.cat([self.autoencoder.latent_of(block) for block in blocks])
        if not self.operator.controls:
            self.operator.fit_spectrum(self.operator.series_of(z, runs.targets, runs.lengths))
            return
        starts = last_starts(runs.followed_by(1), _HELD_OUT_PAIRS)
        self.operator.hold_out(LatentPairs(z[starts], runs.controls[starts], z[starts + 1]))
        self._fit_spectrum_at_held_controls()

    def _free_response(self, held: Tensor) -> Series:
        return self.operator.free_response(held, self.known.shape[1], self.autoencoder.decode)

    def _fit_as_in_format_3(self) -> None:
        with fitting(self.device):
            self.operator.fit_full_rank_at(self._held_controls()[self._inputs :])

    def _assemble(self, stages: Sequence[Stage], operator: Forecaster) -> None:
        for stage in stages:
            if stage.linear:  # The networks were trained on just these coordinates.
                stage.fixed = True
        self.stages = nn.ModuleList(stages)
        self.operator = operator  # type: ignore[assignment]

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """The same call of `learn` may give another number of members."""
        start = prefix + "others."
        numbers = {key.removeprefix(start).split(".")[0] for key in state if key.startswith(start)}
        if len(numbers) != len(self.others):
            own = Member(self.autoencoder, self.operator)
            self.others = nn.ModuleList(frozen(own) for _ in numbers)
        super()._load_from_state_dict(state, prefix, *args)

    def _window(self, history: Tensor) -> Tensor:
        if not self.sensors or self._holds_whole_states(history):
            return super()._window(history)
        if (
            history.ndim < 2
            or history.shape[-1] != len(self.sensors)
            or history.shape[-2] < self.context
        ):
            raise ValueError(
                f"expected history of shape (..., T, {len(self.sensors)}), from the sensors "
                f"{self.sensors}, with T of at least {self.context}; got {tuple(history.shape)}"
            )
        return self._usable_history(history[..., -self.context :, :], "history")

    def _usable_history(self, rows: Tensor, name: str) -> Tensor:
        """The NaN of failed sensors stay, once `mended` has allowed them."""
        if not (self.sensors and self._may_look_at(rows) and holds_nan_or_inf(rows)):
            return self._usable(rows, name)
        gaps.require_fillable(rows, f"the {name}")
        return rows.to(working_dtype(rows.dtype))

    def _matched(self, states: Data) -> Data:
        return self.labels.matched(states, self.sensors)

    def _columns_of(self, history: Tensor) -> list[int] | None:
        return None if self._holds_whole_states(history) else self.sensors

    def _filled(self, history: Tensor, rows: int) -> Tensor:
        if self.sensors:  # They are estimated together with z.
            return history
        scale, *reduction = self.stages[: len(self.linear_stages)]
        scaled = scale.encode(history[-(rows + len(self._window_modes)) :])
        origin, basis = (reduction[0].origin, reduction[0].basis) if reduction else (0, None)
        return scale.decode(
            gaps.filled_by_modes(scaled - origin, self._window_modes, basis) + origin
        )

    def _holds_whole_states(self, rows: Tensor) -> bool:
        """As against only the sensors' columns, which win where both are as many."""
        return rows.shape[-1:] == (self.features,) and self.features != len(self.sensors or [])

    def _conditions(self, controls: Tensor) -> Tensor:
        """For each window: the inputs that acted within it, and the parameters."""
        rows = self.autoencoder.context
        controls = controls[..., self.context - rows :, :]  # An increment takes the first row.
        inputs, parameters = controls.tensor_split([self._inputs], -1)
        parameters = parameters[..., rows - 1 :, :]
        if not self._inputs or rows == 1:
            return parameters
        return torch.cat([windows(inputs[..., :-1, :], rows - 1), parameters], -1)

    def _encoder_inputs(self, seen: Tensor, controls: Tensor) -> Tensor:
        if self.increments is not None:
            seen = self.increments.encode(seen)
        return self.autoencoder.encoder_inputs(seen, self._conditions(controls))

    def _encoded(
        self, seen: Tensor, targets: Tensor, u: Tensor | None, is_copy: bool = False
    ) -> EncodedRuns:
        """From runs (..., T, ·) of what the encoder sees, and of the states' coordinates."""
        controls = self.scaled_controls(None if u is None else u.to(self.device), seen.shape[-2])
        encoder_inputs = self._encoder_inputs(seen, controls)
        if self.increments is not None:
            targets = self.increments.encode(targets)
        *batch, length, _ = encoder_inputs.shape
        whole_windows = slice(-length, None)
        runs = EncodedRuns(
            encoder_inputs=encoder_inputs.flatten(0, -2),
            targets=targets[..., whole_windows, :].flatten(0, -2),
            controls=controls[..., whole_windows, :].expand(*batch, -1, -1).flatten(0, -2),
            rows_left=rows_left([length], self.device).repeat(math.prod(batch)),
            is_copy=torch.full((math.prod(batch) * length,), is_copy, device=self.device),
        )
        return runs.like(encoder_inputs)

    def _reduced(self, states: Tensor) -> Tensor:
        return self._encode(states, self.linear_stages)

    def _sensed(self, states: Tensor) -> Tensor:
        """The sensors' columns in standard units, from whole states."""
        columns = self.sensors or []
        return self.stages[0].encode_columns(states.to(self.device)[..., columns], columns)

    def _seen(self, states: Tensor) -> Tensor:
        """The coordinates of a history, or its sensors' columns in standard units."""
        if not self.sensors:
            return self._reduced(states)
        if self._holds_whole_states(states):
            return self._sensed(states)
        return self.stages[0].encode_columns(states, self.sensors)

    def _latents(self, seen: Tensor, controls: Tensor, members: list[Member]) -> list[Tensor]:
        """z: its own, and then that of each of these other members."""
        autoencoders = [self.autoencoder, *(member.autoencoder for member in members)]
        with evaluating(self.autoencoder.encoder):
            if self.sensors and seen.is_cpu and holds_nan_or_inf(seen):
                ours = Windows(stretches(seen, self.context), self._conditions(controls))
                known = Windows(self._sensor_windows, self._sensor_conditions)
                return latents_despite_holes(ours, known, autoencoders)
            encoder_inputs = self._encoder_inputs(seen, controls)
            return [autoencoder.latent_of(encoder_inputs) for autoencoder in autoencoders]

    def _members_targets(self, window: Tensor, steps: int, u: Tensor | None) -> list[Tensor]:
        """The coordinates that each member forecasts, its own first."""
        memory.ensure_forecast(window, steps, 3 * self.features + _WORKING_VALUES)
        controls = self.scaled_controls(u, self.context - 1 + steps)
        seen = self._seen(window)
        others = self._others() if self.relift else []
        own, *theirs = self._latents(seen, controls[..., : self.context, :], others)
        ahead = controls[..., self.context - 1 :, :]
        targets = [self.targets_after(own, ahead, self.relift)]
        targets += [each.targets_after(z, ahead) for each, z in zip(others, theirs, strict=True)]
        dtype = self._answer_dtype(window)
        return [self.added_up(seen[..., -1:, :], each.to(dtype)) for each in targets]

    def _others(self) -> list[Member]:
        return [member for member in self.others if isinstance(member, Member)]

    def _latent_and_levels(self, states: Tensor, controls: Tensor) -> Tensor:
        seen = self._seen(states)
        (z,) = self._latents(seen, controls, members=[])
        if self.increments is None:
            return z
        levels = seen[..., self.context - 1 :, self.increments.columns]
        return torch.cat([z, levels.expand(*z.shape[:-1], -1)], -1)

    def _states(self, latent_and_levels: Tensor, like: Tensor) -> Tensor:
        z, levels = latent_and_levels.tensor_split([self.operator.features], -1)
        targets = self.autoencoder.decode(z).to(self._answer_dtype(like))
        if self.increments is not None:
            targets = self.increments.with_levels(levels, targets)
        return self._decode(targets, self.linear_stages)
