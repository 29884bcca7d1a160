"""`DelayDMD`: the optimal fit on stacks of consecutive states."""

from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchdmd._support import checks
from torchdmd._support.tensors import fitting
from torchdmd.models.embedded import Embedded
from torchdmd.operators.forecaster import Predictor
from torchdmd.operators.horizon import Direct
from torchdmd.operators.low_rank import LowRankDMD
from torchdmd.solvers.base import Solver
from torchdmd.spectrum import Spectrum
from torchdmd.stages import scale as scaling
from torchdmd.stages import trajectories as data
from torchdmd.stages.delays import stack
from torchdmd.stages.observed import Observed


class _ChosenByOptions(Embedded):
    """In `DelayDMD` itself, `__new__` would hide the signature from `help`."""

    def __new__(cls, *args: Any, **options: Any) -> Any:
        plain = options.get("horizon", 1) == 1 and not options.get("shared")
        plain = plain and not isinstance(options.get("center"), str)
        return super().__new__(HorizonDMD if cls is DelayDMD and not plain else cls)


class DelayDMD(_ChosenByOptions):
    """DMD on the last `delays` states, for few sensors and standing waves.

    An initial state is (..., delays, n), oldest first.

    Args:
        delays: How many past states the map takes.
        rank: As in `LowRankDMD`, like `ridge`, `dt`, `method`, `scale` and `max_radius`.
        horizon: Fit the best map from the past to this many future states at once. Errors then do
            not compound, and sensor noise does not bias the spectrum.
        shared: Treat each feature as another trajectory of one scalar system.
        center: True fits an offset. "last" or "window" takes each window's last state or its mean
            from it, and adds that back to the forecast.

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
        "horizon",
        "shared",
        "max_radius",
    )

    def __init__(
        self,
        delays: int,
        rank: int | float | str | None = "auto",
        ridge: float | str = 0.0,
        dt: float = 1.0,
        *,
        method: str | Solver = "optimal",
        center: bool | str = False,
        horizon: int = 1,
        shared: bool = False,
        scale: Any = None,
        max_radius: float | None = None,
    ) -> None:
        if isinstance(center, str) and center not in ("last", "window"):
            raise ValueError(
                f"expected center to be False, True, 'last' or 'window', got {center!r}"
            )
        latent = LowRankDMD(rank, ridge, method, dt, bool(center), max_radius=max_radius)
        super().__init__(latent, delays)
        self.horizon, self.shared = checks.integer("horizon", horizon), bool(shared)
        self.scale = scaling.check(scale)
        self._finish(center if isinstance(center, str) else bool(center))

    def fit(
        self, trajectories: Any, *, inputs: Any = None, device: torch.device | str | None = None
    ) -> Self:
        """Fit trajectories of more than `delays` snapshots each. See `LowRankDMD.fit`."""
        states = data.from_trajectories(trajectories, self.R.device, device)
        with fitting(states.device):
            observed = Observed(states, data.pair_inputs(inputs, states))
            self._fit(scaling.measure(observed, scaling.check(self.scale)))
        return self

    @property
    def fitted_scale(self) -> Tensor:
        """What each feature was divided by. It is empty without `scale`."""
        return self.latent.fitted_scale[self._newest]

    def spectrum(self) -> Spectrum:
        """Modes are (n, r), at the newest delay. `latent.spectrum()` has them at all delays."""
        self._require_fit()
        return self.latent._spectrum(lambda x0: self._initial(x0).flatten(-2), self.R[self._newest])

    def keep(self, index: Any) -> Self:
        """A model of some modes. See `LowRankDMD.keep`."""
        return self._with(self.latent.keep(index))

    def _finish(self, center: bool | str) -> None:
        if self.horizon > 1 or self.shared or isinstance(center, str):
            raise ValueError("a subclass of DelayDMD fits one step, with center=False or True")

    def _fit(self, states: Observed) -> None:
        self.latent._fit(stack(states, self.delays))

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

    def _at(self, window: Tensor, asked: list[Any]) -> Tensor:
        return self.latent._emit(self.latent._latent_at(window.flatten(-2), asked), self._newest)


class HorizonDMD(DelayDMD):
    """What `DelayDMD` gives with a horizon, sharing or a centring of each window."""

    latent: Any

    @property
    def fitted_scale(self) -> Tensor:
        return self.latent.fitted_scale

    def spectrum(self) -> Spectrum:
        """From the shift structure of R. Modes are (n, r)."""
        return self.latent._spectrum(self._initial)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"model": "DelayDMD", "rank": self.R.shape[1]}

    def _finish(self, center: bool | str) -> None:
        if (name := getattr(self.method, "name", self.method)) != "optimal":
            raise ValueError(
                f"method {name!r} fits one step of whole states: horizon, shared and "
                "center='last' or 'window' need method='optimal'"
            )
        if self.max_radius is not None:
            raise ValueError(
                "max_radius bounds a one-step operator, and a fit with horizon, shared or "
                "center='last' or 'window' has none: leave those out, or use a ridge"
            )
        windows = (self.delays, self.horizon, self.shared)
        self.latent = Direct(*windows, self.rank, self.ridge, self.dt, center)

    def _fit(self, states: Observed) -> None:
        self.latent._fit(states)

    @property
    def _sizes(self) -> tuple[int, int]:
        return self.latent._sizes

    def _continue(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        return self.latent._continue(window, steps, u)

    def _at(self, window: Tensor, asked: list[Any]) -> Tensor:
        return Predictor._at(self, window, asked)
