"""Runs on the meshes that a user gives."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from torchdmd.data.places import filled_up
from torchdmd.io.locations import Locations
from torchdmd.places.mesh import Mesh

Meshes: TypeAlias = Mesh | Sequence[Mesh]  # one, or one for each run
_FEW_VARIABLES = 4  # A second axis of three that is this short is no time.


class OnMeshes(NamedTuple):
    runs: list[Any]  # each (T, *shape), with NaN up to the largest mesh
    shapes: list[tuple[int, ...]]  # of their own states
    meshes: list[Locations]

    @classmethod
    def of(cls, arrays: Any, shape: tuple[int, ...] | None, given: Meshes) -> "OnMeshes":
        meshes: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
        for mesh in meshes:
            if not isinstance(mesh, Mesh):
                raise ValueError(f"expected mesh to be a torchdmd.Mesh, got {type(mesh).__name__}")
        runs = _each_run(arrays, shape, meshes)
        if len(meshes) not in (1, len(runs)):
            raise ValueError(
                f"expected one mesh, or one for each of {len(runs)} runs; got {len(meshes)}"
            )
        meshes = meshes * (len(runs) // len(meshes))
        on_cells = meshes[0].are_on_cells(np.shape(runs[0])[1:])
        located = {mesh: Locations.of(mesh, on_cells) for mesh in set(meshes)}
        return cls.at(runs, [located[mesh] for mesh in meshes])

    @classmethod
    def at(cls, runs: list[Any], meshes: list[Locations]) -> "OnMeshes":
        if len(meshes) < len(runs) or len({mesh.on_cells for mesh in meshes}) > 1:
            raise ValueError("expected the values of all runs on nodes, or of all on cells")
        shapes = [tuple(np.shape(run)[1:]) for run in runs]
        axis = shapes[0].index(len(meshes[0].points))
        for number, (own, mesh) in enumerate(zip(shapes, meshes, strict=True)):
            expected = (*shapes[0][:axis], len(mesh.points), *shapes[0][axis + 1 :])
            if own != expected:
                raise ValueError(
                    f"the values of run {number} do not fit its mesh: expected states of shape "
                    f"{expected}, got {own}"
                )
        return cls(filled_up(runs, max(shapes)) if len(set(shapes)) > 1 else runs, shapes, meshes)


def _each_run(arrays: Any, shape: tuple[int, ...] | None, meshes: list[Any]) -> list[Any]:
    if isinstance(arrays, list | tuple):
        return list(arrays)
    sizes = np.shape(arrays)
    if shape is not None:
        is_one_run = len(sizes) == len(shape) + 1
    elif len(sizes) == 3:
        is_one_run = len(meshes) == 1 and min(sizes[1:]) <= _FEW_VARIABLES
    else:
        is_one_run = len(sizes) < 3
    return [arrays] if is_one_run else list(arrays)
