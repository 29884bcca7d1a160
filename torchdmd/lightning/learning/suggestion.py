"""`Recipe.suggest`: first the kind of model, and then that kind's sizes."""

from collections.abc import Mapping

from torchdmd._support.tensors import fitting, full_precision
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.learning import global_suggestion
from torchdmd.lightning.learning.local import suggestion as local_suggestion
from torchdmd.lightning.learning.recipe import FIELDS_OF_A_KIND, Recipe, Setting


def suggested(
    data: TrajectoryDataModule, fixed: Mapping[str, Setting], plain: bool = False
) -> Recipe:
    """For `plain`, see the global kind."""
    with full_precision(data.runs.device), fitting(data.runs.device):
        if _kind(data, fixed) == "local":
            return local_suggestion.suggested(data, fixed)
        return global_suggestion.suggested(data, fixed, plain)


def _kind(data: TrajectoryDataModule, fixed: Mapping[str, Setting]) -> Setting:
    """A fixed value that only one kind has decides it too."""
    if "kind" in fixed:
        return fixed["kind"]
    if fixed.get("members") == 1:  # Both kinds have that.
        fixed = {name: value for name, value in fixed.items() if name != "members"}
    for kind, names in FIELDS_OF_A_KIND.items():
        if any(name in fixed for name in names):
            return kind
    if fixed.get("relift") is False:
        return "global"
    return "local" if local_suggestion.needs_a_local_model(data) else "global"
