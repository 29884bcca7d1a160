"""The rollout of a one-step fit."""

import cmath
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear

from torchdmd._support import memory
from torchdmd._support.errors import ForecastOverflowError
from torchdmd._support.tensors import (
    converted,
    has_values,
    holds_nan_or_inf,
    is_ordinary,
    large_product,
    no_autocast,
    times,
    to_double,
    working_dtype,
)
from torchdmd.distributed import pooling
from torchdmd.linalg import affine
from torchdmd.linalg.cutoffs import identity, tolerance
from torchdmd.linalg.delays import windows
from torchdmd.linalg.recursion import part_of_a_step, powers, unroll, unroll_forced
from torchdmd.spectrum import Spectrum, Verdict

_SUPERPOSED = 8  # From so many initial states a latent dimension on, unit responses are cheaper.


class Output(NamedTuple):
    """What a step gives: basis z + gains (the stacked inputs) + origin."""

    basis: Tensor
    gains: Tensor
    origin: Tensor  # empty without centring


def quick_step(buffers: Any, x0: Tensor) -> Tensor | None:
    """`AffineMap.rollout` for one step without inputs, where nothing is to convert or to refuse.

    It is None in any other case. NaN and inf in `x0` show in z, so one look finds all of them.
    """
    L, mean = buffers["L"], buffers["mean"]
    if x0.dtype != L.dtype or L.dtype.itemsize < 4 or not (L.is_cpu and is_ordinary(x0)):
        return None
    if x0.shape != L.shape[:1] or not L.numel():
        return None
    if buffers["B"].numel() or buffers["_shard"].numel():
        return None
    is_centred = mean.numel() > 0
    z = (x0 - mean if is_centred else x0) @ L
    if not cmath.isfinite(sum(z.tolist())):
        return None
    if is_centred:
        return torch.addmv(mean + buffers["offset"], buffers["R"], z).unsqueeze(0)
    return (buffers["R"] @ z).unsqueeze(0)


class AffineMap:
    """x′ − mean = R Lᵀ (x − mean) + offset + B (u − input_mean), from a `LowRankDMD`'s buffers.

    Forecasts run in z = Lᵀ (x − mean), followed by a 1 that carries the offset if there is one.
    It keeps the tensors that it was made from, whatever is fitted later.
    """

    def __init__(self, buffers: Any, dt: float, verdict: Verdict | None = None) -> None:
        self.verdict = verdict
        self.R, self.S, self.L, self.dt = buffers["R"], buffers["S"], buffers["L"], dt
        self.mean, self.offset, self.B = buffers["mean"], buffers["offset"], buffers["B"]
        self.input_mean, self.lagged = buffers["input_mean"], buffers["_lagged"]
        self.recall, self.sharded = buffers["_recall"], buffers["_shard"].numel() > 0
        self.generator = buffers["_generator"] if buffers["_generator"].numel() else None
        self.gains = torch.cat([self.lagged, self.B], 1) if self.lagged.numel() else self.B
        origin = self.mean + self.offset if self.mean.numel() else self.mean
        self.output = Output(self.R, self.gains, origin)

    @cached_property
    def rest(self) -> tuple[Tensor, Tensor]:
        """Measured from the mean: a point e and a drift d, such that e + t d is a trajectory."""
        R, L, offset = map(to_double, (self.R, self.L, self.offset))
        return affine.rest(R, L, offset, tolerance(self.R.dtype))

    def equilibrium(self) -> Tensor:
        if not len(self.mean):
            return self.R.new_zeros(len(self.R))
        return self.mean + self.rest[0].to(self.mean.dtype)

    def spectrum(self, observe: Callable[[Any], Tensor] = lambda x0: x0) -> Spectrum:
        """`observe` takes what a user gives to this map's coordinates."""

        def deviation(x0: Any) -> Tensor:
            self.require_whole("amplitudes()")
            return observe(x0) - self.equilibrium() if len(self.mean) else observe(x0)

        options: Any = {"readout": self.output.basis, "generator": self.generator}
        spectrum = Spectrum(self.R, self.S, self.L, self.dt, observe=deviation, **options)
        return spectrum.judged(self.verdict)

    def require_whole(self, action: str) -> None:
        if self.sharded:
            raise ValueError(
                f"{action} needs the whole model, but this process holds a slice of space: "
                "call gather() in every process first"
            )

    def rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        basis, gains, _ = self.output
        memory.ensure_forecast(window, steps, basis.shape[0] * (1 if u is None else 3))
        with no_autocast(window.device):
            if steps == 1:
                forcing = None if u is None else self.stacked_inputs(window[..., 0, :], 1, u)
                return self._after(self.finite(self._project(self.deviation(window))), forcing)
            x0 = window[..., 0, :]
            S, first = self._start(x0)
            memory.ensure_forecast(first[..., None, :], steps, 3 * len(S))
            if u is not None:
                forcing = self.stacked_inputs(x0, steps, u)
                dtype = working_dtype(first.dtype, forcing.dtype)
                effects = self._project(self.gains.mT.to(dtype))
                effects = torch.nn.functional.pad(effects, (0, len(S) - len(self.S)))
                latent = unroll_forced(
                    S.to(dtype), first.to(dtype), times(forcing[..., :-1, :], effects)
                )
                return self._emit(self.finite(latent)) + times(forcing, gains.mT)
            if has_values(x0) and x0.shape[:-1].numel() >= _SUPERPOSED * len(self.S) > 0:
                return self._superpose(S, first, steps)
            return self._emit(self.finite(unroll(S.to(first.dtype), first, steps)))

    def step(self, x0: Tensor, forcing: Tensor | None) -> Tensor:
        """The next state. It does not look at values, which would make a loop wait for a GPU."""
        return self._after(self._project(self.deviation(x0)), forcing)

    def rollout_at(self, window: Tensor, asked: list[Any]) -> Tensor:
        with no_autocast(window.device):
            S, first = self._start(window[..., 0, :])
            counts, r = [max(int(time) - 1, 0) for time in asked], len(self.S)
            shares = [time - 1 - count for time, count in zip(asked, counts, strict=True)]
            latent = first[..., None, :].expand(*first.shape[:-1], len(asked), -1)
            if any(shares) and r:
                generator = None if self.generator is None else to_double(self.generator)
                parts = torch.tensor(shares, dtype=torch.float64, device=S.device)
                offset = S[:r, r:].sum(1)
                moved = part_of_a_step(to_double(self.S), generator, first[..., :r], offset, parts)
                latent = torch.cat([moved, latent[..., r:]], -1)
            return self._emit(self.finite(powers(S.to(first.dtype), latent, counts)))

    def spread(self, directions: Tensor, steps: int) -> Tensor:
        """What becomes of differences between states: (..., n) → (..., steps, n)."""
        with no_autocast(directions.device):
            first = self._project(directions)
            return times(self.finite(unroll(self.S.to(first.dtype), first, steps)), self.R.mT)

    def stacked_inputs(self, x0: Tensor, steps: int, u: Tensor) -> Tensor:
        """For each step, the past and present inputs that the gains multiply.

        If `u` starts only at `x0`, the earlier inputs are estimated from `x0`.
        """
        u = u - self.input_mean if len(self.input_mean) else u
        lags = self.gains.shape[1] // u.shape[-1]
        if lags == 1:
            return u[..., -steps:, :]
        if u.shape[-2] == steps:
            of_x, of_u, constant = self.recall.split([len(self.R), u.shape[-1], 1])
            earlier = times(self.deviation(x0), of_x) + times(u[..., 0, :], of_u)
            earlier = (earlier + constant[0]).unflatten(-1, (lags - 1, -1))
            u = torch.cat([earlier, u.expand(*earlier.shape[:-2], -1, -1)], -2)
        return windows(u, lags)

    def deviation(self, x0: Tensor) -> Tensor:
        x0 = converted(x0, working_dtype(x0.dtype, self.R.dtype))
        return x0 - self.mean if self.mean.numel() else x0

    def finite(self, states: Tensor) -> Tensor:
        if holds_nan_or_inf(states):
            radius = float(self.spectrum().eigenvalues.abs().max())
            raise ForecastOverflowError(
                f"the forecast overflows, since a mode grows by a factor of {radius:.4g} a step. "
                "Forecast fewer steps, or fit with a ridge"
            )
        return states

    def _project(self, deviation: Tensor) -> Tensor:
        """Lᵀ x, summed over the processes that share space."""
        latent = times(deviation, self.L)
        return pooling.total(latent) if self.sharded else latent

    def _after(self, z: Tensor, forcing: Tensor | None) -> Tensor:
        """The state that follows the one with this z, which has no 1 at its end."""
        basis, gains, origin = self.output
        state = linear(z, converted(basis, z.dtype))
        if origin.numel():
            state = state + origin
        return state if forcing is None else state + times(forcing, gains.mT)

    def _start(self, x0: Tensor) -> tuple[Tensor, Tensor]:
        """The matrix that advances z, and the z that gives the state after `x0`."""
        first = self._project(self.deviation(x0))
        if not len(self.mean):
            return self.S, first
        upper = torch.cat([self.S, self._project(self.offset)[:, None]], 1)
        S = torch.cat([upper, identity(len(self.S) + 1, upper)[-1:]])
        return S, torch.nn.functional.pad(first, (0, 1), value=1.0)

    def _superpose(self, S: Tensor, first: Tensor, steps: int) -> Tensor:
        """For many initial states: roll out r unit vectors, and mix them in one product."""
        units = unroll(S.to(first.dtype), identity(len(S), first), steps)
        self.finite(units * first.detach().abs().max())
        responses = self._emit(units)
        return large_product(first, responses.flatten(1)).unflatten(-1, responses.shape[1:])

    def _emit(self, latent: Tensor) -> Tensor:
        """The states for these z, less what the inputs add, written in one pass."""
        basis, origin = self.output.basis.to(latent.dtype), self.output.origin
        if not len(origin):
            return large_product(latent, basis.mT)
        if latent.numel() < latent.shape[-1] ** 2:  # Few states: copying R would cost more.
            return latent[..., :-1] @ basis.mT + latent[..., -1:] * origin
        return large_product(latent, torch.cat([basis, origin[:, None]], 1).mT)
