"""The place of a field on a grid of one to three axes."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor

from torchdmd.linalg import grids
from torchdmd.places.domain import CROP_MARGIN, Domain
from torchdmd.places.place import Tile
from torchdmd.places.symmetries import Symmetry

_MOST_AT_ONCE = 2**18  # sites, of a forecast's step. A larger grid goes in tiles,
_TILE = 2**17  # of about so many.
_MOST_REGIONS = 4096  # A larger grid shares each set of trained values among some patches.
_LAYERS = 3  # So many sites at each wall have zones of their own.


class Grid(Domain, name="Grid"):
    """A site's neighbours are those beside it along each axis."""

    def __init__(self, sites: list[int], *arguments: Any, **options: Any) -> None:
        super().__init__(sites, *arguments, **options)
        spacing = math.ceil((math.prod(sites) / _MOST_REGIONS) ** (1 / len(sites)))
        self._regions_by_axis = [math.ceil(size / spacing) for size in sites]
        self.regions = math.prod(self._regions_by_axis)
        self.zones = (2 * _LAYERS + 1) ** self.wraps.count(False)

    def region_of(self, crop: Tensor) -> Tensor:
        region, rest, stride = torch.zeros_like(crop), crop, 1
        for size, regions in zip(self.sites[::-1], self._regions_by_axis[::-1], strict=True):
            region = region + stride * (rest % size * regions // size)
            rest = rest // size
            stride *= regions
        return region

    def zone_of(self, crop: Tensor) -> Tensor:
        zone, rest = torch.zeros_like(crop), crop
        for size, is_periodic in zip(self.sites[::-1], self.wraps[::-1], strict=True):
            before, rest = rest % size, rest // size
            after = size - 1 - before
            layer = _LAYERS + before.clamp(max=_LAYERS) - after.clamp(max=_LAYERS)
            zone = zone if is_periodic else (2 * _LAYERS + 1) * zone + layer
        return zone

    def links(self, crops: Tensor) -> list[bool]:
        return self._wraps_of(crops.shape[1:])

    def _wraps_of(self, crop_shape: Sequence[int]) -> list[bool]:
        """For each axis, whether such a crop wraps around. It must span the grid for that."""
        axes = zip(self.wraps, crop_shape, self.sites, strict=True)
        return [is_periodic and size == whole for is_periodic, size, whole in axes]

    def allows(self, symmetry: Symmetry, crop_shape: Sequence[int]) -> bool:
        by_axis = (crop_shape, self.patch, self.wraps, self._wraps_of(crop_shape))
        return all(map(symmetry.keeps, by_axis))

    def smoothed(self, fields: Tensor) -> Tensor:
        return grids.smoothed(fields, self.wraps)

    def tiles(self, reach: int, block: int) -> list[Tile]:
        if math.prod(self.sites) <= _MOST_AT_ONCE:
            return []
        # With a core of twice its two margins, much of the work counts.
        side = max(round(_TILE ** (1 / len(self.sites))) - 2 * reach, 4 * reach) // block * block
        by_axis = [self._stretches(axis, side, reach, block) for axis in range(len(self.sites))]
        whole, tiles = self.whole(self.present.device).int(), []
        for stretches in product(*by_axis):
            numbers, cores, targets = zip(*stretches, strict=True)
            crop = whole[0][torch.meshgrid(numbers, indexing="ij")]
            tiles.append(Tile(crop[None], cores, targets))
        return tiles

    def middle(self, most: int) -> Tensor:
        places = self.present.any(-1).nonzero()
        centres = places[(places - places.double().mean(0)).norm(dim=1).argmin()].tolist()
        share = min(most / math.prod(self.sites), 1) ** (1 / len(self.sites))
        box = []
        for size, centre in zip(self.sites, centres, strict=True):
            side = math.ceil(share * size)
            start = min(max(centre - side // 2, 0), size - side)
            box.append(slice(start, start + side))
        return self.whole(places.device)[:, *box]

    def random_crops(
        self, count: int, sides: Sequence[int], generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        crops = torch.zeros(count, dtype=torch.long)
        is_inside = torch.ones(count, dtype=torch.bool)
        for axis, (size, side) in enumerate(zip(self.sites, sides, strict=True)):
            along, is_clear = self._random_stretches(axis, count, min(side, size), generator)
            across_earlier_axes = (count, *[1] * axis, -1)
            crops = size * crops[..., None] + along.view(across_earlier_axes)
            is_inside = is_inside[..., None] & is_clear.view(across_earlier_axes)
        return crops, is_inside

    def _stretches(
        self, axis: int, side: int, reach: int, block: int
    ) -> list[tuple[Tensor, slice, slice]]:
        """A tile's parts along one axis. Across a seam, the blocks must stay the same."""
        size, is_periodic = self.sites[axis], self.wraps[axis]
        if size <= side + 2 * reach or (is_periodic and size % block):
            side, reach = size, 0
        found = []
        for start in range(0, size, side):
            stop = min(start + side, size)
            first, last = start - reach, stop + reach
            if not is_periodic:
                first, last = max(first, 0), min(last, size)
            numbers = torch.arange(first, last, device=self.present.device) % size
            found.append((numbers, slice(start - first, stop - first), slice(start, stop)))
        return found

    def _random_stretches(
        self, axis: int, count: int, side: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Crops along one axis, (count, side). A wall is no cut."""
        size = self.sites[axis]
        within = torch.arange(side)
        if side == size:
            return within.repeat(count, 1), torch.ones(count, side, dtype=torch.bool)
        first = torch.randint(size, (count, 1), generator=generator) - side // 2
        is_clear_before = within >= CROP_MARGIN
        is_clear_after = within < side - CROP_MARGIN
        if self.wraps[axis]:
            return (first + within) % size, (is_clear_before & is_clear_after).repeat(count, 1)
        first = first.clamp(0, size - side)
        is_clear = (is_clear_before | (first == 0)) & (is_clear_after | (first == size - side))
        return first + within, is_clear
