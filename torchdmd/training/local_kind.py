"""How a local model is trained: on crops of runs, which may stay on disk."""

import math

import torch
from torch import Tensor, nn

from torchdmd._support.module import REGISTRY
from torchdmd.data.training_data import TrainingData
from torchdmd.distributed.team import Team
from torchdmd.learned.dynamics import Dynamics, Surroundings, network_inputs
from torchdmd.learned.field_estimator import FieldEstimator
from torchdmd.learned.model import LearnedModel
from torchdmd.linalg.spread import Spread
from torchdmd.places.cells import Cells, patch_counts
from torchdmd.places.domain import Domain
from torchdmd.places.scene import Scene
from torchdmd.places.unstructured import Unstructured
from torchdmd.stages import Scale
from torchdmd.stages.patches import Patches
from torchdmd.training.batches import Draws
from torchdmd.training.crops import CroppedRun, Crops, CropSampler, Sites, runs_to_crop
from torchdmd.training.facts import take_facts
from torchdmd.training.images import ImageSampler
from torchdmd.training.kind import ROLLOUT_BOUND, Fit, Kind, Pairs, Squares
from torchdmd.training.meshes import measure_meshes
from torchdmd.training.recipe import Recipe

_NOISE = 2.0  # times the fit's residual: about what a forecast adds to its frames in one step
_MOST_NOISE = 0.05  # standard deviations


class LocalKind(Kind[Crops, list[CroppedRun]]):
    error_memory = 0.9  # A few crops are a poor sample.
    may_hurry = False  # Large first steps blow up the features of so deep a network.

    def __init__(self, recipe: Recipe) -> None:
        super().__init__(recipe)
        self.place = _place(recipe)
        stages = [Scale(center=True, fixed=True), Patches(self.place.features)]
        self.estimator = FieldEstimator(stages, list(recipe.patch) if recipe.input_fields else None)
        dynamics = _dynamics(recipe, self.place)
        self.model = LearnedModel(self.estimator, dynamics, shape=list(recipe.shape))

    def networks(self) -> dict[str, nn.Module]:
        dynamics = self.model.dynamics
        return {"network": dynamics.network, "region_values": dynamics.region_values}

    def cast(self, dtype: torch.dtype) -> None:
        for part in (self.estimator.modes, self.model.dynamics):
            part.to(dtype)

    def fit_linear_stages(self, data: TrainingData) -> None:
        scene, places = _scene(data, self.recipe.grid), data.runs.places
        ours, theirs = self.recipe.variables, scene.variables
        if ours != theirs:
            raise ValueError(f"the recipe is for {ours} variables, but this has {theirs}")
        self.estimator.scale.adopt(*_unit_and_mean(data, scene.of_features()))
        take_facts(self.model, data)
        if isinstance(self.place, Unstructured):
            measure_meshes(self.place, data)
        self.estimator.lay_out(self.place, scene)
        if places is not None:
            self.place.measure_static(
                places.static_values([span.run for span in data.split.training])
            )
            self.place.lacks_static = places.static_differs
            self.place.lacks_mask = places.lacks_a_mask

    def prepared(self, data: TrainingData) -> list[CroppedRun]:
        return runs_to_crop(data.runs, data.split.training, self.model)

    def sampler(self, prepared: list[CroppedRun]) -> Draws[Crops]:
        sampler, recipe = CropSampler(prepared, self.model, self.recipe), self.recipe
        if recipe.mirror_axes or recipe.turn_axes:
            return ImageSampler(sampler, self.model, recipe)
        return sampler

    def solve(self, data: TrainingData, prepared: list[CroppedRun], residual: Tensor) -> None:
        observed = data.runs.read(data.split.training)
        self.model.solve(observed, self.recipe.refitted_pairs, _noise(residual))

    def sampler_of(self, states: Tensor, controls: Tensor | None) -> Draws[Crops]:
        count, length, _ = states.shape
        scaled = self.estimator.forcing.scaled(controls, length).expand(count, -1, -1)
        sites = Sites.of(self.model, states.device)
        runs = zip(states, scaled, strict=True)
        return self.sampler([CroppedRun(*run, torch.ones(length), sites) for run in runs])

    def encode(self, batch: Crops, residual: Tensor, team: Team) -> Pairs:
        """Noise on every second crop teaches the model to damp its own errors."""
        delays = self.recipe.delays
        noisy = batch.frames[:, :delays] + _noise(residual) * batch.noise
        return Pairs(
            frames=list(noisy.unbind(1)),
            controls=batch.controls[:, :delays],
            surroundings=self.model.dynamics.surroundings(batch.patches, batch.facts, batch.links),
            changes=(batch.frames[:, delays] - noisy[:, -1]) * batch.scored,
            scored=batch.scored,
            is_clean=batch.is_clean,
            starts=noisy[: batch.rolled_out],
        )

    def roll_out(self, batch: Crops, pairs: Pairs, fit: Fit, team: Team) -> tuple[Squares, None]:
        """Near a cut, the truth replaces the forecast, and so brings in what lies beyond."""
        dynamics, delays, chosen = self.model.dynamics, self.recipe.delays, slice(batch.rolled_out)
        truth, scored = batch.frames[chosen, delays:], batch.scored[chosen]
        values, links = pairs.surroundings
        surroundings = Surroundings([each[chosen] for each in values], links)
        frames = list(pairs.starts.unbind(1))
        misses = [fit.misses[chosen]]
        for step in range(1, truth.shape[1]):
            frames.append(truth[:, step - 1] + misses[-1].clamp(-ROLLOUT_BOUND, ROLLOUT_BOUND))
            controls = batch.controls[chosen, step : step + delays]
            features = dynamics.lift(frames[-delays:], controls, surroundings)
            misses.append((frames[-1] + features @ fit.change - truth[:, step]) * scored)
        return Squares(torch.stack(misses).square().sum(), scored.sum() * len(misses)), None


def _noise(residual: Tensor) -> Tensor:
    """It follows the residual of the crops that have none, since it would else feed on itself."""
    return (_NOISE * residual.sqrt()).clamp(max=_MOST_NOISE)


def _place(recipe: Recipe) -> Domain:
    of_a_mesh = {"dimensions": recipe.mesh_dimensions, "kinds": recipe.mesh_kinds}
    return REGISTRY[recipe.place](
        **(of_a_mesh if recipe.mesh_dimensions else {}),
        sites=patch_counts(recipe.grid, recipe.patch),
        wraps=[axis in recipe.periodic_axes for axis in range(len(recipe.grid))],
        patch=list(recipe.patch),
        variables=recipe.variables,
        static_fields=recipe.static_fields,
        shows_edges=recipe.shows_edges,
    )


def _scene(data: TrainingData, grid: tuple[int, ...]) -> Scene:
    """Of several meshes, it has that of the first training run."""
    runs = data.runs
    if runs.places is not None:
        first = runs.places.scenes[data.split.training[0].run]
        return runs.places.shared._replace(graph=first.graph)
    kept = torch.as_tensor(runs.layout.mask, device=runs.device)
    return Scene(kept, kept.new_empty(0, *grid, dtype=torch.float64), runs.layout.graph)


def _dynamics(recipe: Recipe, place: Domain) -> Dynamics:
    controls = recipe.inputs + recipe.parameters
    if recipe.input_fields:
        controls *= math.prod(recipe.patch)
    trained_values = recipe.place_channels if place.regions else 0
    network = REGISTRY[recipe.network](
        dimensions=place.dimensions,
        inputs=network_inputs(place, recipe.delays, controls, trained_values),
        width=recipe.fine_width,
        coarse_width=recipe.coarse_width,
        levels=recipe.levels,
    )
    return Dynamics(
        place,
        network,
        controls,
        recipe.delays,
        recipe.ridge,
        rank=recipe.rank,
        trained_values=trained_values,
    )


def _unit_and_mean(data: TrainingData, cells: Cells) -> tuple[Tensor, Tensor]:
    """One of each for a variable: a local law is the same everywhere only in the same units.

    The components of a vector share their unit.
    """
    spread = data.reduction.spread
    device = spread.mean.device
    mean = spread.pooled(torch.as_tensor(cells.variable, device=device)).mean
    about_that = spread.squares + spread.rows * (spread.mean - mean).square()
    groups = data.layout.variables() if data.layout.components else cells.variable
    pooled = Spread(spread.rows, mean, about_that).pooled(torch.as_tensor(groups, device=device))
    return pooled.deviation(data.runs.dtype), mean
