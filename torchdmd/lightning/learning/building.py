"""From a recipe to an untrained model; and from the training data to its linear stages."""

import math
from collections.abc import Sequence

import torch
from torch import nn
from torch.nn.functional import pad

from torchdmd._support.module import NetworkSize, evaluating
from torchdmd._support.tensors import fitting
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.learning.probes import Components
from torchdmd.lightning.learning.recipe import (
    Recipe,
    Setting,
    component_count,
    encoder_size,
    window_columns,
    window_rows,
)
from torchdmd.models.history import familiar_range
from torchdmd.models.learned import LearnedModel
from torchdmd.models.learned_chain import LearnedChain
from torchdmd.operators.lifted_dynamics import LiftedDynamics
from torchdmd.stages import POD, Scale, Stage
from torchdmd.stages.autoencoder import Autoencoder
from torchdmd.stages.increments import Increments
from torchdmd.stages.networks import MLP, Network, built

_SAMPLED_VALUES = 2**22  # that show the range of the training data
_FEWEST_SAMPLED = 16  # snapshots


def untrained_model(
    recipe: Recipe, encoder: Network | None, dictionary: Network | None
) -> LearnedModel:
    """Its networks have their first weights. All that depends on data is still empty."""
    stages: list[Stage] = [Scale(center=True)]
    if recipe.modes is not None:
        stages.append(POD(recipe.modes))
    if recipe.increments:
        stages.append(Increments(recipe.increments))
    stages.append(_autoencoder(recipe, encoder))
    return LearnedModel(
        *stages,
        operator=_operator(recipe, dictionary),
        shape=list(recipe.shape),
        sensors=None if recipe.sensors is None else list(recipe.sensors),
        shift_axes=recipe.shift_axes,
        free_run_steps=recipe.free_run_steps,
    )


def _autoencoder(recipe: Recipe, encoder: Network | None) -> Autoencoder:
    size = NetworkSize(inputs=encoder_size(recipe), outputs=recipe.latent)
    if encoder is None:
        encoder = MLP(size.inputs, size.outputs, hidden=[recipe.encoder_width] * 2)
    return Autoencoder(
        built(encoder, size, "encoder"),
        context=window_rows(recipe),
        seen=size.inputs,
        latent=recipe.latent,
        width=recipe.decoder_width,
        sine_count=recipe.decoder_sines,
    )


def _operator(recipe: Recipe, dictionary: Network | None) -> LiftedDynamics:
    controls = recipe.inputs + recipe.parameters
    size = NetworkSize(inputs=recipe.latent + controls, outputs=recipe.dictionary_width)
    network = None if dictionary is None else built(dictionary, size, "dictionary")
    return LiftedDynamics(
        features=recipe.latent,
        controls=controls,
        width=size.outputs if network is None else _width_of(network, size.inputs),
        ridge=recipe.ridge,
        dt=1.0,
        relift=recipe.relift is not False,
        dictionary=network,
        rank=recipe.rank,
        additive_controls=recipe.additive_controls,
    )


def _width_of(dictionary: nn.Module, inputs: int) -> int:
    """A user's dictionary may give any number of features."""
    like = next(dictionary.parameters(), torch.zeros(0))
    expected = f"expected the dictionary to map (rows, {inputs}) to (rows, features)"
    try:
        with torch.no_grad(), evaluating(dictionary):
            features = dictionary(like.new_zeros(2, inputs))
    except RuntimeError as error:
        raise ValueError(f"{expected}, but it failed: {error}") from error
    if features.ndim != 2 or len(features) != 2:
        raise ValueError(f"{expected}, but for 2 rows it gave {tuple(features.shape)}")
    return features.shape[1]


def fit_linear_stages(model: LearnedModel, recipe: Recipe, data: TrajectoryDataModule) -> None:
    """Also start the encoder from the principal components of its windows."""
    runs, reduction = data.runs, data.reduction
    coordinates = reduction.coordinates(recipe.modes, recipe.shift_axes)
    increments = coordinates.increments(recipe.increments)
    fitted_stages = [*coordinates.stages, *filter(None, [increments])]
    for stage, fitted in zip(model.stages[:-1], fitted_stages, strict=True):
        stage.load_state_dict(fitted.state_dict())

    count = component_count(recipe)
    with fitting(runs.device):
        seen = coordinates.training.by(increments).seen
        components = Components.of(seen, window_rows(recipe), window_columns(recipe), count)
    unused = count - len(components.sizes)  # The data may span fewer than the encoder takes.
    model.autoencoder.start_from(pad(components.projection, (0, unused)), components.sizes)
    has_free_modes = recipe.increments and recipe.modes is not None
    take_facts(model, data, free=range(runs.features) if has_free_modes else recipe.increments)
    with fitting(runs.device):
        model.prepare_for_holes(coordinates.training.seen, coordinates.lost_variance)


def take_facts(model: LearnedChain, data: TrajectoryDataModule, free: Sequence[int] = ()) -> None:
    """The scale of the controls, any mask, and the data's range and type, after the linear stages.

    `free` features may take any level.
    """
    runs = data.runs
    training = runs.read(data.split.training).snapshots
    sample = training.sample(max(_SAMPLED_VALUES // runs.features, _FEWEST_SAMPLED))
    of_states = familiar_range(sample, model.stages[0].unit, runs.layout.is_field, free)
    inputs = torch.cat([runs.controls(span) for span in runs.whole])[:, : runs.input_count]
    model.adopt_ranges(of_states, of_inputs=torch.stack(inputs.aminmax(dim=0)).to(of_states))
    model.scale_controls(data.reduction.control_spread, runs.parameters)
    if runs.layout.kept is not None:
        kept = torch.as_tensor(runs.layout.kept, device=runs.device)
        model.leave_out_cells(kept.view(runs.layout.shape))
    model.mark_fitted(runs.features, data.controls, runs.dtype, runs.device)


def facts_of(data: TrajectoryDataModule) -> dict[str, Setting]:
    """The fields of a recipe that the data dictates."""
    runs = data.runs
    is_masked = math.prod(runs.layout.shape) != runs.features
    return {
        "shape": [runs.features] if is_masked else list(runs.layout.shape),
        "inputs": runs.input_count,
        "parameters": runs.parameter_count,
        "sensors": data.sensors,
    }


def require_a_match(recipe: Recipe, data: TrajectoryDataModule) -> None:
    if not data.center:
        raise ValueError("LearnedDMD always subtracts the mean: leave the data's center=True")
    if recipe.shift_axes and data.layout.kept is not None:
        raise ValueError("a grid with masked cells cannot be shifted: leave shift_axes empty")
    ours = recipe.to_dict()
    for name, value in facts_of(data).items():
        if ours[name] != value:
            raise ValueError(
                f"the recipe is for data with {name} {ours[name]}, but this has {value}: "
                "take Recipe.suggest of this data"
            )


def require_room(recipe: Recipe, data: TrajectoryDataModule) -> None:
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
