"""The model that `LearnedDMD` trains, with all in it that is fitted and not trained."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchdmd._support.errors import NonFiniteError
from torchdmd._support.module import frozen, restored_on_failure
from torchdmd._support.tensors import fitting, full_precision
from torchdmd.distributed.team import Team
from torchdmd.evaluation.splits import Span
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.learning import building
from torchdmd.lightning.learning.epochs import Draws
from torchdmd.lightning.learning.recipe import Recipe
from torchdmd.lightning.training_module import DivergedError
from torchdmd.models.learned_chain import LearnedChain

TrainingBatch = TypeVar("TrainingBatch")
HeldOutBatch = TypeVar("HeldOutBatch")


class Example(NamedTuple):
    """Some held-out forecasts, to look at."""

    latent_paths: Tensor | None  # (forecasts, steps, latent), where the model has such a state
    forecast: Tensor  # the first of them, as states (steps, n)
    truth: Tensor  # its truth, as far as the model's linear stages hold it


class StepErrors(NamedTuple):
    logarithm: Tensor  # the loss
    by_name: dict[str, Tensor]  # its mean squared errors


class Trainee(ABC, Generic[TrainingBatch, HeldOutBatch]):
    """Each kind of model has its own. It cuts the batches, and gives their errors.

    It is no module, so that a LightningModule registers only its `networks`. The fitted buffers
    then stay out of what DDP broadcasts in every step, and out of what callbacks average. They
    would not suit averaged weights, and they change their shapes in the first fit.
    """

    def __init__(self, recipe: Recipe, model: LearnedChain) -> None:
        self.recipe = recipe
        self.model = model
        self.variance = 1.0  # of a whole state, in standard units
        self.lost_variance = 0.0  # the part of it that the linear stages leave out
        self._data: TrajectoryDataModule | None = None
        self._training_runs: object = None  # what a kind has prepared of the training part
        self._has_new_data = False

    @abstractmethod
    def networks(self) -> nn.ModuleDict:
        """Those parts of the model that have the parameters."""

    @property
    @abstractmethod
    def may_roll_out_linearly(self) -> bool:
        """Whether validation has the choice."""

    @abstractmethod
    def sampler(self) -> Draws[TrainingBatch]:
        """Of the training part."""

    @abstractmethod
    def sampler_of(self, windows: Tensor) -> Draws[TrainingBatch]:
        """Of a batch (N, T, n + c) in the data's units."""

    @abstractmethod
    def errors(self, batch: TrainingBatch, team: Team) -> StepErrors:
        """Those of a training step, with gradients."""

    @abstractmethod
    def held_out(self, data: TrajectoryDataModule, spans: list[Span]) -> HeldOutBatch:
        """Whole forecasts within these spans, with their histories."""

    @abstractmethod
    def held_out_of(self, windows: Tensor) -> HeldOutBatch:
        """The same of a batch (N, T, n + c)."""

    @abstractmethod
    def squared_errors(self, forecasts: HeldOutBatch, /, relift: bool) -> Tensor:
        """The mean of each forecast, as a share of the variance."""

    def least_linear_squared_errors(self, forecasts: HeldOutBatch, /) -> Tensor:
        """No linear rollout has a lower mean of them. It is for a kind that may roll out so."""
        raise NotImplementedError

    @abstractmethod
    def example(self, forecasts: HeldOutBatch, /) -> Example: ...

    @property
    def has_linear_stages(self) -> bool:
        return self.model.fitted

    def train_on(self, data: TrajectoryDataModule) -> None:
        """Trained weights keep the linear stages that they know."""
        building.require_a_match(self.recipe, data)
        building.require_room(self.recipe, data)
        if not self.has_linear_stages:
            self._fit_linear_stages(data)
        self.model.dt = data.dt
        self.model.labels, self.model.input_labels = data.runs.labels, data.runs.input_labels
        self._data = data
        self._training_runs = None
        self._has_new_data = True

    def refit(self) -> None:
        """The closed-form fits for the present weights, unless they are already that."""
        if not self.has_linear_stages:
            raise ValueError("the operator is not fitted yet: train the module first")
        self._follow_the_networks()
        model = self.model
        if model.operator.fitted and not model.is_stale and not self._has_new_data:
            return
        with self._fitting():
            self._solve()
        self._has_new_data = False

    def fit_spectrum(self) -> None:
        """`refit` leaves it for later, since a re-lifted forecast does not need it."""
        with self._fitting():
            self.model.current_operator()

    @contextlib.contextmanager
    def _fitting(self) -> Iterator[None]:
        model = self.model
        try:
            with full_precision(model.device), fitting(model.device), restored_on_failure(model):
                yield
        except (NonFiniteError, torch.linalg.LinAlgError) as error:
            raise DivergedError(
                "training diverged: the features are NaN or inf. Lower the recipe's learning_rate, "
                "raise its ridge, or try another seed"
            ) from error

    def snapshot(self) -> LearnedChain:
        """A copy of the refitted model, which further training leaves as it is."""
        self.refit()
        return frozen(self.model).eval().requires_grad_(False)

    def state_dict(self) -> dict[str, Tensor]:
        variances = torch.tensor([self.variance, self.lost_variance], dtype=torch.float64)
        return {**self.model.state_dict(prefix="model."), "variances": variances}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self.variance, self.lost_variance = state["variances"].tolist()
        of_the_model = part_of(state, "model.")
        with torch.inference_mode(False):
            # The networks become as precise as they were trained.
            self.networks().to(of_the_model[self._weight_name].dtype)
            self.model.load_state_dict(of_the_model)
        self._training_runs = None

    def __getstate__(self) -> dict[str, object]:
        """Callbacks copy a module, and launchers pickle it. Neither should take the data along."""
        return vars(self) | {"_data": None, "_training_runs": None}

    @property
    @abstractmethod
    def _weight_name(self) -> str:
        """That of one of the model's parameters, which shows the type and device of all."""

    @abstractmethod
    def _cast(self, dtype: torch.dtype) -> None:
        """Those buffers that work beside the networks."""

    @abstractmethod
    def _fit_linear_stages(self, data: TrajectoryDataModule) -> None: ...

    @abstractmethod
    def _solve(self) -> None:
        """The closed-form fits on the training part."""

    @property
    def _weight(self) -> Tensor:
        return self.model.get_parameter(self._weight_name)

    def _training_data(self) -> TrajectoryDataModule:
        if self._data is None:
            raise ValueError("the networks have changed, and only a Trainer's fit can refit them")
        return self._data

    def _follow_the_networks(self) -> None:
        """A Trainer moves and casts only those, so the rest of the model follows them here."""
        weight = self._weight
        with torch.inference_mode(False):
            self.model.to(weight.device)
            self._cast(weight.dtype)


def part_of(state: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The entries under a prefix, without it."""
    return {
        name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)
    }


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
