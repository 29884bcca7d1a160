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
    has_own_encoder: bool = False  # A model file holds only one.


class Candidate(NamedTuple):
    """To win, it must beat others by validation's margin once for each point of its `handicap`."""

    name: str
    recipe: Recipe
    handicap: int = 0
