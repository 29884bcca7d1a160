"""`ParametricDMD`: models between those of runs at known parameters."""

from typing import Any, Self

import torch
from torch import Tensor

from torchdmd._support import checks
from torchdmd._support.errors import NotFittedError, warn
from torchdmd._support.module import Model
from torchdmd._support.tensors import (
    Array,
    Trajectories,
    as_tensor,
    fitting,
    require_finite,
    to_double,
)
from torchdmd.linalg import interpolation
from torchdmd.linalg.cutoffs import tolerance
from torchdmd.operators.low_rank import LowRankDMD
from torchdmd.solvers import families, leave_one_out, stable
from torchdmd.solvers.base import Solver
from torchdmd.solvers.registry import resolve
from torchdmd.stages import trajectories as data
from torchdmd.stages.observed import Observed
from torchdmd.stages.scale import check_scale, weighed


class ParametricDMD(Model, name="ParametricDMD"):
    """Fit a run at each of several parameters, and interpolate their modes and dynamics.

    It tries several ways to align and to interpolate, and keeps the one that best forecasts each
    run from the others. The arguments are those of `LowRankDMD`.

    >>> t, x = torch.arange(40.0)[:, None], torch.linspace(0, 6, 50)
    >>> runs = [torch.sin(x - speed * t) for speed in (0.2, 0.3, 0.4)]
    >>> model = ParametricDMD(rank=2).fit(runs, [0.2, 0.3, 0.4]).model(0.25)
    >>> torch.allclose(model(torch.sin(x), 39), torch.sin(x - 0.25 * t[1:]), atol=1e-3)
    True
    """

    known: Tensor  # the parameters of the runs, (P, d)
    leave_one_out_error: Tensor  # the relative error of each run's forecast from the others, (P,)
    fitted_scale: Tensor
    _shapes: Tensor
    _dynamics: Tensor
    _rests: Tensor  # each run's equilibrium, (P, n); zero unless centred
    _choice: Tensor  # the form, the order, and a typical ridge
    _like: Tensor  # is empty, and has the type of the data
    _arguments = ("rank", "ridge", "method", "dt", "center", "scale", "max_radius")
    _settings = ("dt", "center", "max_radius")
    _exact = (
        "known",
        "leave_one_out_error",
        "fitted_scale",
        "_shapes",
        "_dynamics",
        "_rests",
        "_choice",
    )

    def __init__(
        self,
        rank: int | float | str | None = "auto",
        ridge: float | str = checks.DEFAULT_RIDGE,
        method: str | Solver = "optimal",
        dt: float = 1.0,
        center: bool = False,
        *,
        scale: str | Array | None = None,
        max_radius: float | None = None,
    ) -> None:
        super().__init__()
        one = LowRankDMD(rank, ridge, method, dt, center, scale=scale, max_radius=max_radius)
        self.rank, self.ridge, self.method, self.dt = one.rank, one.ridge, method, one.dt
        self.center, self.scale, self.max_radius = one.center, one.scale, one.max_radius
        self._declare("_like", *self._exact)

    @property
    def fitted(self) -> bool:
        return len(self.known) > 0

    def fit(
        self,
        trajectories: Trajectories,
        parameters: Array,
        *,
        inputs: None = None,
        device: torch.device | str | None = None,
    ) -> Self:
        """Fit P runs, (P, T, n) or a list of (T_i, n), at `parameters` of shape (P,) or (P, d)."""
        if inputs is not None:
            raise ValueError("ParametricDMD takes no inputs: it judges its fits on free runs")
        states = data.from_trajectories(trajectories, self._like.device, device)
        known = data.parameter_rows(parameters, len(states.lengths or []), states.device)
        if len(known.unique(dim=0)) < len(known):
            raise ValueError("expected each run at its own parameter, but two are the same")
        with fitting(states.device):
            unit = weighed(Observed(states), check_scale(self.scale)).unit
            runs = Observed(states).runs()
            runs = runs if unit is None else [(run / unit).to(run.dtype) for run in runs]
            models = self._fit_each(runs)
            R, S, rests = (
                to_double(torch.stack([getattr(model, name) for model in models]))
                for name in ("R", "S", "equilibrium")
            )
            points = _normalised(known, known)
            options = families.families(R, S, interpolation.tree(points))
            family, order = leave_one_out.best(options, points, runs, R, rests)
            ridge = sorted(model.fitted_ridge for model in models)[len(models) // 2]
            self._store(
                known=known,
                leave_one_out_error=leave_one_out.errors(family, order, points, runs, rests),
                fitted_scale=known.new_zeros(0) if unit is None else unit,
                _shapes=family.shapes,
                _dynamics=family.dynamics,
                _rests=rests,
                _choice=known.new_tensor([families.FORMS.index(family.form), order, ridge]),
                _like=runs[0].new_empty(0),
            )
        return self

    def model(self, parameter: Array) -> LowRankDMD:
        """The model at a parameter, a number or (d,). It projects states on its modes."""
        if not self.fitted:
            raise NotFittedError("this model is not fitted yet: call fit() first")
        known, unit, dtype = self.known, self.fitted_scale, self._like.dtype
        point = as_tensor(parameter, "parameter").detach().to(known.device).reshape(1, -1)
        if point.shape[1] != known.shape[1] or point.is_complex():
            raise ValueError(
                f"expected a parameter of {known.shape[1]} real number(s), got {parameter!r}"
            )
        require_finite(point, "parameter")
        target = _normalised(point.double(), known)
        if target.abs().max() > 1 + 1e-6:
            low, high = (bound.tolist() for bound in known.aminmax(dim=0))
            warn(
                f"the parameter {point[0].tolist()} lies outside the known range, {low} to "
                f"{high}, so the model is extrapolated"
            )
        form, order, _ = map(int, self._choice.tolist())
        with fitting(known.device):
            weights = interpolation.weights(_normalised(known, known), target, order)
            family = families.Family(families.FORMS[form], self._shapes, self._dynamics)
            shapes, operators = family.blend(weights)
            R, S = families.factors(shapes[0], operators[0], not dtype.is_complex)
            if self.max_radius is not None:
                S = stable.clipped(S, self.max_radius * (1 - 2 * tolerance(dtype)))
            rest, L = weights[0].to(R.dtype) @ self._rests, R.conj() @ S.mT
            if len(unit):
                R, L, rest = R * unit[:, None], L / unit[:, None], rest * unit
            rest = rest if self.center else rest[:0]
            buffers = {"R": R, "S": S, "L": L, "B": R[:, :0], "mean": rest, "offset": 0 * rest}
            buffers = {name: value.to(dtype) for name, value in buffers.items()}
            result = LowRankDMD(**self.arguments()).with_factors(
                buffers | {"fitted_scale": unit, "_scores": self._choice[2:]}
            )
        return result

    def _fit_each(self, runs: list[Tensor]) -> list[LowRankDMD]:
        def fit(run: Tensor, rank: Any, method: Any) -> LowRankDMD:
            settings = (self.ridge, method, self.dt, self.center)
            return LowRankDMD(rank, *settings, max_radius=self.max_radius).fit(run)

        models, solver = [fit(run, self.rank, self.method) for run in runs], resolve(self.method)
        # Under a bound on the rank, the minimum of Tikhonov's objective is the optimal fit.
        method = "optimal" if solver.name == "tikhonov" else self.method
        ranks = now = [len(model.S) for model in models]
        while len(set(now)) > 1 or not now[0]:
            least, before = checks.integer("the rank of each run", min(now)), now
            models = [
                m if len(m.S) == least else fit(run, least, method)
                for m, run in zip(models, runs, strict=True)
            ]
            if (now := [len(model.S) for model in models]) == before:
                raise ValueError(
                    f"method {solver.name!r} gives the runs the ranks {now}, and cannot bring "
                    "them to one rank: use method='optimal'"
                )
        if isinstance(self.rank, int) and len(set(ranks)) > 1:
            warn(f"the runs have ranks {ranks}, so all are fitted at rank {len(models[0].S)}")
        return models

    def check_shapes(self) -> None:
        if len({len(part) for part in (self.known, self._shapes, self._dynamics, self._rests)}) > 1:
            raise ValueError("the parameters do not match the runs")


def _normalised(points: Tensor, known: Tensor) -> Tensor:
    """The known range becomes −1 to 1."""
    low, high = known.aminmax(dim=0)
    return (2 * points - low - high) / torch.where(high > low, high - low, 1e-3 * (low.abs() + 1))
