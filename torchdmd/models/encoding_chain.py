"""How a global learned model reads runs and histories: through modes, sensors and holes."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchdmd._support.labels import Data
from torchdmd._support.tensors import (
    holds_nan_or_inf,
    require_finite,
    working_dtype,
)
from torchdmd.linalg import gaps
from torchdmd.linalg.delays import (
    rows_left,
    stretches,
    windows,
)
from torchdmd.models.encoded_runs import EncodedRuns
from torchdmd.models.failed_sensors import StandIns, Windows, latents_despite_holes
from torchdmd.models.learned_chain import LearnedChain
from torchdmd.models.member import Member
from torchdmd.stages import POD, Stage
from torchdmd.stages.autoencoder import Autoencoder
from torchdmd.stages.increments import Increments
from torchdmd.stages.observed import Observed
from torchdmd.stages.shifts import shifted

_FILTERED_ROWS = 12  # before a window
_ASTRAY = 10.0  # times the miss of modes
_NEAR = 0.01  # in standard units
_FOR_HOLES = ("_window_modes", "_miss_modes", "_lost_variance")


class EncodingChain(LearnedChain):
    """Its stages are a scale, any POD and increments, and an autoencoder."""

    _window_modes: Tensor  # They fill the holes of a history; see `gaps`.
    _miss_modes: Tensor  # the same of the misses of one-step forecasts
    _lost_variance: Tensor  # that of a state, outside any POD modes
    _sensor_windows: Tensor  # some of its own forecasts, which stand in for failed sensors
    _sensor_conditions: Tensor  # their inputs and parameters
    _exact: ClassVar[tuple[str, ...]] = (*LearnedChain._exact, *_FOR_HOLES)  # noqa: SLF001

    def __init__(
        self, *stages: Stage, sensors: list[int] | None, shift_axes: Sequence[int], **rest: Any
    ) -> None:
        super().__init__(*stages, **rest)
        self.sensors = sensors
        self.autoencoder.reads_sensors = bool(sensors)
        self.shift_axes = list(shift_axes)
        self._stand_ins = StandIns()
        self._declare(*_FOR_HOLES, "_sensor_windows", "_sensor_conditions")

    @property
    def autoencoder(self) -> Autoencoder:
        *_, autoencoder = self.stages  # An index takes several times as long.
        return autoencoder

    @property
    def linear_stages(self) -> list[Stage]:
        """Those that take each state to its coordinates, and back."""
        return [stage for stage in self.stages if stage.linear]

    @property
    def pod(self) -> POD | None:
        stage = self.stages[1]
        return stage if isinstance(stage, POD) else None

    @property
    def increments(self) -> Increments | None:
        stage = self.stages[-2]
        return stage if isinstance(stage, Increments) else None

    def mended(self, history: Tensor, rows: int) -> Tensor:
        return super().mended(self._columns_seen(history), rows)  # Others may hold anything.

    @property
    def earlier_rows(self) -> int:
        return max(len(self._window_modes), _FILTERED_ROWS)

    @property
    def can_filter(self) -> bool:
        """It learns that in `learn` or `fit`, unless it reads sensors."""
        return bool(self._miss_modes.numel())

    def filtered(self, run: Tensor, u: Tensor | None, trust: float = 1.0) -> Tensor:
        """One run (T, n), with its holes filled by forecasts from its earlier rows.

        Modes blur a front that a hole hides, where a forecast places it. `u` is (T, c). With less
        `trust` in the modes of its misses, a forecast is corrected less by what was seen.
        """
        context, modes, centred = self.context, self._window_modes, self._centred(run)

        def forecast_of(row: int, window: Tensor) -> Tensor:
            acting = None if u is None else u[row - context : row]
            return self._centred(self.rollout(self._uncentred(window), 1, acting))

        start = gaps.filled_by_modes(centred[: context + len(modes) - 1], modes, self._basis)
        filled = gaps.filled_by_forecasts(
            centred, start[:context], forecast_of, trust * self._miss_modes, self._basis
        )
        return self._uncentred(filled)

    def prepare_for_holes(self, seen: list[Tensor], lost: float) -> None:
        """From the training runs' coordinates. `lost` is the variance outside any POD modes."""
        if not self.sensors:
            outside = None if self.pod is None else lost
            self._store(_window_modes=gaps.window_modes(seen, self.features, outside))
            self._store(_lost_variance=self._window_modes.new_tensor(lost))

    def encode_runs(self, observed: Observed, shifts: bool = True) -> EncodedRuns:
        """Take runs as far as the networks, with any shifted copies. They may be on disk."""
        lengths = list(observed.snapshots.lengths or [])
        if max(lengths) <= self.context:
            raise ValueError(f"expected a trajectory of more than {self.context} snapshots")
        inputs: Sequence[Tensor | None] = observed.input_runs() or [None] * len(lengths)
        runs = []
        axes = self.shift_axes if shifts else []
        for number, copy in enumerate(shifted(observed.snapshots, self.shape, axes)):
            targets, sensed = copy.mapped_with_columns(
                "Reducing", lambda block: self._reduced(block.to(self.device)), self.sensors or []
            )
            require_finite(targets, "the snapshots")
            seen = self._seen(sensed) if self.sensors else targets
            for run in zip(seen.split(lengths), targets.split(lengths), inputs, strict=True):
                if len(run[0]) >= self.context:
                    runs.append(self._encoded(*run, is_copy=number > 0))
        return EncodedRuns.joined(runs)

    def encode_windows(self, states: Tensor, u: Tensor | None) -> EncodedRuns:
        """The same for a batch (N, T, n), and its controls (N, T, c). Each window is a run."""
        targets = self._reduced(states)
        seen = self._seen(states[..., self.sensors]) if self.sensors else targets
        return self._encoded(seen, targets, u)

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
        modes = self._window_modes
        recent = history[-(rows + self.earlier_rows) :]
        usable = gaps.fillable_end(recent)
        if self.can_filter and not self.operator.controls and len(usable) > self.context:
            filtered = self.filtered(usable, None)
            if self._follows(filtered, usable):
                return filtered
        centred = self._centred(recent[-(rows + len(modes)) :])
        return self._uncentred(gaps.filled_by_modes(centred, modes, self._basis))

    @torch.no_grad()
    def _follows(self, filtered: Tensor, history: Tensor) -> bool:
        """Whether a filter foretells the last readings, or at least about as well as modes do.

        It can run away where each row shows little, as under sensors that are read in turn.
        """
        centred = self._centred(history[-len(self._window_modes) :])
        last, blind = centred[-1], centred.clone()
        blind[-1] = math.nan
        by_modes = gaps.filled_by_modes(blind, self._window_modes, self._basis, len(blind) - 1)
        by_filter = self._centred(self.rollout(filtered[-self.context - 1 : -1], 1, None))
        misses = torch.cat([by_filter, by_modes]) - last
        ours, theirs = misses.square().nanmean(1).sqrt().tolist()
        return ours <= max(_ASTRAY * theirs, _NEAR)

    @property
    def _basis(self) -> Tensor | None:
        return None if self.pod is None else self.pod.basis

    def _centred(self, states: Tensor) -> Tensor:
        """In standard units, about the origin of any modes."""
        scaled = self.stages[0].encode(states)
        return scaled if self.pod is None else scaled - self.pod.origin

    def _uncentred(self, rows: Tensor) -> Tensor:
        return self.stages[0].decode(rows if self.pod is None else rows + self.pod.origin)

    def _fit_miss_modes(self, misses: list[Tensor]) -> None:
        """From the one-step forecasts of some runs, in the coordinates of the linear stages."""
        lost = None if self.pod is None else float(self._lost_variance)
        self._store(_miss_modes=gaps.window_modes(misses, self.features, lost))

    def _holds_whole_states(self, rows: Tensor) -> bool:
        """As against only the sensors' columns, which win where both are as many."""
        return rows.shape[-1:] == (self.features,) and self.features != len(self.sensors or [])

    def _columns_seen(self, rows: Tensor) -> Tensor:
        """Those of any sensors, and else all."""
        return rows[..., self.sensors] if self.sensors and self._holds_whole_states(rows) else rows

    def _has_failed_sensors(self, rows: Tensor) -> bool:
        return bool(self.sensors) and holds_nan_or_inf(rows)

    def _conditions(self, controls: Tensor) -> Tensor:
        """For each window: the inputs that acted within it, and the parameters."""
        rows = self.autoencoder.context
        context, count = self.context, self._inputs
        parameters = controls[..., context - 1 :, count:]
        if not count or rows == 1:
            return parameters
        first = context - rows  # An increment takes the first row.
        acting = windows(controls[..., first:-1, :count], rows - 1)
        return torch.cat([acting, parameters], -1) if parameters.shape[-1] else acting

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

    def _seen(self, states: Tensor) -> Tensor:
        """The coordinates of a history, or its sensors' columns in standard units."""
        if not self.sensors:
            return self._reduced(states)
        columns = self._columns_seen(states).to(self.device)
        return self.stages[0].encode_columns(columns, self.sensors)

    def _latents(self, seen: Tensor, controls: Tensor, members: list[Member]) -> list[Tensor]:
        """z: its own, and then that of each of these other members."""
        autoencoders = [self.autoencoder, *(member.autoencoder for member in members)]
        with self.autoencoder.evaluating_the_encoder():
            if self._has_failed_sensors(seen):
                ours = Windows(stretches(seen, self.context), self._conditions(controls))
                known = Windows(self._sensor_windows, self._sensor_conditions)
                return latents_despite_holes(ours, known, autoencoders, self._stand_ins)
            encoder_inputs = self._encoder_inputs(seen, controls)
            return [autoencoder.latent_of(encoder_inputs) for autoencoder in autoencoders]
