"""The parts that `select` combines, besides the public models. They work in double precision."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdmd._support.tensors import fitting, times, to_double
from torchdmd.linalg.cutoffs import energy, reciprocal
from torchdmd.linalg.recursion import feed_back
from torchdmd.linalg.subspace import leading_right_singular
from torchdmd.models.chain import Chain
from torchdmd.operators.forecaster import Forecaster
from torchdmd.solvers import smoothing
from torchdmd.stages import POD, Scale
from torchdmd.stages.observed import Observed

Runs = Sequence[Tensor]
SEPARATE_FEATURES = 32  # More than these share one filter, or are reduced to so many coordinates.
_SAMPLED_ROWS, _PERSISTENCE_ROWS = 1500, 4096
_ROUNDING = 1e-12  # of a value in standard units


def refit(member: Any, runs: Runs, inputs: Runs | None) -> Any:
    """Fit on those runs that are long enough."""
    usable = [i for i, run in enumerate(runs) if len(run) > member.context]
    if not usable:
        raise ValueError(f"expected a trajectory of more than {member.context} snapshots")
    states, forcing = [runs[i] for i in usable], inputs and [inputs[i] for i in usable]
    with fitting(runs[0].device):
        member.fit_observed(Observed.of(states, forcing, runs[0].device))
    return member


class Naive(Forecaster, name="Naive"):
    """Repeat the last `season` states; or, for a season of 0, the mean of the training data."""

    mean: Tensor
    _arguments = ("season",)

    def __init__(self, season: int) -> None:
        super().__init__()
        self.season, self.context = season, max(season, 1)
        self._declare("mean")

    def fit_observed(self, observed: Observed) -> None:
        runs = observed.runs()
        self._store(mean=torch.cat(runs).mean(0))

    def rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        if not self.season:
            return self.mean.expand(*window.shape[:-2], steps, -1)
        return window[..., torch.arange(steps, device=window.device) % self.season - self.season, :]


class Smoother(Forecaster, name="Smoother"):
    """A filter of each feature's level, slope and season; with `log`, of its logarithm."""

    taps: Tensor
    knee: Tensor  # below this, the logarithm gives way to a straight line through zero
    _arguments = ("context", "horizon", "seasons", "log")

    def __init__(self, context: int, horizon: int, seasons: list[float], log: bool) -> None:
        super().__init__()
        self.context, self.horizon, self.seasons, self.log = context, horizon, seasons, log
        self._declare("taps", "knee")

    def fit_observed(self, observed: Observed) -> None:
        runs = observed.runs()
        rows = torch.cat(runs).real
        low, high = rows.amin(0), rows.abs().amax(0)
        # A feature that is not positive gets a knee so high that it stays linear.
        self._store(knee=torch.where(low > 0, low / 2 + high / 100, 1e3 * high + (high == 0)))
        n = rows.shape[1]
        series = [self._transformed(run)[:, :: -(-n // SEPARATE_FEATURES)] for run in runs]
        pooled = n > SEPARATE_FEATURES
        self._store(
            taps=smoothing.fit_taps(series, self.context, self.horizon, self.seasons, pooled)
        )

    def rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        window = self._transformed(window)
        taps = self.taps.to(window.dtype)
        states = feed_back(
            window, steps, lambda past, _: torch.einsum("nhd,...dn->...hn", taps, past)
        )
        return states.sinh() * self.knee if self.log else states

    def _transformed(self, states: Tensor) -> Tensor:
        return (states / self.knee).asinh() if self.log else states


class SampledPOD(POD, name="SampledPOD"):
    """For centred rows. `select` fits many of these, so each looks only at a sample."""

    def fit_encode(self, observed: Observed) -> Observed:
        rows = torch.cat(observed.runs())
        sample = rows[:: len(rows) // _SAMPLED_ROWS + 1]
        # Centred rows span one direction fewer than they are. Rounding would choose one more.
        count = min(int(self.modes), *sample.shape, len(rows) - 1)
        basis = leading_right_singular(sample, count).conj()
        self._store(basis=basis, origin=torch.zeros_like(rows[0]), variances=rows.real[:0, 0])
        return Observed(observed.snapshots.like(times(rows, basis.conj())))


def persistence(rest: Runs, steps: int) -> Tensor:
    """The share of a snapshot that remains after each of so many steps, at least 0.

    `rest` is in standard units. Where it is only rounding, nothing is known to remain.
    """
    products: Any = 0
    for run in rest:
        size = 1 << (len(run) + steps).bit_length()
        power = energy(torch.fft.fft(run.mT, size), 0)
        products = products + torch.fft.ifft(power).real[: steps + 1]
    rounding = _ROUNDING**2 * sum(run.numel() for run in rest)
    return (products[1:] * reciprocal(products[0], products[0] > rounding)).clamp(min=0)


class Reduced(Chain, name="Reduced"):
    """A model of the standardised states, or of their `count` leading coordinates.

    What those leave out of the last state fades as it did in the training data.
    """

    persistence: Tensor  # see `persistence`; empty if nothing is left out
    _starts_from_a_window = True

    def __init__(self, member: Forecaster, unit: Tensor, count: int, steps: int) -> None:
        reduction = [SampledPOD(count)] if len(unit) > count else []
        super().__init__(Scale(unit, center=True), *reduction, operator=member)
        self.count, self.steps = count, steps
        self._declare("persistence")

    def arguments(self) -> dict[str, Any]:
        sizes = {"count": self.count, "steps": self.steps}
        return {"member": self.operator, "unit": self.stages[0].scale, **sizes}

    def fit_observed(self, observed: Observed) -> None:
        super().fit_observed(observed)
        if len(self.stages) > 1:
            some = slice(None, None, observed.snapshots.features // 256 + 1)
            share = min(_PERSISTENCE_ROWS / observed.snapshots.rows, 1)
            runs = (run[-max(round(share * len(run)), 4 * self.steps) :] for run in observed.runs())
            rest = [self.left_out(run)[:, some] for run in runs]
            self._store(persistence=persistence(rest, self.steps))

    def left_out(self, states: Tensor) -> Tensor:
        """In standard units."""
        scale, reduction = self.stages
        scaled = scale.encode(states)
        return scaled - reduction.decode(reduction.encode(scaled))

    def rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        states = super().rollout(window, steps, u)
        if len(self.stages) == 1:
            return states
        shares = torch.nn.functional.pad(self.persistence, (0, steps - self.steps))[:, None]
        return states + shares * self.stages[0].decode_directions(
            self.left_out(window[..., -1:, :])
        )


def in_double(observed: Observed) -> tuple[list[Tensor], list[Tensor] | None]:
    """The trajectories and their inputs, as the members take them."""
    return [*map(to_double, observed.runs())], observed.input_runs()
