"""A global model as a process: z is hidden, and is pushed as similar held-out states were."""

import math
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdmd._support.tensors import converted
from torchdmd.learned.dynamics import Dynamics
from torchdmd.learned.encoder_estimator import EncoderEstimator
from torchdmd.linalg.gaps import filled_in_time
from torchdmd.models.misses import LatentPushes, persistence_of
from torchdmd.tracking import path_fit
from torchdmd.tracking.filtering import reading_error
from torchdmd.tracking.process import MEMBERS, Belief, Process, normal

_OWN_STEPS = 3
_SIMILAR = 32  # A push is drawn from the misses of so many states.
_STATES_AT_ONCE = 4096  # that look for those
_UNMEASURED = 0.01  # the size of pushes and of the decoder's misses, where no record has them


class LatentProcess(Process):
    """The levels of any increments follow z."""

    def __init__(
        self, estimator: EncoderEstimator, dynamics: Dynamics, record: LatentPushes
    ) -> None:
        self._estimator, self._dynamics, self._record = estimator, dynamics, record
        self._increments, self._latent = estimator.increments, dynamics.features
        self._pod = estimator.pod
        self.origin, self.unit = estimator.scale.mean.double(), estimator.scale.unit.double()
        self.hidden = self._latent + (len(self._increments.columns) if self._increments else 0)
        self.starts_by_a_fit = self._increments is None
        self.is_measured = record.is_taken
        self.rest = torch.full_like(self.unit, _UNMEASURED)
        if self.is_measured:
            self.rest, self.persistence = record.rest.double(), float(record.persistence)

    def record(self, rows: Tensor, seen: Tensor, u: Tensor | None) -> None:
        """From stretches of the context and two more rows, of which the encoder has `seen` some."""
        estimator = self._estimator
        controls = self.controls(u, rows.shape[1])
        x = estimator.encode(seen, controls).double()
        z, acting = x[..., : self._latent], controls[..., -3:-1, :]
        misses = z[:, 1:] - self._dynamics.relifted(z[:, :2, None], acting[..., None, :])[:, :, 0]
        unexplained = self._snapshots(x[:, 0]) - self.standard(rows[:, -3])
        self._record.adopt(
            states=z[:, 0].float(),
            misses=misses[:, 0].float(),
            rest=unexplained.square().mean(0).sqrt().float(),
            persistence=persistence_of(*misses.unbind(1)),
        )

    def controls(self, u: Tensor | None, rows: int) -> Tensor:
        return self._estimator.forcing.scaled(u, rows)

    def state_of(self, window: Tensor, controls: Tensor) -> Tensor:
        sensors = self._estimator.sensors
        if sensors and window.shape[-1] != len(sensors):
            window = window[..., sensors]
        hidden = self._estimator.encode(window, controls)[..., -1, :].double()
        return torch.cat([hidden, self._snapshots(hidden)], -1)

    def paths(self, x: Tensor, controls: Tensor) -> Tensor:
        return self._snapshots(self._hidden_paths(x[..., : self.hidden], controls))

    def step(self, x: Tensor, controls: Tensor, push: Tensor | None) -> Tensor:
        z = self._dynamics.relifted(x[..., None, : self._latent], controls)
        if push is not None:
            z = z + push[..., None, :]
        hidden = self._with_levels(x[..., : self.hidden], z)[..., 0, :]
        return self.followed_by(x, hidden, self._snapshots(hidden))

    def pushes(self, x: Tensor, generator: torch.Generator) -> Tensor:
        z = x[..., : self._latent].detach()
        if not self.is_measured:
            return _UNMEASURED * normal(z.shape, generator, z)
        known, misses = self._record.states, self._record.misses
        count, lengths = min(_SIMILAR, len(known)), known.square().sum(1)
        similar = [
            torch.addmm(lengths, some, known.mT, alpha=-2).topk(count, largest=False, sorted=False)
            for some in z.flatten(0, 1).to(known).split(_STATES_AT_ONCE)
        ]
        # Either sign is as likely, or chance among so few misses would pass for a drift.
        shape = (z.shape[:2].numel(), 1)
        drawn = torch.randint(2 * count, shape, generator=generator, device="cpu").to(z.device)
        numbers = torch.cat([each.indices for each in similar]).gather(1, drawn // 2)
        return (misses[numbers[:, 0]] * (2 * (drawn % 2) - 1)).view(z.shape).double()

    def start(
        self, readings: Tensor, noise: Tensor, controls: Tensor, generator: torch.Generator
    ) -> tuple[Belief, Tensor]:
        if self._estimator.past_readings.is_taken and self._reads_its_sensors(readings):
            return self._after_a_window(readings, noise, generator)
        known = self._known
        if self._increments is None:
            error = reading_error(self, noise)
            paths = partial(self._paths_from_now, controls)
            hidden = path_fit.members(paths, known, readings, error, generator).states
        else:
            hidden = self._at_the_levels_of(readings, known, generator)
        return Belief.of(torch.cat([hidden, self._snapshots(hidden)], -1)), readings[:, :0]

    def _reads_its_sensors(self, readings: Tensor) -> bool:
        is_read = ~readings[:, : self._estimator.context].isnan()
        return bool(2 * is_read[..., self._estimator.sensors].sum() > is_read.sum())

    def _after_a_window(
        self, readings: Tensor, noise: Tensor, generator: torch.Generator
    ) -> tuple[Belief, Tensor]:
        """The z of the first one, of which the encoder's is one of the starts."""
        estimator, past = self._estimator, self._estimator.past_readings
        sensors, context, autoencoder = estimator.sensors, estimator.context, estimator.autoencoder
        seen = readings[:, :context, sensors].detach()
        window = pad(seen, (0, 0, context - seen.shape[1], 0), value=math.nan)
        bridged = torch.stack([filled_in_time(rows) for rows in window])
        with autoencoder.evaluating_the_encoder():
            guesses = autoencoder.latent_of(autoencoder.encoder_inputs(bridged)).double()

        def windows(states: Tensor, rows: int, columns: Tensor, numbers: Any = ...) -> Tensor:
            return past.of(autoencoder, states).flip(-2)[..., :rows, columns]

        error = noise[..., sensors].hypot(past.error).clamp(min=_UNMEASURED)
        z = path_fit.members(windows, self._known, window.flip(1), error, generator, guesses).states
        belief = Belief.of(torch.cat([z, self._snapshots(z)], -1))
        earlier = belief.mean[..., self.hidden :].repeat(1, seen.shape[1] - 1, 1)
        earlier[..., sensors] = past.of(autoencoder, z).mean(1)[:, context - seen.shape[1] : -1]
        return belief, earlier

    @cached_property
    @torch.no_grad()
    def _known(self) -> Tensor:
        """Latent states of the training, and those that the model lets follow."""
        z, held = self._estimator.modes.anchors.tensor_split([self._latent], -1)
        later = self._dynamics.relifted(z, held.expand(-1, _OWN_STEPS, -1))
        return torch.cat([z, later], 1).flatten(0, 1).double()

    def _at_the_levels_of(
        self, readings: Tensor, known: Tensor, generator: torch.Generator
    ) -> Tensor:
        """Any states, around the first levels that were seen. Those may lie anywhere."""
        assert self._increments is not None
        first = torch.stack([filled_in_time(run.detach())[:1] for run in readings])
        levels = (first if self._pod is None else self._pod.encode(first)).double()
        levels = levels[..., self._increments.columns]
        levels = levels + normal((MEMBERS, levels.shape[-1]), generator, levels)
        z = known[torch.randint(len(known), (MEMBERS,), generator=generator).to(known.device)]
        return torch.cat([z.expand(len(levels), -1, -1), levels], -1)

    def _paths_from_now(
        self, controls: Tensor, z: Tensor, rows: int, columns: Tensor, numbers: Any = ...
    ) -> Tensor:
        path = z[..., None, :]
        if rows > 1:
            later = self._dynamics.relifted(path, path_fit.first_rows(controls[numbers], rows - 1))
            path = torch.cat([path.expand(*later.shape[:2], -1, -1).to(later), later], -2)
        targets = self._estimator.decoded(converted(path, self._dynamics.dtype))
        if self._pod is None:
            return targets[..., columns]
        basis = self._pod.basis[columns].to(targets)
        return targets @ basis.mT + self._pod.origin[columns].to(targets)

    def _hidden_paths(self, hidden: Tensor, controls: Tensor) -> Tensor:
        z = self._dynamics.relifted(hidden[..., None, : self._latent], controls)
        return self._with_levels(hidden, z)

    def _with_levels(self, before: Tensor, z: Tensor) -> Tensor:
        """The hidden values along paths z (..., steps, ·), which follow those `before`."""
        increments, z = self._increments, z.double()
        if increments is None:
            return z
        changes = self._estimator.decoded(z) * increments.unit + increments.mean
        levels = before[..., None, self._latent :] + changes[..., increments.columns].cumsum(-2)
        return torch.cat([z, levels], -1)

    def _snapshots(self, hidden: Tensor) -> Tensor:
        targets = self._estimator.decoded(hidden[..., : self._latent])
        if self._increments is not None:
            targets = self._increments.with_levels(hidden[..., self._latent :], targets)
        return targets if self._pod is None else self._pod.decode(targets)
