"""Intervals that are wide where a forecast moves, and narrow where it rests."""

import torch
from torch import Tensor

from torchdmd._support.module import Model

_CLASSES = 8
_LEVELS = 201


class ActivityIntervals(Model):
    """Quantiles of a backtest's errors over the activity, at each step and in each class of that.

    Rain is hard to forecast where it falls, and easy elsewhere. One width for both would hold its
    level only on days as wet as those of the backtest.
    """

    edges: Tensor  # between the classes, (steps, classes − 1)
    quantiles: Tensor  # at evenly spaced levels, (steps, classes, levels)
    _exact = ("edges", "quantiles")

    def __init__(self) -> None:
        super().__init__()
        self._declare(*self._exact)

    def calibrate(self, activity: Tensor, misses: Tensor, margin: float) -> None:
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
        self._store(edges=lowest[:, 1:], quantiles=margin * by_class)

    def widen(self, factor: float) -> None:
        self._store(quantiles=factor * self.quantiles)

    def half_width(self, activity: Tensor, level: float) -> Tensor:
        """For an activity (..., steps, n)."""
        at_the_level = self.quantiles[..., round(level * (_LEVELS - 1))]
        ratios = [
            at_the_level[step][torch.bucketize(values.contiguous(), self.edges[step], right=True)]
            for step, values in enumerate(activity.double().unbind(-2))
        ]
        return activity * torch.stack(ratios, -2)
