"""How a global model is trained: on runs that were reduced once, and are held in memory."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdmd._support.module import NetworkSize
from torchdmd._support.tensors import fitting
from torchdmd.data.components import Components
from torchdmd.data.training_data import TrainingData
from torchdmd.distributed.team import Team
from torchdmd.evaluation.cases import Cases
from torchdmd.learned.dynamics import Dynamics, network_inputs
from torchdmd.learned.encoded_runs import EncodedRuns
from torchdmd.learned.encoder_estimator import EncoderEstimator
from torchdmd.learned.model import LearnedModel
from torchdmd.linalg.ridge import NormalEquations, ridge_fit
from torchdmd.networks.building import Network, built
from torchdmd.networks.mlp import MLP
from torchdmd.networks.two_layers import TwoLayers
from torchdmd.networks.users_dictionary import UsersDictionary
from torchdmd.places.point import Point
from torchdmd.stages import POD, Scale, Stage
from torchdmd.stages.autoencoder import Autoencoder
from torchdmd.stages.increments import Increments
from torchdmd.training.facts import take_facts
from torchdmd.training.kind import ROLLOUT_BOUND, Fit, Kind, Pairs, Squares
from torchdmd.training.recipe import (
    Recipe,
    component_count,
    encoder_size,
    window_columns,
    window_rows,
)
from torchdmd.training.rows import RowBatch, RowSampler

_TINY = 1e-12  # keeps a variance of zero out of a root
_COLUMNS_A_BLOCK = 2**13  # A map to all steps of a large state at once would take gigabytes.
_DECODER_RIDGE = 1e-6  # at least, since a batch has few rows for each of the decoder's features


class GlobalKind(Kind[RowBatch, EncodedRuns]):
    error_memory = 0.0  # A batch has enough rows for its own errors to be a fair sample.
    may_hurry = True

    def __init__(self, recipe: Recipe, encoder: Network | None, dictionary: Network | None) -> None:
        super().__init__(recipe)
        self.estimator = _estimator(recipe, encoder)
        dynamics = _dynamics(recipe, dictionary)
        self.model = LearnedModel(self.estimator, dynamics, shape=list(recipe.shape))

    def networks(self) -> dict[str, nn.Module]:
        layers = nn.ModuleDict(dict(self.estimator.autoencoder.named_children()))
        return {"autoencoder": layers, "network": self.model.dynamics.network}

    def cast(self, dtype: torch.dtype) -> None:
        for part in (self.estimator.autoencoder, self.estimator.modes, self.model.dynamics):
            part.to(dtype)

    def fit_linear_stages(self, data: TrainingData) -> None:
        """Also start the encoder from the principal components of its windows."""
        recipe, estimator, runs = self.recipe, self.estimator, data.runs
        coordinates = data.reduction.coordinates(recipe.modes, recipe.shift_axes)
        increments = coordinates.increments(recipe.increments)
        fitted_stages = [*coordinates.stages, *filter(None, [increments])]
        for stage, fitted in zip(estimator.stages[:-1], fitted_stages, strict=True):
            stage.load_state_dict(fitted.state_dict())
        count = component_count(recipe)
        with fitting(runs.device):
            seen = coordinates.training.by(increments).seen
            components = Components.of(seen, window_rows(recipe), window_columns(recipe), count)
        unused = count - len(components.sizes)  # The data may span fewer than the encoder takes.
        estimator.autoencoder.start_from(pad(components.projection, (0, unused)), components.sizes)
        has_free_modes = recipe.increments and recipe.modes is not None
        take_facts(self.model, data, range(runs.features) if has_free_modes else recipe.increments)

    def prepared(self, data: TrainingData) -> EncodedRuns:
        return self.estimator.prepared(data.runs.read(data.split.training))

    def sampler(self, prepared: EncodedRuns) -> RowSampler:
        return RowSampler(prepared.like(self.model.dynamics.noise), self.recipe)

    def solve(self, data: TrainingData, prepared: EncodedRuns, residual: Tensor) -> None:
        self.model.solve(prepared.like(self.model.dynamics.noise), self.recipe.refitted_pairs)

    def sampler_of(self, states: Tensor, controls: Tensor | None) -> RowSampler:
        return self.sampler(self.estimator.prepared_windows(states, controls))

    def encode(self, batch: RowBatch, residual: Tensor, team: Team) -> Pairs:
        """Standardising z keeps the encoder from shrinking it to make the fit look good."""
        seen, stride = batch.pairs, self.recipe.stride
        parts = [seen.before, seen.after, seen.following, batch.rollouts.starts]
        z = self.estimator.autoencoder.raw_latent(torch.cat(parts))
        z = z - team.mean(z)
        z = z * (team.mean(z.square()) + _TINY).rsqrt()
        before, after, following, starts = z.split([len(part) for part in parts])
        changes = after - before
        if stride > 1:  # The dictionary must still serve a forecast's single steps.
            changes = torch.cat([changes, stride * (following - before)], 1)
        return Pairs(
            frames=[before],
            controls=seen.controls[:, None],
            surroundings=self.model.dynamics.surroundings(),
            changes=changes,
            scored=torch.ones_like(changes),
            is_clean=torch.ones_like(changes[:, 0]),
            starts=starts,
        )

    def roll_out(
        self, batch: RowBatch, pairs: Pairs, fit: Fit, team: Team
    ) -> tuple[Squares, Squares]:
        """The decoder's last layer is solved for on some true z. It decodes the forecasts too."""
        rollouts, states = batch.rollouts, batch.pairs.targets
        starts, count = pairs.starts[:, None], len(states)
        paths = self.model.dynamics.paths(starts, fit.change, rollouts.controls, ROLLOUT_BOUND)
        each_rollout = torch.arange(len(starts), device=paths.device)[:, None]
        forecasts = paths[each_rollout, rollouts.scored].flatten(0, 1)
        z = torch.cat([pairs.frames[0][:count], forecasts])
        features = self.estimator.autoencoder.decoder_features(z)
        ridge = max(self.recipe.ridge, _DECODER_RIDGE)
        last_layer = ridge_fit(features[:count].detach(), states, ridge, team.sum)
        targets = torch.cat([states, rollouts.targets.flatten(0, 1)])
        squares = (features @ last_layer - targets).square().sum(1) / self.variance
        return Squares.of(squares[count:]), Squares.of(squares[:count])

    def least_linear_squares(self, cases: Cases) -> Tensor | None:
        """Those of a linear map from the first ψ to each step, fitted to these very states."""
        if self.recipe.relift is not None or self.model.dynamics.controls:
            return None
        estimator, truth = self.estimator, cases.truth
        z = self.model.latent_window(cases.history)
        features = self.model.dynamics.features_of(z, z.new_zeros(0))[:, 0]
        no_targets = torch.zeros_like(estimator.coordinates(truth))
        rest = (truth - estimator.states_after(cases.history, no_targets)) / estimator.scale.unit
        squares = rest.new_zeros(len(rest), dtype=torch.float64)
        for block in rest.flatten(1).split(_COLUMNS_A_BLOCK, 1):
            fitted = features.double() @ NormalEquations.of(features, block).solve()
            squares += (fitted - block).square().sum(1)
        return squares / rest.shape[1]


def _estimator(recipe: Recipe, encoder: Network | None) -> EncoderEstimator:
    stages: list[Stage] = [Scale(center=True)]
    if recipe.modes is not None:
        stages.append(POD(recipe.modes))
    if recipe.increments:
        stages.append(Increments(recipe.increments))
    return EncoderEstimator(
        [*stages, _autoencoder(recipe, encoder)],
        shape=list(recipe.shape),
        sensors=None if recipe.sensors is None else list(recipe.sensors),
        shift_axes=recipe.shift_axes,
        free_run_steps=recipe.free_run_steps,
    )


def _autoencoder(recipe: Recipe, encoder: Network | None) -> Autoencoder:
    size = NetworkSize(inputs=encoder_size(recipe), outputs=recipe.latent)
    if encoder is None:
        encoder = MLP(size.inputs, size.outputs, hidden=[recipe.encoder_width] * 2)
    return Autoencoder(
        built(encoder, size, "encoder"),
        context=window_rows(recipe),
        seen=size.inputs,
        latent=recipe.latent,
        width=recipe.decoder_width,
        sine_count=recipe.decoder_sines,
    )


def _dynamics(recipe: Recipe, dictionary: Network | None) -> Dynamics:
    place, controls = Point(recipe.latent), recipe.inputs + recipe.parameters
    size = NetworkSize(network_inputs(place, 1, controls), outputs=recipe.dictionary_width)
    network: nn.Module
    if dictionary is None:
        network = TwoLayers(size.inputs, size.outputs)
    else:
        network = UsersDictionary.of(built(dictionary, size, "dictionary"), size.inputs)
    return Dynamics(
        place,
        network,
        controls,
        delays=1,
        ridge=recipe.ridge,
        relift=recipe.relift is not False,
        rank=recipe.rank,
        additive_controls=recipe.additive_controls,
    )
