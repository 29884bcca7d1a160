"""What `learn` returns where a closed-form model has a share in the forecast."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from torchdmd._support.errors import warn
from torchdmd._support.module import restored_on_failure
from torchdmd._support.tensors import Array, has_values
from torchdmd.models.calibrated import Calibrated
from torchdmd.models.learned_chain import LearnedChain
from torchdmd.models.local import LocalModel
from torchdmd.models.validated import Validated
from torchdmd.operators.forecaster import Forecaster
from torchdmd.spectrum import MappedSpectrum, Spectrum, standing
from torchdmd.stages.observed import Observed


class Blend(Validated, name="Blend"):
    """Its forecast is `weight` times the learned model's, plus the rest of the closed form's.

    Each forecasts on its own. The spectrum, R, S and L are the learned model's if `shows_learned`,
    and else the closed form's. `encode`, `decode`, `estimate` and `relift` are always the learned
    model's. Neither depends on the weight.

    Two optional bounds on the closed form's forecast are in the learned model's standard units.
    From the step on which it passes `handover`, the networks have no data, and it goes on alone.
    From that on which it passes `limit`, it has run away, and the networks go on alone.
    """

    _settings = ("weight", "shows_learned", "limit", "handover")
    _exact = ("spread", "quantiles")

    def __init__(
        self,
        learned: LearnedChain,
        closed_form: Calibrated,
        weight: float,
        findings: list[list[Any]] | None = None,
        shows_learned: bool = True,
        limit: float | None = None,
        handover: float | None = None,
    ) -> None:
        super().__init__()
        self._declare(*self._exact)
        self.learned = learned
        self.closed_form = closed_form
        self.shape = learned.shape
        self.labels, self.input_labels = learned.labels, learned.input_labels
        self._take_findings(findings)
        self.shows_learned = shows_learned
        self.limit = limit
        self.handover = handover
        self.weight = weight

    def arguments(self) -> dict[str, Any]:
        return {
            "learned": self.learned,
            "closed_form": self.closed_form,
            "weight": self.weight,
            "findings": self._findings_as_pairs(),
            "shows_learned": self.shows_learned,
            "limit": self.limit,
            "handover": self.handover,
        }

    def __getattr__(self, name: str) -> Any:
        """What a blend lacks is the shown member's, or else the other's."""
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or "weight" not in vars(self):  # It may be half built.
                raise
        other = self.closed_form if self.shows_learned else self.learned
        return getattr(self._shown if hasattr(self._shown, name) else other, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "relift":
            self.learned.relift = value
        elif name in ("labels", "input_labels"):
            setattr(self.learned, name, value)
            nn.Module.__setattr__(self, name, value)
        elif name == "dt":
            self._shown.dt = value
        else:
            nn.Module.__setattr__(self, name, value)

    @property
    def relift(self) -> bool:
        return self.learned.relift

    @property
    def context(self) -> int:
        forecasting = [] if self._is_learned_alone else [self.closed_form]
        if self.weight > 0 or self.limit is not None:
            forecasting.append(self.learned)
        return max(each.context for each in (self._shown, *forecasting))

    @property
    def mask(self) -> Tensor | None:
        return self.learned.mask

    @property
    def analysed(self) -> Forecaster:
        return self._shown.analysed

    def encode(self, states: Array) -> Tensor:
        return self.learned.encode(states)

    def decode(self, z: Array) -> Tensor:
        return self.learned.decode(z)

    def estimate(self, history: Array, inputs: Array | None = None) -> Tensor:
        return self.learned.estimate(history, inputs)

    def mended(self, history: Tensor, rows: int) -> Tensor:
        return self.learned.mended(history, rows)

    def warn_if_unfamiliar(self, history: Tensor) -> None:
        if self.weight and self.handover is None:
            self.learned.warn_if_unfamiliar(history)

    def warn_of_strong_inputs(self, u: Tensor) -> None:
        self.learned.warn_of_strong_inputs(u)

    def keep(self, index: Array) -> Forecaster:  # type: ignore[override]
        return self._shown.keep(index)

    def spectrum(self) -> Spectrum:
        context = self._shown.context
        return MappedSpectrum(
            self._shown.spectrum(), lambda x0: x0[..., -context:, :], lambda modes: modes
        )

    def spectrum_in_words(self) -> str:
        if self.shows_learned:
            return self.learned.spectrum_in_words()
        return f"The spectrum is that of the closed-form model. {standing(self.spectrum())}"

    def describe(self) -> dict[str, Any]:
        """The shown member's, with the findings of `learn`, and any "members" of `select`."""
        ours = {"model": type(self).__name__, "learned": self.weight > 0}
        of_the_members = self.closed_form.describe() | self._shown.describe()
        return of_the_members | ours | copy.deepcopy(self.findings)

    def fit_observed(self, observed: Observed) -> None:
        """Repeat the closed-form fits of both on other data. The weight and the intervals stay."""
        with restored_on_failure(self):
            self.learned.fit_observed(observed)
            self.closed_form.fit_observed(observed)

    def rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        if self._is_learned_alone:
            return self.learned.rollout_from_longer(window, steps, u)
        theirs = self.closed_form.rollout_from_longer(window, steps, u)
        is_bounded = self.limit is not None or self.handover is not None
        amplitudes = self.learned.stages[0].amplitudes(theirs) if is_bounded else None
        has_run_away = self._has_run_away(amplitudes)
        if self.weight == 0 and has_run_away is None:
            return theirs
        ours = self.learned.rollout_from_longer(window, steps, u)
        blend = self.weight * ours + (1 - self.weight) * theirs
        if amplitudes is not None and self.handover is not None:
            blend = torch.where(_has_passed(amplitudes, self.handover), theirs, blend)
        return blend if has_run_away is None else torch.where(has_run_away, ours, blend)

    def half_width(
        self, window: Tensor, u: Tensor | None, forecast: Tensor, level: float
    ) -> Tensor:
        local = local_part(self)
        if local is None:
            return super().half_width(window, u, forecast, level)
        return local.half_width(window, u, forecast, level)

    def widen(self, factor: float) -> None:
        local = local_part(self)
        if local is None:
            super().widen(factor)
        else:
            local.widen(factor)

    def disagreement(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor | None:
        if not self.weight:
            return None
        window, u = self.learned.own_part_of(window, u)
        among_the_learned = self.learned.disagreement(window, steps, u)
        return None if among_the_learned is None else self.weight * among_the_learned

    @property
    def _is_learned_alone(self) -> bool:
        return self.weight == 1 and self.handover is None

    @property
    def _shown(self) -> Calibrated:
        return self.learned if self.shows_learned else self.closed_form

    def _has_run_away(self, amplitudes: Tensor | None) -> Tensor | None:
        """At each step, (..., steps, 1); or None if it is known that it never does."""
        if amplitudes is None or self.limit is None:
            return None
        has_passed = _has_passed(amplitudes, self.limit)
        if has_values(amplitudes):
            if not has_passed.any():
                return None
            warn(
                f"the polynomial ran away at step {int(has_passed.nonzero()[:, -2].min()) + 1:,}, "
                "so from there the forecast is the networks' alone"
            )
        return has_passed


def _has_passed(amplitudes: Tensor, bound: float) -> Tensor:
    """At each step or before it, (..., steps, 1)."""
    return (amplitudes[..., None] > bound).cumsum(-2) > 0


def local_part(model: object) -> LocalModel | None:
    """The local model that has a share in this one's forecast, if any. It holds the intervals."""
    if isinstance(model, Blend) and model.weight > 0:
        model = model.learned
    return model if isinstance(model, LocalModel) else None
