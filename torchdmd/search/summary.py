"""What `summary()` says of a learned model."""

from collections.abc import Mapping
from typing import Any

from torchdmd.data.training_data import TrainingData
from torchdmd.learned.model import LearnedModel
from torchdmd.models.mixture import Mixture
from torchdmd.search.validation import Backtest
from torchdmd.stages import POD
from torchdmd.training.recipe import Recipe


def description(model: LearnedModel, recipe: Recipe, training_steps: int) -> str:
    if recipe.kind == "local":
        return _of_a_local_model(model, recipe, training_steps)
    return _of_a_global_model(model, recipe, training_steps)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def edges_in_words(recipe: Recipe) -> str:
    axes = range(len(recipe.grid))
    return " × ".join("periodic" if axis in recipe.periodic_axes else "walls" for axis in axes)


def _of_a_local_model(model: LearnedModel, recipe: Recipe, training_steps: int) -> str:
    where = f"{' × '.join(map(str, recipe.grid))} cells ({edges_in_words(recipe)})"
    if recipe.mesh_dimensions:
        size = f"up to {recipe.grid[0]:,}" if "mesh" in model.lacks else f"{recipe.grid[0]:,}"
        where = f"{size} points of a mesh"
    variables = counted(recipe.variables, "variable")
    given = [(recipe.static_fields, "static field"), (recipe.input_fields, "input field")]
    if fields := " and ".join(counted(*each) for each in given if each[0]):
        variables += f", with {fields},"
    text = (
        f"Learned one local law for {variables} on {where}, from "
        f"{counted(recipe.delays, 'delay')}, re-lifted on {model.dynamics.size} features, in "
        f"{training_steps:,} steps on {model.device}."
    )
    images = ["mirror images"] * bool(recipe.mirror_axes) + ["turns"] * bool(recipe.turn_axes)
    if images:
        text += f" It also learned from {' and '.join(images)} of the data"
        text += (
            f", in which the variables {list(recipe.vector)} are a vector."
            if recipe.vector
            else "."
        )
    return text


def _of_a_global_model(model: LearnedModel, recipe: Recipe, training_steps: int) -> str:
    sizes = []
    for stage in model.stages:
        if isinstance(stage, POD):
            sizes.append(f"{stage.basis.shape[1]} POD modes")
    window = counted(recipe.delays, "delay")
    if recipe.sensors:
        window += f" of {len(recipe.sensors)} sensors"
    sizes.append(window)
    rollout = "re-lifted" if model.relift else "linear"
    text = (
        f"Learned a model of {', '.join(sizes)} and {recipe.latent} latent variables, "
        f"{rollout} on {model.dynamics.size} features, in {training_steps:,} steps on "
        f"{model.device}."
    )
    if recipe.increments:
        what = "the modes" if recipe.modes else f"the features {list(recipe.increments)}"
        text += f" The dynamics do not depend on the level of {what}, so it forecasts increments."
    if recipe.additive_controls:
        text += " The controls act linearly."
    if recipe.shift_axes:
        text += " The field looks the same everywhere, so shifted copies were used too."
    return text


def candidates(table: list[dict[str, Any]]) -> list[str]:
    count = len({row["name"] for row in table if row["steps"]})
    return [f"It was the best of {count} candidates in brief trainings."] if count > 1 else []


def ties(model: LearnedModel) -> list[str]:
    if not model.is_tied:
        return []
    return ["It has trained values for each part of its grid, so it holds on no other."]


def members(count: int) -> list[str]:
    if count == 1:
        return []
    return [f"Its forecast combines {count} trainings, whose spread widens the intervals."]


def weights(names: list[str], shares: list[float]) -> list[str]:
    """The learned model comes first."""
    ours, *rest = shares
    others = [(name, share) for name, share in zip(names[1:], rest, strict=True) if share]
    if not others:
        return []
    if not ours and len(others) == 1:
        return [f"Validation did not prefer it, so all the weight goes to {others[0][0]}."]
    theirs = " and ".join(f"{share:.0%} that of {name}" for name, share in others)
    return [f"The forecast is {ours:.0%} this model's, and {theirs}."]


def beyond(name: str | None) -> list[str]:
    if name is None:
        return []
    return [f"Beyond the amplitudes of the training data, the forecast is that of {name}."]


def errors(backtests: Mapping[str, Backtest], steps: int, free_steps: int) -> list[str]:
    short = ", ".join(f"{name} {backtest.error:.3g}" for name, backtest in backtests.items())
    lines = [f"Validation error over {steps} steps, where the mean has 1: {short}."]
    free = [
        f"{name} {backtest.free_run.error:.3g}"
        for name, backtest in backtests.items()
        if backtest.free_run is not None
    ]
    if free:
        lines.append(f"In free runs of {free_steps:,} steps: {', '.join(free)}.")
    return lines


def of_the_data(data: TrainingData) -> list[str]:
    lines = list(data.unused)
    if data.layout.mesh is not None and data.layout.mesh.flaw:
        lines.append(f"No local law was tried: {data.layout.mesh.flaw}.")
    places = data.runs.places
    if places is not None and places.meshes_differ:
        lines.append("Its runs had other meshes, so choose one with on(mesh=).")
    elif places is not None and places.static_differs:
        lines.append("Its runs had other static fields, so choose a place with on(static=, mask=).")
    elif places is not None and places.masks_differ:
        lines.append(
            "Its runs had other masks, so a cell that is NaN throughout a history is outside."
        )
    if data.runs.directions is not None:
        names = " and ".join(data.runs.directions.names)
        lines.append(f"As a direction, {names} wraps around: it is learned as a cosine and a sine.")
    if data.runs.filling is not None:
        lines.append(data.runs.filling.note)
    if data.repeats:
        lines.append(data.repeats.in_words())
    return lines


def of_select(model: Mixture) -> list[str]:
    """What it chose, if it has a share in the forecast or gives the spectrum."""
    if len(model.parts) == 1 or not (model.shown or model.weights[1].any()):
        return []
    chosen = [part for part in model.parts[1].modules() if isinstance(part, Mixture)]
    return [f"Within select: {each.summary()}" for each in chosen]
