"""`LearnedDMD`: the LightningModule that `learn` trains."""

import contextlib
import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor

from torchdmd._support.errors import DivergedError
from torchdmd._support.module import weights_digest
from torchdmd._support.tensors import full_precision
from torchdmd.distributed.team import Team
from torchdmd.evaluation.cases import Cases
from torchdmd.evaluation.splits import Span
from torchdmd.io.legacy.checkpoints import upgrade_learned_checkpoint, upgraded_recipe
from torchdmd.learned.model import LearnedModel
from torchdmd.lightning import epochs
from torchdmd.lightning.data import CutBatch, TrajectoryDataModule
from torchdmd.lightning.loader_data import data_of_a_loader
from torchdmd.lightning.schedule import cosine
from torchdmd.lightning.training_module import TrainingModule, with_positive_value
from torchdmd.networks.building import Network
from torchdmd.search.summary import description
from torchdmd.solvers.soap import soap, zero_bad_gradients
from torchdmd.training.batches import Share
from torchdmd.training.facts import require_a_match
from torchdmd.training.recipe import Recipe, Setting
from torchdmd.training.trainee import Example, Trainee, part_of

_FITTED = "fitted."  # begins the names of the trainee's part of a state dict
_GRADIENT_CLIP = 5.0  # One batch with a poor fit must not undo the training.
_LINEAR_MARGIN = 0.9  # A linear rollout must beat a re-lifted one by more than chance.


class LearnedDMD(TrainingModule):
    """Train the networks of a model, around an operator that is fitted in closed form.

    It logs "val_error": the RMSE of the validation forecasts, where that of the mean is about 1.
    It computes in the full precision of its weights, whatever autocast or TF32 would allow.

    Args:
        recipe: Its sizes and rates, from `Recipe.suggest`. A whole recipe as a dict serves too.
        encoder: For the global kind, `encoder(inputs, outputs)` gives your own network, which maps
            rows to rows. A module of those sizes serves too.
        dictionary: Likewise, for the features that are added to the latent state and the
            controls. It may give any number of them.

    >>> import lightning, torch
    >>> from torchdmd.lightning import TrajectoryDataModule
    >>> x = torch.sin(torch.linspace(0, 6, 50) - 0.3 * torch.arange(300.0)[:, None]) ** 3
    >>> data = TrajectoryDataModule(x, steps=8)
    >>> module = LearnedDMD(Recipe.suggest(data))
    >>> lightning.Trainer(accelerator="cpu", max_steps=10, barebones=True).fit(module, data)
    >>> module.to_model().forecast(x, 8).shape
    torch.Size([8, 50])
    """

    monitored = "val_error"
    _format_version = 2

    checkpoints_its_spectrum = True  # `learn` saves that time, since it fits one at its end.

    def __init__(
        self,
        recipe: Recipe | Mapping[str, Setting],
        encoder: Network | None = None,
        dictionary: Network | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(recipe, Recipe):
            recipe = Recipe.from_dict(upgraded_recipe(recipe))
        self.recipe = recipe
        self.save_hyperparameters({"recipe": self.recipe.to_dict()}, logger=False)
        self._trainee = Trainee(self.recipe, encoder, dictionary)
        self.networks = self._trainee.networks
        self.curve: list[tuple[int, float]] = []  # each validation's step and error
        self._squares: dict[bool, list[Tensor]] = {}  # of the forecasts, by whether they re-lift
        self._first_held_out: Cases | None = None
        self._chooses_the_rollout = False  # in this validation

    @property
    def learning_rate(self) -> float:
        """The recipe's. Lightning's `lr_find` sets it."""
        return self.recipe.learning_rate

    @learning_rate.setter
    def learning_rate(self, value: float) -> None:
        self.recipe = dataclasses.replace(self.recipe, learning_rate=value)
        self.hparams["recipe"] = self.recipe.to_dict()

    # Training

    def training_step(self, batch: CutBatch | Tensor, batch_index: int) -> Tensor:
        with full_precision(self.device), self._own_randomness(batch_index):
            if not isinstance(batch, CutBatch):
                batch = self._drawn_from(batch)
            loss = self._trainee.loss(batch, self._team())
        if self._is_time_to_log():
            logged = {f"train_{name}": error for name, error in loss.by_name.items()}
            self.log_dict(logged, batch_size=1)
        return with_positive_value(loss.logarithm)

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        with full_precision(self.device):
            super().backward(loss, *args, **kwargs)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        zero_bad_gradients(self.parameters())

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        optimizer = soap(self.parameters(), self.recipe.learning_rate, vectors=False)
        return cosine(optimizer, self.trainer, may_hurry=self._trainee.kind.may_hurry)

    def configure_gradient_clipping(
        self,
        optimizer: torch.optim.Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        if gradient_clip_val is None:
            gradient_clip_val = _GRADIENT_CLIP
        self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def on_train_batch_end(self, outputs: Any, batch: CutBatch | Tensor, batch_index: int) -> None:
        # Lightning validates the last weights of a run that is stopped, but not at `max_steps`.
        if self.global_step == self.trainer.max_steps:
            self.trainer.should_stop = True

    def on_train_end(self) -> None:
        self._try_to_refit()

    # The data

    def setup(self, stage: str) -> None:
        self._refuse_precisions("16-true", "bf16-true")
        data = self._data()
        if stage == "fit" and data is not None:
            self._train_on(data)

    def on_train_start(self) -> None:
        if self._data() is None:
            loader: Any = self.trainer.train_dataloader
            self._train_on(data_of_a_loader(loader, self.recipe, self._team()))

    def training_batches(self, data: TrajectoryDataModule) -> Iterable[CutBatch]:
        """For the DataModule, like `held_out_batches`."""
        sampler = self._trainee.sampler()
        return epochs.TrainingBatches(
            sampler, self.recipe, data.batch_size, data.seed, self.trainer
        )

    def held_out_batches(self, data: TrajectoryDataModule, spans: list[Span]) -> Iterable[CutBatch]:
        self._require_training()
        require_a_match(self.recipe, data)
        spans = [span.with_earlier(self.recipe.delays) for span in spans]
        return epochs.OneBatch(self._trainee.held_out(data, spans))

    # Validation

    def on_validation_epoch_start(self) -> None:
        self._start_scoring(may_choose=self.trainer.state.fn == "fit")

    def validation_step(self, batch: Cases | Tensor, batch_index: int) -> None:
        self._score(batch)

    def on_validation_epoch_end(self) -> None:
        errors = self._pooled_errors()
        if self._chooses_the_rollout:
            is_linear = errors.get(False, math.inf) < _LINEAR_MARGIN * errors[True]
            self._trainee.model.relift = not is_linear
        error = errors.get(self._trainee.model.relift, math.inf)
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            self.curve.append((self.global_step, error))
        self.log("val_error", error, prog_bar=True, sync_dist=True)

    def on_test_epoch_start(self) -> None:
        self._start_scoring(may_choose=False)

    def test_step(self, batch: Cases | Tensor, batch_index: int) -> None:
        self._score(batch)

    def on_test_epoch_end(self) -> None:
        error = self._pooled_errors().get(self._trainee.model.relift, math.inf)
        self.log("test_error", error, sync_dist=True)

    # The result

    def refit(self) -> None:
        self._trainee.refit()

    def to_model(self) -> LearnedModel:
        """A copy for forecasting in the user's units, which `torchdmd.save` can write.

        It has the present weights, and no intervals. `ModelCheckpoint` keeps the best weights.
        """
        self.refit()
        self._trainee.fit_spectrum()
        return self.to_provisional_model()

    def to_provisional_model(self) -> LearnedModel:
        """For `learn`, which fits it again on all of the data. Its spectrum may still be due."""
        model = self._trainee.snapshot()
        steps = self.curve[-1][0] if self.curve else self.global_step
        model.findings = {
            "recipe": self.recipe.to_dict(),
            "curve": [list(point) for point in self.curve],
            "summary": description(model, self.recipe, steps),
        }
        return model

    def example(self) -> Example | None:
        """Forecasts of the last validation, if it had a fit to forecast with."""
        if self._first_held_out is None:
            return None
        with torch.no_grad(), full_precision(self.device):
            return self._trainee.example(self._first_held_out)

    # Checkpoints

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """The operator must be that of the saved weights, which a callback may have averaged."""
        super().on_save_checkpoint(checkpoint)
        saved = checkpoint["state_dict"]
        saved_weights = part_of(saved, "networks.")
        live = self.networks.state_dict()
        if weights_digest(saved_weights.values()) == weights_digest(live.values()):
            self._fit_for_a_checkpoint()
            checkpoint["state_dict"] = self.state_dict()
            return
        live = _copied(live)
        try:
            self._take_weights(saved_weights)
            self._fit_for_a_checkpoint()
            checkpoint["state_dict"] = _copied(self.state_dict())
        finally:
            self._take_weights(live)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        for name, value in self._trainee.state_dict().items():
            destination[prefix + _FITTED + name] = value
        destination[prefix + "curve"] = torch.tensor(self.curve, dtype=torch.float64).view(-1, 2)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        upgrade_learned_checkpoint(state, prefix)
        fitted = part_of(state, prefix + _FITTED)
        if fitted:
            name, _ = next(self.networks.named_parameters())
            with torch.inference_mode(False):  # They become as precise as they were trained.
                self.networks.to(state[f"{prefix}networks.{name}"].dtype)
            self._trainee.load_state_dict(fitted)
            self.curve = [
                (int(step), error) for step, error in state.pop(prefix + "curve").tolist()
            ]
        for name in fitted:
            del state[prefix + _FITTED + name]
        super()._load_from_state_dict(state, prefix, *args)

    # Helpers

    def _team(self) -> Team:
        return Team(self._trainer is not None and self.trainer.world_size > 1, self.device)

    def _train_on(self, data: TrajectoryDataModule) -> None:
        if not data.center:
            raise ValueError("LearnedDMD always subtracts the mean: leave the data's center=True")
        self._trainee.train_on(data)
        if self.trainer.world_size > 1:  # The signs of modes may differ between machines.
            ours = {name: value.cpu() for name, value in self._trainee.state_dict().items()}
            self._trainee.load_state_dict(self.trainer.strategy.broadcast(ours))

    def _require_training(self) -> None:
        if not self._trainee.has_linear_stages:
            raise ValueError("this module has seen no data yet: fit it with a Trainer first")

    def _drawn_from(self, windows: Tensor) -> CutBatch:
        """A batch of ours from raw windows, of which each process has its own."""
        self._require_training()
        sampler = self._trainee.sampler_of(windows)
        share, steps = Share(), self.recipe.training_steps
        if self._trainer is not None:
            share = Share(self.global_rank, self.trainer.world_size)
            steps = epochs.planned_steps(self.recipe, self.trainer)
        batch_size = len(windows) * share.processes
        return sampler.draw(batch_size, self.global_step / steps, torch.default_generator, share)

    def _fit_for_a_checkpoint(self) -> None:
        """It holds no rows of the data, from which a spectrum could be fitted later."""
        if self._try_to_refit() and self.checkpoints_its_spectrum:
            with contextlib.suppress(DivergedError):
                self._trainee.fit_spectrum()

    def _try_to_refit(self) -> bool:
        """A run may recover from weights that give no fit, and else it has its best checkpoint."""
        if not self._trainee.has_linear_stages:
            return False
        with contextlib.suppress(DivergedError):
            self.refit()
            return True
        return False

    def _start_scoring(self, may_choose: bool) -> None:
        if self.trainer.state.fn != "fit":
            self._require_training()
        self._first_held_out = None
        self._squares = {}
        self._chooses_the_rollout = False
        if not self._try_to_refit():
            return
        self._chooses_the_rollout = may_choose and self.recipe.relift is None
        if self._chooses_the_rollout or self._trainee.model.relift:
            self._squares[True] = []
        else:
            self._score_linear_rollouts_too()

    def _score_linear_rollouts_too(self) -> None:
        """They are powers of the operator that gives the spectrum, so they wait for its fit."""
        with contextlib.suppress(DivergedError):
            self._trainee.fit_spectrum()
            self._squares[False] = []

    def _may_be_better_linearly(self, batch: Cases, relifted_squares: Tensor) -> bool:
        squares = self._trainee.least_linear_squared_errors(batch)
        if squares is None:
            return False
        least = self._team().mean(squares)
        relifted = self._team().mean(relifted_squares)
        return bool(least < _LINEAR_MARGIN**2 * relifted)

    def _score(self, batch: Cases | Tensor) -> None:
        if not self._squares:
            return
        with full_precision(self.device):
            if not isinstance(batch, Cases):
                batch = self._trainee.held_out_of(batch)
            is_the_first = self._first_held_out is None
            if True in self._squares:
                relifted = self._trainee.squared_errors(batch, relift=True)
                self._squares[True].append(relifted)
                is_undecided = is_the_first and self._chooses_the_rollout
                if is_undecided and self._may_be_better_linearly(batch, relifted):
                    self._score_linear_rollouts_too()
            if False in self._squares:
                self._squares[False].append(self._trainee.squared_errors(batch, relift=False))
        if is_the_first:
            self._first_held_out = batch

    def _pooled_errors(self) -> dict[bool, float]:
        return {
            relift: math.sqrt(self._team().mean(torch.cat(squares)))
            for relift, squares in self._squares.items()
        }

    def _take_weights(self, weights: dict[str, Tensor]) -> None:
        with torch.inference_mode(False):
            self.networks.load_state_dict(weights)


def _copied(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    with torch.inference_mode(False):
        return {name: value.clone() for name, value in state.items()}
