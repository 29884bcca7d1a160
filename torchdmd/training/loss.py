"""The training step of every learned model. Gradients pass through all of it.

Every mean and every moment is over the batches of all processes.
"""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdmd.distributed.team import Team
from torchdmd.linalg.ridge import ridge_fit
from torchdmd.training.kind import Batch, Fit, Kind, Pairs, Squares
from torchdmd.training.recipe import Recipe

_TINY = 1e-14  # keeps an error of zero out of a quotient
_UNEXPLAINED = 0.1  # With this share of the change unexplained, half the recipe's memory is used.


class Errors(NamedTuple):
    """Mean squares, in standard units."""

    rollout: Tensor
    residual: Tensor  # of the fit
    clean_residual: Tensor  # on the pairs without noise
    change: Tensor  # what the fit is to explain there
    reconstruction: Tensor  # 0 without a decoder


class Loss(NamedTuple):
    logarithm: Tensor
    by_name: dict[str, Tensor]  # its mean squared errors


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

    def memory(self, recipe: Recipe) -> Tensor:
        """The share of the earlier moments that a fit keeps.

        A few crops are a poor sample of a noisy field. But earlier moments are those of earlier
        weights, which would spoil a fit that is nearly exact.
        """
        errors = self.errors
        unexplained = errors.clean_residual / (errors.change + _TINY)
        return recipe.memory * unexplained**2 / (unexplained**2 + _UNEXPLAINED**2)

    def add(self, errors: Errors, kept: float) -> None:
        """One batch with a singular fit must not spoil all later ones."""
        now = torch.stack(list(errors)).detach()
        is_finite = now.isfinite().all()
        self.sums = torch.where(is_finite, kept * self.sums + now, self.sums)
        self.weight = torch.where(is_finite, kept * self.weight + 1, self.weight)

    def with_earlier(self, moments: Tensor, recipe: Recipe) -> Tensor:
        if not recipe.memory:
            return moments
        moments = moments + self.memory(recipe) * self.moments
        self.moments = moments.nan_to_num(0.0, 0.0, 0.0)
        return moments

    def state_dict(self) -> dict[str, Tensor]:
        return {"moments": self.moments, "sums": self.sums, "weight": self.weight}

    def load_state_dict(self, state: dict[str, Tensor], device: torch.device) -> None:
        self.moments = state["moments"].to(device)
        self.sums = state["sums"].to(device)
        self.weight = state["weight"].to(device)


def loss_of(batch: Batch, kind: Kind[Batch, Any], recent: Recent, team: Team) -> Loss:
    pairs = kind.encode(batch, recent.errors.clean_residual, team)
    fit = fit_dynamics(pairs, kind, recent, team)
    rollout, reconstruction = kind.roll_out(batch, pairs, fit, team)
    errors = _pooled(pairs, fit, rollout, reconstruction, team)
    floor = kind.recipe.residual_floor * errors.reconstruction.detach()
    errors = errors._replace(residual=errors.residual + floor)
    recent.add(errors, kind.error_memory)
    others = ["residual"] if reconstruction is None else ["reconstruction", "residual"]
    by_name = {name: getattr(errors, name) for name in ("rollout", *others)}
    usual = [getattr(recent.errors, name) for name in by_name]
    logarithms = _logarithms(torch.stack(list(by_name.values())), torch.stack(usual))
    return Loss(logarithms[0] + logarithms[1:].mean(), by_name)


def fit_dynamics(pairs: Pairs, kind: Kind[Any, Any], recent: Recent, team: Team) -> Fit:
    """Lift z to ψ, and solve for the linear map from ψ to the change of z."""
    dynamics, recipe = kind.model.dynamics, kind.recipe
    features = dynamics.lift(pairs.frames, pairs.controls, pairs.surroundings)
    rows = features * pairs.scored.amax(-1, keepdim=True)
    change = ridge_fit(
        rows.flatten(0, -2),
        pairs.changes.flatten(0, -2),
        recipe.ridge,
        pool=team.sum,
        recall=partial(recent.with_earlier, recipe=recipe),
    )
    misses = (features @ change - pairs.changes) * pairs.scored
    return Fit(change[:, : dynamics.place.channels], misses)


def _pooled(
    pairs: Pairs, fit: Fit, rollout: Squares, reconstruction: Squares | None, team: Team
) -> Errors:
    residuals = fit.misses.square().flatten(1).sum(1)
    changes = pairs.changes.detach().square().flatten(1).sum(1)
    scored = pairs.scored.flatten(1).sum(1)
    clean = scored @ pairs.is_clean
    squares = (
        rollout,
        Squares(residuals.sum(), scored.sum()),
        Squares(residuals.detach() @ pairs.is_clean, clean),
        Squares(changes @ pairs.is_clean, clean),
        reconstruction or Squares.of(residuals[:0]),
    )
    totals, counts = (
        team.sum(torch.stack([each for pair in squares for each in pair])).view(-1, 2).mT
    )
    return Errors(*(totals / counts.clamp(min=1)))


def _logarithms(now: Tensor, usual: Tensor) -> Tensor:
    """Those of the running errors, with this step's gradients.

    Under logarithms only relative gains count, so no error needs a weight. Those of a step's own
    errors would let a crop in which nothing happens count as much as any other.
    """
    usual = usual.to(now.dtype) + _TINY
    return usual.log() + (now - now.detach()) / usual
