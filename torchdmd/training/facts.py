"""What the data dictates: some values of a recipe, and a model's ranges, mask and type."""

import math
from collections.abc import Sequence

import torch

from torchdmd.data.training_data import TrainingData
from torchdmd.learned.history import familiar_range
from torchdmd.learned.model import LearnedModel
from torchdmd.training.recipe import Recipe, Setting

ONLY_LOCAL = "static fields, fields of inputs, and runs at different places need the local kind"
_SAMPLED_VALUES = 2**22  # that show the range of the training data
_FEWEST_SAMPLED = 16  # snapshots


def take_facts(model: LearnedModel, data: TrainingData, free: Sequence[int] = ()) -> None:
    """After its linear stages are fitted. `free` features may take any level."""
    runs, estimator = data.runs, model.estimator
    training = runs.read(data.split.training).snapshots
    sample = training.sample(max(_SAMPLED_VALUES // runs.features, _FEWEST_SAMPLED))
    familiar = familiar_range(sample, estimator.scale.unit, runs.layout.is_field, free)
    estimator.adopt_range(familiar)
    controls = torch.cat([runs.control_values(span) for span in runs.whole])
    inputs = controls[:, : runs.input_fields or runs.input_count]
    input_range = torch.stack(inputs.aminmax(dim=0)).to(familiar)
    estimator.forcing.adopt(data.reduction.control_spread, runs.parameters, input_range)
    kept = None
    if runs.layout.kept is not None:
        kept = torch.as_tensor(runs.layout.kept, device=runs.device).view(runs.layout.shape)
    model.take_data_type(runs.features, runs.dtype, kept)


def facts_of(data: TrainingData) -> dict[str, Setting]:
    """The fields of a recipe that the data dictates."""
    runs = data.runs
    is_masked = math.prod(runs.layout.shape) != runs.features
    return {
        "shape": [runs.features] if is_masked else list(runs.layout.shape),
        "inputs": runs.input_fields or runs.input_count,
        "input_fields": runs.input_fields,
        "static_fields": 0 if runs.places is None else len(runs.places.shared.static),
        "parameters": runs.parameter_count,
        "sensors": data.sensors,
    }


def require_a_match(recipe: Recipe, data: TrainingData) -> None:
    if recipe.shift_axes and data.layout.kept is not None:
        raise ValueError("a grid with masked cells cannot be shifted: leave shift_axes empty")
    places = data.runs.places
    if places is not None and recipe.kind != "local":
        raise ValueError(ONLY_LOCAL)
    if places is not None and recipe.grid and recipe.grid != places.shared.grid:
        raise ValueError(
            f"expected the recipe's grid to be that of the places, {places.shared.grid}, "
            f"got {recipe.grid}"
        )
    if data.runs.cutouts is not None and recipe.place_channels:
        raise ValueError(
            "the places of the runs differ, so none can have trained values: leave the recipe's "
            "place_channels at 0"
        )
    ours = recipe.to_dict()
    for name, value in facts_of(data).items():
        if ours[name] != value:
            raise ValueError(
                f"the recipe is for data with {name} {ours[name]}, but this has {value}: "
                "take Recipe.suggest of this data"
            )


def require_room(recipe: Recipe, data: TrainingData) -> None:
    longest = max(span.length for span in data.split.training)
    if longest < recipe.delays + recipe.stride:
        raise ValueError(
            f"{recipe.delays} delays and a stride of {recipe.stride} need a training run of "
            f"{recipe.delays + recipe.stride} snapshots, but the longest has {longest}"
        )
    held_out = max(span.stop for span in data.split.validation)
    if held_out < recipe.delays + data.steps:
        raise ValueError(
            f"{recipe.delays} delays and {data.steps} steps need a validation run of "
            f"{recipe.delays + data.steps} snapshots, but the longest has {held_out}"
        )
