"""The named models, each a short recipe for a chain."""

from typing import Any, ClassVar

from torchdmd._support import checks
from torchdmd._support.tensors import Array
from torchdmd.linalg import kernels
from torchdmd.models.chain import Chain
from torchdmd.operators.horizon import HorizonDMD
from torchdmd.operators.low_rank import LowRankDMD
from torchdmd.solvers.base import Solver
from torchdmd.solvers.registry import ridge_for
from torchdmd.stages import Delays, Lift, Scale, Stage
from torchdmd.stages.features import Map
from torchdmd.stages.kernels import KernelCoordinates
from torchdmd.stages.observed import Observed
from torchdmd.stages.scale import check_scale, weighed

_FIT = ("rank", "ridge", "dt")
_LIFTING = ("delays", "relift", "scale", "max_radius")


_LATENT = property(lambda self: self.operator, doc="The operator, in its own coordinates.")


class DelayDMD(Chain, name="DelayDMD"):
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

    >>> import torch
    >>> signal = torch.cos(0.3 * torch.arange(100.0, dtype=torch.float64))[:, None]
    >>> dmd = DelayDMD(delays=4, rank=2).fit(signal[:90])
    >>> torch.allclose(dmd(signal[86:90], steps=10), signal[90:])
    True
    """

    _structure = ("delays", "method", "center", "scale", "horizon", "shared", "max_radius")
    _arguments = (*_FIT, *_structure)
    _starts_from_a_window = True
    latent = _LATENT
    method = center = horizon = max_radius = None  # They are this model's, and not the operator's.

    def __init__(
        self,
        delays: int,
        rank: int | float | str | None = "auto",
        ridge: float | str = checks.DEFAULT_RIDGE,
        dt: float = 1.0,
        *,
        method: str | Solver = "optimal",
        center: bool | str = False,
        horizon: int = 1,
        shared: bool = False,
        scale: str | Array | None = None,
        max_radius: float | None = None,
    ) -> None:
        super().__init__(operator=LowRankDMD(rank, ridge_for(method, ridge), dt=dt))
        self.delays, self.method, self.center, self.scale = delays, method, center, scale
        self.horizon, self.shared, self.max_radius = horizon, shared, max_radius
        self._reassemble()

    def fit_observed(self, observed: Observed) -> None:
        # The operator takes the scale, so that R and L stay in the units of the data.
        super().fit_observed(weighed(observed, check_scale(self.scale)))

    def _reassemble(self) -> None:
        self.delays, self.scale = checks.integer("delays", self.delays), check_scale(self.scale)
        self.horizon, self.shared = checks.integer("horizon", self.horizon), bool(self.shared)
        self.center = self.center if isinstance(self.center, str) else bool(self.center)
        if self.horizon == 1 and not self.shared and isinstance(self.center, bool):
            settings: Any = (self.rank, self.ridge, self.method, self.dt, self.center)
            operator = LowRankDMD(*settings, max_radius=self.max_radius)
            self.max_radius = operator.max_radius
            return self._assemble([Delays(self.delays)], operator)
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
        windows = (self.delays, self.horizon, self.shared, self.center)
        return self._assemble([], HorizonDMD(*windows, self.rank, self.ridge, self.dt))


class ExtendedDMD(Chain, name="ExtendedDMD"):
    """DMD on features of the state, in which nonlinear dynamics can be linear.

    Args:
        dictionary: Any map (..., n) → (..., d): one of `torchdmd.dictionaries`, a module or a
            function.
        rank: As in `LowRankDMD`, like `ridge` and `dt`.
        decoder: A map from features back to states. By default a linear one is fitted.
        delays: The dictionary sees the last `delays` states, as (..., delays · n), oldest first.
        relift: Go back to states at each step of a forecast, and lift them again.
        scale: As in `LowRankDMD`. The dictionary sees x / scale, and a decoder gives it.
        max_radius: As in `LowRankDMD`.

    >>> import torch
    >>> from torchdmd.dictionaries import Polynomial
    >>> x = torch.rand(100, 2, dtype=torch.float64)
    >>> y = torch.stack([0.9 * x[:, 0], 0.5 * x[:, 1] + x[:, 0] ** 2], dim=1)
    >>> dmd = ExtendedDMD(Polynomial(degree=2), rank=None).fit_pairs(x, y)
    >>> torch.allclose(dmd(x)[:, 0], y)
    True
    """

    _structure: ClassVar[tuple[str, ...]] = ("delays", "scale")
    _arguments: ClassVar[tuple[str, ...]] = ("dictionary", *_FIT, "decoder", *_LIFTING)
    latent = _LATENT

    def __init__(
        self,
        dictionary: Map,
        rank: int | float | str | None = "auto",
        ridge: float | str = "auto",
        dt: float = 1.0,
        *,
        decoder: Map | None = None,
        delays: int = 1,
        relift: bool = False,
        scale: str | Array | None = None,
        max_radius: float | None = None,
    ) -> None:
        operator = LowRankDMD(rank, ridge, dt=dt, max_radius=max_radius)
        super().__init__(Lift(dictionary, decoder), operator=operator, relift=relift)
        self.delays, self.scale = delays, scale
        self._reassemble()

    dictionary = property(
        lambda self: self.stages[-1].dictionary,
        lambda self, value: setattr(
            self.stages, str(len(self.stages) - 1), Lift(value, self.decoder)
        ),
    )
    decoder = property(
        lambda self: self.stages[-1].decoder,
        lambda self, value: setattr(self.stages[-1], "decoder", value),
    )

    def _maps_modes(self) -> bool:
        """With a decoder of the user's, modes are features."""
        return self.decoder is None

    def _reassemble(self) -> None:
        self._assemble(_lifting_stages(self), self.operator)


class KernelDMD(Chain, name="KernelDMD"):
    """Theorem 1 in a reproducing-kernel space, from kernel evaluations alone.

    Args:
        kernel: "rbf", "laplacian", "polynomial", "linear", or a positive semi-definite function
            from (p, n) and (q, n) to (p, q).
        rank: As in `LowRankDMD`, like `ridge` and `dt`.
        bandwidth: σ in exp(−‖a − b‖² / 2σ²), exp(−‖a − b‖₁ / σ) and (1 + a·b / σ²)^degree. By
            default it is twice the median distance between snapshots, or their typical norm.
        degree: The degree of the polynomial kernel.
        nystrom: Approximate the kernel's space by this many directions, those of as many
            snapshots. Time and memory then grow only in proportion to the data.
        delays: As in `ExtendedDMD`, like `relift`, `scale` and `max_radius`.

    >>> import torch
    >>> x = torch.linspace(-1, 1, 200, dtype=torch.float64)[:, None]
    >>> dmd = KernelDMD("rbf", rank=10).fit_pairs(x, torch.sin(x))
    >>> torch.allclose(dmd(x, steps=2)[:, 1], torch.sin(torch.sin(x)), atol=1e-3)
    True
    """

    _arguments = ("kernel", *_FIT, "bandwidth", "degree", "nystrom", *_LIFTING)
    _structure = ("delays", "scale")
    latent = _LATENT

    def __init__(
        self,
        kernel: str | kernels.Kernel = "rbf",
        rank: int | float | str | None = "auto",
        ridge: float | str = "auto",
        dt: float = 1.0,
        *,
        bandwidth: float | None = None,
        degree: int = 2,
        nystrom: int | None = None,
        delays: int = 1,
        relift: bool = False,
        scale: str | Array | None = None,
        max_radius: float | None = None,
    ) -> None:
        if not callable(kernel) and kernel not in kernels.NAMES:
            raise ValueError(
                f"expected kernel to be a callable or in {kernels.NAMES}, got {kernel!r}"
            )
        if bandwidth is not None and (callable(kernel) or kernel == "linear"):
            raise ValueError("a linear or callable kernel takes no bandwidth")
        coordinates = KernelCoordinates(
            kernel,
            None if bandwidth is None else checks.positive("bandwidth", bandwidth),
            checks.integer("degree", degree),
            None if nystrom is None else checks.integer("nystrom", nystrom),
        )
        operator = LowRankDMD(rank, ridge, dt=dt, max_radius=max_radius)
        super().__init__(Lift(coordinates), operator=operator, relift=relift)
        self.delays, self.scale = delays, scale
        self._reassemble()

    decoder = None
    dictionary: Any = property(lambda self: self.stages[-1].dictionary)
    kernel: Any = property(lambda self: self.dictionary.kernel)
    bandwidth: Any = property(lambda self: self.dictionary.bandwidth)
    degree: Any = property(lambda self: self.dictionary.degree)
    nystrom: Any = property(lambda self: self.dictionary.most)

    def _reassemble(self) -> None:
        self._assemble(_lifting_stages(self), self.operator)


def _lifting_stages(model: ExtendedDMD | KernelDMD) -> list[Stage]:
    """For its settings, which are checked."""
    model.delays = checks.integer("delays", model.delays)
    model.scale = check_scale(model.scale)
    stages: list[Stage] = []
    if model.scale is not None:
        stages.append(Scale(model.scale))
    if model.delays > 1:
        stages.append(Delays(model.delays))
    return [*stages, model.stages[-1]]
