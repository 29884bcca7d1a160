"""What `summary()` says of a learned model."""

from collections.abc import Mapping

from torchdmd.lightning.learning.recipe import Recipe
from torchdmd.lightning.learning.validation import Backtest
from torchdmd.models.blend import Blend
from torchdmd.models.calibrated import Calibrated
from torchdmd.models.ensemble import Ensemble
from torchdmd.models.learned import LearnedModel
from torchdmd.models.learned_chain import LearnedChain
from torchdmd.stages import POD


def description(model: LearnedChain, recipe: Recipe, training_steps: int) -> str:
    if recipe.kind == "local":
        return _of_a_local_model(model, recipe, training_steps)
    return _of_a_global_model(model, recipe, training_steps)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _of_a_local_model(model: LearnedChain, recipe: Recipe, training_steps: int) -> str:
    cells = " × ".join(map(str, recipe.grid))
    edges = [
        "periodic" if axis in recipe.periodic_axes else "walls" for axis in range(len(recipe.grid))
    ]
    variables = _counted(recipe.variables, "variable")
    return (
        f"Learned one local law for {variables} on {cells} cells ({' × '.join(edges)}), from "
        f"{_counted(recipe.delays, 'delay')}, re-lifted on {model.operator.size} features, in "
        f"{training_steps:,} steps on {model.device}."
    )


def _of_a_global_model(model: LearnedChain, recipe: Recipe, training_steps: int) -> str:
    sizes = []
    for stage in model.stages:
        if isinstance(stage, POD):
            sizes.append(f"{stage.basis.shape[1]} POD modes")
    window = _counted(recipe.delays, "delay")
    if recipe.sensors:
        window += f" of {len(recipe.sensors)} sensors"
    sizes.append(window)
    rollout = "re-lifted" if model.relift else "linear"
    text = (
        f"Learned a model of {', '.join(sizes)} and {recipe.latent} latent variables, "
        f"{rollout} on {model.operator.size} features, in {training_steps:,} steps on "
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


def members(model: LearnedChain) -> list[str]:
    if not isinstance(model, LearnedModel) or not model.others:
        return []
    count = 1 + len(model.others)
    return [f"Its forecast combines {count} trainings, whose spread widens the intervals."]


def blend(model: Blend, rival: str) -> str:
    weight = model.weight
    if not weight:
        return f"Validation did not clearly prefer it, so all the weight goes to {rival}."
    if weight == 1:
        return f"The data grows, so beyond its amplitudes the forecast is that of {rival}."
    text = f"The forecast is {weight:.0%} this model's, and {1 - weight:.0%} that of {rival}."
    if model.handover is not None:
        text += " Beyond the amplitudes of the training data, that goes on alone."
    return text


def of_the_closed_form(model: Calibrated) -> list[str]:
    """What `select` chose, if it made this model."""
    chosen = [part for part in model.modules() if isinstance(part, Ensemble)]
    return [f"Within select: {ensemble.summary()}" for ensemble in chosen]


def validation_errors(scores: Mapping[str, float], steps: int) -> str:
    errors = ", ".join(f"{name} {error:.3g}" for name, error in scores.items())
    return f"Validation error over {steps} steps, where the mean has 1: {errors}."


def free_run_errors(backtests: Mapping[str, Backtest], steps: int) -> list[str]:
    errors = [
        f"{name} {backtest.free_run.error:.3g}"
        for name, backtest in backtests.items()
        if backtest.free_run is not None
    ]
    return [f"In free runs of {steps:,} steps: {', '.join(errors)}."] if errors else []
