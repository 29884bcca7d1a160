"""What all places with many sites share."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchdmd.linalg import grids
from torchdmd.linalg.spread import Spread
from torchdmd.places.cells import patch_counts
from torchdmd.places.graph import Graph
from torchdmd.places.limiter import Extremes, Limiter
from torchdmd.places.place import Place
from torchdmd.places.scene import Scene
from torchdmd.places.symmetries import Symmetry

CROP_MARGIN = 2  # So many sites next to a cut miss their neighbours, and are not scored.
_OF_STATIC_FIELDS = ("static", "static_scale", "static_range")


class Domain(Place):
    """Each site is a patch of cells, whose channels are the variables at each of those.

    A kind of domain says which sites are neighbours, by `links` and `smoothed`. One that can be
    cut also gives `middle` and `random_crops`, so that a step's cost does not grow with it.

    Args:
        sites: How many patches there are along each axis of the data.
        wraps: For each axis, whether it is periodic.
        patch: How many cells a patch has along each.
        variables: How many values a cell has.
        static_fields: How many there are.
        shows_edges: Whether its facts have the `walls`, and the mask of each cell.
        lacks_static: See `lacks`, also for `lacks_mask`.
    """

    graph: Graph | None = None  # of a mesh
    present: Tensor  # 1 for a value of the data and 0 for a masked one, (*sites, channels)
    static: Tensor  # (fields, *grid), in the data's units. Only a place that has any holds these,
    static_scale: Tensor  # and their mean and unit, (2, fields),
    static_range: Tensor  # and their least and largest values in training, (2, fields).
    _arguments: ClassVar[tuple[str, ...]] = (
        *("sites", "wraps", "patch", "variables", "static_fields", "shows_edges"),
        *("lacks_static", "lacks_mask"),
    )
    _settings: ClassVar[tuple[str, ...]] = ("lacks_static", "lacks_mask")
    _exact: ClassVar[tuple[str, ...]] = _OF_STATIC_FIELDS

    def __init__(
        self,
        sites: list[int],
        wraps: list[bool],
        patch: list[int],
        variables: int,
        static_fields: int = 0,
        shows_edges: bool = False,
        lacks_static: bool = False,
        lacks_mask: bool = False,
    ) -> None:
        super().__init__()
        self.sites = list(sites)
        self.wraps = list(wraps)
        self.patch = list(patch)
        self.dimensions = len(self.sites)  # of space
        self.variables = variables
        self.static_fields = static_fields
        self.shows_edges = shows_edges
        self.lacks_static = lacks_static
        self.lacks_mask = lacks_mask
        self.channels = variables * math.prod(patch)
        self._declare("present", *(_OF_STATIC_FIELDS if static_fields else ()))

    @property
    def facts(self) -> int:
        cells = math.prod(self.patch)
        of_the_edges = 2 * self.wraps.count(False) + (cells if cells > 1 else 0)
        return self.shows_edges * of_the_edges + cells * self.static_fields + 1

    @property
    def lacks(self) -> list[str]:
        return ["static"] * self.lacks_static + ["mask"] * self.lacks_mask

    @abstractmethod
    def smoothed(self, fields: Tensor) -> Tensor:
        """A mean over each site and its neighbours; or the same of cells."""

    def take(self, present: Tensor, scene: Scene) -> None:
        """`present` says which values of z hold data. Static fields keep any gradients."""
        self._store(present=self.fields(present.to(self.present)))
        if self.static_fields:
            self.static = scene.static.clone()

    def measure_static(self, values: Tensor) -> None:
        """From those of all training runs, (cells, fields)."""
        if self.static_fields:
            spread = Spread.of_rows(values)
            scale = torch.stack([spread.mean, spread.deviation(torch.float32)])
            self._store(static_scale=scale, static_range=torch.stack(values.aminmax(dim=0)))

    def has_room_for(self, grid: Sequence[int]) -> bool:
        """Whether its sites are the patches of such a grid."""
        return len(grid) == len(self.sites) and patch_counts(grid, self.patch) == self.sites

    def resized(self, grid: Sequence[int]) -> Self:
        """One of its kind with so many cells, which is still to `take` its mask and its fields."""
        sizes: dict[str, Any] = {
            "sites": patch_counts(grid, self.patch),
            "lacks_static": False,
            "lacks_mask": False,
        }
        other = type(self)(**self.arguments() | sizes)
        for name, buffer in self._buffers.items():
            setattr(other, name, buffer)
        return other

    def with_data(self, by_site: Tensor) -> Tensor:
        return by_site[:, self.present.flatten(0, -2).any(1)]

    def free(self) -> Tensor:
        """Whether each value holds data that may change, (*sites, channels)."""
        return self.present > 0

    def unmasked(self, z: Tensor) -> Tensor:
        return z * self.present.flatten()

    def known_facts(self) -> Tensor:
        return torch.cat([part.to(self.present.dtype) for part in self.parts_of_the_facts()], 1)

    def parts_of_the_facts(self) -> list[Tensor]:
        """The last is the share of a site that has data."""
        present = self.present.flatten(0, -2)
        inside = present.unflatten(1, (self.variables, -1)).amax(1)
        facts = self.walls() if self.shows_edges else []
        if self.shows_edges and inside.shape[1] > 1:
            facts.append(inside)
        if self.static_fields:
            mean, unit = self.static_scale
            scaled = ((self.static.movedim(0, -1) - mean) / unit).to(present.dtype)
            by_site = grids.in_patches(grids.filled_up(scaled[None], self.patch), self.patch)
            is_inside = inside.repeat(1, self.static_fields) > 0
            facts.append(torch.where(is_inside, by_site.flatten(0, -2), 0))
        return [*facts, present.mean(1, keepdim=True)]

    def allows(self, symmetry: Symmetry, crop_shape: Sequence[int]) -> bool:
        """Whether the image of such a crop looks like any other."""
        return symmetry == Symmetry.identity(len(self.sites))

    def image_of_facts(self, facts: Tensor, symmetry: Symmetry) -> Tensor:
        """Of those of one crop, (*crop, facts)."""
        ends = self._ends() if self.shows_edges else []
        walls, by_cell, share = facts.tensor_split([len(ends), -1], -1)
        sources = [(symmetry.order[axis], side * symmetry.signs[axis]) for axis, side in ends]
        by_site = torch.cat([walls[..., [*map(ends.index, sources)]], share], -1)
        walls, share = symmetry.of_axes(by_site, 0).tensor_split([-1], -1)
        if by_cell.numel():
            by_cell = symmetry.of_fields(by_cell, self.patch)
        return torch.cat([walls, by_cell, share], -1)

    def walls(self) -> list[Tensor]:
        """For each end of each axis that does not wrap, True at the sites there, (sites, 1)."""
        walls = []
        for axis, side in self._ends():
            at_the_wall = self.present.new_zeros(self.sites, dtype=torch.bool)
            at_the_wall.select(axis, 0 if side < 0 else -1).fill_(True)
            walls.append(at_the_wall.view(-1, 1))
        return walls

    def _ends(self) -> list[tuple[int, int]]:
        """Of each wall: its axis, and −1 or 1 for its side."""
        walled = [axis for axis, is_periodic in enumerate(self.wraps) if not is_periodic]
        return [(axis, side) for axis in walled for side in (-1, 1)]

    def extremes(self, fields: Tensor) -> Tensor:
        return self.widest(torch.stack(self._new_limiter().extremes(fields)).unbind(1))

    def widest(self, extremes: Sequence[Tensor]) -> Tensor:
        low, high, roughness = torch.stack(list(extremes), 1)
        return torch.stack([low.amin(0), high.amax(0), roughness.amax(0)])

    def limiter(self, extremes: Tensor, start: Tensor) -> Callable[[Tensor], Tensor]:
        limiter = self._new_limiter()
        bounds = Extremes(*extremes).with_room_for(limiter.extremes(start))
        return partial(limiter.limited, bounds=bounds)

    def _new_limiter(self) -> Limiter:
        return Limiter(self.present, self.patch, self.smoothed)

    def middle(self, most: int) -> Tensor:
        """A crop of about so many sites around the middle of its data, (1, *crop)."""
        return self.whole(self.present.device)

    def own_links(self, crop: Tensor) -> object:
        """Its `links`, if those of another place of this law would not serve."""
        return None

    def common_sides(self, crop: Sequence[int], places: Sequence["Domain"]) -> list[int]:
        """The crops of a batch have one shape, and along each axis all wrap around or none."""
        sides = []
        for axis, side in enumerate(crop):
            sizes = {place.sites[axis] for place in places}
            is_always_cut = self.wraps[axis] and len(sizes) > 1
            sides.append(min(side, min(sizes) - is_always_cut))
            if sides[-1] < max(sizes) and sides[-1] <= 2 * CROP_MARGIN:
                raise ValueError(
                    f"a run has only {min(sizes)} patches along axis {axis}, which is too few to "
                    "train beside larger ones. Leave it out"
                )
        return sides

    def random_crops(
        self, count: int, sides: Sequence[int], generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Their sites, and which lie clear of the cuts, both (count, *crop) and on the CPU."""
        crops = self.whole(torch.device("cpu")).repeat_interleave(count, 0)
        return crops, torch.ones_like(crops, dtype=torch.bool)
