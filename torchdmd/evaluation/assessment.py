"""What a fit is worth: its errors, its modes, and warnings in plain words."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdmd._support.errors import NumericalWarning
from torchdmd._support.tensors import to_double
from torchdmd.evaluation import scores, splits
from torchdmd.evaluation.cycles.content import Content, find_content
from torchdmd.evaluation.cycles.segments import segments
from torchdmd.evaluation.evidence import evidence
from torchdmd.evaluation.modes import (
    Mode,
    amplitudes_in,
    belongs,
    describe_modes,
    shares_in,
    with_shares_of,
)
from torchdmd.evaluation.sampled import Sampled, scored
from torchdmd.evaluation.scores import Score
from torchdmd.evaluation.significance import is_clearly_better
from torchdmd.operators.confirmation import Evidence, carried_over
from torchdmd.spectrum import Spectrum, Verdict

_HORIZON, _PATHS, _PATH_ROWS = 50, 24, 300


class HeldOut(NamedTuple):
    """A model fitted without the tail, and how it does there."""

    train: Score
    one_step: Score
    steps: int
    several_steps: Score
    evidence: Evidence
    example: scores.Example
    ridge: float
    by_horizon: dict[str, Tensor]  # the RMSE at each step, of the model and then the baselines
    rows: int  # that were held out
    sampled: Sampled | None = None

    def gains(self) -> tuple[list[float], list[bool]]:
        """At each step: the share by which the error is below the best baseline's, and whether
        that is beyond chance. Where a baseline is exact, to be exact too is no gain."""
        ours, *others = (curve.tolist() for curve in self.by_horizon.values())
        exact = max(1e-6 * max(map(max, others)), 1e-300)
        best = [max(min(errors), exact) for errors in zip(*others, strict=True)]
        ratios = [max(error, exact) / theirs for error, theirs in zip(ours, best, strict=True)]
        features = self.example.truth.shape[1]
        wins = [
            is_clearly_better(ratio, self.rows / step, features)
            for step, ratio in enumerate(ratios, 1)
        ]
        # The table of errors has more forecasts at two horizons, and must agree.
        for steps, score in ((1, self.one_step), (self.steps, self.several_steps)):
            if steps <= len(wins) and score.model > max(score.persistence, 1e-6):
                wins[steps - 1] = False
        return [1 - ratio for ratio in ratios], wins


def hold_out(
    model: Any, head: Sequence[Any], whole: Sequence[Any], horizon: int | None = None
) -> HeldOut | None:
    """`model` was fitted to `head`, the start of `whole`, and for any `horizon`."""
    if not (tail := splits.after(head, whole, model.context)):
        return None
    steps = scores.look_ahead(tail, model.context)
    room = max(map(len, tail)) - model.context
    horizon = min(horizon, room) if horizon else max(min(2 * room // 3, _HORIZON), 1)
    origin = scores.origin(model, head)
    curves, spread = scores.by_horizon(model, head, whole, horizon)
    example = scores.example(model, head, whole, horizon)
    if example.bounds is None and spread is not None:  # as if the errors were Gaussian
        width = 1.645 * spread[: len(example.forecast)]
        example = example._replace(bounds=(example.forecast - width, example.forecast + width))
    return HeldOut(
        scores.score(model, head, 1, origin),
        scores.score(model, tail, 1, origin),
        steps,
        scores.score(model, tail, steps, origin),
        evidence(model.analysed, head, whole),
        example,
        model.fitted_ridge,
        curves,
        rows=sum(len(rows) - model.context for rows in tail),
        sampled=scored(model, tail, horizon) if curves else None,
    )


@dataclass(frozen=True)
class Assessment:
    spectrum: Spectrum
    modes: list[Mode]  # one of each conjugate pair, the confirmed first, by falling share
    residuals: list[float] | None
    train: Score
    held_out: HeldOut | None
    error_by_rank: Tensor
    warnings: list[str]
    courses: list[Tensor]  # for each trajectory, the amplitudes from its row `context` − 1 on
    context: int
    snapshots: int
    made: dict[str, Any]  # the model's `describe()`
    is_from_learn: bool  # whether networks that `learn` trained have a share in the forecast
    latent_paths: list[Tensor]  # of such a model, if it has a small state
    content: Content
    scaled: bool  # Shares and errors are in units of the model's scale.

    @property
    def lacks_the_main_cycle(self) -> bool:
        main = self.content.cycles[:1]
        return bool(main) and not any(belongs(mode.eigenvalue, main[0]) for mode in self.modes)


def assess(
    model: Any,
    trajectories: Sequence[Any],
    held_out: HeldOut | None,
    times: Any = None,
    unit: Tensor | None = None,
) -> Assessment:
    """`times` are any uneven stamps of the trajectories. The cycles' shares are in any `unit`, or
    else in the model's.

    A model whose spectrum nothing has judged yet takes the verdict of the held-out data.
    """
    spectrum, context = model.spectrum(), model.context
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NumericalWarning)
        courses = amplitudes_in(model, spectrum, trajectories)
    values = to_double(spectrum.eigenvalues)
    shares, residuals = shares_in(model, trajectories, values, courses), None
    if held_out is not None and len(held_out.evidence.eigenvalues) and len(values):
        confirmed, found = carried_over(values, held_out.evidence)
        residuals = found.tolist()
        if spectrum.confirmed is None:
            model.analysed.take_verdict(Verdict(values, confirmed, shares))
            spectrum = model.spectrum()
    modes = describe_modes(spectrum, courses, shares, residuals)
    unit = model.fitted_scale if unit is None else unit
    unit = unit.cpu() if len(unit) else None
    data = segments(trajectories, unit, times and [t / model.dt for t in times])
    content = find_content(data, [mode.eigenvalue for mode in modes])
    modes = with_shares_of(modes, content.cycles)
    train = scores.score(model, trajectories, 1, scores.origin(model, trajectories))
    snapshots = sum(map(len, trajectories))
    advice = [*_advice(model, modes, train, held_out, snapshots)]
    advice += sorted({f"{str(w.message)[0].upper()}{str(w.message)[1:]}." for w in caught})
    squared = model.squared_error_by_rank
    relative = (squared / squared[0].clamp(min=torch.finfo(squared.dtype).tiny)).sqrt()
    by_run = list(courses.split([max(len(rows) - context, 0) for rows in trajectories]))
    made, paths = model.describe(), []
    is_from_learn = made["learned"] and "curve" in made
    if is_from_learn and made.get("recipe", {}).get("kind") != "local":
        some = trajectories[:: len(trajectories) // _PATHS + 1]
        paths = [
            model.encode(rows[: context + _PATH_ROWS, :]) for rows in some if len(rows) > context
        ]
    return Assessment(
        spectrum,
        modes,
        residuals,
        train,
        held_out,
        relative,
        advice,
        by_run,
        context,
        snapshots,
        made,
        is_from_learn,
        paths,
        content,
        unit is not None,
    )


def _advice(
    model: Any, modes: list[Mode], train: Score, held_out: HeldOut | None, snapshots: int
) -> list[str]:
    advice, chosen = [], model.describe()["method"] in ("select", "learned")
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
            remedy = "a lower --rank" if held_out.ridge else "a ridge or a lower --rank"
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
        more = "more --delays" if model.context > 1 else "time delays, as in --delays auto"
        advice.append(
            "The state does not seem to determine its own future, as with few sensors or a "
            f"standing wave. Try {more}."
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
