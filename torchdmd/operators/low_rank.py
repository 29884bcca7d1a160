"""`LowRankDMD`: compress once, solve small, lift once."""

import copy
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torchdmd._support import checks
from torchdmd._support.errors import warn
from torchdmd._support.tensors import double_dtype, fitting
from torchdmd.distributed import pooling
from torchdmd.distributed.sharing import Sharing, sharing
from torchdmd.linalg.compress import FEW_FEATURES, Compressed, from_summary
from torchdmd.linalg.pairs import Pairs
from torchdmd.linalg.plan import Plan, ensure_memory
from torchdmd.linalg.spread import Spread
from torchdmd.linalg.summary import Summary, merge, summarise
from torchdmd.operators import chosen_modes as kept
from torchdmd.operators.affine_map import Forecaster
from torchdmd.operators.lifting import lifted
from torchdmd.solvers.base import Solver
from torchdmd.solvers.registry import resolve
from torchdmd.solvers.ridge import FOLDS
from torchdmd.solvers.solution import Solution, solve
from torchdmd.stages import scale as scaling
from torchdmd.stages import trajectories as data
from torchdmd.stages.observed import Observed

_OPTIONS = ("precision", "sketch", "scale", "max_radius")
_HISTORY = ("_past_rows", "_past_mean", "_past_input_mean", "_past_weight")
_SPREAD = ("_spread_rows", "_spread_mean", "_spread_squares")
_TALL = ("R", "L", "B", "mean", "offset", "fitted_scale")


class LowRankDMD(Forecaster):
    """The linear map A = R Lᵀ of bounded rank that best advances snapshots by one step.

    Args:
        rank: An upper bound; a share in (0, 1) of the predictable energy; "auto" to keep what
            stands above the noise; or None for no bound.
        ridge: Penalise ridge · ‖X‖² · ‖A‖². "auto" validates it on blocks of time, which real
            data needs. 0 is Theorem 1 exactly.
        method: A name from `torchdmd.solvers.METHODS`, or a solver object.
        dt: The time between snapshots, for frequencies and growth rates.
        center: Fit x′ = Ax + b, for data that does not move about zero.
        precision: "single" keeps the large products of single-precision data in that precision.
        sketch: Approximate the data by this many directions, found by a randomized range finder.
        scale: Measure errors in x / scale: "std" for each feature's standard deviation, or a
            number for each. The factors and forecasts stay in the units of the data.
        max_radius: Refit, if need be, so that no eigenvalue has a larger modulus.

    >>> t = 0.3 * torch.arange(50.0)
    >>> circle = torch.stack([t.cos(), t.sin()], dim=1)
    >>> dmd = LowRankDMD(rank=2).fit(circle[:40])
    >>> torch.allclose(dmd(circle[39], steps=10), circle[40:], atol=1e-5)
    True
    """

    fitted_start: Tensor
    _arguments = ("rank", "ridge", "method", "dt", "center", *_OPTIONS)
    _exact = ("_scores", "fitted_scale", *_HISTORY, *_SPREAD)
    _added = (*Forecaster._added, "fitted_scale", *_SPREAD)

    def __init__(
        self,
        rank: int | float | str | None = "auto",
        ridge: float | str = 0.0,
        method: str | Solver = "optimal",
        dt: float = 1.0,
        center: bool = False,
        *,
        precision: str = "double",
        sketch: int | None = None,
        scale: Any = None,
        max_radius: float | None = None,
    ) -> None:
        super().__init__(dt)
        self.rank, self.ridge = checks.rank(rank), checks.ridge(ridge)
        self.method, self.center, self.precision = method, bool(center), precision
        self.sketch = None if sketch is None else checks.integer("sketch", sketch)
        self.scale, self.max_radius = scaling.check(scale), max_radius
        self._solver()
        self._declare("fitted_start", "_scores", *_HISTORY)

    def fit(
        self,
        trajectories: Any,
        *,
        inputs: Any = None,
        times: Any = None,
        device: torch.device | str | None = None,
        shard: str | None = None,
    ) -> Self:
        """Fit (T, n), (N, T, n) or a list of (T_i, n). Sources on disk are read in blocks.

        Args:
            trajectories: Tensors, arrays, memory maps, or HDF5 or NetCDF variables.
            inputs: Control inputs, (T − 1, c) or (T, c) for each trajectory.
            times: Uneven time stamps, (T,) for each trajectory, for `method="optimized"`.
            device: Where to send the blocks, and so where the model ends up.
            shard: Under `torch.distributed`, "space" if each process holds some features, or
                "time" if each holds some trajectories.
        """
        share = sharing(shard, data.device_of(trajectories, self.R.device, device))
        with share.together():
            snapshots = data.from_trajectories(
                trajectories, self.R.device, device, may_be_empty=shard == "time"
            )
            forcing = data.pair_inputs(inputs, snapshots)
            stamps = data.step_times(times, snapshots, self.dt)
        return self._fit_states(Observed(snapshots, forcing, times=stamps), share)

    def fit_pairs(
        self,
        x: Any,
        y: Any,
        *,
        inputs: Any = None,
        device: torch.device | str | None = None,
        shard: str | None = None,
    ) -> Self:
        """Fit snapshots `x` (m, n) and their successors `y` (m, n). Options are as in `fit`."""
        share = sharing(shard, data.device_of(x, self.R.device, device))
        with share.together():
            snapshots = data.from_pairs(x, y, self.R.device, device)
            forcing = data.pair_inputs(inputs, snapshots)
        return self._fit_states(Observed(snapshots, forcing), share)

    def partial_fit(self, trajectory: Any, *, inputs: Any = None, forget: float = 0.0) -> Self:
        """Add a trajectory, so that the model is that of all so far. Memory stays within O(n²).

        No pair joins two calls: to continue a trajectory, repeat its last snapshot. With
        `forget`, each new pair takes that share of the weight of every earlier one.
        """
        if not checks.non_negative("forget", forget) < 1:
            raise ValueError(f"expected forget in [0, 1), got {forget}")
        solver = self._solver()
        if self.ridge == "auto" or self.sketch or solver.needs_trajectories:
            raise ValueError(
                "partial_fit keeps no past snapshots, which ridge='auto', sketch= and methods on "
                "whole trajectories need. Give ridge a number (fit() on a sample leaves one in "
                "fitted_ridge), or use fit()"
            )
        device = self.R.device if self.fitted else None
        snapshots = data.from_trajectories(trajectory, self.R.device, device)
        new = Observed(snapshots, data.pair_inputs(inputs, snapshots))
        past, keep, n = self._past(new), 1 - forget, snapshots.features
        ensure_memory(2 * n + snapshots.rows, n, device=snapshots.device)
        with fitting(snapshots.device):
            spread = self._spread_with(new, keep) if isinstance(self.scale, str) else None
            new = scaling.measure(new, self.scale, spread)
            summary = summarise(new.scaled, self._plan(solver), new.inputs, keep=keep)
            if past is not None:
                gain = self.fitted_scale if len(self.fitted_scale) else summary.weight.new_ones(n)
                past = past.times(gain if new.unit is None else gain / new.unit)
                summary = merge([past.faded(keep, snapshots), summary])
            compressed = from_summary(summary, snapshots)
            solution = self._solve(compressed.pairs, snapshots.dtype)
            return self._adopt(new, compressed, solution, Sharing(), spread, remember=True)

    def gather(self) -> Self:
        """After `shard="space"`, a copy with all features. Call it in every process."""
        self._require_fit()
        whole = copy.deepcopy(self)
        if self._shard.numel():
            parts = {name: pooling.joined(getattr(self, name)) for name in _TALL}
            start = pooling.joined(self.fitted_start.mT).mT
            whole._store(**parts, fitted_start=start, _shard=self._shard[:0])
            if isinstance(self.scale, Tensor):
                whole.scale = whole.fitted_scale.cpu()
        return whole

    def keep(self, index: Any) -> Self:
        """A model of some modes, by indices or a mask in spectrum order. This one stays as it is.

        A real model keeps the conjugate of each mode too, and a centred one its equilibrium.
        """
        return self._keep(index)[0]

    def extra_repr(self) -> str:
        if not self.fitted:
            return f"{super().extra_repr()}, not fitted"
        return f"{super().extra_repr()}, features={len(self.R)}, fitted_rank={len(self.S)}"

    def _keep(self, index: Any) -> tuple[Self, kept.Kept]:
        self._require_whole("keep()")
        with fitting(self.R.device):
            result = kept.of(self, index)
        return self._with(result.buffers), result

    def _with(self, buffers: dict[str, Tensor]) -> Self:
        """A model with these buffers in place of ours, which no data has scored."""
        other = type(self)(**{name: getattr(self, name) for name in self._arguments})
        ours: Any = {
            name: value.clone()
            for name, value in self._buffers.items()
            if value is not None and name not in buffers
        }
        nothing = dict.fromkeys((*_HISTORY, *_SPREAD), self._scores[:0])
        other._store(**ours | nothing | {"_scores": self._scores[:1]} | buffers)
        return other.train(self.training)

    def _solver(self) -> Solver:
        """Check the settings, which users may have changed since construction."""
        self.rank, self.ridge = checks.rank(self.rank), checks.ridge(self.ridge)
        self.scale, solver = scaling.check(self.scale), resolve(self.method)
        if self.ridge != 0 and not solver.takes_ridge:
            raise ValueError(f"method {solver.name!r} takes no ridge, got {self.ridge!r}: use 0")
        if self.precision not in ("double", "single"):
            raise ValueError(f"expected precision 'double' or 'single', got {self.precision!r}")
        if self.max_radius is not None:
            self.max_radius = checks.positive("max_radius", self.max_radius)
            if not solver.takes_bound:
                raise ValueError(f"max_radius would break the structure of method {solver.name!r}")
        return solver

    def _solve(self, pairs: Pairs, dtype: torch.dtype) -> Solution:
        return solve(pairs, self._solver(), self.rank, self.ridge, self.max_radius, dtype)

    def _plan(self, solver: Solver) -> Plan:
        auto = self.ridge == "auto"
        # Other methods lean on the weak directions of X more than the optimum does.
        rank = self.rank if isinstance(self.rank, int) and solver.name == "optimal" else None
        single = self.precision == "single"
        return Plan(self.center, single, self.sketch, rank, FOLDS if auto else 1, auto)

    def _fit_states(self, states: Observed, share: Sharing) -> Self:
        self._solver()
        kind = self.scale if isinstance(self.scale, str) else self.scale is not None
        settings = (states.controls, self.rank, self.ridge, self.center, kind)
        share.require_alike(states.snapshots, *settings)
        with fitting(states.snapshots.device):
            spread = share.spread(states.snapshots) if isinstance(self.scale, str) else None
            with share.together():
                states = scaling.measure(states, self.scale, spread)
            return self._fit(states, share, spread)

    def _fit(
        self, observed: Observed, share: Sharing | None = None, spread: Spread | None = None
    ) -> Self:
        """The linear fit at the end of every chain of stages."""
        solver, share = self._solver(), share or Sharing()
        self._check_support(solver, observed, share)
        with fitting(observed.snapshots.device):
            compressed = share.compress(observed.scaled, self._plan(solver), observed.inputs)
            facts: Any = {name: getattr(observed, name) for name in ("times", "past", "delays")}
            with share.together():
                solution = self._solve(replace(compressed.pairs, **facts), observed.snapshots.dtype)
            few = observed.snapshots.features <= FEW_FEATURES
            remember = few and compressed.basis is None and not observed.past
            return self._adopt(
                observed, compressed, share.agreed(solution), share, spread, remember
            )

    def _check_support(self, solver: Solver, observed: Observed, share: Sharing) -> None:
        whole = observed.snapshots.lengths and not observed.controls and not share.splits_time
        if solver.needs_trajectories and not whole:
            raise ValueError(
                f"method {solver.name!r} needs whole trajectories: it cannot take explicit pairs, "
                "control inputs or shard='time'"
            )
        if observed.times is not None and not solver.takes_times:
            raise ValueError(f"method {solver.name!r} takes no times: use method='optimized'")
        if self.sketch and (share.splits_space or share.splits_time):
            raise ValueError("sketch= cannot be combined with shard=")
        if not solver.takes_rank and self.rank not in (None, "auto"):
            warn(f"{solver!r} has no bound on the rank, so rank={self.rank} is not applied")

    def _past(self, new: Observed) -> Summary | None:
        if not self.fitted:
            return None
        rows, mean, input_mean, weight = (getattr(self, name) for name in _HISTORY)
        if not rows.numel():
            raise ValueError(
                f"partial_fit cannot continue this fit: only fit() of up to {FEW_FEATURES} "
                "features keeps a summary. Use partial_fit from the first trajectory on"
            )
        dtype = new.snapshots.dtype
        before = (*self._sizes, self.R.is_complex(), len(self.mean) > 0)
        now = (new.snapshots.features, new.controls, dtype.is_complex, self.center)
        if before != now:
            raise ValueError(
                f"expected (features, inputs, complex, center) to stay {before}, got {now}"
            )
        return Summary([rows.to(double_dtype(dtype))], mean, input_mean, weight)

    def _spread_with(self, new: Observed, keep: float) -> Spread:
        """That of all the snapshots so far."""
        spread = Spread.of(new.snapshots)
        if not self.fitted:
            return spread
        rows, mean, squares = (getattr(self, name) for name in _SPREAD)
        if not len(rows):
            raise ValueError("scale='std' cannot continue a fit that was made without it")
        fading = keep**new.snapshots.rows
        return Spread.merge([Spread(fading * rows, mean, fading * squares), spread])

    def _adopt(
        self,
        observed: Observed,
        compressed: Compressed,
        solution: Solution,
        share: Sharing,
        spread: Spread | None,
        remember: bool,
    ) -> Self:
        """Lift the solution, then replace all buffers at once: a failure leaves the old fit."""
        with share.together():
            model = lifted(observed, compressed, solution)
        error, by_rank = solution.squared_error, solution.squared_error_by_rank
        summary, nothing = compressed.summary, error.new_zeros(0)
        history = dict.fromkeys((*_HISTORY, *_SPREAD), nothing)
        if remember:
            parts = (
                summary.rows,
                summary.mean,
                summary.input_mean,
                summary.weight,
                *(spread or ()),
            )
            history |= zip(history, parts, strict=False)
        self._store(
            **model,
            **history,
            fitted_scale=nothing if observed.unit is None else observed.unit,
            _shard=error.new_ones(int(share.splits_space)),
        )
        self._score(solution.ridge, error, by_rank, compressed.pairs.scale, compressed.lost)
        return self
