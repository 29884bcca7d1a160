"""`ExtendedDMD`: the optimal fit on a dictionary of features."""

import copy
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchdmd._support import memory
from torchdmd._support.errors import ForecastOverflowError
from torchdmd._support.tensors import (
    as_tensor,
    fitting,
    holds_nan_or_inf,
    no_autocast,
    working_dtype,
)
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.linalg.spread import Spread
from torchdmd.models.embedded import Embedded
from torchdmd.operators.low_rank import LowRankDMD
from torchdmd.solvers.readout import Targets
from torchdmd.spectrum import Spectrum
from torchdmd.stages import scale as scaling
from torchdmd.stages import trajectories as data
from torchdmd.stages.delays import stack
from torchdmd.stages.dictionaries import Dictionary
from torchdmd.stages.features import Map, apply, evaluate, evaluating, features_of
from torchdmd.stages.observed import Observed

SHARED = ("delays", "relift", "scale", "max_radius")  # arguments that the kernel model has too


class ExtendedDMD(Embedded):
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

    >>> from torchdmd.dictionaries import Polynomial
    >>> x = torch.rand(100, 2, dtype=torch.float64)
    >>> y = torch.stack([0.9 * x[:, 0], 0.5 * x[:, 1] + x[:, 0] ** 2], dim=1)
    >>> dmd = ExtendedDMD(Polynomial(degree=2), rank=None).fit_pairs(x, y)
    >>> torch.allclose(dmd(x)[:, 0], y)
    True
    """

    readout: Tensor  # (n, r): states from latent coordinates; (n, 0) with a decoder
    fitted_scale: Tensor
    _direct: Tensor  # like the readout, for the inputs
    _arguments: ClassVar[tuple[str, ...]] = (
        "dictionary",
        "rank",
        "ridge",
        "dt",
        "decoder",
        *SHARED,
    )
    _added = ("fitted_scale", "_direct")

    def __init__(
        self,
        dictionary: Map,
        rank: int | float | str | None = "auto",
        ridge: float | str = 0.0,
        dt: float = 1.0,
        *,
        decoder: Map | None = None,
        delays: int = 1,
        relift: bool = False,
        scale: Any = None,
        max_radius: float | None = None,
    ) -> None:
        super().__init__(LowRankDMD(rank, ridge, dt=dt, max_radius=max_radius), delays)
        if relift and max_radius is not None:
            raise ValueError(
                "max_radius cannot bound a re-lifted forecast, which follows no eigenvalues"
            )
        for name, value in (("dictionary", dictionary), ("decoder", decoder or dictionary)):
            if not callable(value):
                raise ValueError(f"expected {name} to be callable, got {value!r}")
        self.dictionary, self.decoder = dictionary, decoder
        self.relift, self.scale = bool(relift), scaling.check(scale)
        self._declare("readout", *self._added)

    def fit(
        self, trajectories: Any, *, inputs: Any = None, device: torch.device | str | None = None
    ) -> Self:
        """Fit (T, n), (N, T, n) or a list of (T_i, n). Inputs act linearly on the features."""
        return self._fit(data.from_trajectories(trajectories, self.R.device, device), inputs)

    def fit_pairs(
        self, x: Any, y: Any, *, inputs: Any = None, device: torch.device | str | None = None
    ) -> Self:
        """Fit states `x` (m, n) and their successors `y` (m, n)."""
        return self._fit(data.from_pairs(x, y, self.R.device, device), inputs)

    def spectrum(self) -> Spectrum:
        """Modes are states, (n, r); with a `decoder` they are features. Left modes are features."""
        readout = self.readout if self.decoder is None else None
        return self.latent._spectrum(lambda x0: self._observe(self._initial(x0)), readout)

    def keep(self, index: Any) -> Self:
        """A model of some modes, which does not re-lift. See `LowRankDMD.keep`."""
        latent, chosen = self.latent._keep(index)
        other = self._with(latent)
        other.relift = False
        if self.decoder is None:
            readout = self.readout.to(chosen.frame.dtype) @ chosen.frame
            readout, direct = (v.to(self.readout.dtype) for v in (readout, readout @ chosen.pushes))
            other._store(readout=readout, _direct=direct)
        return other

    def eigenfunctions(self, x: Any) -> Tensor:
        """The Koopman eigenfunctions at any states: (..., n) → (..., r), in spectrum order."""
        return self.spectrum().amplitudes(x)

    @property
    def _sizes(self) -> tuple[int, int]:
        return len(self.readout), self.latent._sizes[1]

    def _seen(self, window: Tensor) -> Tensor:
        """What the dictionary takes."""
        window = window.to(working_dtype(window.dtype, self.readout.real.dtype))
        return (window / self.fitted_scale if len(self.fitted_scale) else window).flatten(-2)

    def _observe(self, window: Tensor) -> Tensor:
        with evaluating(self.dictionary):
            return evaluate(self.dictionary, self._seen(window))

    def _continue(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        features = self._observe(window)
        memory.ensure_forecast(features, steps, 3 * len(self.readout))
        pushes = None if u is None else self.latent._pushes(features, steps, u)
        with evaluating(self.dictionary), evaluating(self.decoder):
            if self.relift:
                return self._relifted(window, steps, pushes)
            return self._decode(self.latent._latent(features, steps, pushes), pushes, window)

    def _at(self, window: Tensor, asked: list[Any]) -> Tensor:
        if self.relift:
            return super()._at(window, asked)
        with evaluating(self.decoder):
            return self._decode(self.latent._latent_at(self._observe(window), asked), None, window)

    def _relifted(self, window: Tensor, steps: int, pushes: Tensor | None) -> Tensor:
        if pushes is not None:
            batch = torch.broadcast_shapes(window.shape[:-2], pushes.shape[:-2])
            window = window.expand(*batch, -1, -1)
        states = []
        for step in range(steps):
            latent = self.latent._project(apply(self.dictionary, self._seen(window)))
            push = None if pushes is None else pushes[..., step, :]
            states.append(self._decode(latent, push, window))
            window = torch.cat([window[..., 1:, :], states[-1][..., None, :]], -2)
        forecast = torch.stack(states, -2)
        if holds_nan_or_inf(forecast):
            step = int((~forecast.isfinite()).movedim(-2, 0).flatten(1).any(1).nonzero()[0]) + 1
            raise ForecastOverflowError(
                f"the forecast overflows at step {step}, having left the states that the fit saw. "
                "Forecast fewer steps, or fit with a larger ridge or a bounded dictionary"
            )
        return forecast

    def _decode(self, latent: Tensor, pushes: Tensor | None, window: Tensor) -> Tensor:
        plain = self.decoder is None
        basis, gains = (self.readout, self._direct) if plain else (self.R, self.latent._gains)
        dtype = working_dtype(latent.dtype, basis.dtype)
        with no_autocast(latent.device):
            states = latent.to(dtype) @ basis.to(dtype).mT
            if pushes is not None:
                states = states + pushes.to(dtype) @ gains.to(dtype).mT
        if self.decoder is not None:
            states = self._decoded(self.decoder, states)
        # Complex features of real states still forecast real states.
        states = states if window.is_complex() else states.real
        return states.to(working_dtype(window.dtype, self.readout.real.dtype))

    def _decoded(self, decoder: Map, features: Tensor) -> Tensor:
        states, n = as_tensor(decoder(features), "the decoder's output"), len(self.readout)
        if states.shape[:-1] != features.shape[:-1] or states.shape[-1] not in (n, self.delays * n):
            raise ValueError(
                f"expected the decoder to map (..., d) to (..., {n}), but it mapped "
                f"{tuple(features.shape)} to {tuple(states.shape)}"
            )
        return states[..., -n:] * self.fitted_scale if len(self.fitted_scale) else states[..., -n:]

    def _fit(self, snapshots: Snapshots, inputs: Any) -> Self:
        n, dictionary = snapshots.features, self.dictionary
        with fitting(snapshots.device), evaluating(dictionary):
            snapshots.require_finite()
            states = Observed(snapshots, data.pair_inputs(inputs, snapshots))
            states = scaling.measure(states, scaling.check(self.scale))
            windows = stack(states, self.delays)
            if isinstance(dictionary, Dictionary):
                dictionary = copy.deepcopy(dictionary).to(snapshots.device)
                features = dictionary._lift(windows.scaled)
            else:
                features = features_of(dictionary, windows.scaled)
            lifted = Observed(features, windows.inputs, self._balance(features), past=windows.past)
            targets = Targets(lifted.scaled, windows.scaled, n, lifted.inputs)
            latent = self._fit_latent(lifted, targets)
            if self.decoder is None:
                L = latent.L if lifted.unit is None else latent.L * lifted.unit[:, None]
                back = targets.readout(L, latent.fitted_ridge)
                back = back if states.unit is None else back * states.unit[:, None]
            else:
                back = latent.L.new_zeros(n, 0)
            dtype = working_dtype(snapshots.dtype, *[torch.cfloat] * back.is_complex())
            readout, direct = back.to(dtype).tensor_split([len(latent.S)], 1)
            unit = readout.real.new_zeros(0) if states.unit is None else states.unit
            self.latent, self.dictionary = latent, dictionary
            self._store(readout=readout, _direct=direct, fitted_scale=unit.to(dtype.to_real()))
        return self

    def _balance(self, features: Snapshots) -> Tensor | None:
        """Units for the features, where a choice that the fit makes would depend on their sizes."""
        if getattr(self.dictionary, "_comparable", False):
            return None
        automatic = self.ridge == "auto" or isinstance(self.rank, str | float)
        # With no bound and no ridge, units change nothing but what is lost to rounding.
        neutral = self.rank is None and self.ridge == 0 and features.pairs > features.features
        return Spread.of(features).size() if automatic or neutral else None

    def _fit_latent(self, lifted: Observed, targets: Targets) -> LowRankDMD:
        latent = LowRankDMD(self.rank, self.ridge, dt=self.dt, max_radius=self.max_radius)
        if self.relift and self.decoder is None:
            # Only the next state is ever taken from the features, so it decides what is automatic.
            latent.rank = None if self.rank == "auto" else self.rank
            latent.ridge = targets.best_ridge() if self.ridge == "auto" else self.ridge
        latent._fit(lifted)
        latent.rank, latent.ridge = self.rank, self.ridge
        return latent

    def _validate(self) -> None:
        if self.fitted and self.readout.shape[1:] != (len(self.S) * (self.decoder is None),):
            raise ValueError("the shapes of S and of the map back to states do not match")
