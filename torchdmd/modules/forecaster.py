"""Forecasting from fitted factors: the half of `LowRankDMD` that needs no data."""

from typing import Any

import torch
from torch import Tensor

from torchdmd._support import checks, memory
from torchdmd._support.errors import ForecastOverflowError, NotFittedError
from torchdmd._support.tensors import (
    as_tensor,
    has_values,
    holds_nan_or_inf,
    no_autocast,
    require_finite,
    working_dtype,
)
from torchdmd.linalg.cutoffs import identity
from torchdmd.linalg.recursion import unroll, unroll_forced
from torchdmd.linalg.team import Team
from torchdmd.modules.base import Model
from torchdmd.spectrum import Spectrum


class Forecaster(Model):
    """x′ − mean = R Lᵀ (x − mean) + B (u − input_mean). A part that is not used is empty."""

    R: Tensor
    S: Tensor
    L: Tensor
    B: Tensor
    mean: Tensor
    input_mean: Tensor
    _shard: Tensor  # has one element if R, L, B and mean hold only this process's features

    def __init__(self, dt: float) -> None:
        super().__init__()
        self.dt = checks.positive("dt", dt)
        self._declare("R", "S", "L", "B", "mean", "input_mean", "_shard")

    @property
    def fitted(self) -> bool:
        return self.R.ndim == 2

    def forward(self, x0: Any, steps: int = 1, *, inputs: Any = None) -> Tensor:
        """The states 1 to `steps` after `x0`: (..., n) → (..., steps, n).

        A model fitted with control inputs needs `inputs` of shape (..., steps, inputs).
        """
        return self._forecast(x0, steps, inputs, slice(None))

    def at(self, x0: Any, t: int) -> Tensor:
        """The state `t` steps after `x0`, in O(r³ log t + rn): (..., n) → (..., n)."""
        if checks.integer("t", t, least=0) == 0:
            return self._state(x0).clone()
        return self._emit(self._latent_at(x0, t), slice(None))

    def matrix(self) -> Tensor:
        """The dense n × n operator A = R Lᵀ (Algorithm 1)."""
        self._require_whole("matrix()")
        size = len(self.R) ** 2 * self.R.element_size()
        memory.ensure(size, "The dense operator", "Use its factors R and L.", self.R.device)
        return self.R @ self.L.mT

    def spectrum(self) -> Spectrum:
        """Eigenvalues and modes (Algorithm 2)."""
        self._require_fit()
        return Spectrum(self.R, self.S, self.L, self.dt, observe=self._whole_deviation)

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
        spread = self._unroll(latent, steps)
        return means, (spread @ self.R.to(latent.dtype).mT).movedim(-3, -1)

    def _require_fit(self) -> None:
        if not self.fitted:
            raise NotFittedError("this model is not fitted yet: call fit() first")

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
        if x0.device != self.R.device:
            raise ValueError(
                f"expected {name} on {self.R.device}, like the model, got {x0.device}: use .to()"
            )
        require_finite(x0, name)
        return x0.to(working_dtype(x0.dtype, self.R.dtype))

    def _deviation(self, x0: Any) -> Tensor:
        x0 = self._state(x0)
        return x0 - self.mean if len(self.mean) else x0

    def _whole_deviation(self, x0: Any) -> Tensor:
        self._require_whole("amplitudes()")
        return self._deviation(x0)

    def _project(self, deviation: Tensor) -> Tensor:
        """Lᵀ x, summed over the processes that share space."""
        with no_autocast(deviation.device):
            return Team(self._shard.numel() > 0).sum(deviation @ self.L.to(deviation.dtype))

    def _latent(self, x0: Any, steps: int) -> Tensor:
        """z of the states 1 to `steps` after `x0`, where a state is mean + R z."""
        return self._unroll(self._project(self._deviation(x0)), checks.integer("steps", steps))

    def _unroll(self, first: Tensor, steps: int) -> Tensor:
        with no_autocast(first.device):
            return self._finite(unroll(self.S.to(first.dtype), first, steps))

    def _superpose(self, first: Tensor, steps: int, rows: slice) -> Tensor:
        """For many initial states: roll out r unit vectors, and mix them in one product."""
        units = self._unroll(identity(len(self.S), first), steps)
        self._finite(units * first.detach().abs().max())
        with no_autocast(first.device):
            responses = units @ self.R[rows].to(first.dtype).mT
            if len(self.mean):
                responses = torch.cat([responses, self.mean[rows].expand(1, steps, -1)])
                first = torch.nn.functional.pad(first, (0, 1), value=1.0)
            return (first @ responses.flatten(1)).unflatten(-1, responses.shape[1:])

    def _latent_at(self, x0: Any, t: int) -> Tensor:
        first = self._project(self._deviation(x0))
        if self.B.numel():
            raise ValueError("a model with control inputs cannot skip steps: call it with inputs=")
        with no_autocast(first.device):
            return self._finite(first @ torch.linalg.matrix_power(self.S.to(first.dtype), t - 1).mT)

    def _forecast(self, x0: Any, steps: int, inputs: Any, rows: slice) -> Tensor:
        self._require_fit()
        steps = checks.integer("steps", steps)
        first = self._project(self._deviation(x0))
        if inputs is None and not self.B.numel():
            if has_values(first) and first.numel() >= 8 * len(self.S) ** 2 > 0:
                return self._superpose(first, steps, rows)
            return self._emit(self._unroll(first, steps), rows)
        u = self._inputs(inputs, steps)
        dtype = working_dtype(first.dtype, u.dtype)
        with no_autocast(first.device):
            u = u.to(dtype)
            pushes = u[..., :-1, :] @ self._project(self.B.mT.to(dtype))
            latent = self._finite(unroll_forced(self.S.to(dtype), first.to(dtype), pushes))
            return self._emit(latent, rows) + u @ self.B[rows].to(dtype).mT

    def _inputs(self, inputs: Any, steps: int) -> Tensor:
        if not self.B.numel():
            raise ValueError("got inputs, but this model was fitted without them")
        shape = (steps, self.B.shape[1])
        u = None if inputs is None else as_tensor(inputs, "inputs", self.R.device)
        if u is None or u.shape[-2:] != shape:
            raise ValueError(
                f"this model has control inputs: expected inputs of shape (..., {shape[0]}, "
                f"{shape[1]}), got {None if u is None else tuple(u.shape)}"
            )
        require_finite(u, "inputs")
        return u - self.input_mean if len(self.input_mean) else u

    def _emit(self, latent: Tensor, rows: slice) -> Tensor:
        """mean + R z, written in one pass."""
        basis = self.R[rows].to(latent.dtype)
        with no_autocast(latent.device):
            if not len(self.mean):
                return latent @ basis.mT
            if latent.numel() < latent.shape[-1] ** 2:  # Few states: copying R would cost more.
                return latent @ basis.mT + self.mean[rows]
            basis = torch.cat([basis, self.mean[rows, None]], 1)
            return torch.nn.functional.pad(latent, (0, 1), value=1.0) @ basis.mT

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

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "dt"] = self.R.new_tensor(self.dt, dtype=torch.float64)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if prefix + "dt" in state:
            self.dt = checks.positive("dt", float(state.pop(prefix + "dt")))
        super()._load_from_state_dict(state, prefix, *args)
