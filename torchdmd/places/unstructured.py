"""The place of a field on a mesh."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdmd.places.domain import CROP_MARGIN, Domain
from torchdmd.places.graph import Graph
from torchdmd.places.limiter import Limiter, ZonedLimiter
from torchdmd.places.mesh_levels import Cut, Level, positions_in
from torchdmd.places.scene import Scene

_FAMILIAR_SPACING = 1.6  # A mesh may be so many times finer or coarser than any in training.
_LAYERS = 3  # at a boundary, of which each has its own bound on the roughness


class Unstructured(Domain, name="Unstructured"):
    """Its sites are the nodes of a graph. Any further ones only fill up a batch, and are masked.

    Args:
        dimensions: Those of the mesh.
        kinds: How many kinds of node the law knows.
        on_cells: Whether its values lie on the cells of a `Mesh`.
        lacks_mesh: See `lacks`.
    """

    known_kinds: Tensor  # rising, (kinds,)
    is_held: Tensor  # whether a variable never changes at a kind of node, (kinds, variables)
    spacings: Tensor  # the usual one of the training meshes, and the least and the largest of those
    points: Tensor  # These five are the graph's, for a file,
    edges: Tensor
    sizes: Tensor
    node_kinds: Tensor
    couplings: Tensor
    geometry: Tensor  # and these follow from it: facts, (sites, ·),
    layers: Tensor  # the edges from each site to a boundary, up to `_LAYERS`,
    changing: Tensor  # and 0 for a value that is held, and else 1, (sites, channels).
    _own = (
        *("known_kinds", "is_held", "spacings"),
        *("points", "edges", "sizes", "node_kinds", "couplings", "geometry", "layers", "changing"),
    )
    _arguments = (*Domain._arguments, "dimensions", "kinds", "on_cells", "lacks_mesh")  # noqa: SLF001
    _settings = (*Domain._settings, "on_cells", "lacks_mesh")  # noqa: SLF001
    _exact = (*Domain._exact, *_own)  # noqa: SLF001

    def __init__(
        self,
        dimensions: int,
        kinds: int,
        on_cells: bool = False,
        lacks_mesh: bool = False,
        **sizes: Any,
    ) -> None:
        super().__init__(**sizes)
        self.dimensions = dimensions
        self.kinds = kinds
        self.on_cells = on_cells
        self.lacks_mesh = lacks_mesh
        self._unit = 1.0
        self._declare(*self._own)

    @property
    def facts(self) -> int:
        return self.kinds + 1 + self.dimensions + super().facts

    @property
    def lacks(self) -> list[str]:
        return ["mesh"] * self.lacks_mesh + super().lacks

    def measure(self, graphs: Sequence[Graph], known_kinds: np.ndarray, is_held: Tensor) -> None:
        """From the training data, before it can `take` any mesh."""
        spacings = [graph.usual_spacing for graph in graphs]
        self._unit = float(np.quantile(spacings, 0.5))
        self._store(
            known_kinds=torch.as_tensor(known_kinds, device=is_held.device),
            is_held=is_held,
            spacings=torch.as_tensor(np.quantile(spacings, [0.5, 0, 1]), device=is_held.device),
        )

    def require_like_its_meshes(self, graph: Graph) -> None:
        if graph.dimensions != self.dimensions:
            raise ValueError(
                f"this law holds in {self.dimensions} dimensions, but the mesh has "
                f"{graph.dimensions}"
            )
        unknown = np.setdiff1d(graph.kinds, self.known_kinds.tolist()).tolist()
        if unknown:
            name = graph.kind_names.get(unknown[0], unknown[0])
            raise ValueError(
                f"the mesh has the kind {name!r}, which training never saw. Give it the kinds of "
                "the training meshes; without any, all are of the kind 0"
            )
        _, least, largest = self.spacings.tolist()
        spacing = graph.usual_spacing
        if not least / _FAMILIAR_SPACING <= spacing <= largest * _FAMILIAR_SPACING:
            raise ValueError(
                f"the mesh is far {'finer' if spacing < least else 'coarser'} than any in "
                f"training: its usual spacing is {spacing:.3g}, and theirs {least:.3g} to "
                f"{largest:.3g}. Check its units, or learn with such a mesh too"
            )

    def resized(self, grid: Sequence[int]) -> Self:
        other = super().resized(grid)
        other.lacks_mesh = False
        other._unit = self._unit  # noqa: SLF001
        return other

    def take(self, present: Tensor, scene: Scene) -> None:
        graph = self.graph = scene.graph
        assert graph is not None
        tensors = {
            "points": graph.points,
            "edges": graph.edges.astype(np.int32),
            "sizes": graph.sizes,
            "node_kinds": graph.kinds,
            "couplings": graph.couplings,
            "layers": graph.layers(_LAYERS),
            "geometry": np.c_[np.log(graph.spacing / self._unit), graph.lean].astype(np.float32),
        }
        device = self.spacings.device
        self._store(**{name: torch.as_tensor(each).to(device) for name, each in tensors.items()})
        is_of_the_kind = self.node_kinds[:, None] == self.known_kinds
        is_held = self.is_held[torch.searchsorted(self.known_kinds, self.node_kinds)]
        self._store(
            geometry=self._filled_up(torch.cat([is_of_the_kind, self.geometry], 1)),
            layers=self._filled_up(self.layers),
            changing=self._filled_up(~is_held),
        )
        is_a_node = self._filled_up(torch.ones_like(is_held))
        super().take(present.to(device) & is_a_node.flatten(), scene)

    def parts_of_the_facts(self) -> list[Tensor]:
        return [self.geometry, *super().parts_of_the_facts()]

    def free(self) -> Tensor:
        return self.changing & (self.present > 0)

    def with_data(self, by_site: Tensor) -> Tensor:
        return by_site[:, self.free().any(1)]

    def limiter(self, extremes: Tensor, start: Tensor) -> Callable[[Tensor], Tensor]:
        limited = super().limiter(extremes, start)
        return lambda fields: torch.where(self.changing, limited(fields), start)

    def smoothed(self, fields: Tensor) -> Tensor:
        by_node = fields.transpose(0, 1)[: len(self.points)]
        return self._filled_up(self._level.smoothing(by_node)).transpose(0, 1)

    def links(self, crops: Tensor) -> list[Level]:
        """One for all, or one for each."""
        if crops.shape[1] >= len(self.points):
            return [self._level]
        return [Cut(self._level, crop) for crop in crops.numpy(force=True)]

    def own_links(self, crop: Tensor) -> Level:
        return self.links(crop[None])[0]

    def middle(self, most: int) -> Tensor:
        if most >= len(self.points):
            return self.whole(self.points.device)
        graph = self._level.graph
        return torch.as_tensor(_around(graph, graph.points.mean(0), most)[None]).to(self.node_kinds)

    def common_sides(self, crop: Sequence[int], places: Sequence[Domain]) -> list[int]:
        return [min(crop[0], max(place.sites[0] for place in places))]

    def random_crops(
        self, count: int, sides: Sequence[int], generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """A smaller mesh is filled up with its last node, which is not scored there."""
        graph, (side,) = self._level.graph, sides
        if side >= len(graph):
            numbers = torch.arange(side).repeat(count, 1)
            return numbers.clamp(max=len(graph) - 1), numbers < len(graph)
        centres = graph.points[torch.randint(len(graph), (count,), generator=generator).numpy()]
        crops = np.stack([_around(graph, centre, side) for centre in centres])
        is_clear = np.stack([_clear_of_the_cut(graph, crop) for crop in crops])
        return torch.from_numpy(crops), torch.from_numpy(is_clear)

    @property
    def _level(self) -> Level:
        assert self.graph is not None
        return Level.of(self.graph, self._unit)

    def _new_limiter(self) -> Limiter:
        return ZonedLimiter(self.present, self.smoothed, self.layers, _LAYERS + 1)

    def _filled_up(self, by_node: Tensor) -> Tensor:
        return pad(by_node, [0, 0] * (by_node.ndim - 1) + [0, self.sites[0] - len(by_node)])

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._load_from_state_dict(state, prefix, *args)
        if self.points.numel():
            parts = (self.points, self.edges, self.sizes, self.node_kinds, self.couplings)
            points, edges, sizes, kinds, couplings = (
                each.numpy(force=True).copy() for each in parts
            )
            self.graph = Graph(points, edges, sizes, kinds, couplings=couplings)
            self._unit = float(self.spacings[0])


def _around(graph: Graph, centre: np.ndarray, count: int) -> np.ndarray:
    return np.sort(graph.tree.query(centre, count)[1])


def _clear_of_the_cut(graph: Graph, crop: np.ndarray) -> np.ndarray:
    rows = graph.adjacency[crop]
    neighbours, is_among = positions_in(crop, rows.indices)
    owners = np.repeat(np.arange(len(crop)), np.diff(rows.indptr))
    is_clear = np.ones(len(crop), bool)
    for _ in range(CROP_MARGIN):
        is_clear[owners[~(is_among & is_clear[neighbours])]] = False
    return is_clear
