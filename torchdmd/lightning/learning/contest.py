"""The trained models and the closed-form ones, judged alike; and the result of that."""

import math
import sys
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch

from torchdmd._support.errors import warn
from torchdmd._support.progress import progress
from torchdmd._support.seeds import derived_seed, seeded
from torchdmd._support.tensors import fitting
from torchdmd.evaluation.cases import LastState
from torchdmd.evaluation.splits import Split
from torchdmd.lightning.learning import rivals, summary
from torchdmd.lightning.learning.global_suggestion import is_a_machine
from torchdmd.lightning.learning.growth import largest_amplitude, shows_growth
from torchdmd.lightning.learning.recipe import Recipe
from torchdmd.lightning.learning.rivals import Rival
from torchdmd.lightning.learning.training import Training
from torchdmd.lightning.learning.validation import Backtest, Validation
from torchdmd.models.blend import Blend
from torchdmd.models.calibrated import Calibrated
from torchdmd.models.ensemble import Ensemble
from torchdmd.models.learned import LearnedModel
from torchdmd.models.learned_chain import LearnedChain
from torchdmd.models.validated import Validated

_CLEARLY = 0.1  # of the variance
# More members are trained if the validation error is above the first, and so many times that in
# training. Where validation is too scarce to tell, it need only be above the last.
_DOUBTFUL = 0.05
_OVERFITTED = 1.2
_DOUBTFUL_IF_SCARCE = 0.01
_VALIDATED_MEMBERS = 3  # Any further ones are trained on all of the data.


def _shows_the_closed_form(blend: Blend) -> bool:
    """Whether that has the better spectrum: it confirms clearly more of the variance, or it has
    more weight where the learned model confirms little. A rank that the user gave is to be seen."""
    theirs = blend.closed_form.spectrum()
    if blend.learned.operator.rank is not None or theirs.confirmed is None:
        return False
    if blend.controls and blend.weight >= 0.5:  # A linear fit bends its poles to suit the inputs.
        return False
    ours = blend.learned.spectrum().confirmed_share
    return theirs.confirmed_share > ours + _CLEARLY or (blend.weight < 0.5 and ours < _CLEARLY)


class _Learned(NamedTuple):
    name: str  # of its recipe
    model: LearnedChain
    backtest: Backtest


class _ClosedForm(NamedTuple):
    rival: Rival
    model: Calibrated  # fitted to the training part
    backtest: Backtest


class Contest:
    """All models are fitted to the training part, and take the same backtest on the rest."""

    def __init__(
        self, training: Training, recipes: dict[str, Recipe], fallback: bool, fixed: Collection[str]
    ) -> None:
        """`fixed` names the values that the user chose. Such members are all trained, and such
        delays bound every model's history."""
        self.training = training
        self.data = data = training.data
        self.all_members = "members" in fixed
        self.was_interrupted = False
        self.recipes = recipes
        self.remarks: list[str] = []
        if data.layout.mesh is not None:
            self.remarks.append(
                "A mesh has no grid to convolve, so the model is of the global kind."
            )
        if data.runs.filling is not None:
            self.remarks.append(data.runs.filling.note)
        if data.repeats:
            self.remarks.append(data.repeats.in_words())
        most_context = recipes["full"].delays if "delays" in fixed else sys.maxsize
        self.fallback = fallback
        self.grows = rivals.why_none(data) is None and shows_growth(data)
        entrants: list[Rival] = []
        if fallback or self.grows:
            obstacle = rivals.why_none(data)
            if obstacle is None:
                entrants = rivals.rivals_for(data, recipes["full"], most_context)
            else:
                self.remarks.append(obstacle)
        fitted = [
            rival.fit(data.split.training)
            for rival in progress(entrants, "Fitting closed-form models")
        ]
        contexts = [model.context for model in fitted]
        contexts += [recipe.delays for recipe in recipes.values()]
        self.validation = Validation(data, max(contexts))
        self.closed_forms = [
            _ClosedForm(rival, model, self.validation.backtest(model))
            for rival, model in zip(entrants, fitted, strict=True)
        ]

    def result(self) -> Validated:
        """The learned model or its blend with the best rival, fitted again on all of the data."""
        learned = self._best_recipe()
        members = self.recipes[learned.name].members if self._needs_members(learned) else 1
        if members > 1:
            self._add_members(learned, self.data.split, min(members, _VALIDATED_MEMBERS))
            learned = learned._replace(backtest=self.validation.backtest(learned.model))
        model, lines = self._judged(learned)

        runs = self.data.runs
        if model.findings["weights"]["learned"] > 0:
            self._add_members(learned, self.data.split._replace(training=runs.whole), members)
        with fitting(runs.device):
            learned.model.solve_on(runs.read(runs.whole))

        model.fitted_rows = sum(runs.lengths)
        lines = [learned.model.findings["summary"], *summary.members(learned.model), *lines]
        lines += self.remarks
        if isinstance(model, Blend):
            model.shows_learned = not _shows_the_closed_form(model)
            lines += summary.of_the_closed_form(model.closed_form)
        model.findings["summary"] = "\n".join(lines)
        return model.eval().requires_grad_(False)

    def _best_recipe(self) -> _Learned:
        baselines = {each.rival.label: each.backtest.error for each in self.closed_forms[:1]}
        candidates = []
        for name, recipe in self.recipes.items():
            model = self._trained(self.training, name, recipe, baselines)
            candidates.append(_Learned(name, model, self.validation.backtest(model)))
            if self.was_interrupted:
                break
        best = min(candidates, key=lambda candidate: candidate.backtest.score)
        if not math.isfinite(best.backtest.error) and not (self.fallback and self.closed_forms):
            raise ValueError("training diverged: no forecast was finite. Try another seed")
        small = [each for each in candidates if each.name.startswith("small")]
        if small and self.validation.is_scarce and is_a_machine(self.recipes["full"]):
            # A few rows cannot show how a larger model strays under other inputs.
            safest = min(small, key=lambda candidate: candidate.backtest.score)
            if not self.validation.is_clearly_lower(best.backtest.score, safest.backtest.score):
                return safest
        return best

    def _trained(
        self, training: Training, name: str, recipe: Recipe, baselines: dict[str, float]
    ) -> LearnedChain:
        trained = training.run(name, recipe, baselines, error_of=self._error_of)
        if trained.was_interrupted:
            self.was_interrupted = True
            remark = f"Training was interrupted at step {trained.steps:,}; this is the best so far."
            self.remarks.append(remark)
            warn(remark)
        return trained.model

    def _needs_members(self, learned: _Learned) -> bool:
        recipe, error = self.recipes[learned.name], learned.backtest.error
        if recipe.members == 1:
            return False
        if not learned.model.relift:
            if self.all_members:
                self.remarks.append("The forecast is one linear rollout, so it has one member.")
            return False
        if self.all_members or is_a_machine(recipe):  # No validation has all inputs to come.
            return True
        if self.validation.is_scarce:
            return error > _DOUBTFUL_IF_SCARCE
        if error < _DOUBTFUL:
            return False
        on_training = self.data.split._replace(validation=self.data.split.training)
        seen = Validation(self.data.with_split(on_training, self.data.seed), recipe.delays)
        return error > _OVERFITTED * seen.backtest(learned.model).error

    def _add_members(self, learned: _Learned, split: Split, count: int) -> None:
        """Until there are so many. Each has its own seed, and one that was cut short is dropped."""
        model = learned.model
        if not isinstance(model, LearnedModel):
            return
        for number in range(len(model.others) + 2, count + 1):
            if self.was_interrupted:
                return
            recipe = replace(self.recipes[learned.name], relift=True)
            data = self.data.with_split(split, derived_seed(self.data.seed, number))
            training = replace(self.training, data=data, logdir=None)
            with seeded(data.seed, torch.device("cpu")):
                member = self._trained(training, f"{learned.name}-{number}", recipe, baselines={})
            if isinstance(member, LearnedModel) and not self.was_interrupted:
                model.add_member(member)

    def _judged(self, learned: _Learned) -> tuple[Validated, list[str]]:
        """The model or its blend, with intervals and findings; and those findings in words."""
        backtests = {
            "learned": learned.backtest,
            "last state": self.validation.backtest(LastState()),
        }
        best = min(self.closed_forms, key=lambda each: each.backtest.score, default=None)
        weight = 1.0
        if best is not None:
            for each in (self.closed_forms[0], best):
                backtests[each.rival.label] = each.backtest
            weight = self._weight_of(learned, best) if self.fallback else 1.0

        model: Validated = learned.model
        lines = []
        weights = {"learned": weight}
        if best is None or (weight == 1 and not self.grows):
            self.validation.calibrate(model, learned.backtest)
        else:
            blend, backtests["blend"] = self._blend(learned.model, best, weight)
            model = blend
            weights[best.rival.label] = round(1 - weight, 2)
            lines.append(summary.blend(blend, best.rival.name))

        scores = {name: backtest.error for name, backtest in backtests.items()}
        lines.append(summary.validation_errors(scores, self.data.steps))
        lines += summary.free_run_errors(backtests, self.validation.free_runs.steps)
        model.findings = learned.model.findings | {"scores": scores, "weights": weights}
        return model, lines

    def _weight_of(self, learned: _Learned, closed_form: _ClosedForm) -> float:
        """Of the learned model. Where inputs drive a free level, a rival that depends on that level
        drifts without bound in a long run, so it must be clearly better to get any weight."""
        ours, theirs = learned.backtest, closed_form.backtest
        recipe = self.recipes[learned.name]
        is_clearly_better = self.validation.is_clearly_lower(theirs.score, ours.score)
        if recipe.increments and recipe.inputs and not is_clearly_better:
            return 1.0
        return self.validation.weight_of(ours, theirs, closed_form.rival.is_one_of_many)

    def _blend(
        self, learned: LearnedChain, closed_form: _ClosedForm, weight: float
    ) -> tuple[Blend, Backtest]:
        """With its intervals; and its backtest."""
        rival, backtest = closed_form.rival, closed_form.backtest
        handover = rival.handover() if weight > 0 else None
        if self.grows and weight > 0:
            handover = largest_amplitude(learned, self.data)
        blend_with = partial(
            Blend, learned, weight=weight, limit=rival.limit(weight), handover=handover
        )
        validated = blend_with(closed_form.model)
        if weight > 0:
            backtest = self.validation.backtest(validated)
        refitted = rival.fit(self.data.runs.whole)
        model = blend_with(refitted).to(learned.device)
        if weight == 0 and isinstance(refitted, Ensemble):  # Its own backtest had more data.
            model.calibrate(refitted.spread, refitted.quantiles)
        else:  # The refitted one may need a longer history than validation has.
            self.validation.calibrate(validated, backtest)
            model.calibrate(validated.spread, validated.quantiles)
        return model, backtest

    def _error_of(self, model: LearnedChain) -> float:
        return self.validation.backtest(model).error
