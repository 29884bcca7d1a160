"""From a recipe to an untrained local model; and from the training data to its linear stages."""

import torch

from torchdmd.io.grid import Cells, variable_count
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.learning.building import take_facts
from torchdmd.lightning.learning.recipe import Recipe
from torchdmd.linalg.spread import Spread
from torchdmd.models.local import LocalModel
from torchdmd.operators.local_dynamics import LocalDynamics
from torchdmd.stages import Scale
from torchdmd.stages.patches import Patches, patch_counts, patch_positions


def untrained_model(recipe: Recipe) -> LocalModel:
    operator = LocalDynamics(
        grid=patch_counts(recipe.grid, recipe.patch),
        wraps=[axis in recipe.periodic_axes for axis in range(len(recipe.grid))],
        patch=list(recipe.patch),
        variables=recipe.variables,
        delays=recipe.delays,
        controls=recipe.inputs + recipe.parameters,
        width=recipe.fine_width,
        coarse_width=recipe.coarse_width,
        levels=recipe.levels,
        place_channels=recipe.place_channels,
        ridge=recipe.ridge,
        dt=1.0,
        rank=recipe.rank,
    )
    stages = Scale(center=True, fixed=True), Patches(operator.features)
    return LocalModel(*stages, operator=operator, shape=list(recipe.shape))


def fit_linear_stages(model: LocalModel, recipe: Recipe, data: TrajectoryDataModule) -> None:
    scale, patches = model.stages
    device = data.runs.device
    cells = Cells.of(data.layout, recipe.grid)
    variables = variable_count(data.layout, recipe.grid)
    if variables != recipe.variables:
        raise ValueError(
            f"the recipe is for {recipe.variables} variables, but this has {variables}"
        )
    positions = patch_positions(
        cells.coordinates, cells.variable, variables, recipe.grid, recipe.patch
    )
    patches.adopt(torch.as_tensor(positions, device=device))
    model.operator.mask(patches.sources() >= 0)
    scale.adopt(*_unit_and_mean(data, cells))
    take_facts(model, data)
    model.prepare_for_holes(torch.as_tensor(cells.neighbours(recipe.grid), device=device))


def _unit_and_mean(data: TrajectoryDataModule, cells: Cells) -> tuple[torch.Tensor, torch.Tensor]:
    """One of each for a variable: a local law is the same everywhere only in the same units.

    The components of a vector share their unit.
    """
    spread = data.reduction.spread
    device = spread.mean.device
    mean = spread.pooled(torch.as_tensor(cells.variable, device=device)).mean
    about_that = spread.squares + spread.rows * (spread.mean - mean).square()
    groups = data.layout.variables() if data.layout.components else cells.variable
    pooled = Spread(spread.rows, mean, about_that).pooled(torch.as_tensor(groups, device=device))
    return pooled.deviation(data.runs.dtype), mean
