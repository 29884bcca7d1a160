"""The batches of a local model: a few crops of a few frames, which are read as they are needed."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd._support.tensors import OnDisk, as_tensor
from torchdmd.io.on_disk import read_cells
from torchdmd.lightning.learning.epochs import Share, rollout_length
from torchdmd.lightning.learning.recipe import Recipe
from torchdmd.models.local import LocalModel


class Crops(NamedTuple):
    """Each gives pairs for the closed-form fit. The first few are also rolled out."""

    frames: Tensor  # (crops, delays + steps, *crop, channels), in standard units
    controls: Tensor  # (crops, delays − 1 + steps, c), likewise
    patches: Tensor  # their numbers in the flattened grid, (crops, *crop)
    scored: Tensor  # 1 where a value counts, and else 0, (crops, *crop, channels)
    noise: Tensor  # for the first `delays` frames, of unit size; but 0 in every second crop
    is_clean: Tensor  # 1 for those, and else 0, (crops,)
    rolled_out: int  # how many

    def to(self, device: torch.device) -> "Crops":
        """Lightning calls this too."""
        *tensors, rolled_out = self
        moved = [each.to(device, non_blocking=device.type != "cpu") for each in tensors]
        return Crops._make([*moved, rolled_out])


class CroppedRun(NamedTuple):
    states: Tensor | OnDisk  # (T, n), in the data's units
    controls: Tensor  # (T, c), in standard units
    activity: Tensor  # how likely a crop is to have each row as its newest frame, (T,), on the CPU


def crop_within(recipe: Recipe, patches: list[int]) -> list[int]:
    """The recipe's crop, cut to a grid of so many patches."""
    return [min(sides) for sides in zip(recipe.crop, patches, strict=True)]


class CropSampler:
    """Draws crops from runs on a device or on disk. It never waits for their device."""

    def __init__(self, runs: list[CroppedRun], model: LocalModel, recipe: Recipe) -> None:
        self._runs = runs
        self._recipe = recipe
        self._longest = min(
            recipe.rollout_steps, max(len(run.activity) for run in runs) - recipe.delays
        )
        self._grid = model.operator.grid
        self._wraps = model.operator.wraps
        self._crop = crop_within(recipe, self._grid)
        self._dtype = model.operator.present.dtype
        first = runs[0].states
        self._device = first.device if isinstance(first, Tensor) else torch.device("cpu")

        scale, patches = model.stages
        self._sources = patches.sources().view(math.prod(self._grid), -1).to(self._device)
        self._mean = scale.mean.to(self._device)
        self._unit = scale.unit.to(self._device)
        self._by_length: dict[int, tuple[Tensor, Tensor]] = {}

    def draw(
        self, rollouts: int, progress: float, generator: torch.Generator, share: Share
    ) -> Crops:
        """Their number is the recipe's, or one for each process, and not that of `rollouts`."""
        recipe = self._recipe
        count = max(recipe.crops, share.processes)
        rolled_out = min(max(recipe.rolled_out_crops, share.processes), count)
        steps = rollout_length(recipe, progress, self._longest)
        length = recipe.delays + steps

        starts = share.of(self._random_starts(count, length, generator)).tolist()
        patches, is_inside = self._random_places(count, generator)
        shape = (count, recipe.delays, *self._crop, self._sources.shape[1])
        is_clean = torch.arange(count) % 2 == 0
        noise = torch.zeros(shape)
        noise[~is_clean] = torch.randn(noise[~is_clean].shape, generator=generator)

        patches, is_inside, noise, is_clean = (
            share.of(each).to(self._device, non_blocking=True)
            for each in (patches, is_inside, noise, is_clean)
        )
        sources = self._sources[patches]
        present = (sources >= 0).to(self._dtype)
        # A masked cell reads any cell of its crop, so that a read from disk stays small.
        columns = sources.flatten(1)
        columns = torch.where(columns >= 0, columns, columns.amax(1, keepdim=True).clamp(min=0))
        frames, controls = [], []
        for (run, start), cells in zip(starts, columns, strict=True):
            frames.append(self._read(self._runs[run].states, slice(start, start + length), cells))
            controls.append(self._runs[run].controls[start : start + length - 1])
        return Crops(
            frames=torch.stack(frames).unflatten(-1, sources.shape[1:]) * present[:, None],
            controls=torch.stack(controls).to(self._dtype),
            patches=patches,
            scored=present * is_inside[..., None],
            noise=noise.to(self._dtype) * present[:, None],
            is_clean=is_clean.to(self._dtype),
            rolled_out=len(share.of(torch.arange(rolled_out))),
        )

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

    def _random_places(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """The crops' patches, and which of them lie clear of the cuts, both (count, *crop)."""
        patches = torch.zeros(count, dtype=torch.long)
        is_inside = torch.ones(count, dtype=torch.bool)
        for axis, size in enumerate(self._grid):
            along, is_clear = self._random_stretches(axis, count, generator)
            across_earlier_axes = (count, *[1] * axis, -1)
            patches = size * patches[..., None] + along.view(across_earlier_axes)
            is_inside = is_inside[..., None] & is_clear.view(across_earlier_axes)
        return patches, is_inside

    def _random_stretches(
        self, axis: int, count: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """The same along one axis, (count, side). A wall is no cut."""
        size, side = self._grid[axis], self._crop[axis]
        within = torch.arange(side)
        if side == size:
            return within.repeat(count, 1), torch.ones(count, side, dtype=torch.bool)
        first = torch.randint(size, (count, 1), generator=generator) - side // 2
        is_clear_before = within >= self._recipe.crop_margin
        is_clear_after = within < side - self._recipe.crop_margin
        if self._wraps[axis]:
            return (first + within) % size, (is_clear_before & is_clear_after).repeat(count, 1)
        first = first.clamp(0, size - side)
        is_clear = (is_clear_before | (first == 0)) & (is_clear_after | (first == size - side))
        return first + within, is_clear
