"""What a model's forecasts missed on held-out data. Intervals and pushes come from this."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd._support.module import Model, frozen
from torchdmd.tracking.record import Record

_CLASSES = 8  # of activity
_LEVELS = 201  # of their quantiles
_MOST_PERSISTENT = 0.95


class Activity(NamedTuple):
    """How far a forecast has moved from the last state, around each cell."""

    sizes: Tensor  # (..., steps, n), in standard units
    unit: Tensor  # (n,)


class LatentPushes(Record):
    """The misses of a global model's single steps."""

    states: Tensor  # the z that each began from, (count, m)
    misses: Tensor  # of z, likewise
    rest: Tensor  # the RMSE of the decoder, in standard units, (n,)
    persistence: Tensor
    _exact = ("states", "misses", "rest", "persistence")


class FieldPushes(Record):
    """The same of a local model, in standard units. They hold at any place."""

    edges: Tensor  # between classes of activity, (variables, classes − 1)
    sizes: Tensor  # the RMSE in each, but over the activity in the last, (variables, classes)
    texture: Tensor  # of the largest misses, at size 1; see `Textures`
    state_texture: Tensor  # that of the states themselves
    persistence: Tensor
    _exact = ("edges", "sizes", "texture", "state_texture", "persistence")


def persistence_of(misses: Tensor, later: Tensor) -> Tensor:
    """The correlation of the misses of consecutive steps."""
    correlation = (misses * later).sum() / (misses.norm() * later.norm())
    return correlation.nan_to_num(0.0).clamp(-_MOST_PERSISTENT, _MOST_PERSISTENT)


class Misses(Model):
    """Their size at each step and feature; and for a field, their ratio to the activity.

    Rain is hard to forecast where it falls, and easy elsewhere. One width for both would hold its
    level only on days as wet as those of the backtest.
    """

    spread: Tensor  # the RMSE, (steps, n)
    quantiles: Tensor  # of the errors in units of `spread`, at evenly spaced levels
    edges: Tensor  # between the classes of activity, (steps, classes − 1)
    ratios: Tensor  # quantiles of the errors over the activity, (steps, classes, levels)
    _exact = ("spread", "quantiles", "edges", "ratios")

    def __init__(self) -> None:
        super().__init__()
        self._declare(*self._exact)
        self.of_z, self.of_fields = LatentPushes(), FieldPushes()

    @property
    def steps(self) -> int:
        """It is 0 before any calibration."""
        return len(self.spread)

    @property
    def go_by_activity(self) -> bool:
        return bool(self.ratios.numel())

    def calibrate(self, spread: Tensor, quantiles: Tensor) -> None:
        self._store(spread=spread, quantiles=quantiles)

    def calibrate_by_activity(self, activity: Tensor, misses: Tensor, margin: float) -> None:
        """Both are (origins, steps, k), in the same units. All widths get the factor `margin`.

        A miss of NaN does not count.
        """
        activity, misses = (each.double().transpose(0, 1).flatten(1) for each in (activity, misses))
        activity, order = activity.sort(1)
        ratios = misses.abs().gather(1, order) / activity
        classes = min(_CLASSES, activity.shape[1])
        levels = torch.linspace(0, 1, _LEVELS, dtype=torch.float64, device=activity.device)
        quantiles = [each.nanquantile(levels, dim=1).mT for each in ratios.tensor_split(classes, 1)]
        lowest = torch.stack([each[:, 0] for each in activity.tensor_split(classes, 1)], 1)
        by_class = torch.stack(quantiles, 1)
        by_class = torch.where(by_class.isnan(), ratios.nanmedian().nan_to_num(1.0), by_class)
        self._store(edges=lowest[:, 1:], ratios=margin * by_class)

    def at_any_place(self) -> "Misses":
        """A copy that goes by the activity, and so needs no size for each feature."""
        other = frozen(self)
        other.calibrate(self.spread.mean(1, keepdim=True), self.quantiles)
        return other

    def widen(self, factor: float) -> None:
        self._store(quantiles=factor * self.quantiles, ratios=factor * self.ratios)

    def half_width(self, steps: int, level: float, disagreement: Tensor | None) -> Tensor:
        quantile = self.quantiles[round(level * (len(self.quantiles) - 1))]
        spread = self.spread[:steps]
        return quantile * (spread if disagreement is None else spread.hypot(disagreement))

    def half_width_at(self, activity: Activity, level: float) -> Tensor:
        at_the_level = self.ratios[..., round(level * (_LEVELS - 1))]
        ratios = [
            at_the_level[step][torch.bucketize(values.contiguous(), self.edges[step], right=True)]
            for step, values in enumerate(activity.sizes.double().unbind(-2))
        ]
        return activity.unit * activity.sizes * torch.stack(ratios, -2)
