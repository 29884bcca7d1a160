"""What a user's `effort`, and an accelerator, make of a suggested recipe."""

import math
from dataclasses import replace
from typing import Any

import torch

from torchdmd.search.request import Request
from torchdmd.training.recipe import Recipe
from torchdmd.training.sizes import MOST_EPOCHS

_FEWEST_EPOCHS = 3

# More steps alone soon gain little for a local law. So ten times the effort gives it about
# three times the steps, and the rest of the time goes into these:
_MORE_FINE_CHANNELS = 32
_MORE_COARSE_CHANNELS = 24
_TIMES_THE_CROPS = 2
_CHANNELS_A_BLOCK = 8  # Vector units take so many at once.

# There a small step waits for its launches. So the sizes are those of so many times the effort.
_ON_AN_ACCELERATOR = 10


def with_effort(recipe: Recipe, request: Request, device: torch.device) -> Recipe:
    """What the user has fixed stays."""
    effort = request.effort
    is_local = recipe.kind == "local"
    factor = min(effort, math.sqrt(effort)) if is_local else effort
    steps = {"training_steps": math.ceil(factor * recipe.training_steps)}
    recipe = _changed(recipe, steps, request)
    if effort < 1:
        recipe = _changed(recipe, _less_around_the_steps(recipe, effort), request)
    growth = effort if device.type == "cpu" else _ON_AN_ACCELERATOR * effort
    if is_local and growth > 1:
        recipe = _changed(recipe, _larger_sizes(recipe, growth), request)
    return recipe


def _changed(recipe: Recipe, values: dict[str, Any], request: Request) -> Recipe:
    free = {name: value for name, value in values.items() if name not in request.fixed}
    return replace(recipe, **free)


def _less_around_the_steps(recipe: Recipe, effort: float) -> dict[str, int]:
    """Fewer members, and fewer epochs, of which each ends in a validation."""
    epochs = max(math.ceil(effort * MOST_EPOCHS), _FEWEST_EPOCHS)
    return {
        "shortest_epoch": max(recipe.shortest_epoch, math.ceil(recipe.training_steps / epochs)),
        "members": 1 + 2 * int(effort * (recipe.members // 2)),
    }


def _larger_sizes(recipe: Recipe, growth: float) -> dict[str, int]:
    decades = math.log10(growth)

    def more(channels: int) -> int:
        return _CHANNELS_A_BLOCK * round(decades * channels / _CHANNELS_A_BLOCK)

    return {
        "fine_width": recipe.fine_width + more(_MORE_FINE_CHANNELS),
        "coarse_width": recipe.coarse_width + more(_MORE_COARSE_CHANNELS),
        "crops": round(recipe.crops * _TIMES_THE_CROPS**decades),
    }
