"""Runs, with the split and the linear stages that all trainings on them share."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Self

from torchdmd.data.reduction import Reduction
from torchdmd.data.runs import Runs
from torchdmd.evaluation.repeats import Repeats
from torchdmd.evaluation.splits import Span, Split


class TrainingData:
    """Forecasts are to hold for so many `steps`. `seed` decides the batches.

    `split_of` gives the split of some spans, as if each were a run.
    """

    unused: Sequence[str] = ()  # notes on variables of a Dataset that have no role

    def __init__(
        self,
        runs: Runs,
        steps: int,
        seed: int,
        sensors: list[int] | None,
        split_of: Callable[[Runs, list[Span]], Split],
    ) -> None:
        self.runs = runs
        self.steps = steps
        self.seed = seed
        self.sensors = sensors
        self.dt = runs.dt
        self.layout = runs.layout
        self.controls = runs.input_count + runs.parameter_count
        # Runs with other parameters or places are no repeats, however alike they look.
        inputs_alone = None if runs.parameter_count or runs.cutouts else runs.inputs
        self.repeats = Repeats.of(runs.states, inputs_alone, steps)
        try:
            self.split = self.repeats.split(partial(split_of, runs))
        except ValueError as error:
            if not self.repeats:
                raise
            raise ValueError(f"{error}. Runs and periods that repeat others count once") from None
        self.reduction = Reduction(runs, self.split, sensors)

    @property
    def longest_window(self) -> int:
        """The most delays that leave a whole forecast in training, and in validation."""
        training = max(span.length for span in self.split.training)
        validation = max(span.stop for span in self.split.validation)
        return max(min(training - self.steps, validation - self.steps, training // 3), 1)

    def with_split(self, split: Split, seed: int) -> Self:
        """Other rows and batches, behind the same linear stages."""
        other = copy.copy(self)
        other.split = split
        other.seed = seed
        return other
