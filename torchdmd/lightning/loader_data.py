"""The data of a user's own loader, as far as the closed-form fits need it."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchdmd.distributed.team import Team
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.training.batches import split_windows
from torchdmd.training.recipe import Recipe

_MOST_VALUES = 2**24
_MOST_WINDOWS = 4096


def data_of_a_loader(loader: Iterable[Tensor], recipe: Recipe, team: Team) -> TrajectoryDataModule:
    """The first windows of every process's loader, each as a run."""
    batches = []
    values = windows = 0
    for batch in loader:
        split_windows(batch, recipe)
        batches.append(batch.cpu())
        values += batch.numel()
        windows += len(batch)
        if values >= _MOST_VALUES or windows >= _MOST_WINDOWS:
            break
    states, controls = split_windows(team.stack(torch.cat(batches))[0], recipe)
    inputs = parameters = None
    if controls is not None and recipe.inputs:
        inputs = controls[..., : recipe.inputs]
    if controls is not None and recipe.parameters:
        parameters = controls[:, 0, recipe.inputs :]
    return TrajectoryDataModule(
        states,
        steps=states.shape[1] - recipe.delays,
        inputs=inputs,
        shape=recipe.shape,
        parameters=parameters,
        sensors=recipe.sensors,
        test_part=False,
    )
