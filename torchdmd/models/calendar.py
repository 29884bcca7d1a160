"""The hour of the day and the season, as further inputs of a second model."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdmd._support.module import Model
from torchdmd._support.tensors import as_tensor
from torchdmd.stages.observed import Observed

DAY, YEAR = 86_400, 31_556_952  # seconds
_DAYS_A_YEAR = {"360_day": 360, "noleap": 365, "all_leap": 366}


class Calendar(Model, name="Calendar"):
    """The `waves` of so many harmonics of the day and the year follow the `model`'s inputs."""

    _arguments = ("model", "harmonics")

    def __init__(self, model: Any, harmonics: list[int]) -> None:
        super().__init__()
        self.model = model
        self.harmonics = harmonics

    def beside(self, inputs: Tensor | None, dates: Any) -> Tensor:
        """Those inputs (..., T, c), with the waves of these dates. Parameters may not be open."""
        ours = waves(dates, self.harmonics).to(self.model.device)
        if inputs is None:
            return ours
        return torch.cat([inputs, ours.to(inputs).expand(*inputs.shape[:-1], -1)], -1)

    def refit(self, observed: Observed, dates: Sequence[Any]) -> None:
        inputs: Sequence[Tensor | None] = observed.input_runs() or [None] * len(dates)
        rows = [self.beside(u, own[:-1]) for u, own in zip(inputs, dates, strict=True)]
        self.model.refit(observed._replace(inputs=torch.cat(rows)))


def waves(dates: Any, harmonics: Sequence[int]) -> Tensor:
    """The cosines and the sines at each date, (T, 2 × their sum)."""
    multiples = [np.arange(1, count + 1) for count in harmonics]
    turns = np.hstack([*map(np.outer, _phases(dates), multiples)])
    return as_tensor(np.hstack([np.cos(math.tau * turns), np.sin(math.tau * turns)]), "the dates")


def _phases(dates: Any) -> tuple[np.ndarray, np.ndarray]:
    """The shares of the day and of the year that have passed, for pandas's dates or cftime's."""
    if hasattr(dates[0], "calendar"):
        parts = [[each.hour, each.minute, each.second, each.dayofyr] for each in dates]
        hours, minutes, seconds, days = np.array(parts).T
        year = _DAYS_A_YEAR.get(dates[0].calendar, YEAR / DAY)
    else:
        import pandas  # Whoever has such dates has loaded it.

        index = pandas.DatetimeIndex(dates)
        hours, minutes, seconds, days = np.array(
            [index.hour, index.minute, index.second, index.day_of_year]
        )
        year = YEAR / DAY
    of_the_day = ((hours * 60 + minutes) * 60 + seconds) / DAY
    return of_the_day, (days - 1 + of_the_day) / year
