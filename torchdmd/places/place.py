"""What the dynamics of a learned model ask of their place."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd._support.module import Model


class Tile(NamedTuple):
    """A crop on whose core a network gives what it would on the whole place."""

    crop: Tensor  # (1, *crop)
    core: tuple[slice, ...]  # along each axis of the crop
    target: tuple[slice, ...]  # the same sites, along each axis of the place


class Place(Model, ABC):
    """Sites that share one law. Each has so many `channels`, and z lists them site by site.

    *Fields* are such states with the sites on their own axes, (batch, *sites, channels). A *crop*
    is a part of the place, given by the numbers of its sites in z's order, (batch, *crop).
    """

    sites: list[int]  # their number along each axis
    channels: int
    regions = 0  # how many sets of trained values the sites may have
    zones = 0  # how many they may have by where they lie to the walls, which any size of it has

    @property
    def facts(self) -> int:
        """How many values `known_facts` gives for each site."""
        return 0

    @property
    def lacks(self) -> list[str]:
        """Of "static" and "mask", those that differed among the runs, and are still to be given."""
        return []

    @property
    def features(self) -> int:
        """The size of z."""
        return math.prod(self.sites) * self.channels

    def fields(self, z: Tensor) -> Tensor:
        return z.unflatten(-1, (*self.sites, self.channels))

    def whole(self, device: torch.device) -> Tensor:
        """The one crop of all its sites."""
        return torch.arange(math.prod(self.sites), device=device).view(1, *self.sites)

    def with_data(self, by_site: Tensor) -> Tensor:
        """Of rows (batch, sites, ·), those of the sites that are not masked."""
        return by_site

    def unmasked(self, z: Tensor) -> Tensor:
        """With 0 for the masked values."""
        return z

    def known_facts(self) -> Tensor:
        """What the network is told of each site, (sites, facts)."""
        raise NotImplementedError

    def parts_of_the_facts(self) -> list[Tensor]:
        """The same, each in its own type, which takes less memory."""
        raise NotImplementedError

    def region_of(self, crop: Tensor) -> Tensor:
        """Of each of these sites."""
        raise NotImplementedError

    def zone_of(self, crop: Tensor) -> Tensor:
        """Likewise."""
        raise NotImplementedError

    def tiles(self, reach: int, block: int) -> list[Tile]:
        """Those in which a network of that `footprint` can take it, or none if it is small."""
        return []

    def links(self, crops: Tensor) -> object:
        """What its networks need to find the neighbours of the sites in these crops."""
        return None

    @abstractmethod
    def extremes(self, fields: Tensor) -> Tensor:
        """What `limiter` must know of the training data, from a block of its fields."""

    @abstractmethod
    def widest(self, extremes: Sequence[Tensor]) -> Tensor:
        """Those of several blocks together."""

    @abstractmethod
    def limiter(self, extremes: Tensor, start: Tensor) -> Callable[[Tensor], Tensor]:
        """The map of fields that keeps a forecast from these `start` fields from blowing up."""
