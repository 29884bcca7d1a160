"""How a global model fills the holes of a history: by its own forecasts, or else by modes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd._support.module import Model
from torchdmd.linalg import gaps
from torchdmd.stages import POD, Scale

_FILTERED_ROWS = 12  # before a window
_ASTRAY = 10.0  # A filter that misses so many times more than modes do has lost track,
_NEAR = 0.01  # unless it misses by less than this, in standard units.


class Stepper(NamedTuple):
    """What the filter needs of a model."""

    scale: Scale
    pod: POD | None
    context: int
    step: Callable[[Tensor, Tensor | None], Tensor]  # from a window and its inputs, (1, n)

    @property
    def basis(self) -> Tensor | None:
        return None if self.pod is None else self.pod.basis

    def centred(self, states: Tensor) -> Tensor:
        """In standard units, about the origin of any modes."""
        scaled = self.scale.encode(states)
        return scaled if self.pod is None else scaled - self.pod.origin

    def uncentred(self, rows: Tensor) -> Tensor:
        return self.scale.decode(rows if self.pod is None else rows + self.pod.origin)


class HoleFilter(Model):
    window_modes: Tensor  # of the coordinates; see `gaps`
    miss_modes: Tensor  # the same of the misses of one-step forecasts
    lost_variance: Tensor  # that of a state, outside any POD modes
    _exact = ("window_modes", "miss_modes", "lost_variance")

    def __init__(self) -> None:
        super().__init__()
        self._declare(*self._exact)

    @property
    def earlier_rows(self) -> int:
        return max(len(self.window_modes), _FILTERED_ROWS)

    def take_states(self, runs: list[Tensor], features: int, lost: float | None) -> None:
        """From the training runs' coordinates. `lost` is the variance outside any POD modes."""
        modes = gaps.window_modes(runs, features, lost)
        self._store(window_modes=modes, lost_variance=modes.new_tensor(lost or 0.0))

    def take_misses(self, misses: list[Tensor], features: int, has_modes: bool) -> None:
        """Along some runs, in the same coordinates."""
        lost = float(self.lost_variance) if has_modes else None
        self._store(miss_modes=gaps.window_modes(misses, features, lost))

    def filled(self, model: Stepper, history: Tensor, rows: int, may_filter: bool) -> Tensor:
        recent = history[-(rows + self.earlier_rows) :]
        usable = gaps.fillable_end(recent)
        if may_filter and self.miss_modes.numel() and len(usable) > model.context:
            filtered = self.filtered(model, usable, None)
            if self._follows(model, filtered, usable):
                return filtered
        centred = model.centred(recent[-(rows + len(self.window_modes)) :])
        return model.uncentred(gaps.filled_by_modes(centred, self.window_modes, model.basis))

    def filtered(self, model: Stepper, run: Tensor, u: Tensor | None, trust: float = 1.0) -> Tensor:
        """One run (T, n), with its holes filled by forecasts from its earlier rows.

        Modes blur a front that a hole hides, where a forecast places it. `u` is (T, c). With less
        `trust` in the modes of its misses, a forecast is corrected less by what was seen.
        """
        context, modes, centred = model.context, self.window_modes, model.centred(run)

        def forecast_of(row: int, window: Tensor) -> Tensor:
            acting = None if u is None else u[row - context : row]
            return model.centred(model.step(model.uncentred(window), acting))

        start = gaps.filled_by_modes(centred[: context + len(modes) - 1], modes, model.basis)
        filled = gaps.filled_by_forecasts(
            centred, start[:context], forecast_of, trust * self.miss_modes, model.basis
        )
        return model.uncentred(filled)

    @torch.no_grad()
    def _follows(self, model: Stepper, filtered: Tensor, history: Tensor) -> bool:
        """Whether a filter foretells the last readings, or at least about as well as modes do.

        It can run away where each row shows little, as under sensors that are read in turn.
        """
        centred = model.centred(history[-len(self.window_modes) :])
        last, blind = centred[-1], centred.clone()
        blind[-1] = math.nan
        by_modes = gaps.filled_by_modes(blind, self.window_modes, model.basis, len(blind) - 1)
        by_filter = model.centred(model.step(filtered[-model.context - 1 : -1], None))
        misses = torch.cat([by_filter, by_modes]) - last
        ours, theirs = misses.square().nanmean(1).sqrt().tolist()
        return ours <= max(_ASTRAY * theirs, _NEAR)
