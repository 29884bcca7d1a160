"""The global kind of learned model: a chain whose last stage was trained."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchdmd._support import checks, memory
from torchdmd._support.module import evaluating, frozen
from torchdmd._support.tensors import (
    Array,
    as_tensor,
    converted,
    fitting,
    no_autocast,
    working_dtype,
)
from torchdmd.linalg.delays import spread_over
from torchdmd.linalg.ridge import NormalEquations
from torchdmd.models.chain import decoded_directions
from torchdmd.models.encoded_runs import EncodedRuns
from torchdmd.models.encoding_chain import EncodingChain
from torchdmd.models.folded import Folded, Parts
from torchdmd.models.free_run_fit import FreeRunFit
from torchdmd.models.member import Member, combined
from torchdmd.operators.forecaster import Forecaster
from torchdmd.operators.learned_operator import LatentPairs
from torchdmd.operators.lifted_dynamics import BLOCK_ROWS, BOUND, LiftedDynamics
from torchdmd.operators.series import Series, last_starts
from torchdmd.spectrum import MappedSpectrum, Spectrum
from torchdmd.stages import Stage
from torchdmd.stages.observed import Observed

_HELD_OUT_PAIRS = 1024
_SENSOR_WINDOWS = 2048
_COPIES = 3  # of each state of a forecast
_WORKING_VALUES = 1000  # that the networks hold for each


class LearnedModel(EncodingChain, name="LearnedModel"):
    """Scale, any POD and increments, and an autoencoder, around the fit on a dictionary of z."""

    operator: LiftedDynamics
    folded: Folded | None
    _modes: Tensor  # the least-squares map from ψ to what the decoder gives
    _target_bound: Tensor  # A linear forecast of that stays within ± this.
    _exact = (*EncodingChain._exact, "_modes", "_target_bound")  # noqa: SLF001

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
        super().__init__(*stages, sensors=sensors, shift_axes=shift_axes, **rest)
        self.others = nn.ModuleList(others)
        self.folded = None
        self.free_run_steps = free_run_steps
        self._declare("_modes", "_target_bound")
        self.register_load_state_dict_post_hook(LearnedModel._fold)

    def arguments(self) -> dict[str, Any]:
        names = ("sensors", "shift_axes", "others", "free_run_steps")
        return super().arguments() | {name: getattr(self, name) for name in names}

    def add_member(self, other: "LearnedModel") -> None:
        """It must have been trained by the same recipe, with the same linear stages."""
        other.operator.postpone_spectrum()  # for good, since only the first member's is shown
        self.others.append(Member(other.autoencoder, other.operator).to(self.device))
        self._mark_current()
        self._fold()

    def forecast(self, history: Array, steps: int, inputs: Array | None = None) -> Tensor:
        folded = self.folded
        if folded is None:
            return super().forecast(history, steps, inputs)
        rows, grid = self._flat(history)
        window = folded.ordinary_window(rows)
        if window is None:
            return super().forecast(history, steps, inputs)
        steps, u = checks.integer("steps", steps), None
        if inputs is not None or self.operator.controls:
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
        folded = self._folded_for(window)
        if folded is not None and folded.ends_in_states:
            memory.ensure_forecast(window, steps, folded.features * _COPIES + _WORKING_VALUES)
            dtype = window.dtype if window.dtype == folded.dtype else self._answer_dtype(window)
            (states,) = self._folded_forecasts(folded, window, steps, u, as_states=True)
            return converted(states, dtype)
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
        self.current_operator()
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
            latent = model.encode(model.on_its_grid(x0))
            z = latent[..., -1, : model.operator.features].to(model.operator.bound.dtype)
            held = self.scaled_controls(None, 1)[..., 0, :]
            with no_autocast(z.device):
                return model.operator.lift(z, held.to(z.dtype)).detach()

        to_states = partial(decoded_directions, model.stages[:-1])
        return MappedSpectrum(model.operator.spectrum_of_features(modes.mT), features, to_states)

    @torch.no_grad()
    def solve(self, runs: EncodedRuns, most: int | None = None) -> None:
        """The closed-form fits for the present networks, on up to `most` evenly spread pairs.

        That of the spectrum is postponed.
        """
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
        self._postpone_spectrum(runs.without_copies())
        if self._inputs:
            for member in (own, *self._others()):
                member.operator.forget_inputs(self._inputs)
        if self.sensors:
            self._simulate_sensors(runs, starts)

    def _solve_on(self, observed: Observed) -> None:
        runs = self.encode_runs(observed)
        self.solve(runs)
        if self._window_modes.numel():
            self._fit_miss_modes(self._one_step_misses(runs.without_copies()))

    def _simulate_sensors(self, runs: EncodedRuns, starts: Tensor) -> None:
        """Keep windows of the model's own, which stand in for failed sensors.

        Each starts halfway between two states, and its inputs are a mixture of two stretches, so
        that it repeats no row of the data.
        """
        starts = spread_over(starts, _SENSOR_WINDOWS)
        rows = starts[:, None] + torch.arange(self.context, device=starts.device)
        controls = runs.controls[rows.minimum((starts + runs.rows_left[starts])[:, None])]
        inputs = controls[..., : self._inputs]
        inputs.copy_((inputs + inputs.roll(len(inputs) // 2, 0)) / math.sqrt(2))
        with evaluating(self):
            ends = [self.autoencoder.latent_of(runs.encoder_inputs[starts + k]) for k in (0, 1)]
            halfway = ((ends[0] + ends[1]) / 2)[:, None]
            ahead = torch.cat([controls[:, :1], controls[:, :-1]], 1)
            paths = self.operator.rollout(halfway, self.context, ahead, relift=True)
            targets = self.autoencoder.decode(paths)
        self._store(
            _sensor_windows=self._sensors_in(targets).float(),
            _sensor_conditions=self._conditions(controls)[:, 0].float(),
        )

    def _sensors_in(self, targets: Tensor) -> Tensor:
        """In standard units, without decoding whole states."""
        if self.pod is None:
            return targets[..., self.sensors]
        basis = self.pod.basis[self.sensors]
        return targets.to(basis) @ basis.mT + self.pod.origin[self.sensors]

    def _one_step_misses(self, runs: EncodedRuns) -> list[Tensor]:
        """The first member's, along each run."""
        blocks = []
        for rows in runs.followed_by(1).split(BLOCK_ROWS):
            with evaluating(self):
                z = self.autoencoder.latent_of(runs.encoder_inputs[rows])
                forecast = self.targets_after(z[:, None], runs.controls[rows, None], self.relift)
            misses = runs.targets[rows + 1, None] - forecast
            blocks.append(misses if self.increments is None else self.increments.summed(misses))
        return list(torch.cat(blocks)[:, 0].split([length - 1 for length in runs.lengths]))

    def _fold(self, incompatible_keys: object = None) -> None:
        """After any change of the constant maps."""
        self.folded = None
        if not self.operator.fitted:
            return
        members = [Member(self.autoencoder, self.operator), *self._others()]
        parts = Parts(self.stages[0], self.pod, self.increments, self.sensors, members)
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

    def _folded_for(self, window: Tensor) -> Folded | None:
        """Unless the forecast is linear, or a sensor has failed."""
        folded = self.folded
        if folded is None or not self.operator.relift or self._has_failed_sensors(window):
            return None
        return folded if folded.member_count == 1 + len(self.others) else None

    def _folded_forecasts(
        self, folded: Folded, window: Tensor, steps: int, u: Tensor | None, as_states: bool
    ) -> list[Tensor]:
        """Each member's, as states or as what its decoder gives."""
        autoencoder, operator = self.autoencoder, self.operator
        conditions = ahead = None
        if operator.controls:
            context = folded.context
            controls = self.scaled_controls(u, context - 1 + steps)
            controls = converted(controls, operator.bound.dtype)
            conditions = self._conditions(controls[..., :context, :])[..., 0, :]
            ahead = controls[..., context - 1 :, :]

        parts = [(autoencoder, operator)]
        if folded.member_count > 1:
            parts += [(other.autoencoder, other.operator) for other in self._others()]
        forecasts = []
        with no_autocast(window.device), autoencoder.evaluating_the_encoder():
            components = folded.components(self._columns_seen(window))
            encoder_inputs = autoencoder.beside_conditions(components, conditions)
            for maps, (autoencoder, operator) in zip(folded.members, parts, strict=True):
                decode = partial(folded.states, autoencoder) if as_states else autoencoder.decode
                z = maps.latent(encoder_inputs, autoencoder)
                forecasts.append(maps.forecast(z, steps, ahead, operator, decode))
        return forecasts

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

    def _postpone_spectrum(self, runs: EncodedRuns) -> None:
        with evaluating(self):
            blocks = runs.encoder_inputs.split(BLOCK_ROWS)
            z = torch.cat([self.autoencoder.latent_of(block) for block in blocks])
        if not self.operator.controls:
            self.operator.postpone_spectrum(self.operator.series_of(z, runs.targets, runs.lengths))
            return
        starts = last_starts(runs.followed_by(1), _HELD_OUT_PAIRS)
        self.operator.hold_out(LatentPairs(z[starts], runs.controls[starts], z[starts + 1]))
        self.operator.postpone_spectrum()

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

    def _members_targets(self, window: Tensor, steps: int, u: Tensor | None) -> list[Tensor]:
        """The coordinates that each member forecasts, its own first."""
        memory.ensure_forecast(window, steps, self.features * _COPIES + _WORKING_VALUES)
        folded = self._folded_for(window)
        if folded is None:
            targets = self._targets_by_stages(window, steps, u)
        else:
            targets = self._folded_forecasts(folded, window, steps, u, as_states=False)
        dtype = self._answer_dtype(window)
        targets = [converted(each, dtype) for each in targets]
        if self.increments is None:
            return targets
        last = self._seen(window[..., -1:, :])
        return [self.added_up(last, each) for each in targets]

    def _targets_by_stages(self, window: Tensor, steps: int, u: Tensor | None) -> list[Tensor]:
        controls = self.scaled_controls(u, self.context - 1 + steps)
        others = self._others() if self.relift else []
        own, *theirs = self._latents(self._seen(window), controls[..., : self.context, :], others)
        ahead = controls[..., self.context - 1 :, :]
        targets = [self.targets_after(own, ahead, self.relift)]
        targets += [each.targets_after(z, ahead) for each, z in zip(others, theirs, strict=True)]
        return targets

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
