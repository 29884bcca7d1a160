"""Intervals for eigenvalues and forecasts, by a block bootstrap on the compressed data."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd._support import checks, memory
from torchdmd._support.module import frozen
from torchdmd._support.progress import progress
from torchdmd._support.tensors import Array, Trajectories, fitting, to_double
from torchdmd.linalg import wide
from torchdmd.linalg.compress import compress
from torchdmd.linalg.cutoffs import identity
from torchdmd.linalg.eigen import eigvals
from torchdmd.linalg.long import shorten
from torchdmd.linalg.plan import Plan
from torchdmd.linalg.recursion import unroll_forced
from torchdmd.operators.low_rank import LowRankDMD
from torchdmd.solvers.base import Factors, input_matrix
from torchdmd.solvers.stable import bounded
from torchdmd.stages import trajectories as data

__all__ = ["Bootstrap", "Interval"]


class Interval(NamedTuple):
    low: Tensor
    high: Tensor


class Bootstrap:
    """Refits of a model on blocks of time drawn with replacement, at its rank and ridge.

    Intervals show how much the fit varies with the data. They do not show its bias.

    Args:
        model: A fitted `LowRankDMD`, without control inputs.
        trajectories: The data that it was fitted on.
        samples: The number of refits.
        blocks: How many blocks the pairs are cut into. Each should outlast the correlation time
            of the residuals. By default, the square root of the number of pairs, up to 64.
        level: The share of refits that an interval holds.
        seed: For the draws.

    Attributes:
        eigenvalues: (samples, r). Column i holds each refit's match of the model's eigenvalue i.
        frequency: An `Interval` of (r,) tensors in the order of the spectrum, like `growth_rate`
            and `modulus`.

    >>> x = torch.randn(500, 2).cumsum(0)
    >>> bootstrap = Bootstrap(LowRankDMD(rank=2).fit(x), x, samples=50)
    >>> bootstrap.forecast(x[-1], steps=10).low.shape
    torch.Size([10, 2])
    """

    def __init__(
        self,
        model: LowRankDMD,
        trajectories: Trajectories,
        *,
        samples: int = 200,
        blocks: int | None = None,
        level: float = 0.9,
        seed: int = 0,
    ) -> None:
        if not isinstance(model, LowRankDMD):
            raise ValueError(f"expected a LowRankDMD, got {type(model).__name__}")
        self._map, solver = model.affine_map(), model.solver()
        self._map.require_whole("A bootstrap")
        _ = model.squared_error  # A model that was derived from others has none, and says so.
        if solver.needs_trajectories or model.B.numel():
            raise ValueError(
                "a bootstrap takes neither control inputs nor methods on whole trajectories"
            )
        if not checks.positive("level", level) < 1:
            raise ValueError(f"expected level in (0, 1), got {level}")
        snapshots = data.from_trajectories(trajectories, model.R.device, model.R.device)
        if snapshots.features != len(model.R):
            raise ValueError(f"expected {len(model.R)} features, got {snapshots.features}")
        blocks = min(max(math.isqrt(snapshots.pairs), 2), 64) if blocks is None else blocks
        if checks.integer("blocks", blocks, 2) > snapshots.pairs:
            raise ValueError(f"expected at most one block a pair, {snapshots.pairs}, got {blocks}")
        size = 64 * min(snapshots.rows, snapshots.features) ** 2 + 2000
        memory.ensure(
            checks.integer("samples", samples, 2) * size, "So many refits", "Use fewer samples."
        )
        self._model, self.level, self._seed = frozen(model), level, seed
        self._unit = model.fitted_scale if len(model.fitted_scale) else None
        snapshots = snapshots.standardised(self._unit)
        self._members: list[tuple[Factors, Tensor, Tensor]] = []
        with fitting(snapshots.device):
            compressed = compress(snapshots, Plan(center=len(model.mean) > 0, folds=blocks))
            pairs, self._frame = compressed.pairs, None
            if compressed.basis is not None:
                size = snapshots.rows * snapshots.features * snapshots.dtype.itemsize
                memory.ensure(2 * size, "A bootstrap", "Use fewer features.", snapshots.device)
                eye = identity(pairs.x.shape[1], pairs.x)
                (self._frame,) = wide.lift(compressed.basis, snapshots, eye)
            sizes, generator = torch.tensor(pairs.folds, device=snapshots.device), self._generator()
            for _ in progress(range(samples), "Resampling"):
                drawn = torch.randint(blocks, (blocks,), generator=generator, device="cpu").to(
                    sizes
                )
                counts = drawn.bincount(minlength=blocks)
                weights = counts.repeat_interleave(sizes).double().sqrt()
                used = weights > 0
                x, y, u = ((side * weights[:, None])[used] for side in (pairs.x, pairs.y, pairs.u))
                sample = replace(pairs, x=x, y=y, u=u, folds=(len(x),))
                penalty = sample.penalty(model.fitted_ridge)
                factors = solver(sample.unforced, max(len(model.S), 1), penalty)
                if (bound := model.max_radius) is not None:
                    factors = bounded(sample.unforced, factors, penalty, bound, pairs.x.dtype)
                B = input_matrix(sample, factors)
                # Blocks that this refit never saw give an honest one-step error.
                unseen = ~used if not used.all() else used
                misses = pairs.y[unseen] - pairs.x[unseen] @ factors.L @ factors.R.mT
                misses = misses - pairs.u[unseen] @ B.mT
                count = pairs.count * (int((counts == 0).sum()) or blocks) / blocks
                spread = shorten(misses) * (pairs.scale / math.sqrt(count))
                self._members.append((factors, B.sum(1), spread))
            self._summarise()

    def forecast(self, x0: Array, steps: int, *, noise: bool = True) -> Interval:
        """Bounds (steps, n) on the states after one real `x0` of shape (n,).

        With `noise`, each step adds a Gaussian error like those of the refit on unseen blocks, so
        the bounds are for the future state itself. Without, they are for the forecast.
        """
        model = self._model
        start = to_double(self._map.deviation(model.window_of(x0)[..., 0, :]))
        unit = 1.0 if self._unit is None else self._unit
        start = start / unit
        if start.ndim != 1 or start.is_complex():
            raise ValueError(f"expected one real state of shape (n,), got {tuple(start.shape)}")
        frame = None if self._frame is None else to_double(self._frame)
        start = start if frame is None else start @ frame
        steps, generator, paths = checks.integer("steps", steps), self._generator(), []
        memory.ensure_forecast(
            start[..., None, :], steps, 4 * (len(self._members) * len(start) + len(model.R))
        )
        for (R, L, *_), offset, spread in self._members:
            draws = start.new_empty(steps, len(spread), device="cpu").normal_(generator=generator)
            forcing = draws.to(start.device) @ spread * noise + offset
            paths.append(unroll_forced(L.mT @ R, start @ L, forcing[:-1] @ L) @ R.mT + forcing)
        ensemble = self._map.finite(torch.stack(paths))
        width = 2**22 // (len(paths) * steps) + 1
        if frame is None:
            parts = [self._interval(block) for block in ensemble.split(width, -1)]
        else:
            parts = [self._interval(ensemble @ block.mT) for block in frame.split(width)]
        mean = model.mean if len(model.mean) else 0
        return Interval(
            *((torch.cat(b, -1) * unit).to(model.R.dtype) + mean for b in zip(*parts, strict=True))
        )

    def _generator(self) -> torch.Generator:
        return torch.Generator().manual_seed(self._seed)  # the same on every device

    def _interval(self, values: Tensor) -> Interval:
        return Interval(
            *values.quantile(values.new_tensor([1 - self.level, 1 + self.level]) / 2, 0)
        )

    def _summarise(self) -> None:
        from scipy.optimize import linear_sum_assignment

        ours, dt = to_double(self._model.spectrum().eigenvalues), self._model.dt
        matched = []
        for factors, *_ in self._members:
            values = eigvals(factors.L.mT @ factors.R)
            values = torch.cat([values, values.new_zeros(max(len(ours) - len(values), 0))])
            order = linear_sum_assignment(((ours[:, None] - values).abs() ** 2).cpu())[1]
            matched.append(values[order.tolist()])
        self.eigenvalues = torch.stack(matched)
        self.modulus = self._interval(self.eigenvalues.abs())
        self.growth_rate = Interval(*(bound.log() / dt for bound in self.modulus))
        # Angles are measured from the model's, so that an interval may pass through π.
        angles = ours.angle() + (self.eigenvalues * ours.conj()).angle()
        self.frequency = self._interval(angles / (2 * math.pi * dt))
