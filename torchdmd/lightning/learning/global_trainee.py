"""How a global model is trained: on runs that were reduced once, and are held in memory."""

import math

import torch
from torch import Tensor, nn

from torchdmd._support.errors import ForecastOverflowError
from torchdmd._support.module import evaluating
from torchdmd._support.tensors import fitting, full_precision
from torchdmd.distributed.team import Team
from torchdmd.evaluation.splits import Span
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.learning import batches, building
from torchdmd.lightning.learning.batches import Batch, Rollouts, Sampler
from torchdmd.lightning.learning.loss import Loss
from torchdmd.lightning.learning.recipe import Recipe
from torchdmd.lightning.learning.trainee import Example, StepErrors, Trainee, split_windows
from torchdmd.linalg.ridge import NormalEquations
from torchdmd.models.encoded_runs import EncodedRuns
from torchdmd.models.learned import LearnedModel
from torchdmd.stages.networks import Network


class GlobalTrainee(Trainee[Batch, Rollouts]):
    model: LearnedModel
    _training_runs: EncodedRuns | None

    def __init__(self, recipe: Recipe, encoder: Network | None, dictionary: Network | None) -> None:
        super().__init__(recipe, building.untrained_model(recipe, encoder, dictionary))

    def networks(self) -> nn.ModuleDict:
        parts = {"autoencoder": self.model.autoencoder, "operator": self.model.operator}
        return nn.ModuleDict(
            {name: nn.ModuleDict(dict(part.named_children())) for name, part in parts.items()}
        )

    @property
    def may_roll_out_linearly(self) -> bool:
        return self.recipe.relift is None and not self.recipe.inputs + self.recipe.parameters

    def sampler(self) -> Sampler:
        return Sampler(self._encoded_training_part(), self.recipe)

    def sampler_of(self, windows: Tensor) -> Sampler:
        return Sampler(self._encoded_windows(windows), self.recipe)

    def errors(self, batch: Batch, team: Team) -> StepErrors:
        loss = Loss(self.model, self.recipe, self.variance, team)
        latent = loss.encode(batch)
        fit = loss.fit_operator(latent, batch.pairs)
        forecasts = loss.roll_out(latent, fit, batch.rollouts)
        errors = loss.errors(latent, fit, forecasts, batch)
        return StepErrors(errors.logarithm(), by_name=errors._asdict())

    def held_out(self, data: TrajectoryDataModule, spans: list[Span]) -> Rollouts:
        runs = self._encoded(data, spans, shifts=False)
        return batches.whole_forecasts(runs, data.steps, self.recipe.validated_states)

    def held_out_of(self, windows: Tensor) -> Rollouts:
        runs = self._encoded_windows(windows)
        steps = windows.shape[1] - self.recipe.delays
        return batches.whole_forecasts(runs, steps, self.recipe.validated_states)

    def squared_errors(self, rollouts: Rollouts, relift: bool) -> Tensor:
        """This is a tuned second to the backtest in `evaluation.cases`.

        It scores the coordinates of the modes and adds what they leave out, so its cost does not
        grow with the field.
        """
        try:
            targets = self.model.targets_after(self._starts(rollouts), rollouts.controls, relift)
        except ForecastOverflowError:
            return rollouts.starts.new_full((len(rollouts.starts),), math.inf)
        return self._shares_of_the_variance(targets - rollouts.targets)

    def least_linear_squared_errors(self, rollouts: Rollouts) -> Tensor:
        """Those of a linear map from the first ψ to each step, fitted to these very targets."""
        features = self.model.operator.lift(self._starts(rollouts)[:, 0], rollouts.controls[:, 0])
        targets = rollouts.targets.flatten(1)
        misses = features.double() @ NormalEquations.of(features, targets).solve() - targets
        return self._shares_of_the_variance(misses.view_as(rollouts.targets))

    def example(self, rollouts: Rollouts) -> Example:
        model, z, controls = self.model, self._starts(rollouts), rollouts.controls
        paths = model.operator.rollout(z, controls.shape[1], controls)
        forecast = model.targets_after(z[0], controls[0], model.relift)
        forecast, truth = self._added_up(forecast), self._added_up(rollouts.targets[0])
        for stage in reversed(model.linear_stages):
            forecast, truth = stage.decode(forecast), stage.decode(truth)
        return Example(paths, forecast, truth)

    @property
    def _weight_name(self) -> str:
        return f"stages.{len(self.model.stages) - 1}.sines.weight"

    def _cast(self, dtype: torch.dtype) -> None:
        self.model.autoencoder.to(dtype)
        self.model.operator.to(dtype)

    def _fit_linear_stages(self, data: TrajectoryDataModule) -> None:
        building.fit_linear_stages(self.model, self.recipe, data)
        coordinates = data.reduction.coordinates(self.recipe.modes, self.recipe.shift_axes)
        self.variance = data.reduction.variance
        self.lost_variance = coordinates.lost_variance

    def _solve(self) -> None:
        self.model.solve(self._encoded_training_part(), self.recipe.refitted_pairs)

    def _encoded_training_part(self) -> EncodedRuns:
        """With its shifted copies, where the networks are."""
        data = self._training_data()
        if self._training_runs is None:
            self._training_runs = self._encoded(data, data.split.training, shifts=True)
        return self._training_runs.like(self._weight)

    def _encoded_windows(self, windows: Tensor) -> EncodedRuns:
        states, controls = split_windows(windows, self.recipe)
        self._follow_the_networks()
        with fitting(windows.device):
            return self.model.encode_windows(states, controls)

    def _encoded(self, data: TrajectoryDataModule, spans: list[Span], shifts: bool) -> EncodedRuns:
        self._follow_the_networks()
        with full_precision(self.model.device), fitting(self.model.device):
            return self.model.encode_runs(data.runs.read(spans), shifts)

    def _shares_of_the_variance(self, misses: Tensor) -> Tensor:
        """The mean square of each forecast's misses, with what the modes leave out."""
        if self.model.increments is not None:
            misses = self.model.increments.summed(misses)
        squares = misses.square().sum(-1).mean(1).nan_to_num(math.inf, math.inf)
        return (squares + self.lost_variance) / self.variance

    def _added_up(self, targets: Tensor) -> Tensor:
        """Any increments, from the training mean on."""
        return self.model.added_up(torch.zeros_like(targets[..., :1, :]), targets)

    def _starts(self, rollouts: Rollouts) -> Tensor:
        """Their z, (rollouts, 1, m)."""
        with evaluating(self.model.autoencoder):
            return self.model.autoencoder.latent_of(rollouts.starts)[:, None]
