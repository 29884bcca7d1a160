"""The place of a field on a grid of one to three axes."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchdmd.linalg import grids
from torchdmd.places.limiter import Extremes, Limiter
from torchdmd.places.place import Place

CROP_MARGIN = 2  # So many sites next to a cut miss their neighbours, and are not scored.
_MOST_REGIONS = 4096  # A larger grid shares each set of trained values among some patches.


class Grid(Place, name="Grid"):
    """Each site is a patch of cells, whose channels are the variables at each of those.

    Args:
        sites: How many patches there are along each axis.
        wraps: For each axis, whether it is periodic.
        patch: How many cells a patch has along each.
        variables: How many values a cell has.
    """

    present: Tensor  # 1 for a value of the data and 0 for a masked one, (*sites, channels)
    facts = 1  # the share of a patch that has data
    _arguments = ("sites", "wraps", "patch", "variables")

    def __init__(
        self, sites: list[int], wraps: list[bool], patch: list[int], variables: int
    ) -> None:
        super().__init__()
        self.sites = list(sites)
        self.wraps = list(wraps)
        self.patch = list(patch)
        self.variables = variables
        self.channels = variables * math.prod(patch)
        spacing = math.ceil((math.prod(sites) / _MOST_REGIONS) ** (1 / len(sites)))
        self._regions_by_axis = [math.ceil(size / spacing) for size in sites]
        self.regions = math.prod(self._regions_by_axis)
        self._declare("present")

    def mask(self, present: Tensor) -> None:
        """`present` says for each value of z whether it holds data."""
        self._store(present=self.fields(present.to(self.present)))

    def with_data(self, by_site: Tensor) -> Tensor:
        return by_site[:, self.present.flatten(0, -2).any(1)]

    def unmasked(self, z: Tensor) -> Tensor:
        return z * self.present.flatten()

    def known_facts(self, crop: Tensor) -> Tensor:
        present = self.present.flatten(0, -2).index_select(0, crop.flatten())
        return present.mean(1).view(*crop.shape, 1)

    def region_of(self, crop: Tensor) -> Tensor:
        region, rest, stride = torch.zeros_like(crop), crop, 1
        for size, regions in zip(self.sites[::-1], self._regions_by_axis[::-1], strict=True):
            region = region + stride * (rest % size * regions // size)
            rest = rest // size
            stride *= regions
        return region

    def links(self, crop_shape: Sequence[int]) -> list[bool]:
        """For each axis, whether the crop wraps around. It must span the grid for that."""
        axes = zip(self.wraps, crop_shape, self.sites, strict=True)
        return [is_periodic and size == whole for is_periodic, size, whole in axes]

    def extremes(self, blocks: Iterable[Tensor]) -> Tensor:
        limiter = Limiter(self.present, self.patch, self.wraps)
        found = [torch.stack(limiter.extremes(fields)) for fields in blocks]
        low, high, roughness = torch.cat(found, 1)
        return torch.stack([low.amin(0), high.amax(0), roughness.amax(0)])

    def limiter(self, extremes: Tensor, start: Tensor) -> Callable[[Tensor], Tensor]:
        limiter = Limiter(self.present, self.patch, self.wraps)
        bounds = Extremes(*extremes).with_room_for(limiter.extremes(start))
        return partial(limiter.limited, bounds=bounds)

    def smoothed(self, fields: Tensor) -> Tensor:
        """A mean over each site and its neighbours."""
        return grids.smoothed(fields, self.wraps)

    def middle(self, most: int) -> Tensor:
        """A crop of about so many sites around the middle of its data, (1, *crop)."""
        places = self.present.any(-1).nonzero()
        centres = places[(places - places.double().mean(0)).norm(dim=1).argmin()].tolist()
        share = min(most / math.prod(self.sites), 1) ** (1 / len(self.sites))
        box = []
        for size, centre in zip(self.sites, centres, strict=True):
            side = math.ceil(share * size)
            start = min(max(centre - side // 2, 0), size - side)
            box.append(slice(start, start + side))
        numbers = torch.arange(math.prod(self.sites), device=places.device)
        return numbers.view(self.sites)[tuple(box)][None]

    def random_crops(
        self, count: int, sides: Sequence[int], generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Their sites, and which of those lie clear of the cuts, both (count, *crop)."""
        crops = torch.zeros(count, dtype=torch.long)
        is_inside = torch.ones(count, dtype=torch.bool)
        for axis, (size, side) in enumerate(zip(self.sites, sides, strict=True)):
            along, is_clear = self._random_stretches(axis, count, min(side, size), generator)
            across_earlier_axes = (count, *[1] * axis, -1)
            crops = size * crops[..., None] + along.view(across_earlier_axes)
            is_inside = is_inside[..., None] & is_clear.view(across_earlier_axes)
        return crops, is_inside

    def _random_stretches(
        self, axis: int, count: int, side: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """The same along one axis, (count, side). A wall is no cut."""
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
