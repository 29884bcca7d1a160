"""The operator of a learned model: the closed-form fit on a trained dictionary."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad, silu

from torchdmd._support.errors import ForecastOverflowError
from torchdmd._support.module import frozen
from torchdmd._support.tensors import holds_nan_or_inf, no_autocast, times
from torchdmd.linalg.cutoffs import identity
from torchdmd.linalg.lifted_dynamics import Step, advance
from torchdmd.linalg.recursion import unroll
from torchdmd.linalg.ridge import NormalEquations, ridge_factor
from torchdmd.operators.operator import Operator
from torchdmd.spectrum import Spectrum
from torchdmd.stages.networks import amplified

_ANCHORS = 1024


class LiftedDynamics(Operator, name="LiftedDynamics"):
    """A = R Lᵀ advances the features ψ = [1, z, u, g(z, u)] of a latent state z, with u held.

    With `relift`, a forecast takes only z from each step, and lifts it again. The ridge draws the
    rows that give z towards "no change", and not towards zero. g is trained; A never is.
    """

    bound: Tensor  # Forecasts of z stay within ± this, so that none can overflow.
    anchors: Tensor  # a sample of the training rows [z, u]
    _arguments = ("features", "controls", "width", "ridge", "dt", "relift")
    _exact = ("R", "S", "L", "_scores")
    method, center, rank = "learned", True, None

    def __init__(
        self, features: int, controls: int, width: int, ridge: float, dt: float, relift: bool = True
    ) -> None:
        super().__init__(dt)
        self.features, self.controls, self.width = features, controls, width
        self.ridge, self.relift = ridge, relift
        self.first = amplified(nn.Linear(features + controls, width))
        self.second = amplified(nn.Linear(width, width))
        self._declare("bound", "anchors", *self._exact)

    def lift(self, z: Tensor, u: Tensor) -> Tensor:
        both = torch.cat([z, u.expand(*z.shape[:-1], -1)], -1)
        return torch.cat(
            [torch.ones_like(z[..., :1]), both, silu(self.second(silu(self.first(both))))], -1
        )

    def step_for(self, change: Tensor, u: Tensor) -> Step:
        """For the map `change` from ψ to z′ − z, and inputs (steps, batch or 1, c)."""
        constant, of_z, of_u, of_g = change.split([1, self.features, self.controls, self.width])
        from_z, from_u = self.first.weight.split([self.features, self.controls], 1)
        return Step(
            from_z.mT,
            linear(u, from_u) + self.first.bias,
            self.second.weight.mT,
            self.second.bias,
            of_z + identity(self.features, of_z),
            of_g,
            u @ of_u + constant,
        )

    def solve(self, blocks: Iterable[tuple[Tensor, Tensor, Tensor]]) -> None:
        """Fit A to blocks of z, the inputs, and the next z."""
        self._solve(blocks, None)

    def holding(self, values: Tensor) -> "LiftedDynamics":
        """A copy whose A is that of these values of the last inputs. Its steps of z stay."""
        other = frozen(self)
        z, u = self.anchors.split([self.features, self.controls], 1)
        u = torch.cat([u[:, : -len(values)], values.to(u).expand(len(u), -1)], 1)
        after = advance(z, self.step_for(self._change(), u[None]), self.bound)[0]
        other._solve([(z, u, after)], self.L)  # noqa: SLF001
        return other

    def rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        z = window[..., 0, :].to(self.first.weight.dtype)
        u = z.new_zeros(steps, 0) if u is None else u.to(z.dtype)
        batch = torch.broadcast_shapes(z.shape[:-1], u.shape[:-2])
        z = z.expand(*batch, -1)
        with no_autocast(z.device):
            if not self.relift:
                first = times(self.lift(z, u[..., 0, :]), self.L)
                states = unroll(self.S, first, steps)[..., 1 : 1 + self.features].to(z.dtype)
                if holds_nan_or_inf(states):
                    raise ForecastOverflowError("the forecast overflows: forecast fewer steps")
                return states.clamp(-self.bound, self.bound)
            rows = u[None] if u.ndim == 2 else u.expand(*batch, -1, -1).flatten(0, -3)
            step = self.step_for(self._change(), rows.transpose(0, 1))
            states = advance(z.reshape(-1, self.features), step, self.bound)
        return states.transpose(0, 1).reshape(*batch, steps, self.features)

    def spectrum(
        self, readout: Tensor | None = None, observe: Callable[..., Any] | None = None
    ) -> Spectrum:
        """That of A. `observe` gives ψ, and `readout` takes it to what the modes are to show."""
        self._require_fit()
        return Spectrum(self.R, self.S, self.L, self.dt, observe=observe, readout=readout)

    def _change(self) -> Tensor:
        return (self.L - self.R)[:, 1 : 1 + self.features].to(self.first.weight.dtype)

    def _solve(
        self, blocks: Iterable[tuple[Tensor, Tensor, Tensor]], steps_of: Tensor | None
    ) -> None:
        """`steps_of` is an L whose steps of z are to stay."""
        known = 1 + self.features + self.controls
        rows = []

        def lifted() -> Iterator[tuple[Tensor, Tensor]]:
            for z, u, after in blocks:
                rows.append(torch.cat([z, u], 1))
                x, y = self.lift(z, u).double(), self.lift(after, u).double()
                y[:, :known] -= x[:, :known]
                yield x, y

        equations = NormalEquations.of_blocks(lifted())
        eye = identity(len(equations.gram), equations.gram)
        held, lower = pad(eye[:, :known], (0, self.width)), ridge_factor(equations.gram, self.ridge)
        change = equations.solve(self.ridge)
        error = equations.squared_error(change)
        L = change + held
        if steps_of is not None:
            L[:, :known] = steps_of[:, :known]
        explained = torch.linalg.svdvals(lower.mT @ L).square()
        by_rank = error + pad(explained.flip(0).cumsum(0).flip(0), (0, 1))
        self._store(R=eye, S=L.mT, L=L)
        self._score(self.ridge, error, by_rank, 1.0, 0.0)
        if steps_of is None:
            seen = torch.cat(rows)
            bound = 2 * seen[:, : self.features].abs().amax(0)
            self._store(bound=bound, anchors=seen[:: len(seen) // _ANCHORS + 1])

    def check_shapes(self) -> None:
        size = 1 + self.features + self.controls + self.width
        if self.fitted and {self.R.shape, self.S.shape, self.L.shape} != {(size, size)}:
            raise ValueError("the shapes of R, S and L do not match the dictionary")
