"""`LowRankDMD`: compress once, solve small, lift once."""

from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torchdmd._support import checks, memory
from torchdmd._support.errors import warn
from torchdmd._support.module import frozen
from torchdmd._support.tensors import (
    Array,
    Arrays,
    OnDisk,
    Trajectories,
    as_tensor,
    fitting,
    no_autocast,
)
from torchdmd._support.timeline import unbroken
from torchdmd.distributed import pooling
from torchdmd.distributed.sharing import Sharing, sharing
from torchdmd.linalg.compress import FEW_FEATURES, Compressed, from_summary
from torchdmd.linalg.pairs import Pairs
from torchdmd.linalg.plan import Plan, ensure_memory
from torchdmd.linalg.spread import Spread
from torchdmd.linalg.summary import followed_by, summarise
from torchdmd.operators import streaming
from torchdmd.operators.affine_map import AffineMap, quick_step
from torchdmd.operators.chosen_modes import project
from torchdmd.operators.lifting import lifted
from torchdmd.operators.moments import Moments
from torchdmd.operators.operator import Operator
from torchdmd.solvers.base import Solver
from torchdmd.solvers.registry import resolve, ridge_for
from torchdmd.solvers.ridge import FOLDS
from torchdmd.solvers.solution import Solution, solve
from torchdmd.spectrum import Spectrum
from torchdmd.stages import trajectories as data
from torchdmd.stages.observed import Observed
from torchdmd.stages.scale import check_scale, weighed
from torchdmd.tracking.process import Process
from torchdmd.tracking.windows import WindowProcess

_OPTIONS = ("precision", "sketch", "scale", "max_radius")
_TALL = ("R", "L", "B", "mean", "offset", "fitted_scale")


class LowRankDMD(Operator, name="LowRankDMD"):
    """The linear map A = R Lᵀ of bounded rank that best advances snapshots by one step.

    Args:
        rank: An upper bound; a share in (0, 1) of the predictable energy; "auto" to keep what
            stands above the noise; or None for no bound.
        ridge: Penalise ridge · ‖X‖² · ‖A‖². "auto" validates it on blocks of time. On clean data
            that gives 0, which is Theorem 1 exactly. Methods other than "optimal" and "tikhonov"
            run as published unless a ridge is given.
        method: A name from `torchdmd.solvers.METHODS`, or a solver object.
        dt: The time between snapshots, for frequencies and growth rates.
        center: Fit x′ = Ax + b, for data that does not move about zero.
        precision: "single" keeps the large products of single-precision data in that precision.
        sketch: Approximate the data by this many directions, found by a randomized range finder.
        scale: Measure errors in x / scale: "std" for each feature's standard deviation, or a
            number for each. The factors and forecasts stay in the units of the data. Without it,
            the cells of labelled data count by their sizes, and a table whose columns differ widely
            in spread is centred and scaled.
        max_radius: Refit, if need be, so that no eigenvalue has a larger modulus.

    >>> t = 0.3 * torch.arange(50.0)
    >>> circle = torch.stack([t.cos(), t.sin()], dim=1)
    >>> dmd = LowRankDMD(rank=2).fit(circle[:40])
    >>> torch.allclose(dmd(circle[39], steps=10), circle[40:], atol=1e-5)
    True
    """

    input_mean: Tensor
    fitted_start: Tensor
    _lagged: Tensor  # like B, for the earlier inputs of a stack of delays
    _recall: Tensor  # estimates those inputs from [x − mean, u − input_mean, 1]
    _generator: Tensor  # log S, if the data tells which branch it is
    _shard: Tensor  # has one element if the tall buffers hold only this process's features
    _arguments = ("rank", "ridge", "method", "dt", "center", *_OPTIONS)
    _exact = ("_scores", "fitted_scale", *streaming.BUFFERS)
    features = property(lambda self: self.R.shape[0])
    controls = property(lambda self: self.B.shape[1])

    def __init__(
        self,
        rank: int | float | str | None = "auto",
        ridge: float | str = checks.DEFAULT_RIDGE,
        method: str | Solver = "optimal",
        dt: float = 1.0,
        center: bool = False,
        *,
        precision: str = "double",
        sketch: int | None = None,
        scale: str | Array | None = None,
        max_radius: float | None = None,
    ) -> None:
        super().__init__(dt)
        self.rank, self.ridge = checks.rank(rank), ridge_for(method, ridge)
        self.method, self.center, self.precision = method, bool(center), precision
        self.sketch = None if sketch is None else checks.integer("sketch", sketch)
        self.scale, self.max_radius = check_scale(scale), max_radius
        self.solver()
        self._declare("R", "S", "L", "B", "mean", "offset", "input_mean", "fitted_start")
        self._declare("_lagged", "_recall", "_generator", "_shard", *self._exact)
        self.moments = Moments()

    def fit(
        self,
        trajectories: Trajectories,
        *,
        inputs: Arrays | None = None,
        times: Arrays | None = None,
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
        with self._labelled_by(
            trajectories, inputs, with_step=times is None, is_whole=shard is None
        ):
            with share.together():
                if times is None:
                    trajectories, inputs, _ = unbroken(trajectories, inputs)
                snapshots = data.from_trajectories(
                    trajectories,
                    self.R.device,
                    device,
                    may_be_empty=shard == "time",
                    by_stamps=False,
                )
                forcing = data.pair_inputs(inputs, snapshots)
                stamps = data.step_times(times, snapshots, self.dt)
            return self._fit(Observed(snapshots, forcing, times=stamps), share)

    def fit_pairs(
        self,
        x: Array | OnDisk,
        y: Array | OnDisk,
        *,
        inputs: Array | None = None,
        device: torch.device | str | None = None,
        shard: str | None = None,
    ) -> Self:
        """Fit snapshots `x` (m, n) and their successors `y` (m, n). Options are as in `fit`."""
        share = sharing(shard, data.device_of(x, self.R.device, device))
        with share.together():
            observed = Observed.of_pairs(x, y, inputs, self.R.device, device)
        with self._labelled_by(x, inputs, is_whole=shard is None):
            return self._fit(observed, share)

    def fit_observed(self, observed: Observed) -> None:
        self._fit(observed, Sharing())

    def partial_fit(
        self, trajectory: Trajectories, *, inputs: Array | None = None, forget: float = 0.0
    ) -> Self:
        """Add a trajectory, so that the model is that of all so far. Memory stays within O(n²).

        No pair joins two calls: to continue a trajectory, repeat its last snapshot. With
        `forget`, each new pair takes that share of the weight of every earlier one.
        """
        if not checks.non_negative("forget", forget) < 1:
            raise ValueError(f"expected forget in [0, 1), got {forget}")
        solver = self.solver()
        if self.sketch or solver.needs_trajectories:
            raise ValueError(
                "partial_fit keeps no past snapshots, which sketch= and methods on whole "
                "trajectories need: use fit()"
            )
        if not self.fitted:
            with self._labelled_by(trajectory, inputs):
                return self._add(trajectory, inputs, forget, solver)
        return self._add(
            self._matched(trajectory), self.input_labels.matched(inputs), forget, solver
        )

    def _add(
        self, trajectory: Trajectories, inputs: Array | None, forget: float, solver: Solver
    ) -> Self:
        new = Observed.of(trajectory, inputs, self.R.device, self.R.device if self.fitted else None)
        snapshots, keep, spread = new.snapshots, 1 - forget, None
        now = (snapshots.features, new.controls, snapshots.dtype.is_complex, self.center)
        if self.fitted:
            before = (self.features, self.controls, self.R.is_complex(), len(self.mean) > 0)
            if before != now:
                raise ValueError(
                    f"expected (features, inputs, complex, center) to stay {before}, got {now}"
                )
        ensure_memory(2 * now[0] + snapshots.rows, now[0], device=snapshots.device)
        with fitting(snapshots.device):
            if isinstance(self.scale, str) and self.fitted:
                spread = streaming.whole_spread(self._buffers, snapshots, keep)
            elif isinstance(self.scale, str):
                spread = Spread.of(snapshots)
            new = weighed(new, self.scale, spread)
            plan = replace(self._plan(solver), windows=False)
            summary, ridge = summarise(new.scaled, plan, new.inputs, keep=keep), self._ridge(solver)
            if self.fitted:
                past = streaming.past_summary(self._buffers, snapshots, new.unit, keep)
                summary, has_new_blocks = followed_by(past, summary, plan.folds)
                if ridge == "auto" and not has_new_blocks:
                    ridge = self.fitted_ridge
            compressed = from_summary(summary, snapshots)
            solution = self._solve(compressed.pairs, ridge, snapshots.dtype)
            return self._adopt(new, compressed, solution, Sharing(), spread, remember=True)

    def forward(self, x0: Array, steps: int = 1, *, inputs: Array | None = None) -> Tensor:
        if type(x0) is Tensor and type(steps) is int and steps == 1 and inputs is None:
            state = quick_step(self._buffers, x0)
            if state is not None:
                return state
        return super().forward(x0, steps, inputs=inputs)

    forward.__doc__ = Operator.forward.__doc__

    def affine_map(self) -> AffineMap:
        """The fitted map, as it is now."""
        self._require_fit()
        return AffineMap(self._buffers, self.dt, self._verdict)

    def rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        return self.affine_map().rollout(window, steps, u)

    def process(self, history: Tensor | None = None) -> Process | None:
        fit = self.affine_map()
        found = None if fit.sharded else self.moments.gaussians(fit, self.fitted_scale)
        return found and WindowProcess(self, found)

    def rollout_at(self, window: Tensor, asked: list[Any]) -> Tensor:
        return self.affine_map().rollout_at(window, asked)

    def spectrum(self) -> Spectrum:
        """Eigenvalues and modes (Algorithm 2)."""
        self._require_fit()
        model = frozen(self)
        return self.affine_map().spectrum(lambda x0: model.window_of(x0)[..., 0, :])

    @property
    def equilibrium(self) -> Tensor:
        """The state that the model keeps, under any `input_mean`. Modes move about it."""
        return self._whole("equilibrium").equilibrium()

    def matrix(self) -> Tensor:
        """The dense n × n operator A = R Lᵀ (Algorithm 1)."""
        self._whole("matrix()")
        size = len(self.R) ** 2 * self.R.element_size()
        memory.ensure(size, "The dense operator", "Use its factors R and L.", self.R.device)
        with no_autocast(self.R.device):
            return self.R @ self.L.mT

    def propagate(self, mean: Array, factor: Array, steps: int = 1) -> tuple[Tensor, Tensor]:
        """Push a distribution of initial states through the model, in closed form.

        Args:
            mean: Its mean, (..., n).
            factor: F of shape (..., n, q), where its covariance is F Fᴴ.
            steps: The number of steps.

        Returns:
            The means (..., steps, n) and the factors (..., steps, n, q) of the later states.
        """
        means = self(mean, steps)
        factor = as_tensor(factor, "factor", self.device)
        if factor.ndim < 2 or factor.shape[-2] != len(self.R):
            raise ValueError(
                f"expected factor of shape (..., {len(self.R)}, q), got {tuple(factor.shape)}"
            )
        directions = self.window_of(factor.mT, "factor")[..., 0, :]
        return means, self.affine_map().spread(directions, steps).movedim(-3, -1)

    def gather(self) -> Self:
        """After `shard="space"`, a copy with all features. Call it in every process."""
        self._require_fit()
        whole = frozen(self)
        if self._shard.numel():
            parts = {name: pooling.joined(getattr(self, name)) for name in _TALL}
            start = pooling.joined(self.fitted_start.mT).mT
            for name, value in (parts | {"fitted_start": start, "_shard": self._shard[:0]}).items():
                setattr(whole, name, value.contiguous())
            if isinstance(self.scale, Tensor):
                whole.scale = whole.fitted_scale.cpu()
        return whole

    def keep(self, index: Array) -> Self:
        """A model of some modes, by indices or a mask in spectrum order. This one stays as it is.

        A real model keeps the conjugate of each mode too, and a centred one its equilibrium.
        """
        return self.with_factors(project(self._whole("keep()"), self.fitted_start, index).buffers)

    def extra_repr(self) -> str:
        if not self.fitted:
            return f"{super().extra_repr()}, not fitted"
        return f"{super().extra_repr()}, features={len(self.R)}, fitted_rank={len(self.S)}"

    def with_factors(self, buffers: dict[str, Tensor]) -> Self:
        """A model with these buffers in place of ours, which no data has scored."""
        other = type(self)(**self.arguments())
        ours: Any = {name: value for name, value in self._buffers.items() if name not in buffers}
        nothing = dict.fromkeys(streaming.BUFFERS, self._scores[:0])
        state = ours | nothing | {"_scores": self._scores[:1]} | buffers
        other.to(state["R"].device).load_state_dict(state)
        return other.train(self.training)

    def check_shapes(self) -> None:
        if not self.fitted:
            return
        n, r = self.R.shape
        shapes = (self.L.shape, self.S.shape, self.B.shape[:-1])
        if shapes != ((n, r), (r, r), (n,)) or self.mean.shape not in ((0,), (n,)):
            raise ValueError("the shapes of R, S, L, B and mean do not match")
        if self.offset.shape != self.mean.shape or self._generator.shape not in ((0,), (r, r)):
            raise ValueError("the shapes of the offset and of log S do not match the model")

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, value in streaming.without_snapshots(self._buffers).items():
            destination[prefix + name] = value

    def _whole(self, action: str) -> AffineMap:
        (dynamics := self.affine_map()).require_whole(action)
        return dynamics

    def solver(self) -> Solver:
        """Check the settings, which users may have changed since construction."""
        self.rank, self.ridge = checks.rank(self.rank), checks.ridge(self.ridge)
        self.scale, solver = check_scale(self.scale), resolve(self.method)
        if self.ridge not in (0, "auto") and not solver.takes_ridge:
            raise ValueError(f"method {solver.name!r} takes no ridge, got {self.ridge!r}: use 0")
        if self.precision not in ("double", "single"):
            raise ValueError(f"expected precision 'double' or 'single', got {self.precision!r}")
        if self.max_radius is not None:
            self.max_radius = checks.positive("max_radius", self.max_radius)
            if not solver.takes_bound:
                raise ValueError(f"max_radius would break the structure of method {solver.name!r}")
        return solver

    def _ridge(self, solver: Solver) -> float | str:
        return self.ridge if solver.takes_ridge else 0.0

    def _solve(self, pairs: Pairs, ridge: float | str, dtype: torch.dtype) -> Solution:
        return solve(pairs, self.solver(), self.rank, ridge, self.max_radius, dtype)

    def _plan(self, solver: Solver) -> Plan:
        auto = self._ridge(solver) == "auto"
        # Other methods lean on the weak directions of X more than the optimum does.
        rank = self.rank if isinstance(self.rank, int) and solver.name == "optimal" else None
        single = self.precision == "single"
        return Plan(self.center, single, self.sketch, rank, FOLDS if auto else 1, auto)

    def _fit(self, observed: Observed, share: Sharing) -> Self:
        solver = self.solver()
        kind = self.scale if isinstance(self.scale, str) else self.scale is not None
        settings = (observed.controls, self.rank, self.ridge, self.center, kind)
        share.require_alike(observed.snapshots, *settings)
        self._check_support(solver, observed, share)
        with fitting(observed.snapshots.device):
            spread = share.spread(observed.snapshots) if isinstance(self.scale, str) else None
            with share.together():
                observed = weighed(observed, self.scale, spread)
            compressed = share.compress(observed.scaled, self._plan(solver), observed.inputs)
            facts: Any = {name: getattr(observed, name) for name in ("times", "past", "delays")}
            with share.together():
                pairs = replace(compressed.pairs, **facts)
                solution = self._solve(pairs, self._ridge(solver), observed.snapshots.dtype)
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
        nothing = error.new_zeros(0)
        history = dict.fromkeys(streaming.BUFFERS, nothing)
        history |= streaming.remembered(compressed.summary, spread) if remember else {}
        self._store(
            **model,
            **history,
            fitted_scale=nothing if observed.unit is None else observed.unit,
            _shard=error.new_ones(int(share.splits_space)),
        )
        self.moments.take(compressed.pairs, solution, are_features=compressed.basis is None)
        self._score(solution.ridge, error, by_rank, compressed.pairs.scale, compressed.lost)
        return self
