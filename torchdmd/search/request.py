"""What a user asks of the search, and what it proposes."""

from collections.abc import Mapping
from typing import NamedTuple

from torchdmd.training.recipe import Recipe, Setting


class Request(NamedTuple):
    """See `torchdmd.learn`."""

    fixed: Mapping[str, Setting]  # values that every recipe must have
    effort: float = 1.0
    fallback: bool = True
    has_fixed_sizes: bool = False  # A user's module suits only the suggested recipe.


class Candidate(NamedTuple):
    """Of two that validation cannot tell apart, the one of less `complexity` wins."""

    name: str
    recipe: Recipe
    complexity: int = 0
