"""`select`'s model of the same task, which a learned one has to beat."""

import sys
from typing import Any

import torch

from torchdmd._support.module import frozen
from torchdmd._support.tensors import fitting
from torchdmd.evaluation.selection.choice import choose
from torchdmd.lightning.learning.task import Task
from torchdmd.models.learned import LearnedModel, ValidatedChain
from torchdmd.stages.observed import Observed

_IN_MEMORY = 2**25  # `select` holds several copies of its data, so more elements are reduced first.


def selected(task: Task, learned: LearnedModel, whole: bool) -> Any:
    """Chosen on the training part, or on all of the data."""
    states, inputs = task.whole() if whole else task.training()
    held = [T for T, cut in zip(task.lengths, task.cuts, strict=True) if cut < T]
    reach = sys.maxsize if whole or len(task.runs) == 1 else max(held) - task.steps
    if sum(task.lengths) * states.features <= _IN_MEMORY:
        model = choose(
            Observed(states).runs(), task.steps, inputs, task.dt, learned.stages[0].unit, reach
        )
        model.shape = learned.shape
        return model
    stages = frozen(learned).stages[:-1]
    with fitting(task.device):
        blocks = (block for _, block in states.row_blocks("Reducing"))
        for stage in stages:
            blocks = map(stage.encode, blocks)  # type: ignore[assignment]
        runs = list(torch.cat(list(blocks)).split(list(states.lengths or [])))
    operator = choose(runs, task.steps, inputs, task.dt, None, reach)
    chain = ValidatedChain(*stages, operator=operator, shape=learned.shape)
    chain.mark_fitted(states.features, operator.controls, states.dtype, task.device)
    return chain
