"""The model that `LearnedDMD` trains, with all in it that is fitted and not trained."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchdmd._support.errors import ForecastOverflowError, NonFiniteError
from torchdmd._support.module import evaluating, frozen, restored_on_failure
from torchdmd._support.tensors import fitting, full_precision
from torchdmd.evaluation.splits import Span
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.learning import building
from torchdmd.lightning.learning.batches import Rollouts
from torchdmd.lightning.learning.recipe import Recipe
from torchdmd.lightning.training_module import DivergedError
from torchdmd.models.encoded_runs import EncodedRuns
from torchdmd.models.learned import LearnedModel
from torchdmd.stages.networks import Network


class Example(NamedTuple):
    """Some held-out forecasts, to look at."""

    latent_paths: Tensor  # (forecasts, steps, latent)
    forecast: Tensor  # the first of them, as states (steps, n)
    truth: Tensor  # its truth, as far as the modes hold it


class Trainee:
    """It is no module, so that a LightningModule registers only its `networks`.

    The fitted buffers then stay out of what DDP broadcasts in every step, and out of what callbacks
    average. They would not suit averaged weights, and they change their shapes in the first fit.
    """

    def __init__(self, recipe: Recipe, encoder: Network | None, dictionary: Network | None) -> None:
        self.recipe = recipe
        self.model = building.untrained_model(recipe, encoder, dictionary)
        self.variance = 1.0  # of a whole state, in standard units
        self.lost_variance = 0.0  # the part of it outside the modes
        self._data: TrajectoryDataModule | None = None
        self._training_runs: EncodedRuns | None = None
        self._has_new_data = False

    def networks(self) -> nn.ModuleDict:
        """Those parts of the model that have the parameters."""
        parts = {"autoencoder": self.model.autoencoder, "operator": self.model.operator}
        return nn.ModuleDict(
            {name: nn.ModuleDict(dict(part.named_children())) for name, part in parts.items()}
        )

    @property
    def has_linear_stages(self) -> bool:
        return self.model.fitted

    @property
    def has_an_operator(self) -> bool:
        return self.model.operator.fitted

    def train_on(self, data: TrajectoryDataModule) -> None:
        """Trained weights keep the linear stages that they know."""
        building.require_a_match(self.recipe, data)
        building.require_room(self.recipe, data)
        if not self.has_linear_stages:
            building.fit_linear_stages(self.model, self.recipe, data)
            coordinates = data.reduction.coordinates(self.recipe.modes, self.recipe.shift_axes)
            self.variance = data.reduction.variance
            self.lost_variance = coordinates.lost_variance
        self.model.dt = data.dt
        self._data = data
        self._training_runs = None
        self._has_new_data = True

    def training_runs(self) -> EncodedRuns:
        """With their shifted copies, where the networks are."""
        if self._data is None:
            raise ValueError("the networks have changed, and only a Trainer's fit can refit them")
        if self._training_runs is None:
            self._training_runs = self._encoded(self._data, self._data.split.training, shifts=True)
        return self._training_runs.like(self._weight)

    def held_out_runs(self, data: TrajectoryDataModule, spans: list[Span]) -> EncodedRuns:
        building.require_a_match(self.recipe, data)
        spans = [span.with_earlier(self.recipe.delays) for span in spans]
        return self._encoded(data, spans, shifts=False)

    def encode_windows(self, windows: Tensor) -> EncodedRuns:
        """From a batch (N, T, n + c) in the data's units."""
        states, controls = split_windows(windows, self.recipe)
        with fitting(windows.device):
            return self._beside_the_networks().encode_windows(states, controls)

    def refit(self) -> None:
        """The closed-form fits for the present weights, unless they are already that."""
        if not self.has_linear_stages:
            raise ValueError("the operator is not fitted yet: train the module first")
        model = self._beside_the_networks()
        if self.has_an_operator and not model.is_stale and not self._has_new_data:
            return
        runs = self.training_runs()
        try:
            with full_precision(model.device), fitting(model.device), restored_on_failure(model):
                model.solve(runs, self.recipe.refitted_pairs)
        except (NonFiniteError, torch.linalg.LinAlgError) as error:
            raise DivergedError(
                "training diverged: the features are NaN or inf. Lower the recipe's learning_rate, "
                "raise its ridge, or try another seed"
            ) from error
        self._has_new_data = False

    def squared_errors(self, rollouts: Rollouts, relift: bool) -> Tensor:
        """The mean of each forecast, as a share of the variance.

        This is a tuned second to the backtest in `evaluation.cases`. It scores the coordinates of
        the modes and adds what they leave out, so its cost does not grow with the field.
        """
        try:
            paths = self._latent_paths(rollouts, relift)
        except ForecastOverflowError:
            return rollouts.starts.new_full((len(rollouts.starts),), math.inf)
        misses = self.model.autoencoder.decode(paths) - rollouts.targets
        squares = misses.square().sum(-1).mean(1).nan_to_num(math.inf, math.inf)
        return (squares + self.lost_variance) / self.variance

    def example(self, rollouts: Rollouts) -> Example:
        paths = self._latent_paths(rollouts, self.model.relift)
        truth = rollouts.targets[0]
        for stage in reversed(self.model.stages[:-1]):
            truth = stage.decode(truth)
        return Example(paths, forecast=self.model.decode(paths[0]), truth=truth)

    def snapshot(self) -> LearnedModel:
        """A copy of the refitted model, which further training leaves as it is."""
        self.refit()
        return frozen(self.model).eval().requires_grad_(False)

    def state_dict(self) -> dict[str, Tensor]:
        variances = torch.tensor([self.variance, self.lost_variance], dtype=torch.float64)
        return {**self.model.state_dict(prefix="model."), "variances": variances}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self.variance, self.lost_variance = state["variances"].tolist()
        of_the_model = {
            name.removeprefix("model."): value
            for name, value in state.items()
            if name.startswith("model.")
        }
        with torch.inference_mode(False):
            # The networks become as precise as they were trained.
            self.networks().to(
                of_the_model[f"stages.{len(self.model.stages) - 1}.sines.weight"].dtype
            )
            self.model.load_state_dict(of_the_model)
        self._training_runs = None

    def __getstate__(self) -> dict[str, object]:
        """Callbacks copy a module, and launchers pickle it. Neither should take the data along."""
        return vars(self) | {"_data": None, "_training_runs": None}

    @property
    def _weight(self) -> Tensor:
        return self.model.autoencoder.sines.weight

    def _beside_the_networks(self) -> LearnedModel:
        """A Trainer moves and casts only the networks, so the rest follows them here."""
        weight = self._weight
        with torch.inference_mode(False):
            self.model.to(weight.device)
            self.model.autoencoder.to(weight.dtype)
            self.model.operator.to(weight.dtype)
        return self.model

    def _encoded(self, data: TrajectoryDataModule, spans: list[Span], shifts: bool) -> EncodedRuns:
        model = self._beside_the_networks()
        with full_precision(model.device), fitting(model.device):
            return model.encode_runs(data.runs.read(spans), shifts)

    def _latent_paths(self, rollouts: Rollouts, relift: bool) -> Tensor:
        autoencoder, operator = self.model.autoencoder, frozen(self.model.operator)
        operator.relift = relift
        with evaluating(autoencoder):
            z = autoencoder.latent_of(rollouts.starts)
        return operator.rollout(z[:, None], rollouts.controls.shape[1], rollouts.controls)


def split_windows(windows: Tensor, recipe: Recipe) -> tuple[Tensor, Tensor | None]:
    """The states, and any controls, of a batch (N, T, n + c)."""
    features, controls = math.prod(recipe.shape), recipe.inputs + recipe.parameters
    fewest = recipe.delays + recipe.stride
    if not isinstance(windows, Tensor):
        raise ValueError(f"expected each batch to be one tensor, got {type(windows).__name__}")
    if windows.ndim != 3 or windows.shape[2] != features + controls or windows.shape[1] < fewest:
        raise ValueError(
            f"expected batches (N, T, {features + controls}) with T of at least {fewest}, "
            f"got {tuple(windows.shape)}"
        )
    return windows[..., :features], windows[..., features:] if controls else None
