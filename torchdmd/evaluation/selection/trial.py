"""The backtest that every candidate takes: the last two fifths, fitted on what came before.

It is a tuned second to the backtest in `cases` and the splits in `splits`. Its folds roll forward
and each is fitted anew, since `select` may have too few rows to hold any out for good. And it keeps
the forecasts, which are averaged later.
"""

import math
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdmd._support.errors import ForecastOverflowError
from torchdmd.evaluation.cases import Cases, unscored
from torchdmd.evaluation.intervals import mean_squares
from torchdmd.evaluation.weights import EXACT
from torchdmd.linalg.delays import spread_over, stretches_at
from torchdmd.models.members import refit

LONGEST_WINDOW = 768
FORECASTS = 4096  # origins × scored features
_SCORED_FEATURES, _ORIGINS = 256, 300


class Fold(NamedTuple):
    cut: int  # Rows before this one are for fitting.
    origins: Tensor
    reach: int  # how many states precede every origin, in its own trajectory


class Candidate(NamedTuple):
    kind: str
    name: str
    build: Callable[[], Any]
    forecast: Tensor  # (origins, steps, scored features), in standard units
    prior: float = 1.0  # of its kind
    searched: bool = False  # whether this backtest chose its settings


class Trial:
    """Rows are numbered through all the trajectories, one after another."""

    def __init__(
        self,
        runs: list[Tensor],
        inputs: list[Tensor] | None,
        unit: Tensor,
        steps: int,
        most: int,
        holes: list[Tensor] | None = None,
    ) -> None:
        """Values at the `holes` were filled, and are not scored."""
        self.lengths, self.steps, self.unit = [len(run) for run in runs], steps, unit
        self.rows, device = torch.cat(runs), unit.device
        self.inputs = torch.cat([torch.cat([u, u[-1:]]) for u in inputs]) if inputs else None
        self.mean = self.rows.mean(0)
        total, n = self.rows.shape
        self.columns = torch.linspace(0, n - 1, min(n, _SCORED_FEATURES), device=device).long()
        self.scored = self.standard(self.rows)

        sizes = torch.tensor(self.lengths, device=device)
        after = sizes.cumsum(0).repeat_interleave(sizes) - torch.arange(total, device=device)
        before = sizes.repeat_interleave(sizes) - after
        first = max(min(total * 3 // 5, total - steps), 2)
        # Long windows leave fewer origins in short trajectories: keep half of them.
        whole = before[first:][(after[first:] >= steps) & (before[first:] > 0)]
        least = int(whole.min() if len(runs) == 1 else whole.median())
        fitted = max(map(len, self.split(self.rows, first)))
        self.reach = min(
            least, most, LONGEST_WINDOW, least if len(runs) == 1 else max(fitted - 1, 1)
        )
        self._growing = len(runs) == 1 and most >= total  # Later folds see further back.
        origins = ((before >= self.reach) & (after >= min(steps, 1 + steps // 4))).nonzero()[:, 0]
        origins = origins[origins >= first]
        count = max(min(_ORIGINS, FORECASTS // len(self.columns)), 16)
        if len(origins) > count:
            full = origins[after[origins] >= steps][:1]
            origins = torch.cat([full, spread_over(origins, count)]).unique()
        count = 4 if total < 400 else 2
        cuts = [first + (total - first) * fold // count for fold in range(count + 1)]
        parts = [origins[(origins >= a) & (origins < b)] for a, b in pairwise(cuts)]
        self.folds = [Fold(int(o[0]), o, int(before[o].min())) for o in parts if len(o)]
        self.truth = self.around(self.scored, origins, 0, steps)
        is_in_its_run = torch.arange(steps, device=device) < after[origins, None]
        self.valid = is_in_its_run[..., None].expand(self.truth.shape)
        if holes is not None:
            were_filled = torch.cat(holes).to(device)[:, self.columns]
            self.valid = self.valid & ~unscored(were_filled, origins, steps)
        # About how many forecasts share no rows.
        self.independent = min(len(origins), max((total - first) / steps, 1))

    def standard(self, states: Tensor) -> Tensor:
        """The scored features, in standard units."""
        return (states[..., self.columns] - self.mean[self.columns]) / self.unit[self.columns]

    @staticmethod
    def around(rows: Tensor, origins: Tensor, back: int, ahead: int) -> Tensor:
        return stretches_at(rows, origins - back, back + ahead)

    def split(self, rows: Tensor, cut: int) -> list[Tensor]:
        """The trajectories of some rows, up to the cut."""
        edges = pairwise(accumulate(self.lengths, initial=0))
        return [rows[start : min(stop, cut)] for start, stop in edges if start + 1 < cut]

    def squares(self, forecast: Tensor) -> Tensor:
        """The mean squared error at each step and scored feature."""
        return mean_squares(forecast - self.truth, self.valid).nan_to_num(math.inf, math.inf)

    def score(self, forecast: Tensor) -> float:
        return max(float(self.squares(forecast).mean()), EXACT)

    def enter(
        self, kind: str, name: str, build: Callable[[int], Any], prior: float
    ) -> list[Candidate]:
        """Backtest `build(reach)`, a model of at most that context. One that overflows is out."""
        parts = []
        for cut, origins, reach in self.folds:
            u = None if self.inputs is None else [u[:-1] for u in self.split(self.inputs, cut)]
            model = refit(
                build(min(reach, cut - 1) if self._growing else self.reach),
                self.split(self.rows, cut),
                u,
            )
            width = (model.context + self.steps) * self.rows.shape[1]
            for some in origins.split(2**23 // width + 1):
                cases = Cases.at(self.rows, self.inputs, some, model.context, self.steps)
                try:
                    forecast = model.rollout(cases.history, self.steps, cases.inputs)
                except ForecastOverflowError:
                    return []
                parts.append(self.standard(forecast))
        reach = self.folds[-1].cut - 1 if self._growing else self.reach
        return [Candidate(kind, name, lambda: build(reach), torch.cat(parts), prior)]
