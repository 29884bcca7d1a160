"""A recipe while it is being suggested."""

from collections.abc import Mapping

from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.learning import building
from torchdmd.lightning.learning.recipe import Recipe, Setting


class Draft:
    """It takes one choice after another, each unless the user has fixed that value."""

    def __init__(
        self, data: TrajectoryDataModule, fixed: Mapping[str, Setting], **first: Setting
    ) -> None:
        self.data = data
        self.fixed = fixed
        self.recipe = Recipe.from_dict(building.facts_of(data) | first | dict(fixed))
        building.require_a_match(self.recipe, data)

    def choose(self, **choices: Setting) -> None:
        self.recipe = Recipe.from_dict(self.recipe.to_dict() | choices | dict(self.fixed))

    def require_room(self) -> None:
        building.require_room(self.recipe, self.data)


def longest_window(data: TrajectoryDataModule) -> int:
    """The most delays that leave a whole forecast in training, and in validation."""
    training = max(span.length for span in data.split.training)
    validation = max(span.stop for span in data.split.validation)
    return max(min(training - data.steps, validation - data.steps, training // 3), 1)
