"""What a one-step fit keeps for a filter. It comes from the small pairs, and costs little."""

import torch
from torch import Tensor

from torchdmd.linalg.cutoffs import identity, squared_norm
from torchdmd.linalg.pairs import Pairs
from torchdmd.linalg.ridge import ROUNDING_RIDGE, ridge_factor
from torchdmd.operators.affine_map import AffineMap
from torchdmd.solvers.solution import Solution
from torchdmd.tracking.record import Record
from torchdmd.tracking.windows import Gaussians

_MOST = 128  # features, or else columns of R, along which they are kept


class Moments(Record):
    """The second moments of the states and of the misses, in the units of the fit."""

    along: Tensor  # (2, q, q): along all features if they are few, and else along the first of R
    rest: Tensor  # the mean square of a feature's misses beyond those
    _exact = ("along", "rest")

    def take(self, pairs: Pairs, solution: Solution, are_features: bool) -> None:
        """The coordinates of the pairs `are_features`, or those of some basis."""
        (R, L, *_), n, count = solution.factors, pairs.features, max(pairs.count, 1)
        if pairs.x.is_complex() or R.is_complex():
            self.adopt(along=pairs.x.real.new_empty(0), rest=pairs.x.real.new_empty(0))
            return
        if are_features and n <= _MOST:
            frame = dual = identity(n, R)
        else:
            frame = R[:, : min(_MOST, n - 1)]
            dual = torch.cholesky_solve(frame.mT, ridge_factor(frame.mT @ frame, ROUNDING_RIDGE)).mT
        states = pairs.scale * (pairs.y @ dual)
        forecasts = pairs.x @ (L @ (R.mT @ dual)) + pairs.u @ (solution.B.mT @ dual)
        misses = states - pairs.scale * forecasts
        along = torch.stack([states.mT @ states, misses.mT @ misses]) / count
        beyond = solution.squared_error - squared_norm(misses @ frame.mT)
        self.adopt(along=along, rest=beyond.clamp(min=0) / (count * n))

    def gaussians(self, fit: AffineMap, scale: Tensor) -> Gaussians | None:
        """`scale` is that of the fit, and may be empty."""
        if not self.is_taken:
            return None
        n, count = len(fit.R), self.along.shape[1]
        scale = scale.double() if len(scale) else self.along.new_ones(n)
        frame = scale.diag() if count == n else fit.R[:, :count].mT.double()
        variances, directions = torch.linalg.eigh(self.along)
        states, pushes = (variances.clamp(min=0).sqrt()[..., None] * directions.mT) @ frame
        rest = self.rest.sqrt() * scale
        unit = states.norm(dim=0).hypot(rest)
        unit = torch.where(unit > 0, unit, unit.max().clamp(min=1e-150))
        origin = fit.mean.double() if len(fit.mean) else torch.zeros_like(unit)
        is_linear = unit.new_ones(())
        return Gaussians(origin, unit, states / unit, pushes / unit, rest / unit, is_linear)
