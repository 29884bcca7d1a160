"""The candidates of the local kind on meshes."""

import math
from collections.abc import Iterator, Mapping

from torchdmd.data.training_data import TrainingData
from torchdmd.io.grid import usual_grid, variable_count
from torchdmd.networks.mesh_unet import MeshUNet
from torchdmd.places.unstructured import Unstructured
from torchdmd.search.local_recipes import local_recipe, possible_delays
from torchdmd.search.request import Candidate
from torchdmd.search.summary import counted
from torchdmd.training.meshes import known_kinds
from torchdmd.training.recipe import Setting

_LARGEST_WHOLE_MESH = 4096  # A larger one trains on crops,
_CROP = 2048  # of so many nodes.
_WIDTH = 32


def candidates(data: TrainingData, fixed: Mapping[str, Setting]) -> Iterator[Candidate]:
    grid, dimensions = usual_grid(data.layout), data.runs.graphs[0].dimensions
    if any(graph.dimensions != dimensions for graph in data.runs.graphs):
        raise ValueError("expected the meshes of all runs to have the same number of dimensions")
    crop = math.prod(grid) if math.prod(grid) <= _LARGEST_WHOLE_MESH else _CROP
    geometry: dict[str, Setting] = {
        "grid": grid,
        "variables": variable_count(data.layout, grid),
        "mesh_dimensions": dimensions,
        "mesh_kinds": len(known_kinds(data)),
        "patch": [1],
        "crop": [crop],
        "place": Unstructured.__name__,
        "network": MeshUNet.__name__,
        "place_channels": 0,
    }
    # Uneven stencils err from node to node, and further delays pass that on. So one comes first.
    for rank, delays in enumerate(sorted(possible_delays(data))):
        recipe = local_recipe(data, {"fine_width": _WIDTH, **fixed}, geometry, delays)
        yield Candidate(f"local, on a mesh, {counted(recipe.delays, 'delay')}", recipe, rank)
