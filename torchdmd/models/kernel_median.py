"""The nonlinear member of `select`."""

import math
from typing import Any

import torch
from torch import Tensor

from torchdmd.linalg.cutoffs import median
from torchdmd.linalg.delays import stretches
from torchdmd.linalg.recursion import feed_back
from torchdmd.models.members import Runs
from torchdmd.operators.forecaster import Forecaster
from torchdmd.solvers import kernel_ridge
from torchdmd.solvers.kernel_ridge import discounted_window, rational
from torchdmd.stages.observed import Observed

_POINTS = 700


def examples(runs: Runs, inputs: Runs | None, delays: int, most: int) -> tuple[Tensor, Tensor]:
    """Evenly spaced windows of states beside inputs, (m, delays, n + c), and the next states."""
    stride, x, y = math.ceil(sum(max(len(run) - delays, 0) for run in runs) / most), [], []
    skipped = 0
    for index, run in enumerate(runs):
        if len(run) > delays:
            rows = run[:-1] if inputs is None else torch.cat([run[:-1], inputs[index]], 1)
            x.append(stretches(rows, delays)[skipped::stride])
            y.append(run[delays:][skipped::stride])
            skipped = (skipped - len(run) + delays) % stride
    return torch.cat(x), torch.cat(y)


class KernelMedian(Forecaster, name="KernelMedian"):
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

    def data_rows(self) -> int:
        return len(self.points)

    def fit_observed(self, observed: Observed) -> None:
        inputs = [u * u.new_tensor(self.gains) for u in observed.input_runs() or []]
        points, y = examples(observed.runs(), inputs or None, self.context, _POINTS)
        duals = []
        for delays, fade, width, penalty in self.settings:
            x = discounted_window(points, delays, fade)
            duals.append(kernel_ridge.dual(rational(x, x, width), y, penalty))
        self._store(points=points, duals=torch.stack(duals))

    def rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        if window.is_complex():
            raise ValueError("this model was fitted to real data, and cannot continue complex data")
        d = self.context
        rows = window.new_zeros(d - 1 + steps, 0) if u is None else u * u.new_tensor(self.gains)
        batch = torch.broadcast_shapes(window.shape[:-2], rows.shape[:-2])
        window, rows = window.expand(*batch, -1, -1), rows.expand(*batch, -1, -1)

        def forecast(setting: list[Any], dual: Tensor) -> Tensor:
            delays, fade, width, _ = setting
            points = discounted_window(self.points, delays, fade)

            def block(past: Tensor, done: int) -> Tensor:
                both = torch.cat([past, rows[..., done : done + d, :]], -1)
                similarities = rational(discounted_window(both, delays, fade), points, width)
                return (similarities @ dual)[..., None, :]

            return feed_back(window, steps, block, checked=False)

        return median(torch.stack([*map(forecast, self.settings, self.duals)]), 0)[0]
