"""The constraints of a search's data, and what its summary says of them."""

import math

import numpy as np
import torch

from torchdmd.data.training_data import TrainingData
from torchdmd.data.variables import variables
from torchdmd.io.grid import usual_grid, why_no_grid
from torchdmd.models.constraints import Constraints, Sizes
from torchdmd.models.obeyed import Sample, find_constraints
from torchdmd.places.cells import Cells
from torchdmd.training.recipe import Recipe


def constraints_of(data: TrainingData, recipe: Recipe) -> Constraints:
    """Sums are over the cells of a field, and start from a whole state, which sensors lack."""
    runs, layout = data.runs, data.layout
    if why_no_grid(layout) is None:
        variable = Cells.of(layout, recipe.grid or usual_grid(layout)).variable
    elif layout.components:
        variable = layout.cells % len(layout.components)
    else:
        variable = variables(data.reduction.spread, layout, runs.dtype).numpy(force=True)
    numbers = torch.as_tensor(variable, device=runs.device)
    sizes, unseen = _sizes_by_run(data), runs.holes_in(runs.whole)
    sample = Sample.of(runs.read(runs.whole), unseen, recipe.inputs, runs.input_count, sizes)
    has_sums = layout.is_field and not data.sensors
    return find_constraints(sample, numbers, sizes[0], has_sums)


def _sizes_by_run(data: TrainingData) -> list[Sizes]:
    """In the columns that all runs share."""
    runs, layout = data.runs, data.layout
    if not runs.graphs:
        known = torch.tensor([] if layout.cell_sizes is None else layout.cell_sizes).to(runs.device)
        return [Sizes(known, known[:0])] * len(runs.states)
    (count,) = grid = usual_grid(layout)
    nodes, found = Cells.of(layout, grid).coordinates[0], {}
    for graph in set(runs.graphs):
        sizes = torch.tensor(np.pad(graph.sizes, (0, count - len(graph)))).to(runs.device)
        found[graph] = Sizes(sizes[nodes], sizes[np.unique(nodes)])
    return [found[graph] for graph in runs.graphs]


def in_words(constraints: Constraints, data: TrainingData) -> list[str]:
    if not constraints.are_any:
        return []
    count = int(constraints.variable.max()) + 1
    names = data.layout.feature_names or data.layout.components or []
    if len(names) != count:
        noun = "variable" if data.layout.is_field else "column"
        names = ["the state"] if count == 1 else [f"{noun} {number}" for number in range(count)]
    found = []
    for side, bounds in zip(("below", "above"), constraints.bounds.tolist(), strict=False):
        for name, bound in zip(names, bounds, strict=True):
            if math.isfinite(bound):
                found.append(f"{name} never goes {side} {bound + 0:.6g}")
    for number, gains in zip(constraints.conserved.tolist(), constraints.gains, strict=True):
        course = "changes only by the inputs" if gains.any() else "is constant"
        found.append(f"the sum of {names[number]} {course}")
    return [f"As in the data, {'; '.join(found)}."]
