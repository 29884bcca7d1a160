"""What passes from stage to stage, and at last to the linear fit."""

from typing import NamedTuple

from torch import Tensor

from torchdmd.linalg.snapshots import Snapshots


class Observed(NamedTuple):
    """Training data in some coordinates. A stage maps it to other ones."""

    snapshots: Snapshots
    inputs: Tensor | None = None  # a row for each pair: any past inputs, then the present ones
    unit: Tensor | None = None  # what each coordinate is still to be divided by
    delays: int = 1  # how many consecutive states lie side by side in a snapshot
    past: int = 0  # how many columns of the inputs are past ones
    times: list[Tensor] | None = None

    @property
    def scaled(self) -> Snapshots:
        return self.snapshots.divided(self.unit)

    @property
    def controls(self) -> int:
        return 0 if self.inputs is None else self.inputs.shape[1] - self.past
