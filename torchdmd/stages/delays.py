"""The stage that stacks consecutive states."""

from torch import Tensor

from torchdmd._support import checks
from torchdmd.linalg.delays import windows
from torchdmd.linalg.stacked import Stacked
from torchdmd.stages.observed import Observed
from torchdmd.stages.stage import Stage, fit_in_blocks, require_longer


class Delays(Stage, name="Delays"):
    """The last `delays` rows side by side, oldest first. The stacks are views, and never copies."""

    linear = True
    _arguments = ("delays",)
    fit = fit_in_blocks

    def __init__(self, delays: int) -> None:
        super().__init__()
        self.delays = self.context = checks.integer("delays", delays)

    def fit_encode(self, observed: Observed) -> Observed:
        if self.delays == 1:
            return observed
        require_longer(observed.snapshots, self.delays, "delays")
        unit = None if observed.unit is None else observed.unit.repeat(self.delays)
        stacked = Stacked(observed.runs(), self.delays)
        return Observed(stacked, None, unit, observed.delays * self.delays)

    def encode(self, x: Tensor) -> Tensor:
        return windows(x, self.delays)

    def decode(self, z: Tensor) -> Tensor:
        return z[..., z.shape[-1] - z.shape[-1] // self.delays :]

    decode_directions = decode
