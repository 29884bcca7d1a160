"""What `on` makes of the shape, the static fields, the mask and the mesh that a user gives."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdmd._support import checks
from torchdmd._support.errors import UnfamiliarWarning, warn
from torchdmd._support.tensors import Array, as_tensor
from torchdmd.learned.history import widens
from torchdmd.places.cells import grid_axes
from torchdmd.places.domain import Domain
from torchdmd.places.graph import Graph
from torchdmd.places.mesh import Mesh, OnAMesh
from torchdmd.places.scene import Scene, as_fields
from torchdmd.places.unstructured import Unstructured


def own_scene(place: Domain, kept: Tensor) -> Scene:
    """Of a model whose whole states have these features."""
    if place.static_fields:
        return Scene(kept, place.static, place.graph)
    sizes = [size for size in kept.shape if size > 1]
    grids = (sizes[first:][: len(place.sites)] for first in range(len(sizes)))
    grid = next(each for each in grids if place.has_room_for(each))
    return Scene(kept, kept.new_empty(0, *grid, dtype=torch.float64), place.graph)


def other_scene(
    place: Domain,
    own: Scene,
    shape: Sequence[int] | int | None,
    static: Array | None,
    mask: Array | None,
    mesh: object,
) -> Scene:
    """What is not given stays as it is, as far as the grid or the mesh does."""
    device = own.kept.device
    fields = None if static is None else as_tensor(static, "static").to(device)
    inside = None if mask is None else _checked_mask(as_tensor(mask, "mask").to(device))
    axes = grid_axes(own.shape, own.grid)
    if inside is not None and inside.ndim == len(axes) + 1 and len(inside) == 1:
        inside = inside[0]
    graph = _graph_of(mesh, place)
    grid = _grid_of(shape, fields, inside, own) if graph is None else (len(graph),)
    whole = list(own.shape_on(grid))
    _require_a_grid(place, whole, grid, axes)
    if graph is not None and shape is not None and _grid_of(shape, None, None, own) != grid:
        raise ValueError(f"expected states of shape {tuple(whole)} on this mesh, got {shape}")

    stays = grid == own.grid and (graph is None or graph.is_like(own.graph))
    if inside is not None:
        kept = _kept_by(inside, whole, grid, axes)
    elif stays:
        kept = own.kept
    else:
        kept = torch.ones(whole, dtype=torch.bool, device=device)
    scene = Scene(kept, _static_on(grid, fields, place, own.static if stays else None), graph)
    scene.require_static()
    return scene


def warn_of_strange_static(place: Domain, scene: Scene) -> None:
    if not place.static_fields:
        return
    is_strange = widens(scene.static.detach()[:, scene.inside].mT, place.static_range)
    if is_strange.any():
        warn(
            f"static field {int(is_strange.nonzero()[0])} goes far beyond its range in training. "
            "The law may not hold there, and the intervals do not allow for that. Learn again "
            "with such places",
            UnfamiliarWarning,
        )


def _graph_of(mesh: object, place: Domain) -> Graph | None:
    """Of a `Mesh`, or of a recording's; or else its own."""
    if not isinstance(place, Unstructured):
        if mesh is not None:
            raise ValueError("got a mesh, but this law was learned on a grid")
        return None
    if mesh is None and place.lacks_mesh:
        raise ValueError("mesh is missing: this law was learned on several, so give it mesh=")
    if mesh is None:
        return place.graph
    if isinstance(mesh, Mesh):
        graph = mesh.graph(place.on_cells)
    elif isinstance(mesh, OnAMesh):
        graph = mesh.mesh_graph(place.on_cells)
    else:
        raise ValueError(
            f"expected mesh to be a torchdmd.Mesh or a recording, got {type(mesh).__name__}"
        )
    place.require_like_its_meshes(graph)
    return graph


def _grid_of(
    shape: Sequence[int] | int | None, fields: Tensor | None, inside: Tensor | None, own: Scene
) -> tuple[int, ...]:
    axes = grid_axes(own.shape, own.grid)
    if shape is not None:
        sizes = checks.shape(shape)
    elif inside is not None:
        sizes = tuple(inside.shape)
    elif fields is not None and fields.ndim >= len(axes):
        sizes = tuple(fields.shape[-len(axes) :])
    else:
        sizes = own.shape
    if len(sizes) == len(axes):
        return sizes
    others = [axis for axis in range(len(own.shape)) if axis not in axes]
    shared = [1] if shape is None else []  # One mask may serve all variables.
    has_all_axes = len(sizes) == len(own.shape)
    if not has_all_axes or any(sizes[axis] not in (own.shape[axis], *shared) for axis in others):
        name = "mask to be of one place, with a shape" if shape is None else "a shape"
        raise ValueError(
            f"expected {name} like {own.shape}, in which only the sizes {own.grid} of the grid may "
            f"change; got {sizes}"
        )
    return tuple(sizes[axis] for axis in axes)


def _require_a_grid(
    place: Domain, whole: list[int], grid: tuple[int, ...], axes: list[int]
) -> None:
    if min(grid) < 2 or grid_axes(whole, grid) != axes:
        raise ValueError(f"a state of shape {tuple(whole)} is too small to tell its grid")
    for axis, (size, side) in enumerate(zip(grid, place.patch, strict=True)):
        if place.wraps[axis] and size % side:
            raise ValueError(
                f"axis {axis} of the grid is periodic, and the law works on patches of {side} "
                f"cells, so its size must be a multiple of {side}; got {size}"
            )


def _checked_mask(values: Tensor) -> Tensor:
    if not ((values == 0) | (values == 1)).all():
        raise ValueError("expected mask to be True inside the place and False outside it")
    if not values.any():
        raise ValueError("expected mask to be True inside the place, but it is False everywhere")
    return values == 1


def _kept_by(inside: Tensor, whole: list[int], grid: tuple[int, ...], axes: list[int]) -> Tensor:
    """The mask is that of the grid, or of each variable."""
    of_the_grid = [size if axis in axes else 1 for axis, size in enumerate(whole)]
    if list(inside.shape) == whole:
        return inside
    if list(inside.shape) not in (of_the_grid, list(grid)):
        raise ValueError(
            f"expected mask of shape {grid} or {tuple(whole)}, got {tuple(inside.shape)}"
        )
    return inside.reshape(of_the_grid).expand(whole).contiguous()


def _static_on(
    grid: tuple[int, ...], fields: Tensor | None, place: Domain, own: Tensor | None
) -> Tensor:
    """Its `own` fields are None at another place."""
    expected = (place.static_fields, *grid)
    if not place.static_fields:
        if fields is not None:
            raise ValueError("got static, but this law was learned without: give learn() static=")
        return place.present.new_empty(expected, dtype=torch.float64)
    if fields is None:
        if place.lacks_static or own is None:
            raise ValueError(f"static is missing: this law needs static= of shape {expected}")
        return own
    is_of_one_run = fields.ndim == len(expected) + 1 and len(fields) == 1
    static = as_fields(fields[0] if is_of_one_run else fields, grid, "static")
    if len(static) != place.static_fields:
        raise ValueError(f"expected static of shape {expected}, got {tuple(fields.shape)}")
    return static
