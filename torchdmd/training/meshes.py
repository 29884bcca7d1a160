"""What a law on meshes measures of its training data."""

import numpy as np
import torch
from torch import Tensor

from torchdmd.data.training_data import TrainingData
from torchdmd.linalg.spread import Spread
from torchdmd.places.cells import Cells
from torchdmd.places.unstructured import Unstructured


def known_kinds(data: TrainingData) -> np.ndarray:
    return np.unique(np.concatenate([graph.kinds for graph in set(data.runs.graphs)]))


def measure_meshes(place: Unstructured, data: TrainingData) -> None:
    runs, kinds = data.runs, known_kinds(data)
    if len(kinds) != place.kinds:
        raise ValueError(f"the recipe is for {place.kinds} kinds, but this has {len(kinds)}")
    graphs = [runs.graphs[span.run] for span in data.split.training]
    place.measure(graphs, kinds, _held(data, kinds, place.variables))
    place.on_cells = runs.layout.mesh is not None and runs.layout.mesh.on_cells
    place.lacks_mesh = runs.places is not None and runs.places.meshes_differ


def _held(data: TrainingData, kinds: np.ndarray, variables: int) -> Tensor:
    """For each kind and variable, whether training has it, and it changes in no run."""
    runs = data.runs
    is_seen, changes = np.zeros((2, len(kinds), variables), bool)
    for span in data.split.training:
        graph, states = runs.graphs[span.run], runs.read([span]).snapshots
        is_constant = Spread.of(states).is_constant(states.dtype)
        if runs.cutouts is None:
            cells = Cells.of(runs.layout, (len(graph),))
        else:
            cutout = runs.cutouts[span.run]
            cells, is_constant = cutout.scene.of_features(), is_constant[cutout.features]
        where = kinds.searchsorted(graph.kinds)[cells.coordinates[0]], cells.variable
        is_seen[where] = True
        np.logical_or.at(changes, where, ~is_constant.numpy(force=True))
    return torch.as_tensor(is_seen & ~changes, device=runs.device)
