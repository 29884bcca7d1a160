"""`DelayDMD`: the optimal fit on stacks of consecutive states."""

from typing import Any, Self

import torch
from torch import Tensor

from torchdmd._support import checks, memory
from torchdmd._support.tensors import as_tensor
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.modules import data
from torchdmd.modules.embedded import Embedded, delegated
from torchdmd.modules.low_rank import LowRankDMD
from torchdmd.solvers.base import Solver
from torchdmd.spectrum import Spectrum


class DelayDMD(Embedded):
    """DMD on the last `delays` states, for few sensors and standing waves.

    The other arguments are those of `LowRankDMD`. An initial state is (..., delays, n), oldest
    first.

    >>> signal = torch.cos(0.3 * torch.arange(100.0, dtype=torch.float64))[:, None]
    >>> dmd = DelayDMD(delays=4, rank=2).fit(signal[:90])
    >>> torch.allclose(dmd(signal[86:90], steps=10), signal[90:])
    True
    """

    method: str | Solver = delegated("method")
    center: bool = delegated("center")
    _arguments = ("delays", "rank", "ridge", "dt", "method", "center")

    def __init__(
        self,
        delays: int,
        rank: int | float | str | None = "auto",
        ridge: float | str = 0.0,
        dt: float = 1.0,
        *,
        method: str | Solver = "optimal",
        center: bool = False,
    ) -> None:
        super().__init__(LowRankDMD(rank, ridge, method, dt, center))
        self.delays = checks.integer("delays", delays)

    def fit(
        self, trajectories: Any, *, inputs: Any = None, device: torch.device | str | None = None
    ) -> Self:
        """Fit trajectories of more than `delays` snapshots each. See `LowRankDMD.fit`."""
        states = data.from_trajectories(trajectories, self.R.device, device)
        lengths, n = list(states.lengths or []), states.features
        if min(lengths) <= self.delays:
            raise ValueError(
                f"expected more than delays={self.delays} snapshots in each trajectory, "
                f"got {min(lengths)}"
            )
        if not states.resident:
            size = states.rows * n * states.dtype.itemsize
            memory.ensure(size, "A fit with delays", "Use fewer features.", states.device)
        forcing = data.pair_inputs(inputs, states, skip=self.delays - 1)
        whole = states.read(0, states.rows).contiguous()
        if not whole.sum().isfinite():
            states.require_finite()
        # Consecutive rows are adjacent in memory, so the Hankel matrix is a view.
        parts = [part.flatten().unfold(0, self.delays * n, n) for part in whole.split(lengths)]
        stacked = Snapshots(parts, [len(part) for part in parts], states.dtype, states.device)
        self.latent._fit(stacked, forcing)
        return self

    def forward(self, x0: Any, steps: int = 1, *, inputs: Any = None) -> Tensor:
        """The states after the last one in `x0`: (..., delays, n) → (..., steps, n)."""
        return self.latent._forecast(self._stack(x0), steps, inputs, self._newest)

    def at(self, x0: Any, t: int) -> Tensor:
        """The state `t` steps after the last one in `x0`: (..., delays, n) → (..., n)."""
        return self.latent.at(self._stack(x0), t)[..., self._newest]

    def spectrum(self) -> Spectrum:
        """Modes are (n, r), at the newest delay. `latent.spectrum()` has them at all delays."""
        self.latent._require_fit()
        return Spectrum(
            self.R,
            self.S,
            self.L,
            self.dt,
            observe=lambda x0: self.latent._deviation(self._stack(x0)),
            readout=self.R[self._newest],
        )

    @property
    def _newest(self) -> slice:
        return slice(len(self.R) - len(self.R) // self.delays, None)

    def _stack(self, x0: Any) -> Tensor:
        self.latent._require_fit()
        x0 = as_tensor(x0, "x0", self.R.device)
        n = len(self.R) // self.delays
        if x0.shape[-2:] != (self.delays, n):
            raise ValueError(
                f"expected x0 to be the last {self.delays} states, of shape "
                f"(..., {self.delays}, {n}), got {tuple(x0.shape)}"
            )
        return x0.flatten(-2)
