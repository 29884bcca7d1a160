"""The fitted map from a window of the past to a window of the future."""

from typing import Any

import torch
from torch import Tensor

from torchdmd._support import checks, memory
from torchdmd._support.module import frozen
from torchdmd._support.tensors import no_autocast, to_double, working_dtype
from torchdmd.linalg.cutoffs import tolerance
from torchdmd.linalg.delays import windows
from torchdmd.linalg.recursion import feed_back
from torchdmd.linalg.windows import Moments, Run, level
from torchdmd.operators.operator import Operator
from torchdmd.solvers import horizon
from torchdmd.solvers.shift import realise
from torchdmd.spectrum import SharedSpectrum, Spectrum
from torchdmd.stages.observed import Observed
from torchdmd.stages.scale import weighed

_SAMPLES = 12


class HorizonDMD(Operator, name="HorizonFit"):
    """future − level = R Lᵀ (past − level) + offset + B inputs, for states less their `mean`.

    If `shared`, the map takes one feature at a time, and offset and B are in units of its scale.
    """

    _output: Tensor  # see `Realisation`, for the next too
    _estimator: Tensor
    _samples: Tensor  # if shared, z of each feature at a few times
    _arguments = ("delays", "horizon", "shared", "center", "rank", "ridge", "dt", "scale")
    _exact = ("_scores",)
    _starts_from_a_window = True
    method, max_radius = "optimal", None

    def __init__(
        self,
        delays: int,
        horizon: int,
        shared: bool,
        center: bool | str,
        rank: Any,
        ridge: Any,
        dt: float = 1.0,
        scale: Any = None,
    ) -> None:
        super().__init__(dt)
        if isinstance(center, str) and center not in ("last", "window"):
            raise ValueError(
                f"expected center to be False, True, 'last' or 'window', got {center!r}"
            )
        self.delays, self.horizon, self.shared, self.center = delays, horizon, shared, center
        self.rank, self.ridge, self.scale = checks.rank(rank), checks.ridge(ridge), scale
        self._declare("R", "S", "L", "B", "mean", "offset", "fitted_scale")
        self._declare("_output", "_estimator", "_samples", "_scores")

    context = property(lambda self: self.delays)
    features = property(lambda self: len(self.mean))
    controls = property(lambda self: self.B.shape[1] // (self.delays + self.horizon - 1))

    def fit_observed(self, observed: Observed) -> None:
        observed = weighed(observed, self.scale)
        d, h, center, snapshots = self.delays, self.horizon, self.center, observed.snapshots
        lengths, dtype = list(snapshots.lengths or []), snapshots.dtype
        if max(lengths, default=2) < d + h or not lengths:
            raise ValueError(
                f"expected a trajectory of at least delays + horizon = {d + h} snapshots, "
                f"got {max(lengths, default='pairs')}"
            )
        unit = observed.unit
        states = to_double(torch.cat(observed.runs()))
        mean = states.mean(0) if center else torch.zeros_like(states[0])
        states = states.sub_(mean) if unit is None else states.sub_(mean).div_(unit)
        frame = None
        if not self.shared and snapshots.features > snapshots.rows:  # Work in the data's span.
            frame, triangle = torch.linalg.qr(states.mT)
            states = triangle.mT
        u = states.new_zeros(snapshots.pairs, 0) if observed.inputs is None else observed.inputs
        input_mean = u.mean(0) * (center is True)
        parts = (states.split(lengths), (u - input_mean).split([T - 1 for T in lengths]))
        runs = [
            Run(x.mT[..., None] if self.shared else x[None], inputs)
            for x, inputs in zip(*parts, strict=True)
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
        S, output, estimator = realise(R, L, p, center)

        samples = S.new_zeros(0)
        if self.shared:
            longest = max(runs, key=lambda run: run.length)
            pasts = windows(longest.states, d)
            samples = pasts[:, :: pasts.shape[1] // _SAMPLES + 1] @ estimator
        else:

            def lift(small: Tensor, power: int) -> Tensor:
                blocks = small.unflatten(0, (-1, p))
                if frame is not None:
                    blocks = (frame if power > 0 else frame.conj()) @ blocks
                return (blocks if unit is None else blocks * unit[:, None] ** power).flatten(0, 1)

            R, B, output, offset = (lift(part, 1) for part in (R, B, output, offset[:, None]))
            L, estimator, offset = lift(L, -1), lift(estimator, -1), offset[:, 0]
        buffers = {"R": R, "S": S, "L": L, "B": B, "mean": mean, "offset": offset}
        buffers |= {"_output": output, "_estimator": estimator, "_samples": samples}
        self._store(
            **{name: value.to(dtype) for name, value in buffers.items()},
            fitted_scale=(errors[:0] if unit is None else unit).to(dtype.to_real()),
            _scores=torch.cat([errors.new_tensor([ridge]), errors]),
        )

    def rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        d, h, n = self.delays, self.horizon, len(self.mean)
        memory.ensure_forecast(window, steps, 3 * n)
        dtype = working_dtype(window.dtype, self.R.dtype, *([] if u is None else [u.dtype]))
        R, L, B, offset = (part.to(dtype) for part in (self.R, self.L, self.B, self.offset))
        unit = self.fitted_scale if self.shared and len(self.fitted_scale) else 1

        def block(past: Tensor, done: int) -> Tensor:
            base, forcing = level(past, self.center), offset
            if u is not None:
                rows = u[..., done : done + d + h - 1, :].flatten(-2).to(dtype)
                forcing = forcing + rows @ B[:, : rows.shape[-1]].mT
            if self.shared:
                return ((past - base).mT @ L @ R.mT).mT + forcing[..., None] * unit + base
            return ((past - base).flatten(-2) @ L @ R.mT + forcing).unflatten(-1, (h, n)) + base

        with no_autocast(window.device):
            return feed_back(window.to(dtype) - self.mean, steps, block) + self.mean

    def spectrum(self) -> Spectrum:
        """From the shift structure of R. Modes are (n, r)."""
        self._require_fit()
        initial, mean = frozen(self).window_of, self.mean
        factors = (torch.zeros_like(self._estimator), self.S, self._estimator, self.dt)
        if self.shared:
            scalar = Spectrum(*factors, readout=self._output).judged(self._verdict)
            unit = self.fitted_scale if len(self.fitted_scale) else torch.ones_like(self.mean.real)
            return SharedSpectrum(
                scalar, self._samples, unit, lambda x0: ((initial(x0) - mean) / unit).mT
            )
        return Spectrum(
            *factors, observe=lambda x0: (initial(x0) - mean).flatten(-2), readout=self._output
        ).judged(self._verdict)

    def check_shapes(self) -> None:
        if not self.fitted:
            return
        p, r = 1 if self.shared else len(self.mean), self.R.shape[1]
        rows = (self.horizon * p,)
        shapes = (self.R.shape[:1], self.offset.shape, self.B.shape[:1], self.L.shape)
        if shapes != (rows, rows, rows, (self.delays * p, r)):
            raise ValueError("the shapes of R, L, B and the offset do not match the windows")
