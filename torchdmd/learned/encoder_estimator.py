"""The estimator of a global model, whose z is a few numbers from a trained encoder."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchdmd._support.module import evaluating
from torchdmd._support.tensors import converted, require_finite
from torchdmd.learned.dynamics import BLOCK_ROWS, Dynamics, LatentPairs
from torchdmd.learned.encoded_runs import EncodedRuns
from torchdmd.learned.estimator import Estimator
from torchdmd.learned.free_run_fit import FreeRunFit
from torchdmd.learned.past_readings import PastReadings
from torchdmd.learned.spectrum.point_modes import PointModes
from torchdmd.linalg.delays import rows_left, spread_over, windows
from torchdmd.models.chain import decoded_directions
from torchdmd.stages import POD, Stage
from torchdmd.stages.autoencoder import Autoencoder
from torchdmd.stages.increments import Increments
from torchdmd.stages.observed import Observed
from torchdmd.stages.shifts import shifted

_MOST_WINDOWS = 4096
_FEWEST_WINDOWS = 512
_WINDOW_VALUES = 2**25


class EncoderEstimator(Estimator[EncodedRuns], name="EncoderEstimator"):
    """Its stages are a scale, any POD and increments, and an autoencoder.

    Args:
        stages: See above.
        shape: That of a state.
        sensors: The only features that the encoder sees, or None for all.
        shift_axes: Along these, shifted copies join the data.
        free_run_steps: K is corrected on runs of up to this length.
    """

    modes: PointModes
    _arguments = ("stages", "shape", "sensors", "shift_axes", "free_run_steps")

    def __init__(
        self,
        stages: Sequence[Stage],
        shape: list[int] | None,
        sensors: list[int] | None = None,
        shift_axes: Sequence[int] = (),
        free_run_steps: int = 0,
    ) -> None:
        super().__init__(stages)
        for stage in self.linear_stages:  # The networks were trained on just these coordinates.
            stage.fixed = True
        self.shape = shape
        self.sensors = sensors
        self.shift_axes = list(shift_axes)
        self.free_run_steps = free_run_steps
        self.autoencoder.reads_sensors = bool(sensors)
        self.modes = PointModes()
        self.past_readings = PastReadings()

    @property
    def autoencoder(self) -> Autoencoder:
        *_, autoencoder = self.stages
        return autoencoder

    @property
    def pod(self) -> POD | None:
        return next((stage for stage in self.stages if isinstance(stage, POD)), None)

    @property
    def increments(self) -> Increments | None:
        return next((stage for stage in self.stages if isinstance(stage, Increments)), None)

    # From states, and back

    def latent(self, states: Tensor, controls: Tensor) -> Tensor:
        seen, autoencoder = self._seen(states), self.autoencoder
        with autoencoder.evaluating_the_encoder():
            return autoencoder.latent_of(self._encoder_inputs(seen, controls))

    def decoded(self, z: Tensor) -> Tensor:
        return self.autoencoder.decode(z)

    def directions(self, modes: Tensor) -> Tensor:
        return decoded_directions(self.stages[:-1], modes)

    def forecast(self, dynamics: Dynamics, window: Tensor, controls: Tensor) -> Tensor:
        z = self.latent(window, controls[..., : window.shape[-2], :])
        targets = self._targets_after(dynamics, z, controls[..., self.context - 1 :, :])
        return self.states_after(window, converted(targets, window.dtype))

    def states_after(self, window: Tensor, targets: Tensor) -> Tensor:
        """From what the decoder gives at each step. Any increments are added up."""
        increments = self.increments
        if increments is not None:
            targets = increments.integrate(self.coordinates(window[..., -1:, :]), targets)
        return self.states(targets)

    def encode(self, states: Tensor, controls: Tensor) -> Tensor:
        """The levels of any increments follow z."""
        z, increments = self.latent(states, controls), self.increments
        if increments is None:
            return z
        levels = self.coordinates(states[..., self.context - 1 :, :])[..., increments.columns]
        return torch.cat([z, levels.expand(*z.shape[:-1], -1)], -1)

    def decode(self, z: Tensor, dtype: torch.dtype) -> Tensor:
        latent, increments = self.autoencoder.latent, self.increments
        size = latent + (0 if increments is None else len(increments.columns))
        if z.shape[-1:] != (size,):
            raise ValueError(f"expected z of shape (..., {size}), got {tuple(z.shape)}")
        targets = self.decoded(z[..., :latent]).to(dtype)
        if increments is not None:
            targets = increments.with_levels(z[..., latent:], targets)
        return self.states(targets)

    def conditions(self, controls: Tensor) -> Tensor:
        """For each window: the inputs that acted within it, and the parameters."""
        rows = self.autoencoder.context
        context, count = self.context, self.forcing.input_count
        parameters = controls[..., context - 1 :, count:]
        if not count or rows == 1:
            return parameters
        first = context - rows  # An increment takes the first row.
        acting = windows(controls[..., first:-1, :count], rows - 1)
        return torch.cat([acting, parameters], -1) if parameters.shape[-1] else acting

    # The closed-form fits

    def prepared(self, observed: Observed) -> EncodedRuns:
        """The runs and any shifted copies, as far as the networks."""
        lengths, device = list(observed.snapshots.lengths or []), self.familiar.device
        if max(lengths) <= self.context:
            raise ValueError(f"expected a trajectory of more than {self.context} snapshots")
        inputs: Sequence[Tensor | None] = observed.input_runs() or [None] * len(lengths)
        runs = []
        for number, states in enumerate(shifted(observed.snapshots, self.shape, self.shift_axes)):
            targets, sensed = states.mapped_with_columns(
                "Reducing", lambda block: self.coordinates(block.to(device)), self.sensors or []
            )
            require_finite(targets, "the snapshots")
            seen = self._seen(sensed.to(device)) if self.sensors else targets
            for run in zip(seen.split(lengths), targets.split(lengths), inputs, strict=True):
                if len(run[0]) >= self.context:
                    runs.append(self._encoded(*run, is_copy=number > 0))
        return EncodedRuns.joined(runs)

    def prepared_windows(self, states: Tensor, u: Tensor | None) -> EncodedRuns:
        """The same for a batch (N, T, n), and its controls (N, T, c). Each window is a run."""
        targets = self.coordinates(states)
        seen = self._seen(states[..., self.sensors]) if self.sensors else targets
        return self._encoded(seen, targets, u)

    def solve(
        self, dynamics: Dynamics, data: EncodedRuns, most: int | None, noise: Tensor | None = None
    ) -> None:
        """K, the decoder's last layer and the modes. z gets no noise."""
        autoencoder, starts = self.autoencoder, data.followed_by(1)
        if most is not None:
            starts = spread_over(starts, most)
        blocks = torch.cat([starts, starts + 1]).split(BLOCK_ROWS)
        with evaluating(self):
            z = autoencoder.standardise_on(data.encoder_inputs[rows] for rows in blocks)
        require_finite(z, "the latent states")
        before, after = z.chunk(2)
        pairs = LatentPairs.of_rows(before, data.controls[starts], after)
        dynamics.solve(pairs)
        targets = (data.targets[rows] for rows in blocks)
        autoencoder.fit_last_layer(zip(z.split(BLOCK_ROWS), targets, strict=True))
        if self.free_run_steps:
            with evaluating(self), evaluating(dynamics):
                fit = FreeRunFit(autoencoder, dynamics, self.increments, data, self.free_run_steps)
                dynamics.adopt_change(fit.corrected_change(pairs))
        self.modes.take(dynamics, pairs, data.targets[starts])
        self.modes.forget_inputs(dynamics, self.forcing.input_count)
        runs = data.without_copies()
        z = torch.cat([self._latent_of(block) for block in runs.encoder_inputs.split(BLOCK_ROWS)])
        self.modes.postpone(dynamics, z, runs, self.forcing.input_count)

    def pairs_in_order(self, dynamics: Dynamics, observed: Observed) -> Iterator[LatentPairs]:
        runs = self.prepared(observed).without_copies()
        for rows in runs.followed_by(1).split(BLOCK_ROWS):
            before, after = (
                self._latent_of(runs.encoder_inputs[each]) for each in (rows, rows + 1)
            )
            yield LatentPairs.of_rows(before, runs.controls[rows], after)

    def prepare_starts(self, dynamics: Dynamics, observed: Observed) -> None:
        """Past inputs and parameters shape a window too, so a model with those fits paths."""
        if self.sensors and not dynamics.controls:
            count = min(_MOST_WINDOWS, _WINDOW_VALUES // (self.context * len(self.scale.unit)) + 1)
            windows = observed.stretches(self.context, max(count, _FEWEST_WINDOWS))[0]
            readings = windows[..., self.sensors]
            z = self.latent(readings, self.forcing.scaled(None, self.context))[:, 0]
            self.past_readings.take(self.autoencoder, z, self._seen(readings))

    def _targets_after(self, dynamics: Dynamics, z: Tensor, controls: Tensor) -> Tensor:
        if dynamics.relift or not self.modes.bound.numel():
            return self.decoded(dynamics.rollout(z, controls.shape[-2], controls))
        return self.modes.linear_forecast(dynamics, z, controls)

    def _latent_of(self, encoder_inputs: Tensor) -> Tensor:
        with self.autoencoder.evaluating_the_encoder():
            return self.autoencoder.latent_of(encoder_inputs)

    def _seen(self, states: Tensor) -> Tensor:
        """The coordinates of states, or the readings of any sensors in standard units."""
        if self.sensors:
            return self.scale.encode_columns(states, self.sensors)
        return self.coordinates(states)

    def _encoder_inputs(self, seen: Tensor, controls: Tensor) -> Tensor:
        if self.increments is not None:
            seen = self.increments.encode(seen)
        return self.autoencoder.encoder_inputs(seen, self.conditions(controls))

    def _encoded(
        self, seen: Tensor, targets: Tensor, u: Tensor | None, is_copy: bool = False
    ) -> EncodedRuns:
        """From runs (..., T, ·) of what the encoder sees, and of the states' coordinates."""
        device = self.familiar.device
        controls = self.forcing.scaled(None if u is None else u.to(device), seen.shape[-2])
        encoder_inputs = self._encoder_inputs(seen, controls)
        if self.increments is not None:
            targets = self.increments.encode(targets)
        *batch, length, _ = encoder_inputs.shape
        whole_windows = slice(-length, None)
        runs = EncodedRuns(
            encoder_inputs=encoder_inputs.flatten(0, -2),
            targets=targets[..., whole_windows, :].flatten(0, -2),
            controls=controls[..., whole_windows, :].expand(*batch, -1, -1).flatten(0, -2),
            rows_left=rows_left([length], device).repeat(math.prod(batch)),
            is_copy=torch.full((math.prod(batch) * length,), is_copy, device=device),
        )
        return runs.like(encoder_inputs)
