"""The model that `LearnedDMD` trains, with all in it that is fitted and not trained."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdmd._support.errors import DivergedError, NonFiniteError
from torchdmd._support.module import frozen, restored_on_failure
from torchdmd._support.tensors import fitting, full_precision
from torchdmd.data.training_data import TrainingData
from torchdmd.distributed.team import Team
from torchdmd.evaluation.cases import Cases, every_origin, read_cases
from torchdmd.evaluation.splits import Span, evenly_spaced
from torchdmd.learned.model import LearnedModel
from torchdmd.networks.building import Network
from torchdmd.places.scene import Scene
from torchdmd.training.batches import Draws, split_windows
from torchdmd.training.facts import require_a_match, require_room
from torchdmd.training.global_kind import GlobalKind
from torchdmd.training.kind import Kind
from torchdmd.training.local_kind import LocalKind
from torchdmd.training.loss import Loss, Recent, loss_of
from torchdmd.training.recipe import Recipe
from torchdmd.training.replayed_loss import ReplayedLoss

# An epoch's validation forecasts at most so many states, sites and values,
_VALIDATED_STATES = 8192
_VALIDATED_SITES = 2**19
_VALIDATED_VALUES = 2**23
_VALIDATED_STATES_A_STEP = 16  # and no more than these for each step of a brief training,
_FEWEST_VALIDATED = 8  # but so many forecasts of a small state, which are cheap.


class Example(NamedTuple):
    """Some held-out forecasts, to look at."""

    latent_paths: Tensor | None  # (forecasts, steps, latent), where the model has such a state
    forecast: Tensor  # the first of them, as states (steps, n)
    truth: Tensor
    scene: Scene | None  # of those, if the places differ


class Trainee:
    """It is no module, so that a LightningModule registers only its `networks`.

    The fitted buffers then stay out of what DDP broadcasts in every step, and out of what callbacks
    average. They would not suit averaged weights, and they change their shapes in the first fit.
    """

    def __init__(
        self, recipe: Recipe, encoder: Network | None = None, dictionary: Network | None = None
    ) -> None:
        self.recipe = recipe
        self.kind = _kind_for(recipe, encoder, dictionary)
        self.model = self.kind.model
        self.networks = nn.ModuleDict(self.kind.networks())
        self._recent = Recent(torch.device("cpu"))
        has_own_networks = encoder is not None or dictionary is not None
        self._replayed_loss = None if has_own_networks else ReplayedLoss(self.kind)
        self._data: TrainingData | None = None
        self._prepared: object = None  # of the training part
        self._has_new_data = False

    @property
    def has_linear_stages(self) -> bool:
        return self.model.fitted

    def train_on(self, data: TrainingData) -> None:
        """Trained weights keep the linear stages that they know."""
        require_a_match(self.recipe, data)
        require_room(self.recipe, data)
        if not self.has_linear_stages:
            self.kind.fit_linear_stages(data)
            unit = self.model.estimator.scale.unit.to(data.runs.device)
            self.kind.variance = data.reduction.spread.total_variance(unit)
        self.model.dt = data.dt
        self.model.labels, self.model.input_labels = data.runs.labels, data.runs.input_labels
        self._data = data
        self._prepared = None
        self._has_new_data = True

    # The training step

    def sampler(self) -> Draws[Any]:
        """Of the training part."""
        self._follow_the_networks()
        return self.kind.sampler(self._prepared_data())

    def sampler_of(self, windows: Tensor) -> Draws[Any]:
        """Of a batch (N, T, n + c) in the data's units."""
        states, controls = split_windows(windows, self.recipe)
        self._follow_the_networks()
        with fitting(windows.device):
            return self.kind.sampler_of(states, controls)

    def loss(self, batch: object, team: Team) -> Loss:
        is_watched = torch.is_anomaly_enabled() or torch.compiler.is_compiling()
        may_replay = self._weight.is_cuda and team.size == 1 and torch.is_grad_enabled()
        if may_replay and not is_watched and self._replayed_loss is not None:
            return self._replayed_loss.of(batch, self._recent)
        return loss_of(batch, self.kind, self._recent, team)

    # Validation

    def held_out(self, data: TrainingData, spans: list[Span]) -> Cases:
        """Whole forecasts within these spans, with their histories."""
        runs, delays, steps = data.runs, self.recipe.delays, data.steps
        origins = every_origin([span.length for span in spans], delays, steps).tolist()
        if not origins:
            raise ValueError(f"no held-out run has {steps} snapshots after {delays} delays")
        chosen = torch.tensor(evenly_spaced(origins, self._validated_forecasts(steps)))
        states, controls = runs.read(spans).snapshots, runs.joined_controls(spans)
        holes, cutouts = runs.holes_in(spans), runs.cutouts_of(spans)
        blocks = read_cases(states, controls, chosen, delays, steps, holes, cutouts)
        return Cases.joined(list(blocks))

    def held_out_of(self, windows: Tensor) -> Cases:
        """The same of a batch (N, T, n + c)."""
        states, controls = split_windows(windows, self.recipe)
        delays = self.recipe.delays
        some = slice(self._validated_forecasts(states.shape[1] - delays))
        inputs = None if controls is None else controls[some]
        return Cases(states[some, :delays], inputs, states[some, delays:])

    def squared_errors(self, cases: Cases, relift: bool) -> Tensor:
        """The mean of each forecast over the values that were seen, as a share of the variance."""
        model, before = self.model, self.model.relift
        model.relift = relift
        try:
            misses = cases.seen(cases.forecast_or_inf(model) - cases.truth)
        finally:
            model.relift = before
        squares = (misses / model.estimator.scale.unit).square().sum(-1).mean(1)
        seen = cases.seen(torch.ones_like(misses)).mean()
        return squares.nan_to_num(math.inf, math.inf) / (seen * self.kind.variance)

    def least_linear_squared_errors(self, cases: Cases) -> Tensor | None:
        """No linear rollout has a lower mean of them. It is None if validation has no choice."""
        squares = self.kind.least_linear_squares(cases)
        return None if squares is None else squares / self.kind.variance

    def example(self, cases: Cases) -> Example:
        model, paths = self.model, None
        first = cases.part(slice(1))
        if not model.dynamics.place.sites:
            steps = cases.truth.shape[1]
            controls = model.estimator.forcing.scaled(None, steps)
            paths = model.dynamics.relifted(model.latent_window(cases.history), controls)
        forecast, truth = first.forecast(model)[0], first.truth[0]
        if first.cutouts is None:
            return Example(paths, forecast, truth, None)
        _, scene, features, _ = first.cutouts[0]
        return Example(paths, forecast[:, features], truth[:, features], scene)

    # The closed-form fits

    def refit(self) -> None:
        """For the present weights, unless they are already that."""
        if not self.has_linear_stages:
            raise ValueError("this module has seen no data yet: fit it with a Trainer first")
        self._follow_the_networks()
        if self.model.dynamics.fitted and not self.model.is_stale and not self._has_new_data:
            return
        prepared = self._prepared_data()
        with self._fitting():
            self.kind.solve(self._training_data(), prepared, self._recent.errors.clean_residual)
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

    def snapshot(self) -> LearnedModel:
        """A copy of the refitted model, which further training leaves as it is."""
        self.refit()
        return frozen(self.model).eval().requires_grad_(False)

    def state_dict(self) -> dict[str, Tensor]:
        recent = {f"recent.{name}": value for name, value in self._recent.state_dict().items()}
        variance = torch.tensor(self.kind.variance, dtype=torch.float64)
        return {**self.model.state_dict(prefix="model."), **recent, "variance": variance}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self.kind.variance = float(state["variance"])
        with torch.inference_mode(False):
            self.model.load_state_dict(part_of(state, "model."))
        self._recent.load_state_dict(part_of(state, "recent."), self._weight.device)
        self._prepared = None

    def __getstate__(self) -> dict[str, object]:
        """Callbacks copy a module, and launchers pickle it. Neither should take the data along."""
        return vars(self) | {"_data": None, "_prepared": None}

    @property
    def _weight(self) -> Tensor:
        """It shows the type and the device of all."""
        return list(self.networks.parameters())[-1]

    def _training_data(self) -> TrainingData:
        if self._data is None:
            raise ValueError("the networks have changed, and only a Trainer's fit can refit them")
        return self._data

    def _prepared_data(self) -> object:
        data, device = self._training_data(), self.model.device
        if self._prepared is None:
            with full_precision(device), fitting(device):
                self._prepared = self.kind.prepared(data)
        return self._prepared

    def _follow_the_networks(self) -> None:
        """A Trainer moves and casts only those, so the rest of the model follows them here."""
        weight = self._weight
        with torch.inference_mode(False):
            self.model.to(weight.device)
            self.kind.cast(weight.dtype)
        self._recent.load_state_dict(self._recent.state_dict(), weight.device)

    def _validated_forecasts(self, steps: int) -> int:
        sites = math.prod(self.model.dynamics.place.sites)
        states = min(
            _VALIDATED_STATES,
            _VALIDATED_SITES // sites,
            _VALIDATED_VALUES // self.model.features,
            _VALIDATED_STATES_A_STEP * self.recipe.training_steps,
        )
        return max(states // steps, _FEWEST_VALIDATED if sites == 1 else 1)


def _kind_for(
    recipe: Recipe, encoder: Network | None, dictionary: Network | None
) -> Kind[Any, Any]:
    if recipe.kind == "global":
        return GlobalKind(recipe, encoder, dictionary)
    if encoder is not None or dictionary is not None:
        raise ValueError(
            "a local model has no encoder, and its dictionary must know the grid's edges. To use "
            'your own networks, take Recipe.suggest(data, kind="global")'
        )
    return LocalKind(recipe)


def part_of(state: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The entries under a prefix, without it."""
    return {
        name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)
    }
