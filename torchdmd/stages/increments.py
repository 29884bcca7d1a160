"""The stage of a learned model that hides levels on which the dynamics do not depend."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdmd.linalg.spread import Spread
from torchdmd.stages.observed import Observed
from torchdmd.stages.stage import Stage


class Increments(Stage, name="Increments"):
    """Replace some columns, such as a position, by their changes since the row before.

    The changes are centred, and scaled to the spread that their columns had.
    """

    context = 2
    is_level: Tensor  # for each column
    mean: Tensor
    unit: Tensor
    _arguments = ("columns",)
    _exact = ("is_level", "mean", "unit")

    def __init__(self, columns: Sequence[int]) -> None:
        super().__init__()
        self.columns = list(columns)
        self._declare(*self._exact)

    def adapt_to(self, runs: list[Tensor], share_a_unit: bool) -> None:
        """Modes must `share_a_unit`, or the weak ones would count as much as the strong."""
        levels = Spread.of_rows(torch.cat(runs))
        changes = Spread.of_rows(torch.cat([run.diff(dim=0) for run in runs]))
        is_level = torch.zeros_like(levels.mean, dtype=torch.bool)
        is_level[self.columns] = True
        mean = torch.where(is_level, changes.mean, 0)
        if share_a_unit:
            levels, changes = levels.pooled(is_level.long()), changes.pooled(is_level.long())
        ratio = changes.deviation(runs[0].dtype) / levels.deviation(runs[0].dtype)
        self._store(is_level=is_level, mean=mean, unit=torch.where(is_level, ratio, 1))

    def encode(self, x: Tensor) -> Tensor:
        self._require_fit(self.unit)
        rows = x[..., 1:, :] - self.is_level * x[..., :-1, :]
        return ((rows - self.mean) / self.unit).to(x.dtype)

    def integrate(self, last: Tensor, rows: Tensor) -> Tensor:
        """The reverse of `encode`, for the rows (..., T, m) that follow `last` (..., 1, m)."""
        rows = rows * self.unit + self.mean
        return torch.where(self.is_level, last + rows.cumsum(-2), rows).to(last.dtype)

    def summed(self, differences: Tensor) -> Tensor:
        """What such differences between encoded rows make of the rows that `integrate` gives."""
        differences = differences * self.unit
        return torch.where(self.is_level, differences.cumsum(-2), differences)

    def with_levels(self, levels: Tensor, rows: Tensor) -> Tensor:
        """Encoded rows, with the `levels` (..., columns) in place of their changes."""
        columns = torch.tensor(self.columns, device=rows.device)
        return rows.index_copy(-1, columns, levels.to(rows.dtype))

    def decode_directions(self, z: Tensor) -> Tensor:
        """A mode is then that of the changes."""
        return z * self.unit.to(z.real.dtype)

    def fit_encode(self, observed: Observed) -> Observed:
        raise ValueError(
            "this model learned increments, which only it can add up again. Put the whole model "
            "into your chain instead, as its operator="
        )
