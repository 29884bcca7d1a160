"""The trainings and the fits of one search, and the table of their errors."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import torch

from torchdmd._support.errors import warn
from torchdmd._support.progress import overall
from torchdmd._support.seeds import seeded
from torchdmd.data.training_data import TrainingData
from torchdmd.learned.model import LearnedModel
from torchdmd.search.request import Candidate
from torchdmd.search.validation import Backtest, Validation
from torchdmd.training.recipe import Recipe


class Trained(NamedTuple):
    model: LearnedModel
    steps: int
    was_interrupted: bool


class Trains(Protocol):
    def __call__(
        self,
        name: str,
        recipe: Recipe,
        data: TrainingData,
        baselines: Mapping[str, float] | None,
        error_of: Callable[[LearnedModel], float],
    ) -> Trained:
        """`name` is that of its folders. It logs only with `baselines`, the errors of others.

        `error_of` judges any last weights that the training has not validated itself.
        """


class Judged(NamedTuple):
    name: str
    model: Any
    backtest: Backtest


class Trials:
    def __init__(self, data: TrainingData, train: Trains) -> None:
        self.data = data
        self.table: list[dict[str, Any]] = []
        self.remarks: list[str] = []
        self.was_interrupted = False
        self._train = train

    def train(
        self,
        candidate: Candidate,
        folder: str,
        validation: Validation,
        baselines: Mapping[str, float] | None = None,
    ) -> Judged:
        """`run`, with a backtest and a row in the table."""
        start = time.perf_counter()
        trained = self.run(folder, candidate.recipe, self.data, validation, baselines)
        judged = Judged(candidate.name, trained.model, validation.backtest(trained.model))
        self.record(judged, trained.steps, time.perf_counter() - start)
        return judged

    def run(
        self,
        folder: str,
        recipe: Recipe,
        data: TrainingData,
        validation: Validation,
        baselines: Mapping[str, float] | None = None,
    ) -> Trained:
        """Its first weights depend on the data's seed alone, and not on earlier trainings."""
        with seeded(data.seed, torch.device("cpu")):
            trained = self._train(
                folder, recipe, data, baselines, lambda model: validation.backtest(model).error
            )
        if trained.was_interrupted:
            self.was_interrupted = True
            remark = f"Training was interrupted at step {trained.steps:,}; this is the best so far."
            self.remarks.append(remark)
            warn(remark)
        return trained

    def record(self, judged: Judged, steps: int, seconds: float) -> None:
        overall().reached(judged.backtest.error)
        row = {"name": judged.name, "steps": steps, "error": judged.backtest.score}
        self.table.append(row | {"seconds": round(seconds, 1)})


class BriefTrainings:
    """Each starts anew, so the winner's full training is that of a user who knew its recipe."""

    def __init__(self, candidates: list[Candidate], trials: Trials) -> None:
        self.latest: dict[Candidate, Judged] = {}
        self.steps: dict[Candidate, int] = {}  # that those were given
        self._candidates = list(candidates)
        self._trials = trials

    @cached_property
    def _validation(self) -> Validation:
        """A local law becomes stable only late, so free runs would favour one that is blind."""
        recipes = [candidate.recipe for candidate in self._candidates]
        context = max(recipe.delays for recipe in recipes)
        runs_freely = all(recipe.kind == "global" for recipe in recipes)
        return Validation(self._trials.data, context, is_brief=True, runs_freely=runs_freely)

    def score(self, candidate: Candidate, steps: int) -> float:
        """With its handicap. After Ctrl-C, nothing more is trained."""
        if candidate not in self._candidates:
            self._candidates.append(candidate)
        if not self._trials.was_interrupted and self.steps.get(candidate) != steps:
            self.steps[candidate] = steps
            steps = min(steps, candidate.recipe.training_steps)
            recipe = replace(candidate.recipe, training_steps=steps, shortest_epoch=steps)
            if recipe.relift is None:  # Trying a linear rollout takes as long as such a training.
                recipe = replace(recipe, relift=True)
            folder = f"candidate-{self._candidates.index(candidate) + 1}-{steps}"
            brief = candidate._replace(recipe=recipe)
            self.latest[candidate] = self._trials.train(brief, folder, self._validation)
        if candidate not in self.latest:
            return math.inf
        return self.latest[candidate].backtest.score / self._validation.margin**candidate.handicap
