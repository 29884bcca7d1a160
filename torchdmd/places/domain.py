"""What all places with many sites share."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchdmd.places.limiter import Extremes, Limiter
from torchdmd.places.place import Place


class Domain(Place):
    """Each site is a patch of cells, whose channels are the variables at each of those.

    A kind of domain says which sites are neighbours, by `links` and `smoothed`. One that can be
    cut also gives `middle` and `random_crops`, so that a step's cost does not grow with it.

    Args:
        sites: How many patches there are along each axis of the data.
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
        self._declare("present")

    @abstractmethod
    def smoothed(self, fields: Tensor) -> Tensor:
        """A mean over each site and its neighbours; or the same of cells."""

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

    def extremes(self, blocks: Iterable[Tensor]) -> Tensor:
        limiter = Limiter(self.present, self.patch, self.smoothed)
        found = [torch.stack(limiter.extremes(fields)) for fields in blocks]
        low, high, roughness = torch.cat(found, 1)
        return torch.stack([low.amin(0), high.amax(0), roughness.amax(0)])

    def limiter(self, extremes: Tensor, start: Tensor) -> Callable[[Tensor], Tensor]:
        limiter = Limiter(self.present, self.patch, self.smoothed)
        bounds = Extremes(*extremes).with_room_for(limiter.extremes(start))
        return partial(limiter.limited, bounds=bounds)

    def middle(self, most: int) -> Tensor:
        """A crop of about so many sites around the middle of its data, (1, *crop)."""
        return self.whole(self.present.device)

    def random_crops(
        self, count: int, sides: Sequence[int], generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Their sites, and which lie clear of the cuts, both (count, *crop) and on the CPU."""
        crops = self.whole(torch.device("cpu")).repeat_interleave(count, 0)
        return crops, torch.ones_like(crops, dtype=torch.bool)
