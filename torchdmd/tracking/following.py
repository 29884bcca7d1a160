"""The filter of one process between two readings. It copes with wild ones and with lost track."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.tracking import estimation, sampling
from torchdmd.tracking.filtering import Settings, corrected, inflated, predicted, reading_error
from torchdmd.tracking.process import Belief, Process, acting

_WILD = 6.0  # times a reading's expected miss, or the usual one among all of them if that is larger
_ABSURD = 30.0  # standard units from the forecast
_LOST = 3.0  # With a median miss of so many expected ones,
_PATIENCE = 3  # in so many readings in a row, it starts anew. Absurd ones take
_PATIENCE_IF_ABSURD = 12  # so many.
_NEW_STARTS = (1, 2, 4, 8, 16)  # A fit starts again with so many rows, since each tells more.
RECENT_ROWS = _NEW_STARTS[-1] + 1
_TELLING = 2.0  # A reading with a larger error, in standard units, cannot show any of this.
_LEAST_MISS = 0.02  # in standard units: a fitted path may miss even exact readings by so much
_GUESSED_NOISE = 0.1  # in standard units


class _Verdict(NamedTuple):
    is_wild: Tensor
    error: Tensor  # of the readings, which is large for those
    surprises: int
    is_lost: bool


def _judged(innovation: Tensor, spread: Tensor, error: Tensor, surprises: int) -> _Verdict:
    """Of a reading, after so many `surprises`."""
    distances = innovation.abs()
    surprise = distances / spread.hypot(error)
    usual = float(surprise.masked_fill(error > _TELLING, math.nan).nanmedian())
    if not math.isnan(usual):
        surprises = (surprises + 1) * (usual > _LOST)
    is_absurd = (distances > _ABSURD) & (surprise > _WILD)
    are_most_absurd = bool(distances.nanmedian() > _ABSURD)
    patience = _PATIENCE_IF_ABSURD if are_most_absurd else _PATIENCE
    if surprises >= patience or not math.isfinite(spread.sum()):
        return _Verdict(is_absurd & (not are_most_absurd), error, 0, is_lost=True)
    is_wild = is_absurd | (surprise > _WILD * (usual if len(error) > 2 and usual > 1 else 1))
    return _Verdict(is_wild, torch.where(is_wild, distances / _LOST, error), surprises, False)


class Follower(NamedTuple):
    """It is never changed, so an update that fails leaves the filter as it was."""

    weight: Tensor
    process: Process
    belief: Belief
    spread: Tensor  # of the newest snapshot, before any inflation
    is_wild: Tensor
    recent: Tensor  # the last readings since it began or lost track, in standard units
    heard: Tensor  # the last readings, whether it believed them or not
    settings: Settings = Settings()
    rows: int = 0  # that it has had
    surprises: int = 0  # readings in a row that lay far off

    @classmethod
    def of(cls, weight: Tensor, process: Process) -> "Follower":
        """Before any reading, it has the mean and the spread of the training data."""
        zeros = torch.zeros_like(process.unit)
        belief = Belief(zeros.new_zeros(1, 1, process.size), zeros.new_zeros(1, 0, process.size))
        no_rows = zeros[None][:0]
        return cls(weight, process, belief, zeros + 1, zeros > 0, recent=no_rows, heard=no_rows)

    @property
    def mean(self) -> Tensor:
        return self.process.in_own_units(self.belief.mean[0, 0, -self.process.features :])

    @property
    def std(self) -> Tensor:
        return self.spread.hypot(self.process.rest) * self.process.unit

    def after(self, row: Tensor, noise: Tensor | None, u: Tensor | None) -> "Follower":
        """`u` ends with the inputs that have led to this row."""
        process, n = self.process, self.process.features
        generator = torch.Generator().manual_seed(self.rows)
        reading, belief, spread = process.standard(row), self.belief, self.spread
        size = self._noise(noise)
        error = reading_error(process, size)
        if self.rows:
            controls = self._controls(u, min(process.lags, self.rows))
            belief = predicted(process, belief, controls, self.settings, generator)
            spread = belief.deviations[0, :, -n:].norm(dim=0)

        verdict = _judged(reading - belief.mean[0, 0, -n:], spread, error, self.surprises)
        earlier = self.recent[:0] if verdict.is_lost else self.recent[1 - RECENT_ROWS :]
        moved = self._replace(
            belief=belief,
            spread=spread,
            is_wild=verdict.is_wild,
            recent=torch.cat([earlier, reading.masked_fill(verdict.is_wild, math.nan)[None]]),
            heard=torch.cat([self.heard[1 - _NEW_STARTS[-1] :], reading[None]]),
            settings=self.settings.warier() if verdict.is_lost else self.settings,
            rows=self.rows + 1,
            surprises=verdict.surprises,
        )
        if len(moved.recent) in _NEW_STARTS[: None if process.starts_by_a_fit else 1]:
            return moved.started_anew(size, u, generator)
        if reading.isnan().all():
            return moved
        after, evidence = corrected(
            process, belief, reading[None, None], verdict.error, self.settings
        )
        return moved._replace(
            belief=inflated(process, belief, after, self.settings),
            spread=after.deviations[0, :, -n:].norm(dim=0),
            settings=self.settings.after(evidence),
        )

    def before(self, steps: int, u: Tensor | None) -> sampling.Part:
        """`u` ends with the inputs of those steps."""
        controls = self._controls(u, self.process.lags - 1 + steps)
        return sampling.Part(self.weight, self.process, self.belief, controls)

    def state(self) -> dict[str, Tensor]:
        """For a file, which may hold no NaN."""
        numbers = self.spread.new_tensor([*self.settings, self.rows, self.surprises])
        return self.belief._asdict() | {
            "spread": self.spread,
            "recent": self.recent.nan_to_num(math.inf),
            "heard": self.heard.nan_to_num(math.inf),
            "numbers": numbers,
        }

    def with_state(self, state: dict[str, Tensor]) -> "Follower":
        state = {name: value.to(self.spread) for name, value in state.items()}
        *settings, rows, surprises = state["numbers"].tolist()
        return self._replace(
            belief=Belief(state["mean"], state["deviations"]),
            spread=state["spread"],
            recent=state["recent"].nan_to_num(posinf=math.nan),
            heard=state["heard"].nan_to_num(posinf=math.nan),
            settings=Settings(*settings),
            rows=int(rows),
            surprises=int(surprises),
        )

    def _noise(self, given: Tensor | None) -> Tensor:
        """In standard units."""
        if given is not None:
            return given / self.process.unit
        return torch.full_like(self.spread, _GUESSED_NOISE * math.exp(self.settings.noise / 2))

    def _controls(self, u: Tensor | None, rows: int) -> Tensor:
        """Of the last so many steps."""
        if u is not None:
            u = acting(u, len(u) - 1, rows)
        controls = self.process.controls(u, rows)
        if controls.ndim > 2:
            raise ValueError("expected one parameter for a filter, got a batch")
        return controls[None, None]

    def started_anew(
        self, noise: Tensor, u: Tensor | None, generator: torch.Generator
    ) -> "Follower":
        """From its recent readings alone. It was wrong to doubt any that one path explains."""
        if self.process.starts_by_a_fit and self._has_doubted:
            found = self._estimate_from(self.heard, noise, u, generator)
            error = reading_error(self.process, noise).clamp(min=_LEAST_MISS)
            if (found.misses <= _WILD * error).all():
                none = torch.zeros_like(self.is_wild)
                return self._believing(found.belief)._replace(recent=self.heard, is_wild=none)
        return self._believing(self._estimate_from(self.recent, noise, u, generator).belief)

    @property
    def _has_doubted(self) -> bool:
        """Absurd readings are beyond any doubt."""
        are_fewer = (~self.recent.isnan()).sum() < (~self.heard.isnan()).sum()
        return bool(are_fewer) and not (self.heard.abs() > _ABSURD).any()

    def _estimate_from(
        self, readings: Tensor, noise: Tensor, u: Tensor | None, generator: torch.Generator
    ) -> estimation.Estimate:
        controls = self._controls(u, min(len(readings) - 1 + self.process.lags, self.rows - 1))
        return estimation.filtered(
            self.process, readings[None], noise[None, None], controls, 1, generator
        )

    def _believing(self, belief: Belief) -> "Follower":
        spread = belief.deviations[0, :, -self.process.features :].norm(dim=0)
        return self._replace(belief=belief, spread=spread)
