"""The second moments of windows of the past, of the future, and of the inputs between."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd._support import memory
from torchdmd.linalg import hankel
from torchdmd.linalg.cutoffs import energy


class Run(NamedTuple):
    """An unbroken stretch of one or more series, (series, T, p), and its inputs, (T − 1, c)."""

    states: Tensor
    inputs: Tensor

    def part(self, start: int, stop: int) -> "Run":
        return Run(self.states[:, start:stop], self.inputs[start : max(stop - 1, 0)])

    @property
    def length(self) -> int:
        return self.states.shape[1]


class Normal(NamedTuple):
    """The normal equations of Y ≈ X Θ + U B. Any column of ones comes first in U."""

    windows: int
    xx: Tensor
    xy: Tensor
    yy: Tensor  # ‖Y‖² only
    ux: Tensor
    uy: Tensor
    uu: Tensor
    known: Tensor  # how many columns of U each column of Y may depend on
    rounding: Tensor  # ‖X‖² before centring, of which rounding errors are a share


def level(window: Tensor, center: bool | str, dim: int = -2) -> Tensor:
    """What a centring takes from each window of the past."""
    if center == "window":
        return window.mean(dim, keepdim=True)
    last = window.narrow(dim, window.shape[dim] - 1, 1)
    return last if center == "last" else torch.zeros_like(last)


class Moments:
    """Of all windows of `delays` + `horizon` states in the runs. Z is such a window."""

    def __init__(self, runs: Sequence[Run], delays: int, horizon: int) -> None:
        self.delays, self.horizon, width = delays, horizon, delays + horizon
        runs = [run for run in runs if run.length >= width]
        like, (p, self.controls) = runs[0].states, (part.shape[-1] for part in runs[0])
        rows = delays * p + width * self.controls
        memory.ensure(
            like.element_size() * rows * (6 * rows + 5 * horizon * p),
            f"A fit of {delays:,} delays and a horizon of {horizon:,} on {p:,} features",
            "Use shared=True, or fewer of any of them.",
            like.device,
        )
        alike = [list(group) for _, group in groupby(runs, lambda run: run.length)]
        z = [
            torch.cat([r.states for r in group]) if group[1:] else group[0].states
            for group in alike
        ]
        counts = [states.shape[1] - width + 1 for states in z]
        self.count = sum(m * len(states) for m, states in zip(counts, z, strict=True))

        def times(a: list[Tensor], b: list[Tensor], rows: int, columns: int) -> Tensor:
            return hankel.product(zip(a, b, counts, strict=True), rows, columns)

        def sums(series: list[Tensor], lags: int) -> Tensor:
            totals = (torch.nn.functional.pad(v.sum(0).cumsum(0), (0, 0, 1, 0)) for v in series)
            parts = zip(totals, counts, strict=True)
            return torch.stack([total[m : m + lags] - total[:lags] for total, m in parts]).sum(0)

        self._xz = times(z, z, delays, width)
        self._zz = sums([energy(states, -1)[..., None] for states in z], width)[:, 0]
        self._uz, self._uu = sums(z, width)[None], like.new_full((1, 1), self.count)
        if self.controls:
            # All series of a run have the same inputs, so those meet only their sum.
            u = [torch.stack([run.inputs.to(like) for run in group]) for group in alike]
            totals = [torch.stack([run.states.sum(0) for run in group]) for group in alike]
            self._uz = torch.cat([self._uz, times(u, totals, width - 1, width).flatten(0, 1)])
            top = torch.cat([self._uu, len(like) * sums(u, width - 1).view(1, -1)], 1)
            uu = len(like) * times(u, u, width - 1, width - 1).flatten(2).flatten(0, 1)
            self._uu = torch.cat([top, torch.cat([top[:, 1:].mH, uu], 1)])

    def normal(self, center: bool | str) -> Normal:
        d, h, skip = self.delays, self.horizon, int(center is not True)
        xz, uz, yy = self._xz, self._uz[skip:], self._zz[d:].sum()
        if isinstance(center, str):
            of_level = level(xz, center, 0)
            traces = of_level[0].diagonal(dim1=0, dim2=2).sum(-1).real
            yy = yy - 2 * traces[d:].sum() + h * level(traces[:d], center, 0)[0]
            xz = xz - of_level
            xz, uz = xz - level(xz[:, :, :d], center, 2), uz - level(uz[:, :d], center, 1)
        p = xz.shape[1]
        xx, xy = xz.reshape(d * p, -1).tensor_split([d * p], 1)
        ux, uy = uz.flatten(1).tensor_split([d * p], 1)
        known = 1 - skip + self.controls * (d + torch.arange(h, device=xz.device))
        uu, rounding = self._uu[skip:, skip:], self._zz[:d].sum()
        return Normal(self.count, xx, xy, yy, ux, uy, uu, known.repeat_interleave(p), rounding)
