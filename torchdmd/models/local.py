"""The local kind of learned model: one law for every patch of a field on a grid."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdmd._support import memory
from torchdmd._support.tensors import Array, require_finite
from torchdmd.linalg import gaps, grids
from torchdmd.linalg.delays import spread_over, stretch_starts, stretches_at
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.models.activity_intervals import ActivityIntervals
from torchdmd.models.chain import decoded_directions
from torchdmd.models.learned_chain import LearnedChain
from torchdmd.operators.learned_operator import LatentPairs
from torchdmd.operators.local_dynamics import LocalDynamics
from torchdmd.operators.series import MOST_ROWS, Series, last_starts, sampled_stretches
from torchdmd.spectrum import MappedSpectrum, Spectrum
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


class LocalModel(LearnedChain, name="LocalModel"):
    """Scale and patches, around the fit on a convolutional dictionary.

    It has no small state: `encode` gives the scaled field, patch by patch.
    """

    operator: LocalDynamics
    _neighbours: Tensor  # of each feature on the grid, from which holes are filled

    def __init__(self, *stages: Stage, **rest: Any) -> None:
        super().__init__(*stages, **rest)
        self.by_activity = ActivityIntervals()
        self._declare("_neighbours")

    def prepare_for_holes(self, neighbours: Tensor) -> None:
        self._store(_neighbours=neighbours.int())

    @property
    def relift(self) -> bool:
        return True

    @relift.setter
    def relift(self, value: bool) -> None:
        if "operator" in self._modules and not value:  # A chain sets its own default before.
            raise ValueError("patches act on each other through the network, so it must lift again")

    def estimate(self, history: Array, inputs: Array | None = None) -> Tensor:
        states, grid = self._history(history)
        return self._shaped(self._window(states)[..., -1, :].clone(), grid)

    def encode(self, states: Array) -> Tensor:
        """z, (..., T − context + 1, m)."""
        rows = self._flat(states)[0]
        rows = self.mended(rows, rows.shape[-2] if rows.ndim > 1 else 1)
        return super().encode(rows)[..., self.context - 1 :, :]

    def rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        memory.ensure_forecast(window, steps, 4 * self.operator.features)
        dtype = self._answer_dtype(window)
        controls = self.scaled_controls(u, self.context - 1 + steps)
        paths = self.operator.rollout(self._encode(window, self.stages), steps, controls)
        return self._decode(paths.to(dtype), self.stages)

    def spectrum(self) -> Spectrum:
        """That of A, which all patches share. Any inputs are held at their means.

        A mode is the pattern that its eigenfunction most often makes across the patches.
        """
        model = self._frozen_for_its_spectrum()

        def window(x0: Array) -> Tensor:
            return model._encode(model.window_of(x0), model.stages)  # noqa: SLF001

        to_states = partial(decoded_directions, model.stages)
        return MappedSpectrum(model.operator.spectrum(self._held_controls()), window, to_states)

    def activity(self, last: Tensor, forecast: Tensor) -> Tensor:
        """How far a forecast (..., steps, n) has moved from the state `last`, around each cell.

        It is in standard units.
        """
        scale, patches = self.stages
        moved = patches.encode((forecast - last[..., None, :]) / scale.unit)
        squares = moved.square().reshape(-1, *self.operator.present.shape)
        for _ in range(_SMOOTHINGS):
            squares = grids.smoothed(squares, self.operator.wraps)
        return patches.decode(squares.view(moved.shape) + _LEAST_ACTIVITY**2).sqrt()

    def half_width(
        self, window: Tensor, u: Tensor | None, forecast: Tensor, level: float
    ) -> Tensor:
        """Of the interval around any forecast that `by_activity` was calibrated for."""
        width = self.by_activity.half_width(self.activity(window[..., -1, :], forecast), level)
        return self.stages[0].unit * width

    def widen(self, factor: float) -> None:
        self.by_activity.widen(factor)

    @torch.no_grad()
    def solve(self, observed: Observed, patches: int, noise: Tensor | None = None) -> None:
        """Fit the operator to about so many patches, in whole frames from all along the runs.

        The spectrum is postponed.
        """
        states, delays = observed.snapshots, self.context
        starts = stretch_starts(states.lengths or [], delays + 1)
        if not len(starts):
            raise ValueError(f"expected a trajectory of more than {delays} snapshots")
        count = max(patches // math.prod(self.operator.grid), _FEWEST_FRAMES)
        self.operator.solve(self._pairs(observed, spread_over(starts, count)), noise)
        self._mark_current()
        if self.operator.controls:
            held_out = last_starts(starts, self.operator.frames_a_block)
            self.operator.hold_out(self._pairs(observed, held_out))
            self.operator.postpone_spectrum()
        else:
            self.operator.postpone_spectrum(self._series(states, patches))

    def _solve_on(self, observed: Observed) -> None:
        self.solve(observed, _FITTED_PATCHES)

    def _filled(self, history: Tensor, rows: int) -> Tensor:
        scale = self.stages[0]
        scaled = scale.encode(history[-(rows + self.earlier_rows) :])
        return scale.decode(gaps.filled_smoothly(scaled, self._neighbours))

    def _pairs(self, observed: Observed, starts: Tensor) -> LatentPairs:
        states, delays, like = observed.snapshots, self.context, self.operator.present
        frames = like.new_empty(len(starts), delays + 1, self.operator.features)
        for index, start in enumerate(starts.tolist()):
            frames[index] = self._frames(states, start, start + delays + 1)
        require_finite(frames, "the snapshots")

        inputs = snapshot_inputs(observed.input_runs(), states)
        u = None if inputs is None else stretches_at(inputs, starts, delays).to(self.device)
        controls = self.scaled_controls(u, delays).expand(len(starts), -1, -1).to(like.dtype)
        return LatentPairs(frames[:, :-1], controls, frames[:, -1])

    def _frames(self, states: Snapshots, start: int, stop: int) -> Tensor:
        return self._encode(states.read(start, stop).to(self.device), self.stages)

    def _series(self, states: Snapshots, patches: int) -> Series:
        """It grows with the patches of the other fit. Of each frame, only a part is kept."""
        frames = _FRAMES_A_PAIR * patches // math.prod(self.operator.grid)
        frames = min(max(frames, _FEWEST_SERIES_FRAMES), _MOST_SERIES_FRAMES)
        longest = frames + self.context
        stretches = sampled_stretches(states.lengths or [], longest, longest, self.context + 1)
        runs = ((self._frames(states, row, row + 1)[0] for row in rows) for rows in stretches)
        return self.operator.series_of(
            runs, self._held_controls(), min(patches // _PATCHES_A_ROW, MOST_ROWS)
        )

    def _free_response(self, held: Tensor) -> Series:
        return self.operator.free_response(held)
