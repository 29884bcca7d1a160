"""A recipe while it is being suggested."""

from collections.abc import Mapping

from torchdmd.data.training_data import TrainingData
from torchdmd.training.facts import facts_of, require_a_match, require_room
from torchdmd.training.recipe import Recipe, Setting


class Draft:
    """It takes one choice after another, each unless the user has fixed that value."""

    def __init__(self, data: TrainingData, fixed: Mapping[str, Setting], **first: Setting) -> None:
        self.data = data
        self.fixed = fixed
        self.recipe = Recipe.from_dict(facts_of(data) | first | dict(fixed))
        require_a_match(self.recipe, data)

    def choose(self, **choices: Setting) -> None:
        self.recipe = Recipe.from_dict(self.recipe.to_dict() | choices | dict(self.fixed))

    def require_room(self) -> None:
        require_room(self.recipe, self.data)
