"""Forecasting from fitted factors: the half of `LowRankDMD` that needs no data."""

from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchdmd._support import checks, memory
from torchdmd._support.errors import ForecastOverflowError
from torchdmd._support.tensors import (
    as_tensor,
    has_values,
    holds_nan_or_inf,
    large_product,
    no_autocast,
    to_double,
    working_dtype,
)
from torchdmd.distributed import pooling
from torchdmd.linalg import affine
from torchdmd.linalg.cutoffs import identity, tolerance
from torchdmd.linalg.recursion import part_of_a_step, powers, unroll, unroll_forced
from torchdmd.linalg.stacked import windows
from torchdmd.operators.operator import Linear
from torchdmd.spectrum import Spectrum

EVERY = slice(None)


class Forecaster(Linear):
    """x′ − mean = R Lᵀ (x − mean) + offset + B (u − input_mean). A part that is not used is empty.

    Forecasts run in z = Lᵀ (x − mean), followed by a 1 that carries the offset if there is one.
    """

    input_mean: Tensor
    _lagged: Tensor  # like B, for the earlier inputs of a stack of delays
    _recall: Tensor  # estimates those inputs from [x − mean, u − input_mean, 1]
    _generator: Tensor  # log S, if the data tells which branch it is
    _shard: Tensor  # has one element if the tall buffers hold only this process's features
    _added: ClassVar[tuple[str, ...]] = ("offset", "_lagged", "_recall", "_generator")

    def __init__(self, dt: float) -> None:
        super().__init__(dt)
        self._declare("R", "S", "L", "B", "mean", "input_mean", "_shard", *self._added)

    @property
    def equilibrium(self) -> Tensor:
        """The state that the model keeps, under any `input_mean`. Modes move about it."""
        self._require_whole("equilibrium")
        if not len(self.mean):
            return self.R.new_zeros(len(self.R))
        R, L, offset = map(to_double, (self.R, self.L, self.offset))
        point = affine.rest(R, L, offset, tolerance(self.R.dtype))[0]
        return self.mean + point.to(self.mean.dtype)

    def forward(self, x0: Any, steps: int = 1, *, inputs: Any = None) -> Tensor:
        """The states 1 to `steps` after `x0`: (..., n) → (..., steps, n).

        A model fitted with control inputs needs `inputs` of shape (..., steps, inputs).
        """
        x0, steps = self._state(x0), checks.integer("steps", steps)
        return self._forecast(x0, steps, self._rows_of_inputs(inputs, steps, x0[..., None, :]))

    def at(self, x0: Any, t: Any) -> Tensor:
        """The state `t` steps after `x0`, in O(r³ log t + rn): (..., n) → (..., n).

        `t` may lie between steps. A list of times gives (..., len(t), n).
        """
        return self._at_times(self._state(x0)[..., None, :], t)

    def matrix(self) -> Tensor:
        """The dense n × n operator A = R Lᵀ (Algorithm 1)."""
        self._require_whole("matrix()")
        size = len(self.R) ** 2 * self.R.element_size()
        memory.ensure(size, "The dense operator", "Use its factors R and L.", self.R.device)
        with no_autocast(self.R.device):
            return self.R @ self.L.mT

    def spectrum(self) -> Spectrum:
        """Eigenvalues and modes (Algorithm 2)."""
        return self._spectrum(self._state)

    def propagate(self, mean: Any, factor: Any, steps: int = 1) -> tuple[Tensor, Tensor]:
        """Push a distribution of initial states through the model, in closed form.

        Args:
            mean: Its mean, (..., n).
            factor: F of shape (..., n, q), where its covariance is F Fᴴ.
            steps: The number of steps.

        Returns:
            The means (..., steps, n) and the factors (..., steps, n, q) of the later states.
        """
        means = self(mean, steps)
        factor = as_tensor(factor, "factor", self.R.device)
        if factor.ndim < 2 or factor.shape[-2] != len(self.R):
            raise ValueError(
                f"expected factor of shape (..., {len(self.R)}, q), got {tuple(factor.shape)}"
            )
        latent = self._project(self._state(factor.mT, "factor"))
        spread = self._unroll(self.S, latent, steps)
        with no_autocast(spread.device):
            return means, (spread @ self.R.to(latent.dtype).mT).movedim(-3, -1)

    @property
    def _sizes(self) -> tuple[int, int]:
        return len(self.R), self.B.shape[1]

    def _continue(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        return self._forecast(window[..., 0, :], steps, u)

    def _spectrum(
        self, observe: Callable[[Any], Tensor], readout: Tensor | None = None
    ) -> Spectrum:
        """`observe` takes what a user gives to this model's coordinates."""
        self._require_fit()
        origin = cache(lambda: self.equilibrium)

        def deviation(x0: Any) -> Tensor:
            self._require_whole("amplitudes()")
            return observe(x0) - origin() if len(self.mean) else observe(x0)

        spectrum = Spectrum(self.R, self.S, self.L, self.dt, observe=deviation, readout=readout)
        return spectrum._from_generator(self._generator) if len(self._generator) else spectrum

    def _require_whole(self, action: str) -> None:
        self._require_fit()
        if self._shard.numel():
            raise ValueError(
                f"{action} needs the whole model, but this process holds a slice of space: "
                "call gather() in every process first"
            )

    def _state(self, x0: Any, name: str = "x0") -> Tensor:
        self._require_fit()
        x0 = as_tensor(x0, name, self.R.device)
        if x0.ndim == 0 or x0.shape[-1] != len(self.R):
            raise ValueError(
                f"expected {name} of shape (..., {len(self.R)}), got {tuple(x0.shape)}"
            )
        return self._usable(x0, name)

    def _deviation(self, x0: Tensor) -> Tensor:
        x0 = x0.to(working_dtype(x0.dtype, self.R.dtype))
        return x0 - self.mean if len(self.mean) else x0

    def _project(self, deviation: Tensor) -> Tensor:
        """Lᵀ x, summed over the processes that share space."""
        dtype = working_dtype(deviation.dtype, self.L.dtype)
        with no_autocast(deviation.device):
            latent = deviation.to(dtype) @ self.L.to(dtype)
            return pooling.total(latent) if self._shard.numel() else latent

    def _start(self, x0: Tensor) -> tuple[Tensor, Tensor]:
        """The matrix that advances z, and the z that gives the state after `x0`."""
        first = self._project(self._deviation(x0))
        if not len(self.mean):
            return self.S, first
        upper = torch.cat([self.S, self._project(self.offset)[:, None]], 1)
        S = torch.cat([upper, identity(len(self.S) + 1, upper)[-1:]])
        return S, torch.nn.functional.pad(first, (0, 1), value=1.0)

    def _unroll(self, S: Tensor, first: Tensor, steps: int) -> Tensor:
        with no_autocast(first.device):
            return self._finite(unroll(S.to(first.dtype), first, steps))

    def _at(self, window: Tensor, asked: list[Any]) -> Tensor:
        return self._emit(self._latent_at(window[..., 0, :], asked))

    def _latent_at(self, x0: Tensor, asked: list[Any]) -> Tensor:
        """z for the state at each of these times, (..., len(asked), r)."""
        S, first = self._start(x0)
        counts, r = [max(int(time) - 1, 0) for time in asked], len(self.S)
        shares = [time - 1 - count for time, count in zip(asked, counts, strict=True)]
        latent = first[..., None, :].expand(*first.shape[:-1], len(asked), -1)
        with no_autocast(first.device):
            if any(shares) and r:
                generator = to_double(self._generator) if len(self._generator) else None
                parts = torch.tensor(shares, dtype=torch.float64, device=S.device)
                push = S[:r, r:].sum(1)
                moved = part_of_a_step(to_double(self.S), generator, first[..., :r], push, parts)
                latent = torch.cat([moved, latent[..., r:]], -1)
            return self._finite(powers(S.to(first.dtype), latent, counts))

    def _pushes(self, x0: Tensor, steps: int, u: Tensor) -> Tensor:
        """For each step, the row of inputs that `_gains` multiplies.

        If `u` starts only at `x0`, the earlier inputs are estimated from `x0`.
        """
        u = u - self.input_mean if len(self.input_mean) else u
        lags = 1 + self._lagged.shape[-1] // u.shape[-1]
        if lags == 1:
            return u[..., -steps:, :]
        if u.shape[-2] == steps:
            dtype = working_dtype(x0.dtype, u.dtype, self._recall.dtype)
            of_x, of_u, constant = self._recall.to(dtype).split([len(self.R), u.shape[-1], 1])
            earlier = self._deviation(x0).to(dtype) @ of_x + u[..., 0, :].to(dtype) @ of_u
            earlier = (earlier + constant[0]).unflatten(-1, (lags - 1, -1))
            u = torch.cat([earlier, u.expand(*earlier.shape[:-2], -1, -1)], -2)
        return windows(u, lags)

    @property
    def _gains(self) -> Tensor:
        return torch.cat([self._lagged, self.B], 1) if self._lagged.numel() else self.B

    def _latent(self, x0: Tensor, steps: int, pushes: Tensor | None) -> Tensor:
        """z for each of the states 1 to `steps` after `x0`."""
        S, first = self._start(x0)
        memory.ensure_forecast(first, steps, 3 * len(S))
        if pushes is None:
            return self._unroll(S, first, steps)
        dtype = working_dtype(first.dtype, pushes.dtype)
        with no_autocast(first.device):
            gains = self._project(self._gains.mT.to(dtype))
            gains = torch.nn.functional.pad(gains, (0, len(S) - len(self.S)))
            pushes = pushes[..., :-1, :].to(dtype) @ gains
            return self._finite(unroll_forced(S.to(dtype), first.to(dtype), pushes))

    def _forecast(self, x0: Tensor, steps: int, u: Tensor | None, rows: slice = EVERY) -> Tensor:
        memory.ensure_forecast(x0, steps, len(self.R[rows]) * (1 if u is None else 3))
        with no_autocast(x0.device):
            if u is not None:
                pushes = self._pushes(x0, steps, u)
                states = self._emit(self._latent(x0, steps, pushes), rows)
                return states + pushes.to(states.dtype) @ self._gains[rows].to(states.dtype).mT
            if has_values(x0) and x0.shape[:-1].numel() >= 8 * len(self.S) > 0:
                return self._superpose(x0, steps, rows)
            return self._emit(self._latent(x0, steps, None), rows)

    def _superpose(self, x0: Tensor, steps: int, rows: slice) -> Tensor:
        """For many initial states: roll out r unit vectors, and mix them in one product."""
        S, first = self._start(x0)
        memory.ensure_forecast(S, steps, 3 * len(S))
        units = self._unroll(S, identity(len(S), first), steps)
        self._finite(units * first.detach().abs().max())
        responses = self._emit(units, rows)
        return large_product(first, responses.flatten(1)).unflatten(-1, responses.shape[1:])

    def _emit(self, latent: Tensor, rows: slice = EVERY) -> Tensor:
        """The states for these z, less what the inputs add, written in one pass."""
        basis = self.R[rows].to(latent.dtype)
        with no_autocast(latent.device):
            if not len(self.mean):
                return large_product(latent, basis.mT)
            origin = self.mean[rows] + self.offset[rows]
            if latent.numel() < latent.shape[-1] ** 2:  # Few states: copying R would cost more.
                return latent[..., :-1] @ basis.mT + latent[..., -1:] * origin
            return large_product(latent, torch.cat([basis, origin[:, None]], 1).mT)

    def _finite(self, latent: Tensor) -> Tensor:
        if holds_nan_or_inf(latent):
            radius = float(self.spectrum().eigenvalues.abs().max())
            raise ForecastOverflowError(
                f"the forecast overflows, since a mode grows by a factor of {radius:.4g} a step. "
                "Forecast fewer steps, or fit with a ridge"
            )
        return latent

    def _validate(self) -> None:
        if not self.fitted:
            return
        n, r = self.R.shape
        shapes = (self.L.shape, self.S.shape, self.B.shape[:-1])
        if shapes != ((n, r), (r, r), (n,)) or self.mean.shape not in ((0,), (n,)):
            raise ValueError("the shapes of R, S, L, B and mean do not match")
        if self.offset.shape != self.mean.shape or self._generator.shape not in ((0,), (r, r)):
            raise ValueError("the shapes of the offset and of log S do not match the model")

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._load_from_state_dict(state, prefix, *args)
        if not len(self.offset):  # Format 1 has no offset.
            self.offset = torch.zeros_like(self.mean)
