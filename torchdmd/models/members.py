"""The parts that `select` combines, besides the public models. They work in double precision."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchdmd._support.module import Model
from torchdmd.linalg.cutoffs import energy, reciprocal
from torchdmd.linalg.subspace import right_singular
from torchdmd.operators.horizon import in_blocks
from torchdmd.solvers import smoothing

Runs = Sequence[Tensor]
SEPARATE_FEATURES = 32  # More than these share one filter, or are reduced to so many coordinates.


def refit(member: Any, runs: Runs, inputs: Runs | None) -> Any:
    """Fit on those runs that are long enough."""
    usable = [i for i, run in enumerate(runs) if len(run) > member.context]
    if not usable:
        raise ValueError(f"expected a trajectory of more than {member.context} snapshots")
    return member.fit([runs[i] for i in usable], inputs=inputs and [inputs[i] for i in usable])


class Naive(Model):
    """Repeat the last `season` states; or, for a season of 0, the mean of the training data."""

    mean: Tensor
    _arguments = ("season",)

    def __init__(self, season: int) -> None:
        super().__init__()
        self.season, self.context = season, max(season, 1)
        self._declare("mean")

    def fit(self, runs: Runs, inputs: Runs | None = None) -> Self:
        self._store(mean=torch.cat(list(runs)).mean(0))
        return self

    def forecast(self, history: Tensor, steps: int, inputs: Tensor | None = None) -> Tensor:
        if not self.season:
            return self.mean.expand(*history.shape[:-2], steps, -1)
        return history[
            ..., torch.arange(steps, device=history.device) % self.season - self.season, :
        ]


class Smoother(Model):
    """A filter of each feature's level, slope and season; with `log`, of its logarithm."""

    taps: Tensor
    knee: Tensor  # below this, the logarithm gives way to a straight line through zero
    _arguments = ("context", "horizon", "seasons", "log")

    def __init__(self, context: int, horizon: int, seasons: list[float], log: bool) -> None:
        super().__init__()
        self.context, self.horizon, self.seasons, self.log = context, horizon, seasons, log
        self._declare("taps", "knee")

    def fit(self, runs: Runs, inputs: Runs | None = None) -> Self:
        rows = torch.cat(list(runs)).real
        low, high = rows.amin(0), rows.abs().amax(0)
        # A feature that is not positive gets a knee so high that it stays linear.
        self._store(knee=torch.where(low > 0, low / 2 + high / 100, 1e3 * high + (high == 0)))
        n = rows.shape[1]
        series = [self._seen(run)[:, :: -(-n // SEPARATE_FEATURES)] for run in runs]
        pooled = n > SEPARATE_FEATURES
        self._store(
            taps=smoothing.fit_taps(series, self.context, self.horizon, self.seasons, pooled)
        )
        return self

    def forecast(self, history: Tensor, steps: int, inputs: Tensor | None = None) -> Tensor:
        window = self._seen(history[..., -self.context :, :])
        taps = self.taps.to(window.dtype)
        states = in_blocks(
            window, steps, lambda past, _: torch.einsum("nhd,...dn->...hn", taps, past)
        )
        return states.sinh() * self.knee if self.log else states

    def _seen(self, states: Tensor) -> Tensor:
        return (states / self.knee).asinh() if self.log else states


def leading(rows: Tensor, count: int) -> Tensor:
    """An orthonormal basis V (n, count) of the strongest directions, with rows ≈ rows V Vᴴ."""
    sample = rows[:: len(rows) // 1500 + 1]
    count = min(count, *sample.shape)
    return right_singular(sample[None], count)[0, :, :count]


def persistence(rest: Runs, steps: int) -> Tensor:
    """The share of a snapshot that remains after each of so many steps, at least 0."""
    rest = [run[:, :: run.shape[1] // 256 + 1] for run in rest]
    power = [energy(torch.fft.fft(run, len(run) + steps + 1, dim=0), 1) for run in rest]
    products = torch.stack([torch.fft.ifft(each).real[: steps + 1] for each in power]).sum(0)
    return (products[1:] * reciprocal(products[0], products[0] > 0)).clamp(min=0)


class Reduced(Model):
    """A model of the standardised states, or of their `count` leading coordinates.

    What those leave out of the last state fades as it did in the training data.
    """

    unit: Tensor
    mean: Tensor
    basis: Tensor
    fading: Tensor
    _arguments = ("member", "unit", "count", "steps")

    def __init__(self, member: Any, unit: Tensor, count: int, steps: int) -> None:
        super().__init__()
        self.member, self.count, self.steps, self.context = member, count, steps, member.context
        self.register_buffer("unit", unit.clone())
        self._declare("mean", "basis", "fading")

    def fit(self, runs: Runs, inputs: Runs | None = None) -> Self:
        self._store(mean=torch.cat(list(runs)).mean(0), basis=self.unit[:0])
        if len(self.mean) > self.count:
            scaled = [self.coordinates(run) for run in runs]
            basis = leading(torch.cat(scaled), self.count)
            rest = [run - run @ basis @ basis.mH for run in scaled]
            self._store(basis=basis, fading=persistence(rest, self.steps))
        refit(self.member, [self.coordinates(run) for run in runs], inputs)
        return self

    def coordinates(self, states: Tensor) -> Tensor:
        scaled = (states - self.mean) / self.unit
        return scaled @ self.basis.to(scaled.dtype) if len(self.basis) else scaled

    def directions(self, coordinates: Tensor) -> Tensor:
        """The way back, less the mean."""
        if len(self.basis):
            coordinates = coordinates @ self.basis.mH.to(coordinates.dtype)
        return coordinates * self.unit

    def forecast(self, history: Tensor, steps: int, inputs: Tensor | None = None) -> Tensor:
        inside = self.coordinates(history)
        states = self.directions(self.member.forecast(inside, steps, inputs)) + self.mean
        if not len(self.basis):
            return states
        rest = history[..., -1:, :] - self.mean - self.directions(inside[..., -1:, :])
        return (
            states + torch.nn.functional.pad(self.fading, (0, steps - self.steps))[:, None] * rest
        )
