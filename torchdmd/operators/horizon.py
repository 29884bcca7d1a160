"""The fitted map from a window of the past to a window of the future."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdmd._support import checks, memory
from torchdmd._support.errors import ForecastOverflowError
from torchdmd._support.tensors import holds_nan_or_inf, no_autocast, to_double, working_dtype
from torchdmd.linalg.cutoffs import tolerance
from torchdmd.linalg.windows import Moments, Run, level
from torchdmd.operators.operator import Linear
from torchdmd.solvers import horizon
from torchdmd.solvers.shift import realise
from torchdmd.spectrum import SharedSpectrum, Spectrum
from torchdmd.stages.delays import in_memory
from torchdmd.stages.observed import Observed

_SAMPLES = 12


def in_blocks(window: Tensor, steps: int, block: Callable[[Tensor, int], Tensor]) -> Tensor:
    """Forecast `steps` states, feeding back those that `block(window, steps done)` gives."""
    parts, done = [], 0
    with no_autocast(window.device):
        while done < steps:
            parts.append(block(window, done)[..., : steps - done, :])
            done += parts[-1].shape[-2]
            if done < steps:
                kept = window.expand(*parts[-1].shape[:-2], -1, -1)
                window = torch.cat([kept, parts[-1]], -2)[..., -window.shape[-2] :, :]
    forecast = torch.cat(parts, -2)
    if holds_nan_or_inf(forecast):
        raise ForecastOverflowError(
            "the forecast overflows as it is fed back. Forecast fewer steps, or fit with a ridge"
        )
    return forecast


class Direct(Linear):
    """future − level = R Lᵀ (past − level) + offset + B inputs, for states less their `mean`.

    If `shared`, the map takes one feature at a time, and offset and B are in units of its scale.
    """

    _show: Tensor
    _sense: Tensor
    _samples: Tensor  # if shared, z of each feature at a few times
    _exact = ("_scores",)
    method, max_radius = "optimal", None

    def __init__(
        self, delays: int, steps: int, shared: bool, rank: Any, ridge: Any, dt: float, center: Any
    ) -> None:
        super().__init__(dt)
        self.delays, self.horizon, self.shared, self.center = delays, steps, shared, center
        self.rank, self.ridge = checks.rank(rank), checks.ridge(ridge)
        self._declare("R", "S", "L", "B", "mean", "offset", "fitted_scale")
        self._declare("_show", "_sense", "_samples", "_scores")

    @property
    def context(self) -> int:
        return self.delays

    @property
    def _sizes(self) -> tuple[int, int]:
        return len(self.mean), self.B.shape[1] // (self.delays + self.horizon - 1)

    def _fit(self, observed: Observed) -> None:
        d, h, center, snapshots = self.delays, self.horizon, self.center, observed.snapshots
        lengths, dtype = list(snapshots.lengths or []), snapshots.dtype
        if max(lengths) < d + h:
            raise ValueError(
                f"expected a trajectory of at least delays + horizon = {d + h} snapshots, "
                f"got {max(lengths)}"
            )
        unit = observed.unit
        states = to_double(torch.cat(in_memory(snapshots)))
        mean = states.mean(0) * bool(center)
        states = states.sub_(mean) if unit is None else states.sub_(mean).div_(unit)
        frame = None
        if not self.shared and snapshots.features > snapshots.rows:  # Work in the data's span.
            frame, triangle = torch.linalg.qr(states.mT)
            states = triangle.mT
        u = states.new_zeros(snapshots.pairs, 0) if observed.inputs is None else observed.inputs
        input_mean = u.mean(0) * (center is True)
        parts = (states.split(lengths), (u - input_mean).split([T - 1 for T in lengths]))
        runs = [
            Run(x.mT[..., None] if self.shared else x[None], pushes)
            for x, pushes in zip(*parts, strict=True)
        ]
        normal = Moments(runs, d, h).normal(center)
        regression = horizon.Regression(normal, center is True, tolerance(dtype))
        rank, ridge = regression.rank(checks.rank(self.rank)), checks.ridge(self.ridge)
        if isinstance(ridge, str):
            ridge = horizon.choose_ridge(runs, d, h, center, None if self.rank is None else rank)
        R, L, B, errors = regression.fit(rank, ridge)
        offset, B = B.mT.tensor_split([int(center is True)], 1)
        offset = offset.sum(1) - B @ input_mean.repeat(d + h - 1).to(B.dtype)
        p = runs[0].states.shape[2]
        S, show, sense = realise(R, L, p, center)

        samples = S.new_zeros(0)
        if self.shared:
            windows = max(runs, key=lambda run: run.length).states[..., 0].unfold(1, d, 1)
            samples = windows[:, :: windows.shape[1] // _SAMPLES + 1] @ sense
        else:

            def lift(small: Tensor, power: int) -> Tensor:
                blocks = small.unflatten(0, (-1, p))
                if frame is not None:
                    blocks = (frame if power > 0 else frame.conj()) @ blocks
                return (blocks if unit is None else blocks * unit[:, None] ** power).flatten(0, 1)

            R, B, show, offset = (lift(part, 1) for part in (R, B, show, offset[:, None]))
            L, sense, offset = lift(L, -1), lift(sense, -1), offset[:, 0]
        buffers = {"R": R, "S": S, "L": L, "B": B, "mean": mean, "offset": offset}
        buffers |= {"_show": show, "_sense": sense, "_samples": samples}
        self._store(
            **{name: value.to(dtype) for name, value in buffers.items()},
            fitted_scale=(errors[:0] if unit is None else unit).to(dtype.to_real()),
            _scores=torch.cat([errors.new_tensor([ridge]), errors]),
        )

    def _continue(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        d, h, n = self.delays, self.horizon, len(self.mean)
        memory.ensure_forecast(window[..., 0, :], steps, 3 * n)
        if u is not None and u.shape[-2] != d - 1 + steps:
            raise ValueError("a fit over a horizon needs the past inputs too: use forecast()")
        dtype = working_dtype(window.dtype, self.R.dtype, *([] if u is None else [u.dtype]))
        R, L, B, offset = (part.to(dtype) for part in (self.R, self.L, self.B, self.offset))
        unit = self.fitted_scale if self.shared and len(self.fitted_scale) else 1

        def block(past: Tensor, done: int) -> Tensor:
            base, push = level(past, self.center), offset
            if u is not None:
                rows = u[..., done : done + d + h - 1, :].flatten(-2).to(dtype)
                push = push + rows @ B[:, : rows.shape[-1]].mT
            if self.shared:
                return ((past - base).mT @ L @ R.mT).mT + push[..., None] * unit + base
            return ((past - base).flatten(-2) @ L @ R.mT + push).unflatten(-1, (h, n)) + base

        return in_blocks(window.to(dtype) - self.mean, steps, block) + self.mean

    def _spectrum(self, initial: Callable[[Any], Tensor]) -> Spectrum:
        self._require_fit()
        factors = (torch.zeros_like(self._sense), self.S, self._sense, self.dt)
        if self.shared:
            scalar = Spectrum(*factors, readout=self._show)
            unit = self.fitted_scale if len(self.fitted_scale) else torch.ones_like(self.mean.real)
            return SharedSpectrum(
                scalar, self._samples, unit, lambda x0: ((initial(x0) - self.mean) / unit).mT
            )
        return Spectrum(
            *factors, observe=lambda x0: (initial(x0) - self.mean).flatten(-2), readout=self._show
        )

    def _validate(self) -> None:
        if not self.fitted:
            return
        p, r = 1 if self.shared else len(self.mean), self.R.shape[1]
        rows = (self.horizon * p,)
        shapes = (self.R.shape[:1], self.offset.shape, self.B.shape[:1], self.L.shape)
        if shapes != (rows, rows, rows, (self.delays * p, r)):
            raise ValueError("the shapes of R, L, B and the offset do not match the windows")
