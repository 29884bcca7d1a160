"""What `summary()` says of a learned model."""

from collections.abc import Mapping

from torchdmd.lightning.learning.recipe import Recipe
from torchdmd.models.calibrated import Calibrated
from torchdmd.models.ensemble import Ensemble
from torchdmd.models.learned_chain import LearnedChain
from torchdmd.stages import POD


def description(model: LearnedChain, recipe: Recipe, training_steps: int) -> str:
    sizes = []
    for stage in model.stages:
        if isinstance(stage, POD):
            sizes.append(f"{stage.basis.shape[1]} POD modes")
    window = "1 delay" if recipe.delays == 1 else f"{recipe.delays} delays"
    if recipe.sensors:
        window += f" of {len(recipe.sensors)} sensors"
    sizes.append(window)
    rollout = "re-lifted" if model.relift else "linear"
    text = (
        f"Learned a model of {', '.join(sizes)} and {recipe.latent} latent variables, "
        f"{rollout} on {len(model.S)} features, in {training_steps:,} steps on {model.device}."
    )
    if recipe.shift_axes:
        text += " The field looks the same everywhere, so shifted copies were used too."
    return text


def blend(weight: float, rival: str) -> str:
    if not weight:
        return f"Validation did not clearly prefer it, so all the weight goes to {rival}."
    return f"The forecast is {weight:.0%} this model's, and {1 - weight:.0%} that of {rival}."


def of_the_closed_form(model: Calibrated) -> list[str]:
    """What `select` chose, if it made this model."""
    chosen = [part for part in model.modules() if isinstance(part, Ensemble)]
    return [f"Within select: {ensemble.summary()}" for ensemble in chosen]


def validation_errors(scores: Mapping[str, float], steps: int) -> str:
    errors = ", ".join(f"{name} {error:.3g}" for name, error in scores.items())
    return f"Validation error over {steps} steps, where the mean has 1: {errors}."
