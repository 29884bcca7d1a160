"""`LowRankDMD`: compress once, solve small, lift once."""

import copy
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torchdmd._support import checks
from torchdmd._support.errors import warn
from torchdmd._support.tensors import double_dtype, fitting
from torchdmd.linalg import stream, wide
from torchdmd.linalg.compress import FEW_FEATURES, Compressed, Plan, Summary, compress
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.linalg.team import Team
from torchdmd.modules import data
from torchdmd.modules.forecaster import Forecaster
from torchdmd.solvers.base import Solver
from torchdmd.solvers.registry import resolve
from torchdmd.solvers.ridge import FOLDS
from torchdmd.solvers.solution import Solution, solve

_HISTORY = ("_past_rows", "_past_mean", "_past_input_mean", "_past_weight")


class LowRankDMD(Forecaster):
    """The linear map A = R Lᵀ of bounded rank that best advances snapshots by one step.

    Args:
        rank: An upper bound; a share in (0, 1) of the predictable energy; "auto" to keep what
            stands above the noise; or None for no bound.
        ridge: Penalise ridge · ‖X‖² · ‖A‖². "auto" validates it on blocks of time, which real
            data needs. 0 is Theorem 1 exactly.
        method: A name from `torchdmd.solvers.METHODS`, or a solver object.
        dt: The time between snapshots, for frequencies and growth rates.
        center: Fit the deviations from the mean snapshot.
        precision: "single" keeps the large products of single-precision data in that precision.
        sketch: Approximate the data by this many directions, found by a randomized range finder.

    >>> t = 0.3 * torch.arange(50.0)
    >>> circle = torch.stack([t.cos(), t.sin()], dim=1)
    >>> dmd = LowRankDMD(rank=2).fit(circle[:40])
    >>> torch.allclose(dmd(circle[39], steps=10), circle[40:], atol=1e-5)
    True
    """

    fitted_start: Tensor
    _scores: Tensor  # the ridge used, the squared error, then the optimum's by rank
    _arguments = ("rank", "ridge", "method", "dt", "center", "precision", "sketch")
    _exact = ("_scores", *_HISTORY)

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
    ) -> None:
        super().__init__(dt)
        self.rank, self.ridge = checks.rank(rank), checks.ridge(ridge)
        self.method, self.center, self.precision = method, bool(center), precision
        self.sketch = None if sketch is None else checks.integer("sketch", sketch)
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
        with self._team(shard).together():
            snapshots = data.from_trajectories(
                trajectories, self.R.device, device, may_be_empty=shard == "time"
            )
            forcing = data.pair_inputs(inputs, snapshots)
            stamps = data.step_times(times, snapshots, self.dt)
        return self._fit(snapshots, forcing, stamps, shard)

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
        with self._team(shard).together():
            snapshots = data.from_pairs(x, y, self.R.device, device)
            forcing = data.pair_inputs(inputs, snapshots)
        return self._fit(snapshots, forcing, None, shard)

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
        forcing = data.pair_inputs(inputs, snapshots)
        past = self._past(snapshots, forcing)
        with fitting(snapshots.device):
            plan = self._plan(solver, None)
            compressed = stream.extend(past, snapshots, plan, forcing, 1 - forget)
            solution = solve(compressed.pairs, solver, self.rank, self.ridge)
            return self._adopt(snapshots, compressed, solution, plan, remember=True)

    def gather(self) -> Self:
        """After `shard="space"`, a copy with all features. Call it in every process."""
        self._require_fit()
        whole, team = copy.deepcopy(self), Team(self._shard.numel() > 0)
        parts = {name: team.stack(getattr(self, name))[0] for name in ("R", "L", "B", "mean")}
        start = team.stack(self.fitted_start.mT)[0].mT
        whole._store(**parts, fitted_start=start, _shard=self._shard[:0])
        return whole

    @property
    def fitted_ridge(self) -> float:
        """The ridge that the fit used."""
        self._require_fit()
        return float(self._scores[0])

    @property
    def squared_error(self) -> Tensor:
        """‖Y − AX‖² on the training pairs, in double precision."""
        self._require_fit()
        return self._scores[1]

    @property
    def squared_error_by_rank(self) -> Tensor:
        """Entry k is `squared_error` of the optimal fit of rank k, at the same ridge."""
        self._require_fit()
        return self._scores[2:]

    def extra_repr(self) -> str:
        if not self.fitted:
            return f"{super().extra_repr()}, not fitted"
        return f"{super().extra_repr()}, features={len(self.R)}, fitted_rank={len(self.S)}"

    def _solver(self) -> Solver:
        """Check the settings, which users may have changed since construction."""
        self.rank, self.ridge = checks.rank(self.rank), checks.ridge(self.ridge)
        solver = resolve(self.method)
        if self.ridge != 0 and not solver.takes_ridge:
            raise ValueError(f"method {solver.name!r} takes no ridge, got {self.ridge!r}: use 0")
        if self.precision not in ("double", "single"):
            raise ValueError(f"expected precision 'double' or 'single', got {self.precision!r}")
        return solver

    @staticmethod
    def _team(shard: str | None) -> Team:
        if shard not in (None, "space", "time"):
            raise ValueError(f"expected shard to be 'space', 'time' or None, got {shard!r}")
        return Team(shard is not None)

    def _plan(self, solver: Solver, shard: str | None) -> Plan:
        auto = self.ridge == "auto"
        # Other methods lean on the weak directions of X more than the optimum does.
        rank = self.rank if isinstance(self.rank, int) and solver.name == "optimal" else None
        single = self.precision == "single"
        return Plan(self.center, single, self.sketch, rank, FOLDS if auto else 1, auto, shard)

    def _fit(
        self,
        snapshots: Snapshots,
        inputs: Tensor | None = None,
        times: list[Tensor] | None = None,
        shard: str | None = None,
    ) -> Self:
        solver, team = self._solver(), self._team(shard)
        self._check_support(solver, snapshots, inputs, times, shard)
        with fitting(snapshots.device):
            plan = self._plan(solver, shard)
            compressed = compress(snapshots, plan, inputs, times)
            with team.together():
                solution = solve(compressed.pairs, solver, self.rank, self.ridge)
            remember = compressed.basis is None and snapshots.features <= FEW_FEATURES
            return self._adopt(snapshots, compressed, solution.agreed(team), plan, remember)

    def _check_support(
        self, solver: Solver, snapshots: Snapshots, inputs: Any, times: Any, shard: str | None
    ) -> None:
        shared = snapshots.features if shard == "time" else snapshots.lengths or snapshots.pairs
        controls = 0 if inputs is None else inputs.shape[1]
        views = self._team(shard).poll((shared, snapshots.dtype, controls, self.rank, self.ridge))
        if any(view != views[0] for view in views):
            raise ValueError(
                f"expected the same {'features' if shard == 'time' else 'snapshot counts'}, dtype, "
                f"inputs, rank and ridge in every process, got {views}"
            )
        if solver.needs_trajectories and (not snapshots.lengths or controls or shard == "time"):
            raise ValueError(
                f"method {solver.name!r} needs whole trajectories: it cannot take explicit pairs, "
                "control inputs or shard='time'"
            )
        if times is not None and not solver.takes_times:
            raise ValueError(f"method {solver.name!r} takes no times: use method='optimized'")
        if self.sketch and shard:
            raise ValueError("sketch= cannot be combined with shard=")
        if not solver.takes_rank and self.rank not in (None, "auto"):
            warn(f"{solver!r} has no bound on the rank, so rank={self.rank} is not applied")

    def _past(self, snapshots: Snapshots, inputs: Tensor | None) -> Summary | None:
        if not self.fitted:
            return None
        past = Summary(*(getattr(self, name) for name in _HISTORY))
        if not past.rows.numel():
            raise ValueError(
                f"partial_fit cannot continue this fit: fit() keeps its summary only for up to "
                f"{FEW_FEATURES} features. Use partial_fit from the first trajectory on"
            )
        controls = 0 if inputs is None else inputs.shape[1]
        before = (len(self.R), self.B.shape[1], self.R.is_complex(), len(self.mean) > 0)
        now = (snapshots.features, controls, snapshots.dtype.is_complex, self.center)
        if before != now:
            raise ValueError(
                f"expected (features, inputs, complex, center) to stay {before}, got {now}"
            )
        return replace(past, rows=past.rows.to(double_dtype(snapshots.dtype)))

    def _adopt(
        self,
        snapshots: Snapshots,
        compressed: Compressed,
        solution: Solution,
        plan: Plan,
        remember: bool,
    ) -> Self:
        """Lift the solution, then replace all buffers at once: a failure leaves the old fit."""
        R, L, start = solution.factors
        start = R[:, :0] if start is None else start.mT
        B, summary, dtype = solution.B, compressed.summary, snapshots.dtype
        S = L.mT @ R
        with self._team(plan.shard).together():
            if compressed.basis is not None:
                R, L, B, start = wide.lift(compressed.basis, snapshots, R, L.conj(), B, start)
                L = L.conj_physical_()
        if len(summary.mean):
            start = start + summary.mean[:, None]
        errors = torch.cat([solution.squared_error[None], solution.squared_error_by_rank])
        history = (summary.rows, summary.mean, summary.input_mean, summary.weight)
        model = {"R": R, "S": S, "L": L, "B": B, "fitted_start": start.mT}
        model |= {"mean": summary.mean, "input_mean": summary.input_mean}
        self._store(
            **{name: value.to(dtype) for name, value in model.items()},
            **{k: v if remember else v[:0] for k, v in zip(_HISTORY, history, strict=True)},
            _scores=torch.cat([errors.new_tensor([solution.ridge]), errors + compressed.lost]),
            _shard=errors.new_ones(int(plan.teams()[0].size > 1)),
        )
        return self
