"""`DelayDMD`: the optimal fit on stacks of consecutive states."""

from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchdmd._support.tensors import fitting
from torchdmd.modules import data
from torchdmd.modules.embedded import Embedded
from torchdmd.modules.low_rank import LowRankDMD
from torchdmd.observables import scale as scaling
from torchdmd.observables.delays import stack
from torchdmd.observables.observed import Observed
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

    _arguments: ClassVar[tuple[str, ...]] = (
        "delays",
        "rank",
        "ridge",
        "dt",
        "method",
        "center",
        "scale",
    )

    def __init__(
        self,
        delays: int,
        rank: int | float | str | None = "auto",
        ridge: float | str = 0.0,
        dt: float = 1.0,
        *,
        method: str | Solver = "optimal",
        center: bool = False,
        scale: Any = None,
    ) -> None:
        super().__init__(LowRankDMD(rank, ridge, method, dt, center), delays)
        self.scale = scaling.check(scale)

    def fit(
        self, trajectories: Any, *, inputs: Any = None, device: torch.device | str | None = None
    ) -> Self:
        """Fit trajectories of more than `delays` snapshots each. See `LowRankDMD.fit`."""
        states = data.from_trajectories(trajectories, self.R.device, device)
        with fitting(states.device):
            observed = Observed(states, data.pair_inputs(inputs, states))
            self.latent._fit(
                stack(scaling.measure(observed, scaling.check(self.scale)), self.delays)
            )
        return self

    @property
    def fitted_scale(self) -> Tensor:
        """What each feature was divided by. It is empty without `scale`."""
        return self.latent.fitted_scale[self._newest]

    def spectrum(self) -> Spectrum:
        """Modes are (n, r), at the newest delay. `latent.spectrum()` has them at all delays."""
        self._require_fit()
        return self.latent._spectrum(lambda x0: self._initial(x0).flatten(-2), self.R[self._newest])

    @property
    def _sizes(self) -> tuple[int, int]:
        return len(self.R) // self.delays, self.latent._sizes[1]

    @property
    def _newest(self) -> slice:
        return slice(len(self.R) - len(self.R) // self.delays, None)

    def _origin(self, window: Tensor) -> Tensor:
        return window

    def _continue(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        return self.latent._forecast(window.flatten(-2), steps, u, self._newest)

    def _at(self, window: Tensor, t: int) -> Tensor:
        return self.latent._emit(self.latent._latent_at(window.flatten(-2), t), self._newest)
