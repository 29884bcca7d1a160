"""The estimator of a local model, whose z is the scaled field itself."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Self, cast

import torch
from torch import Tensor

from torchdmd._support.memory import stacked
from torchdmd._support.module import frozen
from torchdmd._support.tensors import has_values, require_finite
from torchdmd.learned.dynamics import Dynamics, LatentPairs
from torchdmd.learned.estimator import Estimator
from torchdmd.learned.field_forcing import FieldForcing
from torchdmd.learned.spectrum.field_modes import FieldModes
from torchdmd.learned.spectrum.series import MOST_ROWS, Series, last_starts, sampled_stretches
from torchdmd.linalg.delays import spread_over, stretch_starts, stretches_at, trajectory_of
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.models.chain import decoded_directions
from torchdmd.models.misses import Activity
from torchdmd.places.domain import Domain
from torchdmd.places.place import Place
from torchdmd.places.scene import Cutout, Scene
from torchdmd.stages import Stage
from torchdmd.stages.observed import Observed
from torchdmd.stages.patches import Patches
from torchdmd.tracking.record import Record

_FITTED_PATCHES = 2**20  # More would not change a map of so few numbers.
_FEWEST_FRAMES = 8  # however large they are, so that the fit sees more than one moment
_PAIRS_A_PLACE = 16  # Each place of a fit takes time to lay out, so many runs are sampled,
_FEWEST_PLACES = 32  # but so many at least.
_FRAMES_A_PAIR = 4  # The spectrum is fitted to so many times as many frames, within the next two.
_FEWEST_SERIES_FRAMES = 128
_MOST_SERIES_FRAMES = 768
_PATCHES_A_ROW = 32
_OWN_VALUES = 2**17  # in one frame of each of its own runs,
_FEWEST_OWN = 128  # if that makes so many
_LARGE_FORECAST = 2**24  # values. A larger one holds only the controls and the z of one step.
_SMOOTHINGS = 4  # of the activity, since a feature may also come a little early, or a little aside
_LEAST_ACTIVITY = 1e-7  # in standard units: the rounding of a forecast


class OwnRuns(Record):
    """Of a small field. They tell what it may look like where few readings do not."""

    windows: Tensor  # in standard units, (count, delays, n)
    _exact = ("windows",)


class FieldEstimator(Estimator[Observed], name="FieldEstimator"):
    """Its stages are a scale, and one that lays the features out site by site."""

    neighbours: Tensor  # of each feature, from which an estimate starts
    modes: FieldModes
    _arguments = ("stages", "input_patch")

    def __init__(self, stages: Sequence[Stage], input_patch: list[int] | None = None) -> None:
        """`input_patch` is the place's `patch`, if the inputs are fields."""
        super().__init__(stages, None if input_patch is None else FieldForcing(input_patch))
        self.input_patch = input_patch
        self.modes = FieldModes()
        self.own_runs = OwnRuns()
        self._declare("neighbours")

    def lay_out(self, place: Domain, scene: Scene) -> None:
        """Put the features and any inputs on the sites, and give the place its mask and fields."""
        cells, device = scene.of_features(), scene.kept.device
        patches = self.stages[1] = Patches(place.features)
        positions = cells.among_patches(scene.grid, place.patch, place.variables)
        patches.adopt(torch.as_tensor(positions, device=device))
        place.take(patches.sources() >= 0, scene)
        neighbours = cells.neighbours(scene.grid, scene.graph)
        self._store(neighbours=torch.as_tensor(neighbours, device=device).int())
        if isinstance(self.forcing, FieldForcing):
            self.forcing.lay_out(scene)

    def variables(self, place: Domain) -> Tensor:
        """The number of each feature's."""
        return self.stages[1].positions // math.prod(place.patch) % place.variables

    def moved(self, place: Domain, scene: Scene) -> tuple[Self, Domain]:
        """It and its place, for another scene. Each variable keeps its unit and its range."""
        other, there = frozen(self), place.resized(scene.grid)
        other.lay_out(there, scene)
        ours, theirs = self.variables(place), other.variables(place)

        def spread(values: Tensor, reduction: str) -> Tensor:
            by_variable = values.new_ones(place.variables)
            by_variable = by_variable.scatter_reduce(0, ours, values, reduction, include_self=False)
            return by_variable[theirs]

        other.scale.adopt(spread(self.scale.unit, "amax"), spread(self.scale.mean, "amax"))
        other.own_runs = OwnRuns()
        if self.familiar.numel():
            low, high = self.familiar
            other.adopt_range(torch.stack([spread(low, "amin"), spread(high, "amax")]))
        return other, there

    def latent(self, states: Tensor, controls: Tensor) -> Tensor:
        return self.coordinates(states)

    def rollout(self, dynamics: Dynamics, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        delays, batch = dynamics.delays, window.shape[:-2]
        is_large = steps * dynamics.features > _LARGE_FORECAST and has_values(window)
        is_one = batch.numel() == 1 and (u is None or u.shape[:-2] in ((), batch))
        if not (is_large and is_one and self.forcing.parameter.ndim == 1):
            return super().rollout(dynamics, window, steps, u)
        rows = [None] * (delays - 1 + steps) if u is None else u.flatten(0, -2).split(1)
        acting = _windows((self.forcing.scaled(row, 1) for row in rows), delays)
        path = dynamics.step_by_step(self.coordinates(window.flatten(0, -2)), acting)
        return stacked((self.decode(z, window.dtype) for z in path), steps).view(*batch, steps, -1)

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

    def pairs_in_order(self, dynamics: Dynamics, observed: Observed) -> Iterator[LatentPairs]:
        for some in _starts_of_pairs(observed, dynamics.delays).split(dynamics.frames_a_block):
            yield self.pairs(dynamics, observed, some)

    def prepare_starts(self, dynamics: Dynamics, data: Observed) -> None:
        """Its own runs start halfway between two frames, and so repeat none."""
        count, delays = _OWN_VALUES // data.snapshots.features, dynamics.delays
        if count < _FEWEST_OWN or data.cutouts is not None:
            return
        rows, u = data.stretches(delays + 1, count)
        z = self.coordinates(rows)
        controls = self.forcing.scaled(None if u is None else u.mean(1, True), 2 * delays - 1)
        windows = dynamics.relifted((z[:, 1:] + z[:, :-1]) / 2, controls)
        self.own_runs.adopt(windows=self.stages[1].decode(windows).float())

    def prepared(self, observed: Observed) -> Observed:
        return observed

    def solve(
        self, dynamics: Dynamics, data: Observed, most: int | None, noise: Tensor | None = None
    ) -> None:
        """To whole frames from all along the runs."""
        starts, patches = _starts_of_pairs(data, dynamics.delays), most or _FITTED_PATCHES
        count = max(patches // math.prod(dynamics.place.sites), _FEWEST_FRAMES)
        if data.cutouts is None:
            pairs = self.pairs(dynamics, data, spread_over(starts, count))
            dynamics.solve(pairs, noise)
            self.take_modes(dynamics, data, patches, pairs)
        else:
            dynamics.solve_across(self._pairs_by_place(dynamics, data, count), noise)
            self.take_modes(dynamics, _on_its_mesh(data, cast(Domain, dynamics.place)), patches)

    def take_modes(
        self,
        dynamics: Dynamics,
        data: Observed,
        patches: int = _FITTED_PATCHES,
        pairs: LatentPairs | None = None,
    ) -> None:
        """What the spectrum needs of the runs. `pairs` are any that were read already."""
        states = data.snapshots
        starts = stretch_starts(states.lengths or [], dynamics.delays + 1)
        if pairs is None:
            pairs = self.pairs(dynamics, data, spread_over(starts, dynamics.frames_a_block + 1))
        self.modes.take(dynamics, pairs.before)
        if not dynamics.controls:
            dynamics.operator.postpone(self._series(dynamics, states, patches))
            return
        if data.cutouts is None:  # Otherwise these pairs would be of other places than its own.
            held_out = last_starts(starts, dynamics.frames_a_block)
            self.modes.hold_out(self.pairs(dynamics, data, held_out))
        dynamics.operator.postpone()

    def pairs(
        self, dynamics: Dynamics, data: Observed, starts: Tensor, cutout: Cutout | None = None
    ) -> LatentPairs:
        """Those from these rows on, in the columns of any `cutout`."""
        states, delays, like = data.snapshots, dynamics.delays, dynamics.noise
        features = slice(None) if cutout is None else cutout.features
        frames = like.new_empty(len(starts), delays + 1, dynamics.features)
        for index, start in enumerate(starts.tolist()):
            rows = states.read(start, start + delays + 1).to(like.device)
            frames[index] = self.coordinates(rows[:, features])
        require_finite(frames, "the snapshots")
        u = None
        if data.inputs is not None:
            first_pairs = starts - trajectory_of(starts, states.lengths or [])
            u = stretches_at(data.inputs, first_pairs, delays).to(like.device)
            u = u if cutout is None else u[..., cutout.controls]
        controls = self.forcing.scaled(u, delays).expand(len(starts), -1, -1).to(like.dtype)
        return LatentPairs(frames[:, :-1], controls, frames[:, -1])

    def _pairs_by_place(
        self, dynamics: Dynamics, data: Observed, count: int
    ) -> list[tuple[Place, LatentPairs]]:
        """So many in all."""
        lengths, cutouts = data.snapshots.lengths or [], data.cutouts or []
        starts = stretch_starts(lengths, dynamics.delays + 1)
        runs = trajectory_of(starts, lengths)
        some = spread_over(runs.unique(), max(count // _PAIRS_A_PLACE, _FEWEST_PLACES))
        starts = spread_over(starts[torch.isin(runs, some)], count)
        runs = trajectory_of(starts, lengths)
        found: list[tuple[Place, LatentPairs]] = []
        for run in runs.unique().tolist():
            estimator, place = self.moved(cast(Domain, dynamics.place), cutouts[run].scene)
            pairs = estimator.pairs(dynamics.on(place), data, starts[runs == run], cutouts[run])
            found.append((place, pairs))
        return found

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


def _starts_of_pairs(data: Observed, delays: int) -> Tensor:
    starts = stretch_starts(data.snapshots.lengths or [], delays + 1)
    if not len(starts):
        raise ValueError(f"expected a trajectory of more than {delays} snapshots")
    return starts


def _on_its_mesh(data: Observed, place: Domain) -> Observed:
    """The columns of runs on other meshes mean other points."""
    if place.graph is None:
        return data
    are_on_it = [place.graph.is_like(cutout.scene.graph) for cutout in data.cutouts or []]
    return data.of_runs(are_on_it)


def _windows(rows: Iterable[Tensor], count: int) -> Iterator[Tensor]:
    window = None
    for row in rows:
        window = row if window is None else torch.cat([window[int(len(window) == count) :], row])
        if len(window) == count:
            yield window
