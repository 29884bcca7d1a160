"""The closed-form models of the same task, which a learned one has to beat."""

import math
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import torch

from torchdmd._support.errors import NumericalWarning
from torchdmd._support.module import frozen
from torchdmd._support.tensors import fitting, to_double
from torchdmd.evaluation.selection.choice import choose
from torchdmd.lightning.learning.task import Task
from torchdmd.models.learned import LearnedModel
from torchdmd.models.recipes import ExtendedDMD
from torchdmd.models.validated import ValidatedChain
from torchdmd.stages import Scale
from torchdmd.stages.dictionaries import RecentPolynomial
from torchdmd.stages.observed import Observed

_IN_MEMORY = 2**25  # `select` holds several copies of its data, so more elements are reduced first.
_DELAYS, _DEGREES, _RECENT = (8, 20, 45), (2, 3), (1, 3, 9)
_WIDEST, _ROWS_A_FEATURE = 400, 15


class Rival(NamedTuple):
    name: str
    fit: Callable[[bool], Any]  # on all of the data, or on the training part


def selection(task: Task, learned: LearnedModel) -> Rival:
    return Rival("select", partial(_selected, task, learned))


def polynomials(task: Task, learned: LearnedModel) -> Iterator[Rival]:
    """Re-lifted polynomial autoregressions, which suit a machine with inputs and few outputs."""
    n, rows = learned.features, sum(task.cuts)
    for delays, degree, recent in product(_DELAYS, _DEGREES, _RECENT) if task.inputs else ():
        width = delays * (n + learned.controls) + math.comb(recent * n + degree, degree)
        if recent <= delays <= task.reach and width <= min(_WIDEST, rows / _ROWS_A_FEATURE):
            name = f"a polynomial of degree {degree} in the last {recent} of {delays} delays"
            yield Rival(name, partial(_polynomial, task, learned, delays, degree, recent))


def _polynomial(
    task: Task, learned: LearnedModel, delays: int, degree: int, recent: int, whole: bool
) -> Any:
    states, inputs = task.whole() if whole else task.training()
    dictionary = RecentPolynomial(degree, recent * states.features)
    operator = ExtendedDMD(dictionary, None, 0.0, task.dt, delays=delays, relift=True)
    model = ValidatedChain(Scale(center=True), operator=operator, shape=learned.shape)
    runs = zip(Observed(states).runs(), inputs or [], strict=True)
    usable = [(to_double(x), u) for x, u in runs if len(x) > delays]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)  # Validation judges each fit.
        return model.fit([x for x, _ in usable], inputs=[u for _, u in usable])


def _selected(task: Task, learned: LearnedModel, whole: bool) -> Any:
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
