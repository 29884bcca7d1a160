"""The parts of a local model's training step, in their order. Gradients pass through them all.

Every mean and every moment is over the crops of all processes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.distributed.team import Team
from torchdmd.lightning.learning.local.crops import Crops
from torchdmd.lightning.learning.recipe import Recipe
from torchdmd.linalg.ridge import ridge_fit
from torchdmd.operators.local_dynamics import LocalDynamics

_TINY = 1e-14  # keeps an error of zero out of a quotient
_ERROR_MEMORY = 0.9  # the share of the running errors that a step keeps
_UNEXPLAINED = 0.1  # With this share of the change unexplained, half the recipe's memory is used.


class Errors(NamedTuple):
    """Mean squares, in standard units."""

    rollout: Tensor
    residual: Tensor  # of the fit
    clean_residual: Tensor  # on the crops without noise
    change: Tensor  # what the fit is to explain there


class Recent:
    """What a training remembers of its last steps. Checkpoints hold it."""

    def __init__(self, device: torch.device) -> None:
        zero = torch.zeros((), dtype=torch.float64, device=device)
        self.moments = zero  # of the fit's rows, fading
        self.sums = zero.repeat(len(Errors._fields))  # of the errors, fading
        self.weight = zero  # of those sums

    @property
    def errors(self) -> Errors:
        return Errors(*(self.sums / self.weight.clamp(min=1)))

    def noise(self, recipe: Recipe) -> Tensor:
        """For the fit's frames: about what a forecast adds to them in one step.

        It follows the crops that have none, since it would else feed on itself.
        """
        return (recipe.noise * self.errors.clean_residual.sqrt()).clamp(max=recipe.most_noise)

    def memory(self, recipe: Recipe) -> Tensor:
        """The share of the earlier moments that a fit keeps.

        A few crops are a poor sample of a noisy field. But earlier moments are those of earlier
        weights, which would spoil a fit that is nearly exact.
        """
        errors = self.errors
        unexplained = errors.clean_residual / (errors.change + _TINY)
        return recipe.memory * unexplained**2 / (unexplained**2 + _UNEXPLAINED**2)

    def add(self, errors: Errors) -> None:
        """One batch with a singular fit must not spoil all later ones."""
        now = torch.stack(list(errors)).detach()
        is_finite = now.isfinite().all()
        self.sums = torch.where(is_finite, _ERROR_MEMORY * self.sums + now, self.sums)
        self.weight = torch.where(is_finite, _ERROR_MEMORY * self.weight + 1, self.weight)

    def state_dict(self) -> dict[str, Tensor]:
        return {"moments": self.moments, "sums": self.sums, "weight": self.weight}

    def load_state_dict(self, state: dict[str, Tensor], device: torch.device) -> None:
        self.moments = state["moments"].to(device)
        self.sums = state["sums"].to(device)
        self.weight = state["weight"].to(device)


class Lifted(NamedTuple):
    history: list[Tensor]  # the first frames of the crops, with noise
    surroundings: Tensor
    features: Tensor  # ψ of that history


class Fit(NamedTuple):
    change: Tensor  # the map from ψ to z′ − z
    misses: Tensor  # of the first step, (crops, *crop, channels); 0 where it is not scored
    changes: Tensor  # the true ones, likewise


class Loss:
    def __init__(self, operator: LocalDynamics, recipe: Recipe, recent: Recent, team: Team) -> None:
        self.operator = operator
        self.recipe = recipe
        self.recent = recent
        self.team = team

    def lift(self, crops: Crops) -> Lifted:
        delays = self.recipe.delays
        noisy = crops.frames[:, :delays] + self.recent.noise(self.recipe) * crops.noise
        history = list(noisy.unbind(1))
        surroundings = self.operator.surroundings(crops.patches)
        features = self.operator.lift(history, crops.controls[:, :delays], surroundings)
        return Lifted(history, surroundings, features)

    def fit_operator(self, lifted: Lifted, crops: Crops) -> Fit:
        """Solve for the linear map from ψ to the change of z, with every patch as a row."""
        changes = (crops.frames[:, self.recipe.delays] - lifted.history[-1]) * crops.scored
        rows = lifted.features * crops.scored.amax(-1, keepdim=True)
        change = ridge_fit(
            rows.flatten(0, -2),
            changes.flatten(0, -2),
            self.recipe.ridge,
            pool=self.team.sum,
            recall=self._with_earlier,
        )
        misses = (lifted.features @ change - changes) * crops.scored
        return Fit(change=change, misses=misses, changes=changes)

    def roll_out(self, lifted: Lifted, fit: Fit, crops: Crops) -> Tensor:
        """Step by that map, lifting again each time. Gives the misses, (crops, steps, *crop, ·).

        Near a cut, the truth takes the place of the forecast, and so brings in what lies beyond.
        """
        delays, bound = self.recipe.delays, self.recipe.latent_bound
        chosen = slice(crops.rolled_out)
        truth, scored = crops.frames[chosen, delays:], crops.scored[chosen]
        surroundings = lifted.surroundings[chosen]
        frames = [frame[chosen] for frame in lifted.history]
        misses = [fit.misses[chosen]]
        for step in range(1, truth.shape[1]):
            frames.append(truth[:, step - 1] + misses[-1].clamp(-bound, bound))
            controls = crops.controls[chosen, step : step + delays]
            features = self.operator.lift(frames[-delays:], controls, surroundings)
            misses.append((frames[-1] + features @ fit.change - truth[:, step]) * scored)
        return torch.stack(misses, 1)

    def errors(self, fit: Fit, misses: Tensor, crops: Crops) -> Errors:
        residuals = fit.misses.square().flatten(1).sum(1)
        changes = fit.changes.square().flatten(1).sum(1)
        scored = crops.scored.flatten(1).sum(1)
        squares = Errors(
            rollout=misses.square().sum(),
            residual=residuals.sum(),
            clean_residual=residuals.detach() @ crops.is_clean,
            change=changes @ crops.is_clean,
        )
        counts = Errors(
            rollout=scored[: crops.rolled_out].sum() * misses.shape[1],
            residual=scored.sum(),
            clean_residual=scored @ crops.is_clean,
            change=scored @ crops.is_clean,
        )
        all_squares, all_counts = self.team.sum(torch.stack([*squares, *counts])).chunk(2)
        return Errors(*(all_squares / all_counts.clamp(min=1)))

    def logarithm(self, errors: Errors) -> Tensor:
        """The sum of the logarithms of the rollouts' error and the residual, over recent steps.

        Only relative gains count, so neither needs a weight. The logarithms of this step's errors
        would let a crop in which nothing happens count as much as any other.
        """
        self.recent.add(errors)
        now = torch.stack([errors.rollout, errors.residual])
        usual = self.recent.errors
        recent = torch.stack([usual.rollout, usual.residual]).to(now.dtype) + _TINY
        return (recent.log() + (now - now.detach()) / recent).sum()

    def _with_earlier(self, moments: Tensor) -> Tensor:
        moments = moments + self.recent.memory(self.recipe) * self.recent.moments
        self.recent.moments = moments.nan_to_num(0.0, 0.0, 0.0)
        return moments
