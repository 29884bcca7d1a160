"""What a fit is worth: its errors, its modes, and warnings in plain words."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdmd._support.errors import NumericalWarning
from torchdmd.evaluation import scores
from torchdmd.evaluation.scores import Score
from torchdmd.spectrum import Spectrum, one_of_each_pair

SPURIOUS = 0.3  # a held-out residual above this marks a mode
_HORIZON = 50


class Mode(NamedTuple):
    position: int  # in the spectrum
    eigenvalue: complex
    paired: bool
    frequency: float
    growth_rate: float
    amplitude: float
    residual: float | None

    @property
    def spurious(self) -> bool:
        return self.residual is not None and self.residual > SPURIOUS


class HeldOut(NamedTuple):
    """A model fitted without the tail, and how it does there."""

    train: Score
    one_step: Score
    steps: int
    several_steps: Score
    eigenvalues: Tensor
    residuals: Tensor
    forecast: tuple[Tensor, Tensor]
    ridge: float
    by_horizon: dict[str, Tensor]  # the RMSE at each step, of the model and then the baselines


def hold_out(
    model: Any, head: Sequence[Any], whole: Sequence[Any], horizon: int | None = None
) -> HeldOut | None:
    """`model` was fitted to `head`, the start of `whole`, and for any `horizon`."""
    if not (tail := scores.after(head, whole, model.context)):
        return None
    steps = scores.look_ahead(tail, model.context)
    room = max(map(len, tail)) - model.context
    horizon = min(horizon, room) if horizon else max(min(room // 2, _HORIZON), 1)
    origin = scores.origin(model, head)
    spectrum = model.spectrum()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)  # `assess` reports on the final model.
        residuals = scores.residuals(model, spectrum, tail)
    return HeldOut(
        scores.score(model, head, 1, origin),
        scores.score(model, tail, 1, origin),
        steps,
        scores.score(model, tail, steps, origin),
        spectrum.eigenvalues,
        residuals,
        scores.example(model, tail),
        model.fitted_ridge,
        scores.by_horizon(model, head, whole, horizon),
    )


@dataclass(frozen=True)
class Assessment:
    spectrum: Spectrum
    modes: list[Mode]  # one of each conjugate pair, strongest first
    residuals: list[float] | None
    train: Score
    held_out: HeldOut | None
    error_by_rank: Tensor
    warnings: list[str]


def assess(model: Any, trajectories: Sequence[Any], held_out: HeldOut | None) -> Assessment:
    spectrum = model.spectrum()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NumericalWarning)
        amplitudes = scores.typical_amplitudes(model, spectrum, trajectories).tolist()
    residuals = None
    if held_out is not None and len(held_out.eigenvalues):
        # The final model has seen the tail. Each of its modes takes the residual of the nearest
        # one that has not, plus their distance, which bounds its residual on that eigenfunction.
        distances = (spectrum.eigenvalues[:, None] - held_out.eigenvalues).abs()
        distance, nearest = distances.min(1)
        residuals = (held_out.residuals[nearest] + distance).tolist()
    values = spectrum.eigenvalues.tolist()
    frequency, growth = spectrum.frequency.tolist(), spectrum.growth_rate.tolist()
    modes = [
        Mode(
            i,
            values[i],
            values[i].imag > 0 and values[i].conjugate() in values,
            frequency[i],
            growth[i],
            amplitudes[i],
            residuals[i] if residuals else None,
        )
        for i in one_of_each_pair(spectrum)
    ]
    modes.sort(key=lambda mode: -mode.amplitude)
    train = scores.score(model, trajectories, 1, scores.origin(model, trajectories))
    advice = [*_advice(model, modes, train, held_out, sum(map(len, trajectories)))]
    advice += sorted({f"{str(w.message)[0].upper()}{str(w.message)[1:]}." for w in caught})
    squared = model.squared_error_by_rank
    relative = (squared / squared[0].clamp(min=torch.finfo(squared.dtype).tiny)).sqrt()
    return Assessment(spectrum, modes, residuals, train, held_out, relative, advice)


def _advice(
    model: Any, modes: list[Mode], train: Score, held_out: HeldOut | None, snapshots: int
) -> list[str]:
    advice, chosen = [], model.describe()["method"] == "select"
    if held_out is not None and (rival := _winning_baseline(held_out)):
        advice.append(
            f"On held-out data the forecast loses to the {rival}."
            + f" Try --auto --steps {held_out.steps}, which chooses a model for forecasts."
            * (not chosen)
        )
    if chosen:  # The rest is advice on flags that it has no need of.
        return advice
    if held_out is not None:
        fitted, error = held_out.train.model, held_out.one_step.model
        if error > 3 * fitted and error > 0.01:
            remedy = "a lower --rank" if held_out.ridge else "--ridge auto or a lower --rank"
            advice.append(
                f"Likely overfitting: the held-out error ({error:.3g}) is far above the training "
                f"error ({fitted:.3g}). Try {remedy}, unless the system itself changed with time."
            )
        if error > max(1.05 * held_out.one_step.persistence, 1e-6):
            advice.append(
                "One step ahead, the model does worse on held-out data than repeating the last "
                "state. A higher --rank, or --center, may help."
            )
    fastest = max((abs(mode.eigenvalue) for mode in modes), default=0.0)
    if fastest > 1 and math.log(fastest) * min(snapshots, 1000) > math.log(1.5):
        advice.append(
            f"There are growing modes: the fastest doubles every "
            f"{math.log(2) / math.log(fastest):.3g} steps. Unless the data itself grows, long "
            "forecasts will blow up."
        )
    if _lacks_memory(model, train):
        more = "more --delays" if model.context > 1 else "time delays, as in --delays 10"
        advice.append(
            "The state does not seem to determine its own future, as with few sensors or a "
            f"standing wave. Try {more}."
        )
    if doubtful := sum(mode.spurious for mode in modes):
        advice.append(
            f"{doubtful} of {len(modes)} modes have a held-out residual above {SPURIOUS}, and are "
            "marked: their eigenvalues may be spurious."
        )
    return advice


def _winning_baseline(held_out: HeldOut) -> str | None:
    if not held_out.by_horizon:
        return "last state, since it overflows"
    for steps in (held_out.steps, None):
        errors = {name: float(e[:steps].norm()) for name, e in held_out.by_horizon.items()}
        best = min(errors, key=errors.__getitem__)
        if errors["this model"] > 1.01 * errors[best] + 1e-6 * max(errors.values()):
            return best
    return None


def _lacks_memory(model: Any, train: Score) -> bool:
    """Even at full rank, a linear map leaves much of each step's change unexplained."""
    best, now = float(model.squared_error_by_rank[-1]), float(model.squared_error)
    return (
        train.model > 1e-5
        and now > 0
        and train.model * math.sqrt(best / now) > 0.5 * train.persistence
    )
