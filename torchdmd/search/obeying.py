"""The constraints of a search's data, and what its summary says of them."""

import math

import torch

from torchdmd.data.training_data import TrainingData
from torchdmd.data.variables import variables
from torchdmd.io.grid import usual_grid, why_no_grid
from torchdmd.models.constraints import Constraints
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
    sizes = None if layout.cell_sizes is None else torch.tensor(layout.cell_sizes).to(runs.device)
    unseen = runs.holes_in(runs.whole)
    sample = Sample.of(runs.read(runs.whole), unseen, recipe.inputs, runs.input_count)
    return find_constraints(sample, numbers, sizes, has_sums=layout.is_field and not data.sensors)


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
