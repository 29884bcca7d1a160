"""What is known of the holes of some runs, once they are filled."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor


class Filling(NamedTuple):
    holes: list[Tensor]  # where they were in each run, (T, n)
    unit: Tensor  # the spread of each feature's variable
    method: str
    error: float  # that method's in a trial, in those units

    @property
    def note(self) -> str:
        count, size = self._count_and_size()
        return (
            f"{count:,} of {size:,} values ({100 * count / size:.2g}%) were missing, and were "
            f"filled {self.method}. In a trial, that missed values by {100 * self.error:.2g}% of "
            "their spread."
        )

    def is_of(self, shapes: Sequence[Sequence[int]]) -> bool:
        """Whether runs of these shapes can be its own."""
        return [tuple(run.shape) for run in self.holes] == [tuple(shape) for shape in shapes]

    def of_runs(self, numbers: Sequence[int]) -> "Filling":
        return self._replace(holes=[self.holes[number] for number in numbers])

    def of_first_rows(self, lengths: Sequence[int]) -> "Filling":
        """Of so many rows of each of the first runs."""
        return self._replace(holes=[run[:n] for run, n in zip(self.holes, lengths, strict=False)])

    def of_columns(self, columns: list[int]) -> "Filling":
        return self._replace(holes=[run[:, columns] for run in self.holes], unit=self.unit[columns])

    def _count_and_size(self) -> tuple[int, int]:
        return sum(int(run.sum()) for run in self.holes), sum(run.numel() for run in self.holes)
