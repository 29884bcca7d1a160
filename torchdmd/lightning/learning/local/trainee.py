"""How a local model is trained: on crops of runs, which may stay on disk."""

import math

import torch
from torch import Tensor, nn

from torchdmd._support.tensors import fitting
from torchdmd.distributed.team import Team
from torchdmd.evaluation.cases import Cases, every_origin, read_cases
from torchdmd.evaluation.splits import Span, evenly_spaced
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.learning.local import building
from torchdmd.lightning.learning.local.crops import CroppedRun, Crops, CropSampler
from torchdmd.lightning.learning.local.loss import Loss, Recent
from torchdmd.lightning.learning.local.runs import runs_to_crop
from torchdmd.lightning.learning.recipe import Recipe
from torchdmd.lightning.learning.trainee import Example, StepErrors, Trainee, part_of, split_windows
from torchdmd.models.local import LocalModel


class LocalTrainee(Trainee[Crops, Cases]):
    model: LocalModel
    _training_runs: list[CroppedRun] | None

    def __init__(self, recipe: Recipe) -> None:
        super().__init__(recipe, building.untrained_model(recipe))
        self._recent = Recent(torch.device("cpu"))

    def networks(self) -> nn.ModuleDict:
        return nn.ModuleDict(dict(self.model.operator.named_children()))

    @property
    def may_roll_out_linearly(self) -> bool:
        return False

    def sampler(self) -> CropSampler:
        self._follow_the_networks()
        if self._training_runs is None:
            data = self._training_data()
            with fitting(self.model.device):
                self._training_runs = runs_to_crop(data.runs, data.split.training, self.model)
        return CropSampler(self._training_runs, self.model, self.recipe)

    def sampler_of(self, windows: Tensor) -> CropSampler:
        self._follow_the_networks()
        states, controls = split_windows(windows, self.recipe)
        count, length, _ = states.shape
        scaled = self.model.scaled_controls(controls, length).expand(count, -1, -1)
        runs = [CroppedRun(*run, torch.ones(length)) for run in zip(states, scaled, strict=True)]
        return CropSampler(runs, self.model, self.recipe)

    def errors(self, batch: Crops, team: Team) -> StepErrors:
        loss = Loss(self.model.operator, self.recipe, self._recent, team)
        lifted = loss.lift(batch)
        fit = loss.fit_operator(lifted, batch)
        misses = loss.roll_out(lifted, fit, batch)
        errors = loss.errors(fit, misses, batch)
        by_name = {"rollout": errors.rollout, "residual": errors.residual}
        return StepErrors(loss.logarithm(errors), by_name)

    def held_out(self, data: TrajectoryDataModule, spans: list[Span]) -> Cases:
        delays, steps = self.recipe.delays, data.steps
        origins = every_origin([span.length for span in spans], delays, steps).tolist()
        if not origins:
            raise ValueError(f"no held-out run has {steps} snapshots after {delays} delays")
        chosen = torch.tensor(evenly_spaced(origins, self._validated_forecasts(steps)))
        controls = data.runs.joined_controls(spans)
        blocks = read_cases(data.runs.read(spans).snapshots, controls, chosen, delays, steps)
        return Cases.joined(list(blocks))

    def held_out_of(self, windows: Tensor) -> Cases:
        delays = self.recipe.delays
        count = self._validated_forecasts(windows.shape[1] - delays)
        states, controls = split_windows(windows[:count], self.recipe)
        return Cases(states[:, :delays], controls, states[:, delays:])

    def squared_errors(self, cases: Cases, relift: bool) -> Tensor:
        misses = (cases.forecast(self.model) - cases.truth) / self.model.stages[0].unit
        return misses.square().sum(-1).mean(1).nan_to_num(math.inf, math.inf) / self.variance

    def example(self, cases: Cases) -> Example:
        inputs = None if cases.inputs is None else cases.inputs[:1]
        first = Cases(cases.history[:1], inputs, cases.truth[:1])
        return Example(None, forecast=first.forecast(self.model)[0], truth=first.truth[0])

    def state_dict(self) -> dict[str, Tensor]:
        recent = {f"recent.{name}": value for name, value in self._recent.state_dict().items()}
        return super().state_dict() | recent

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        super().load_state_dict(state)
        self._recent.load_state_dict(part_of(state, "recent."), self._weight.device)

    @property
    def _weight_name(self) -> str:
        return "operator.places.0"

    def _cast(self, dtype: torch.dtype) -> None:
        self.model.operator.to(dtype)
        self._recent.load_state_dict(self._recent.state_dict(), self._weight.device)

    def _fit_linear_stages(self, data: TrajectoryDataModule) -> None:
        building.fit_linear_stages(self.model, self.recipe, data)
        self.variance = data.reduction.spread.total_variance(self.model.stages[0].unit)

    def _solve(self) -> None:
        data = self._training_data()
        observed = data.runs.read(data.split.training)
        self.model.solve(observed, self.recipe.refitted_pairs, self._recent.noise(self.recipe))

    def _validated_forecasts(self, steps: int) -> int:
        return max(self.recipe.validated_states // steps, 1)
