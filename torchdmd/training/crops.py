"""The batches of a local model: a few crops of a few frames, which are read as they are needed."""

from itertools import groupby
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchdmd._support.memory import Collector
from torchdmd._support.tensors import OnDisk, as_tensor
from torchdmd.data.runs import Runs
from torchdmd.evaluation.splits import Span
from torchdmd.io.on_disk import read_cells
from torchdmd.learned.model import LearnedModel
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.places.domain import Domain
from torchdmd.training.batches import Share, rollout_length
from torchdmd.training.recipe import Recipe

_GROWTH = 0.9  # the share of the training over which the rollouts grow
_FEWEST_ROLLED_OUT = 2  # Half of the crops are, but one with noise and one without at least.
_IN_MEMORY = 2**25  # So few values are read at once, since a compressed file is slow to crop.
_QUIET_ODDS = 0.1  # of a frame in which nothing changes, against the average


class Crops(NamedTuple):
    """Each gives pairs for the closed-form fit. The first few are also rolled out."""

    frames: Tensor  # (crops, delays + steps, *crop, channels), in standard units
    controls: Tensor  # (crops, delays − 1 + steps, ·), likewise
    patches: Tensor  # their numbers in the flattened grid, (crops, *crop)
    facts: Tensor  # what their place tells of those, (crops, *crop, ·)
    present: Tensor  # 1 where a value holds data, and else 0, (crops, *crop, channels)
    scored: Tensor  # the same where it counts
    noise: Tensor  # for the first `delays` frames, of unit size; but 0 in every second crop
    is_clean: Tensor  # 1 for those, and else 0, (crops,)
    rolled_out: int  # how many
    links: list[object]  # the `own_links` of each, if its place has any

    def to(self, device: torch.device) -> "Crops":
        """Lightning calls this too."""
        *tensors, rolled_out, links = self
        moved = [each.to(device, non_blocking=device.type != "cpu") for each in tensors]
        return Crops._make([*moved, rolled_out, links])


class Sites(NamedTuple):
    """Those of a run's place, on the device of its states."""

    place: Domain
    sources: Tensor  # the column of the states that each value holds, or −1, (sites, channels)
    facts: Tensor  # (sites, ·)
    free: Tensor  # whether each value may change, like the sources

    @classmethod
    def of(
        cls, model: LearnedModel, device: torch.device, columns: Tensor | None = None
    ) -> "Sites":
        """The model's features may be only these `columns`."""
        place = cast(Domain, model.dynamics.place)
        sources = model.estimator.stages[1].sources().view(-1, place.channels)
        if columns is not None:
            sources = torch.where(sources < 0, sources, columns[sources])
        free = place.free().view_as(sources)
        return cls(place, sources.to(device), place.known_facts().to(device), free.to(device))


class CroppedRun(NamedTuple):
    states: Tensor | OnDisk  # (T, n), in the data's units
    controls: Tensor  # (T, ·), in standard units
    activity: Tensor  # how likely a crop is to have each row as its newest frame, (T,), on the CPU
    sites: Sites


class CropSampler:
    """Draws crops from runs on a device or on disk. It never waits for their device."""

    def __init__(self, runs: list[CroppedRun], model: LearnedModel, recipe: Recipe) -> None:
        self._runs = runs
        self._recipe = recipe
        self._longest = min(
            recipe.rollout_steps, max(len(run.activity) for run in runs) - recipe.delays
        )
        self._dynamics = model.dynamics
        self._dtype = model.dynamics.dtype
        self._device = runs[0].sites.sources.device
        places = [run.sites.place for run in runs]
        self._sides = places[0].common_sides(recipe.crop, places)
        scale = model.estimator.scale
        self._mean: Tensor = scale.mean.to(self._device)
        self._unit: Tensor = scale.unit.to(self._device)
        self._by_length: dict[int, tuple[Tensor, Tensor]] = {}

    def count(self, share: Share) -> int:
        """How many all processes draw: the recipe's number, or one for each."""
        return max(self._recipe.crops, share.processes)

    def draw(
        self, batch_size: int, progress: float, generator: torch.Generator, share: Share
    ) -> Crops:
        """Their `count` does not depend on the `batch_size`."""
        recipe, count = self._recipe, self.count(share)
        rolled_out = min(max(recipe.crops // 2, _FEWEST_ROLLED_OUT, share.processes), count)
        steps = rollout_length(1, self._longest, progress / _GROWTH)
        length = recipe.delays + steps

        starts = self._random_starts(count, length, generator).tolist()
        runs = [self._runs[run] for run, _ in starts]
        patches, is_inside = self._random_crops(runs, generator)
        shape = (count, recipe.delays, *patches.shape[1:], self._dynamics.place.channels)
        is_clean = torch.arange(count) % 2 == 0
        noise = torch.zeros(shape)
        noise[~is_clean] = torch.randn(noise[~is_clean].shape, generator=generator)

        ours = share.of(torch.arange(count)).tolist()
        links = [runs[number].sites.place.own_links(patches[number]) for number in ours]
        patches, is_inside, noise, is_clean = (
            share.of(each).to(self._device, non_blocking=True)
            for each in (patches, is_inside, noise, is_clean)
        )
        crops = [
            self._cut(runs[number], starts[number][1], length, crop)
            for number, crop in zip(ours, patches, strict=True)
        ]
        frames, controls, facts, present, free = (
            torch.stack(each).to(self._dtype) for each in zip(*crops, strict=True)
        )
        return Crops(
            frames=frames * present[:, None],
            controls=controls,
            patches=patches,
            facts=facts,
            present=present,
            scored=free * is_inside[..., None],
            noise=noise.to(self._dtype) * free[:, None],
            is_clean=is_clean.to(self._dtype),
            rolled_out=len(share.of(torch.arange(rolled_out))),
            links=[each for each in links if each is not None],
        )

    def _random_crops(
        self, runs: list[CroppedRun], generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """One of each run. See `Domain.random_crops`."""
        drawn = [
            place.random_crops(len(list(alike)), self._sides, generator)
            for place, alike in groupby(run.sites.place for run in runs)
        ]
        patches, is_inside = (torch.cat(each) for each in zip(*drawn, strict=True))
        return patches, is_inside

    def _cut(self, run: CroppedRun, start: int, length: int, crop: Tensor) -> list[Tensor]:
        """Its frames, its controls, its facts, and which values hold data, and which may change."""
        sources = run.sites.sources[crop]
        # A masked cell reads any cell of its crop, so that a read from disk stays small.
        columns = torch.where(sources >= 0, sources, sources.amax().clamp(min=0)).flatten()
        frames = self._read(run.states, slice(start, start + length), columns)
        controls = run.controls[start : start + length - 1]
        if self._recipe.input_fields:
            by_site = controls.unflatten(1, (-1, self._dynamics.controls))
            controls = by_site[:, crop.to(by_site.device)].flatten(1)
        facts, free = run.sites.facts[crop], run.sites.free[crop]
        return [frames.unflatten(1, sources.shape), controls, facts, sources >= 0, free]

    def _read(self, states: Tensor | OnDisk, rows: slice, columns: Tensor) -> Tensor:
        if isinstance(states, Tensor):
            values = states[rows].index_select(1, columns)
        else:
            values = as_tensor(read_cells(states, rows, columns.numpy()), "the snapshots")
        return ((values - self._mean[columns]) / self._unit[columns]).to(self._dtype)

    def _random_starts(self, count: int, length: int, generator: torch.Generator) -> Tensor:
        """The run and the first row of each crop, (count, 2)."""
        if length not in self._by_length:
            starts, odds = [], []
            for number, run in enumerate(self._runs):
                rows = torch.arange(max(len(run.activity) - length + 1, 0))
                starts.append(torch.stack([torch.full_like(rows, number), rows], 1))
                odds.append(run.activity[rows + self._recipe.delays - 1])
            self._by_length[length] = torch.cat(starts), torch.cat(odds).double().cumsum(0)
        candidates, cumulative = self._by_length[length]
        draws = cumulative[-1] * torch.rand(count, dtype=torch.float64, generator=generator)
        return candidates[torch.searchsorted(cumulative, draws)]


def runs_to_crop(runs: Runs, spans: list[Span], model: LearnedModel) -> list[CroppedRun]:
    """Frames that have just changed much are drawn more often: they have more to teach."""
    is_small = sum(span.length for span in spans) * runs.features <= _IN_MEMORY
    snapshots = [runs.read([span]).snapshots for span in spans]
    changes = [_recent_changes(states, model.estimator.scale.unit) for states in snapshots]
    floor = _QUIET_ODDS * torch.cat(changes).mean() + torch.finfo(torch.float32).tiny
    sources = [each.read(0, each.rows) if is_small else each.parts[0] for each in snapshots]
    device = sources[0].device if isinstance(sources[0], Tensor) else torch.device("cpu")
    shared = Sites.of(model, device)
    ready = []
    for span, source, change in zip(spans, sources, changes, strict=True):
        there, sites, u = model, shared, runs.controls(span).to(model.device)
        if runs.cutouts is not None:
            cutout = runs.cutouts[span.run]
            there, u = model.in_scene(cutout.scene), u[:, cutout.controls]
            sites = Sites.of(there, device, cutout.features)
        controls = there.estimator.forcing.scaled(u, span.length)
        ready.append(CroppedRun(source, controls, change + floor, sites))
    return ready


def _recent_changes(states: Snapshots, unit: Tensor) -> Tensor:
    """For each row, the size of the step that led to it. The first takes the second's."""
    unit = unit.to(states.device, states.dtype)
    sizes = Collector(states.pairs)
    for start in range(0, states.pairs, states.block_rows()):
        rows = states.read(start, min(start + states.block_rows() + 1, states.rows))
        sizes.append((rows.diff(dim=0) / unit).norm(dim=1))
    changes = sizes.joined().cpu()
    return torch.cat([changes[:1], changes])
