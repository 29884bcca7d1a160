"""The nonlinear member of `select`."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from torchdmd._support.module import Model
from torchdmd.models.members import Runs
from torchdmd.solvers import kernel_ridge
from torchdmd.solvers.kernel_ridge import faded, rational

_POINTS = 700


def examples(runs: Runs, inputs: Runs | None, delays: int, most: int) -> tuple[Tensor, Tensor]:
    """Evenly spaced windows of states beside inputs, (m, delays, n + c), and the next states."""
    stride, x, y = math.ceil(sum(max(len(run) - delays, 0) for run in runs) / most), [], []
    skipped = 0
    for index, run in enumerate(runs):
        if len(run) > delays:
            rows = run[:-1] if inputs is None else torch.cat([run[:-1], inputs[index]], 1)
            x.append(rows.unfold(0, delays, 1).mT[skipped::stride])
            y.append(run[delays:][skipped::stride])
            skipped = (skipped - len(run) + delays) % stride
    return torch.cat(x), torch.cat(y)


class Relifted(Model):
    """The median forecast of several re-lifted kernel fits, which one wild fit cannot spoil.

    Each of the `settings` is delays, fade, width and penalty. Inputs are multiplied by `gains`.
    """

    points: Tensor
    duals: Tensor
    _arguments = ("settings", "gains")
    _exact = ("points", "duals")

    def __init__(self, settings: list[list[Any]], gains: list[float]) -> None:
        super().__init__()
        self.settings, self.gains = settings, gains
        self.context = max(setting[0] for setting in settings)
        self._declare(*self._exact)

    def fit(self, runs: Runs, inputs: Runs | None = None) -> Self:
        inputs = inputs and [u * u.new_tensor(self.gains) for u in inputs]
        points, y = examples(runs, inputs, self.context, _POINTS)
        duals = []
        for delays, fade, width, penalty in self.settings:
            x = faded(points, delays, fade)
            duals.append(kernel_ridge.dual(rational(x, x, width), y, penalty))
        self._store(points=points, duals=torch.stack(duals))
        return self

    def forecast(self, history: Tensor, steps: int, inputs: Tensor | None = None) -> Tensor:
        d, n = self.context, history.shape[-1]
        if history.is_complex():
            raise ValueError("this model was fitted to real data, and cannot continue complex data")
        u = history.new_zeros(d - 1 + steps, 0)
        u = u if inputs is None else inputs * inputs.new_tensor(self.gains)
        batch = torch.broadcast_shapes(history.shape[:-2], u.shape[:-2])
        u, forecasts = u.expand(*batch, -1, -1), []
        for (delays, fade, width, _), dual in zip(self.settings, self.duals, strict=True):
            points, states = faded(self.points, delays, fade), []
            window = history[..., -d:, :].expand(*batch, d, n)
            for step in range(steps):
                seen = faded(torch.cat([window, u[..., step : step + d, :]], -1), delays, fade)
                states.append(rational(seen, points, width) @ dual)
                window = torch.cat([window[..., 1:, :], states[-1][..., None, :]], -2)
            forecasts.append(torch.stack(states, -2))
        return torch.stack(forecasts).median(0).values
