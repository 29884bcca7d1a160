"""Further trainings of the winning recipe, where chance decides much of what one learns."""

from dataclasses import replace

import torch

from torchdmd._support.progress import overall
from torchdmd._support.seeds import derived_seed
from torchdmd.evaluation.splits import Split
from torchdmd.learned.model import LearnedModel
from torchdmd.models.calibrated import Calibrated
from torchdmd.models.mixture import Mixture
from torchdmd.search.global_recipes import is_a_machine
from torchdmd.search.request import Request
from torchdmd.search.trials import Judged, Trials
from torchdmd.search.untying import untied
from torchdmd.search.validation import Validation
from torchdmd.training.recipe import Recipe

# They are trained if the validation error is above the first, and so many times that in training.
# Where validation is too scarce to tell, it need only be above the last.
_DOUBTFUL = 0.05
_OVERFITTED = 1.2
_DOUBTFUL_IF_SCARCE = 0.01
_VALIDATED = 3  # Any further members are trained on all of the data.


class Members:
    """`judged` is the learned part of the mixture, as validation has seen it."""

    def __init__(
        self,
        first: Judged,
        recipe: Recipe,
        request: Request,
        validation: Validation,
        trials: Trials,
    ) -> None:
        self.judged = first
        self.models: list[LearnedModel] = [first.model]
        self.recipe = recipe
        self._validation = validation
        self._trials = trials
        is_wanted = "members" in request.fixed or self._leaves_doubt(first)
        self._count = recipe.members if is_wanted and first.model.relift else 1
        self._train_up_to(min(self._count, _VALIDATED), trials.data.split)
        if len(self.models) > 1:
            model = self.together()
            self.judged = Judged(first.name, model, validation.backtest(model))

    def train_the_rest(self) -> None:
        data = self._trials.data
        self._train_up_to(self._count, data.split._replace(training=data.runs.whole))

    def together(self) -> Calibrated:
        first, count = self.models[0], len(self.models)
        if count == 1:
            return first
        mixture = Mixture(self.models, trimmed=True, shape=first.shape).to(first.device)
        weights = torch.full((count, 1), 1 / count, dtype=torch.float64, device=first.device)
        mixture.weigh(weights, self._trials.data.runs.dtype)
        return mixture

    def _leaves_doubt(self, first: Judged) -> bool:
        error = first.backtest.error
        if self.recipe.members == 1:
            return False
        if is_a_machine(self.recipe):  # No validation has all inputs to come.
            return True
        if self._validation.is_scarce:
            return error > _DOUBTFUL_IF_SCARCE
        return error >= _DOUBTFUL and error > _OVERFITTED * self._error_in_training(first.model)

    def _error_in_training(self, model: LearnedModel) -> float:
        data = self._trials.data
        seen = data.with_split(data.split._replace(validation=data.split.training), data.seed)
        return Validation(seen, model.context).backtest(model).error

    def _train_up_to(self, count: int, split: Split) -> None:
        """Each has its own seed, and one that was cut short is dropped."""
        trials, recipe = self._trials, replace(self.recipe, relift=True)
        while len(self.models) < count and not trials.was_interrupted:
            overall().expect((self._count - len(self.models)) * recipe.training_steps)
            number = len(self.models) + 1
            data = trials.data.with_split(split, derived_seed(trials.data.seed, number))
            member = trials.run(f"full-{number}", recipe, data, self._validation).model
            if member.is_tied and not self.models[0].is_tied:
                member = untied(member, recipe, data)
            if not trials.was_interrupted:
                member.follow(self.models[0])
                self.models.append(member)
