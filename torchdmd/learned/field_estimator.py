"""The estimator of a local model, whose z is the scaled field itself."""

import math
from collections.abc import Sequence
from typing import Any, cast

from torch import Tensor

from torchdmd._support.tensors import require_finite
from torchdmd.learned.dynamics import Dynamics, LatentPairs
from torchdmd.learned.estimator import Estimator
from torchdmd.learned.spectrum.field_modes import FieldModes
from torchdmd.learned.spectrum.series import MOST_ROWS, Series, last_starts, sampled_stretches
from torchdmd.linalg import gaps
from torchdmd.linalg.delays import spread_over, stretch_starts, stretches_at
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.models.chain import decoded_directions
from torchdmd.models.misses import Activity
from torchdmd.places.domain import Domain
from torchdmd.places.place import Place
from torchdmd.stages import Stage
from torchdmd.stages.observed import Observed
from torchdmd.stages.trajectories import snapshot_inputs

_FITTED_PATCHES = 2**20  # More would not change a map of so few numbers.
_FEWEST_FRAMES = 8  # however large they are, so that the fit sees more than one moment
_FRAMES_A_PAIR = 4  # The spectrum is fitted to so many times as many frames, within the next two.
_FEWEST_SERIES_FRAMES = 128
_MOST_SERIES_FRAMES = 768
_PATCHES_A_ROW = 32
_SMOOTHINGS = 4  # of the activity, since a feature may also come a little early, or a little aside
_LEAST_ACTIVITY = 1e-7  # in standard units: the rounding of a forecast


class FieldEstimator(Estimator[Observed], name="FieldEstimator"):
    """Its stages are a scale, and one that lays the features out site by site."""

    neighbours: Tensor  # of each feature, from which holes are filled
    modes: FieldModes
    earlier_rows = 1

    def __init__(self, stages: Sequence[Stage]) -> None:
        super().__init__(stages)
        self.modes = FieldModes()
        self._declare("neighbours")

    def arguments(self) -> dict[str, Any]:
        return {"stages": self.stages}

    def adopt_neighbours(self, neighbours: Tensor) -> None:
        self._store(neighbours=neighbours.int())

    def latent(self, states: Tensor, controls: Tensor) -> Tensor:
        return self.coordinates(states)

    def decoded(self, z: Tensor) -> Tensor:
        return z

    def directions(self, modes: Tensor) -> Tensor:
        return decoded_directions(self.stages, modes)

    def activity(self, place: Place, last: Tensor, forecast: Tensor) -> Activity:
        scale, patches = self.stages
        moved = patches.encode((forecast - last[..., None, :]) / scale.unit)
        squares = place.fields(moved.square().reshape(-1, place.features))
        for _ in range(_SMOOTHINGS):
            squares = cast(Domain, place).smoothed(squares)
        sizes = patches.decode(squares.reshape(moved.shape) + _LEAST_ACTIVITY**2).sqrt()
        return Activity(sizes, scale.unit)

    def filled(self, dynamics: Dynamics, history: Tensor, rows: int) -> Tensor:
        scaled = self.scale.encode(history[-(rows + self.earlier_rows) :])
        return self.scale.decode(gaps.filled_smoothly(scaled, self.neighbours))

    def prepared(self, observed: Observed) -> Observed:
        return observed

    def solve(
        self, dynamics: Dynamics, data: Observed, most: int | None, noise: Tensor | None = None
    ) -> None:
        """To whole frames from all along the runs."""
        states, delays, patches = data.snapshots, dynamics.delays, most or _FITTED_PATCHES
        starts = stretch_starts(states.lengths or [], delays + 1)
        if not len(starts):
            raise ValueError(f"expected a trajectory of more than {delays} snapshots")
        count = max(patches // math.prod(dynamics.place.sites), _FEWEST_FRAMES)
        pairs = self._pairs(dynamics, data, spread_over(starts, count))
        dynamics.solve(pairs, noise)
        self.modes.take(dynamics, pairs.before)
        if dynamics.controls:
            held_out = last_starts(starts, dynamics.frames_a_block)
            self.modes.hold_out(self._pairs(dynamics, data, held_out))
            dynamics.operator.postpone()
        else:
            dynamics.operator.postpone(self._series(dynamics, states, patches))

    def _pairs(self, dynamics: Dynamics, observed: Observed, starts: Tensor) -> LatentPairs:
        states, delays, like = observed.snapshots, dynamics.delays, dynamics.noise
        frames = like.new_empty(len(starts), delays + 1, dynamics.features)
        for index, start in enumerate(starts.tolist()):
            frames[index] = self._frames(states, start, start + delays + 1)
        require_finite(frames, "the snapshots")
        inputs = snapshot_inputs(observed.input_runs(), states)
        u = None if inputs is None else stretches_at(inputs, starts, delays).to(like.device)
        controls = self.forcing.scaled(u, delays).expand(len(starts), -1, -1).to(like.dtype)
        return LatentPairs(frames[:, :-1], controls, frames[:, -1])

    def _frames(self, states: Snapshots, start: int, stop: int) -> Tensor:
        return self.coordinates(states.read(start, stop).to(self.familiar.device))

    def _series(self, dynamics: Dynamics, states: Snapshots, patches: int) -> Series:
        """It grows with the patches of the other fit. Of each frame, only a part is kept."""
        frames = _FRAMES_A_PAIR * patches // math.prod(dynamics.place.sites)
        frames = min(max(frames, _FEWEST_SERIES_FRAMES), _MOST_SERIES_FRAMES)
        longest = frames + dynamics.delays
        sampled = sampled_stretches(states.lengths or [], longest, longest, dynamics.delays + 1)
        runs = ((self._frames(states, row, row + 1)[0] for row in rows) for rows in sampled)
        rows = min(patches // _PATCHES_A_ROW, MOST_ROWS)
        return self.modes.series_of(dynamics, runs, self.forcing.held(), rows)
