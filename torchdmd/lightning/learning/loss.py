"""The parts of `LearnedDMD`'s training step, in their order. Gradients pass through them all.

Every mean and every moment is over the batches of all processes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.distributed.team import Team
from torchdmd.lightning.learning.batches import Batch, Pairs, Rollouts
from torchdmd.lightning.learning.recipe import Recipe
from torchdmd.linalg.ridge import ridge_fit
from torchdmd.models.learned import LearnedModel

_TINY = 1e-12  # keeps a variance or an error of zero out of a root or a logarithm


class LatentStates(NamedTuple):
    """The standardised z of a batch's encoder inputs, under their names there."""

    before: Tensor
    after: Tensor
    following: Tensor
    starts: Tensor


class Fit(NamedTuple):
    change: Tensor  # the map from ψ to z′ − z, over one stride
    residual: Tensor  # its mean squared error on the pairs


class Errors(NamedTuple):
    """Mean squared errors, each as a share of a variance."""

    rollout: Tensor
    reconstruction: Tensor
    residual: Tensor

    def logarithm(self) -> Tensor:
        """The loss. Under logarithms only relative gains count, so no error needs a weight."""
        rollout, reconstruction, residual = (torch.stack(list(self)) + _TINY).log()
        return rollout + (reconstruction + residual) / 2


class Loss:
    def __init__(self, model: LearnedModel, recipe: Recipe, variance: float, team: Team) -> None:
        """`variance` is that of a whole state, in standard units."""
        self.autoencoder = model.autoencoder
        self.operator = model.operator
        self.recipe = recipe
        self.variance = variance
        self.team = team

    def encode(self, batch: Batch) -> LatentStates:
        """Standardising z keeps the encoder from shrinking it to make the fit look good."""
        pairs = batch.pairs
        parts = [pairs.before, pairs.after, pairs.following, batch.rollouts.starts]
        z = self.autoencoder.raw_latent(torch.cat(parts))
        z = z - self.team.mean(z)
        z = z * (self.team.mean(z.square()) + _TINY).rsqrt()
        return LatentStates(*z.split([len(part) for part in parts]))

    def fit_operator(self, latent: LatentStates, pairs: Pairs) -> Fit:
        """Lift z to ψ, and solve for the linear map from ψ to the change of z."""
        features = self.operator.lift(latent.before, pairs.controls)
        changes = latent.after - latent.before
        if self.recipe.stride > 1:  # The dictionary must still serve a forecast's single steps.
            single_steps = self.recipe.stride * (latent.following - latent.before)
            changes = torch.cat([changes, single_steps], 1)
        change = ridge_fit(features, changes, self.recipe.ridge, self.team.sum)
        # At the optimum, the residual does not depend on the map to first order.
        misses = features @ change.detach() - changes
        residual = self.team.mean(misses.square().mean(1))
        return Fit(change=change[:, : self.recipe.latent], residual=residual)

    def roll_out(self, latent: LatentStates, fit: Fit, rollouts: Rollouts) -> Tensor:
        """Step by that map, lifting again each time. Gives z at the scored steps, as rows."""
        controls = rollouts.controls.transpose(0, 1)
        bound = self.recipe.latent_bound
        paths = self.operator.training_paths(latent.starts, fit.change, controls, bound)
        each_rollout = torch.arange(len(latent.starts), device=paths.device)[:, None]
        return paths[rollouts.scored, each_rollout].flatten(0, 1)

    def errors(self, latent: LatentStates, fit: Fit, forecasts: Tensor, batch: Batch) -> Errors:
        """Solve for the decoder's last layer on some true z, and decode those and the forecasts."""
        states = batch.pairs.targets
        count = len(states)
        features = self.autoencoder.decoder_features(torch.cat([latent.before[:count], forecasts]))
        ridge = self.recipe.decoder_ridge
        last_layer = ridge_fit(features[:count].detach(), states, ridge, self.team.sum)

        targets = torch.cat([states, batch.rollouts.targets.flatten(0, 1)])
        squares = (features @ last_layer - targets).square().sum(1) / self.variance
        reconstruction = self.team.mean(squares[:count])
        return Errors(
            rollout=self.team.mean(squares[count:]),
            reconstruction=reconstruction,
            residual=fit.residual + self.recipe.residual_floor * reconstruction.detach(),
        )
