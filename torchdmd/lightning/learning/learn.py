"""`learn`: suggest a recipe, train it, and judge the result beside the closed-form models."""

import math
import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from torchdmd._support import checks
from torchdmd._support.errors import warn
from torchdmd._support.progress import progress, silenced
from torchdmd._support.seeds import seeded
from torchdmd._support.tensors import Array, Arrays, Trajectories, fitting, full_precision
from torchdmd.evaluation.cases import LastState
from torchdmd.io.recording import Recording
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.learning import rivals, summary
from torchdmd.lightning.learning.global_suggestion import small_variant
from torchdmd.lightning.learning.recipe import Recipe, Setting
from torchdmd.lightning.learning.rivals import Rival
from torchdmd.lightning.learning.suggestion import suggested
from torchdmd.lightning.learning.training import Training
from torchdmd.lightning.learning.validation import Backtest, Validation
from torchdmd.models.blend import Blend
from torchdmd.models.calibrated import Calibrated
from torchdmd.models.ensemble import Ensemble
from torchdmd.models.learned_chain import LearnedChain
from torchdmd.models.validated import Validated
from torchdmd.stages.networks import Network

_CLEARLY = 0.1  # of the variance


def learn(
    trajectories: Trajectories | Recording,
    steps: int,
    inputs: Arrays | None = None,
    *,
    shape: int | Sequence[int] | None = None,
    parameters: Array | None = None,
    sensors: Array | None = None,
    dt: float = 1.0,
    effort: float = 1.0,
    fallback: bool = True,
    seed: int = 0,
    logdir: str | os.PathLike[str] | None = None,
    device: torch.device | str | None = None,
    quiet: bool = False,
    encoder: Network | None = None,
    recipe: Recipe | Mapping[str, Setting] | None = None,
    trainer: Mapping[str, Any] | None = None,
    checkpoints: str | os.PathLike[str] | None = None,
) -> Calibrated:
    """Learn a model whose dynamics are the closed-form fit on a trained dictionary.

    It is an autoencoder's small state, or one local law for a field on a grid. That kind and its
    sizes are chosen from the data, and on a part that it holds out. Ctrl-C ends the training early,
    and gives the best model so far. SIGTERM saves a checkpoint, and exits with status 143.

    Args:
        trajectories: (T, n), (N, T, n), (N, T, *shape), a list of runs, or a recording from
            `torchdmd.read`. Sources may stay on disk. Cells that are always NaN are left out.
        steps: How far ahead forecasts should be good.
        inputs: Control inputs, as in `LowRankDMD.fit`. They may act nonlinearly.
        shape: That of one state. With it, a 3-D array is one movie, and not several runs.
        parameters: (N,) or (N, p), a row for each run. `model.model(parameter)` then forecasts.
        sensors: Columns of the flattened state. Histories then need only those.
        dt: The time between snapshots, for the spectrum. A recording has its own.
        effort: Multiplies the suggested number of training steps.
        fallback: Blend the learned forecast with `select`'s, by weights from validation.
            For a machine with inputs and few outputs, polynomial autoregressions compete too.
            `select` has no parameters or sensors, so it does not compete where there are any.
        seed: For the initial weights and the batches.
        logdir: A folder for TensorBoard's events.
        device: Where to train. By default where the tensors are, and else the CPU.
        quiet: Print neither progress nor the model's `summary()`.
        encoder: `encoder(inputs, outputs)` gives your own network, which maps rows to rows.
            The model is then of the global kind.
        recipe: Values that replace those of `Recipe.suggest`, by name; or a whole `Recipe`.
        trainer: Arguments of Lightning's `Trainer`, such as `devices` and `callbacks`.
        checkpoints: A folder for them. The same call again resumes from there, and ends with the
            weights of an unbroken run. Other data or another recipe is refused.

    Returns:
        The learned model, or its blend with a closed-form one. Both have the same methods.

    >>> t = torch.arange(300.0)[:, None]
    >>> x = torch.sin(torch.linspace(0, 6, 50) - 0.3 * t) ** 3
    >>> learn(x, steps=8, effort=0.02, fallback=False, quiet=True).forecast(x, 8).shape
    torch.Size([8, 50])
    """
    if isinstance(trajectories, str | os.PathLike):
        raise ValueError("expected trajectories, got a path: give torchdmd.read(path)")
    if isinstance(inputs, str | int):
        raise ValueError(f"expected inputs to be an array for each run, got {inputs!r}")
    if not isinstance(recipe, Recipe | Mapping | None):
        raise ValueError(f"expected recipe to be a dict of values or a Recipe, got {recipe!r}")
    if not isinstance(trainer, Mapping | None):
        raise ValueError(
            f"expected trainer to be a dict of arguments, got {type(trainer).__name__}. "
            "To use a Trainer itself, fit torchdmd.lightning.LearnedDMD with it"
        )
    with silenced(quiet), torch.inference_mode(False):
        data = TrajectoryDataModule(
            trajectories,
            checks.integer("steps", steps),
            seed=checks.integer("seed", seed, least=0),
            dt=None if checks.positive("dt", dt) == 1 else dt,
            inputs=inputs,
            shape=shape,
            parameters=parameters,
            sensors=sensors,
            device=device,
            test_part=False,
        )
        training = Training(
            data,
            encoder=encoder,
            trainer=trainer or {},
            checkpoints=checkpoints,
            logdir=logdir,
        )
        model = learn_by(training, recipe or {}, effort, fallback)
    if not quiet:
        print(model.summary(), file=sys.stderr)
    return model


def learn_by(
    training: Training, fixed: Recipe | Mapping[str, Setting], effort: float, fallback: bool
) -> Calibrated:
    """`learn`, from its DataModule on."""
    data = training.data
    with (
        torch.enable_grad(),
        full_precision(data.runs.device),
        seeded(data.seed, torch.device("cpu")),
    ):
        recipes = _recipes(training, fixed, checks.positive("effort", effort))
        contest = _Contest(data, recipes, fallback)
        learned = contest.train(training)
        return contest.result(learned)


def _recipes(
    training: Training, given: Recipe | Mapping[str, Setting], effort: float
) -> dict[str, Recipe]:
    """Those to train, by the names of their folders."""
    fixed = given.to_dict() if isinstance(given, Recipe) else dict(given)
    if training.trainer.get("max_steps", -1) > 0:
        fixed["training_steps"] = training.trainer["max_steps"]
    if training.encoder is not None:
        fixed.setdefault("kind", "global")
    recipes = _with_a_small_variant(training.data, fixed)
    if recipes["full"].increments and "increments" not in fixed:  # The probe may be wrong.
        of_levels = _with_a_small_variant(training.data, fixed | {"increments": ()})
        recipes |= {f"{name}-levels": recipe for name, recipe in of_levels.items()}
    if "training_steps" in fixed:
        return recipes
    return {
        name: replace(recipe, training_steps=math.ceil(effort * recipe.training_steps))
        for name, recipe in recipes.items()
    }


def _with_a_small_variant(
    data: TrajectoryDataModule, fixed: Mapping[str, Setting]
) -> dict[str, Recipe]:
    full = suggested(data, fixed)
    small = small_variant(data, full, fixed)
    return {"full": full} if small is None else {"full": full, "small": small}


def _shows_the_closed_form(blend: Blend) -> bool:
    """Whether that has the better spectrum: it confirms clearly more of the variance, or it has
    more weight where the learned model confirms little. A rank that the user gave is to be seen."""
    theirs = blend.closed_form.spectrum()
    if blend.learned.operator.rank is not None or theirs.confirmed is None:
        return False
    ours = blend.learned.spectrum().confirmed_share
    return theirs.confirmed_share > ours + _CLEARLY or (blend.weight < 0.5 and ours < _CLEARLY)


class _Learned(NamedTuple):
    model: LearnedChain
    backtest: Backtest


class _ClosedForm(NamedTuple):
    rival: Rival
    model: Calibrated  # fitted to the training part
    backtest: Backtest


class _Contest:
    """All models are fitted to the training part, and take the same backtest on the rest."""

    def __init__(self, data: TrajectoryDataModule, recipes: dict[str, Recipe], fallback: bool):
        self.data = data
        self.recipes = recipes
        self.remarks: list[str] = []
        if data.layout.mesh is not None:
            self.remarks.append(
                "A mesh has no grid to convolve, so the model is of the global kind."
            )
        if data.repeats:
            self.remarks.append(data.repeats.in_words())
        entrants: list[Rival] = []
        if fallback:
            obstacle = rivals.why_none(data)
            if obstacle is None:
                entrants = rivals.rivals_for(data, recipes["full"])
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

    def train(self, training: Training) -> _Learned:
        """Each recipe in turn. Gives the best."""
        baselines = {each.rival.label: each.backtest.error for each in self.closed_forms[:1]}
        candidates = []
        for name, recipe in self.recipes.items():
            trained = training.run(name, recipe, baselines, error_of=self._error_of)
            candidates.append(_Learned(trained.model, self.validation.backtest(trained.model)))
            if trained.was_interrupted:
                remark = (
                    f"Training was interrupted at step {trained.steps:,}; this is the best so far."
                )
                self.remarks.append(remark)
                warn(remark)
                break
        best = min(candidates, key=lambda candidate: candidate.backtest.score)
        if not math.isfinite(best.backtest.error) and not self.closed_forms:
            raise ValueError("training diverged: no forecast was finite. Try another seed")
        return best

    def result(self, learned: _Learned) -> Validated:
        """The learned model or its blend with the best rival, fitted again on all of the data."""
        backtests = {
            "learned": learned.backtest,
            "last state": self.validation.backtest(LastState()),
        }
        best = min(self.closed_forms, key=lambda each: each.backtest.score, default=None)
        weight = 1.0
        if best is not None:
            for each in (self.closed_forms[0], best):
                backtests[each.rival.label] = each.backtest
            weight = self.validation.weight_of(learned.backtest, best.backtest)

        model: Validated = learned.model
        lines = [learned.model.findings["summary"]]
        weights = {"learned": weight}
        if best is None or weight == 1:
            self.validation.calibrate(model, learned.backtest)
        else:
            model, backtests["blend"] = self._blend(learned.model, best, weight)
            weights[best.rival.label] = round(1 - weight, 2)
            lines.append(summary.blend(weight, best.rival.name))

        runs = self.data.runs
        with fitting(runs.device):
            learned.model.solve_on(runs.read(runs.whole))
        if isinstance(model, Blend):
            model.shows_learned = not _shows_the_closed_form(model)

        scores = {name: backtest.error for name, backtest in backtests.items()}
        lines.append(summary.validation_errors(scores, self.data.steps))
        lines += summary.free_run_errors(backtests, self.validation.free_runs.steps)
        lines += self.remarks
        if isinstance(model, Blend):
            lines += summary.of_the_closed_form(model.closed_form)
        found = {"scores": scores, "weights": weights, "summary": "\n".join(lines)}
        model.findings = learned.model.findings | found
        return model.eval().requires_grad_(False)

    def _blend(
        self, learned: LearnedChain, closed_form: _ClosedForm, weight: float
    ) -> tuple[Blend, Backtest]:
        """With its intervals; and its backtest."""
        backtest = closed_form.backtest
        if weight > 0:
            backtest = self.validation.backtest(Blend(learned, closed_form.model, weight))
        refitted = closed_form.rival.fit(self.data.runs.whole)
        model = Blend(learned, refitted, weight).to(learned.device)
        if weight == 0 and isinstance(refitted, Ensemble):  # Its own backtest had more data.
            model.calibrate(refitted.spread, refitted.quantiles)
        else:
            self.validation.calibrate(model, backtest)
        return model, backtest

    def _error_of(self, model: LearnedChain) -> float:
        return self.validation.backtest(model).error
