"""A trained model's errors on held-out windows, beside baselines fitted to the same data."""

import warnings
from collections.abc import Mapping
from itertools import accumulate
from typing import Any

import torch

from torchdmd._support.errors import NumericalWarning
from torchdmd.data.runs import Runs
from torchdmd.evaluation.cases import Forecasts, LastState, read_cases
from torchdmd.evaluation.selection.choice import choose, has_room
from torchdmd.evaluation.splits import Span
from torchdmd.learned.model import LearnedModel
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.models.chain import Chain
from torchdmd.models.members import in_double, refit
from torchdmd.models.recipes import DelayDMD
from torchdmd.search.validation import Validation
from torchdmd.stages import Scale

_SELECT_RUNS = 100


class HeldOut:
    """The same forecasts for every model, from each origin in some spans.

    They start after `context` rows of a span, or as soon as its run has so many. A model with a
    longer context looks further back.
    """

    def __init__(self, data: TrajectoryDataModule, spans: list[Span], context: int) -> None:
        self._data = data
        self._spans = []
        for span in spans:
            # Without a test part, the split counts on histories from the training part.
            first = span.start + data.delays if data.split.test else span.start
            forecasts = span._replace(start=max(first, context))
            if forecasts.length >= data.steps:
                self._spans.append(forecasts)
        if not self._spans:
            raise ValueError(
                f"no held-out run is long enough for a history of {context} and {data.steps} steps"
            )

    @property
    def longest_context(self) -> int:
        return min(span.start for span in self._spans)

    def mse(self, model: Forecasts, truth: Runs) -> float:
        """In the data's units. `truth` has the same runs, perhaps without their noise."""
        runs, steps, context = self._data.runs, self._data.steps, model.context
        spans = [span.with_earlier(context) for span in self._spans]
        offsets = accumulate((span.length for span in spans), initial=0)
        origins = torch.cat(
            [
                torch.arange(offset + context, offset + span.length - steps + 1)
                for offset, span in zip(offsets, spans, strict=False)
            ]
        )
        controls = runs.joined_controls(spans)
        seen = read_cases(runs.read(spans).snapshots, controls, origins, context, steps)
        true = read_cases(truth.read(spans).snapshots, None, origins, context, steps)
        squares = 0.0
        for cases, true_cases in zip(seen, true, strict=True):
            forecast = cases._replace(history=cases.history.double()).forecast_or_inf(model)
            squares += float((forecast - true_cases.truth).square().sum())
        return squares / (len(origins) * steps * runs.features)


def evaluate(model: Chain | LearnedModel, data: TrajectoryDataModule) -> dict[str, Any]:
    """On the test part; or, if there is none, on the validation part."""
    held_out = HeldOut(data, data.split.test or data.split.validation, model.context)
    linear = _linear_dmd(data, model.context, rank=len(model.S))
    selected = _selected(data, held_out.longest_context)
    spectrum = model.spectrum()
    return {
        "test_mse": held_out.mse(model, data.clean_runs),
        "linear_dmd_mse": held_out.mse(linear, data.clean_runs),
        "persistence_mse": held_out.mse(LastState(), data.clean_runs),
        "select_mse": None if selected is None else held_out.mse(selected, data.clean_runs),
        "scores": _scores({"learned": model, "select": selected, "last state": LastState()}, data),
        "rank": len(spectrum),
        "linear_dmd_rank": len(linear.S),
        "steps": data.steps,
        "relift": model.relift,
        "frequency": spectrum.frequency.tolist(),
        "growth_rate": spectrum.growth_rate.tolist(),
    }


def _scores(models: Mapping[str, Forecasts | None], data: TrajectoryDataModule) -> dict[str, float]:
    """As `learn` gives them. A model is left out if the validation has no room for its history."""
    room = max(span.stop for span in data.split.validation) - data.steps
    taking_part = {
        name: model for name, model in models.items() if model is not None and model.context <= room
    }
    context = max(model.context for model in taking_part.values())
    validation = Validation(data, context, runs_freely=False)
    return {name: validation.backtest(model).error for name, model in taking_part.items()}


def _linear_dmd(data: TrajectoryDataModule, delays: int, rank: int) -> Chain:
    """DMD of the scaled states, with the same delays and inputs."""
    scale = Scale(center=True, fixed=True)
    scale.adopt(data.scale, data.shift)
    model = Chain(scale, operator=DelayDMD(delays, rank, "auto")).to(data.runs.device)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)
        return refit(model, *in_double(data.runs.read(data.split.training)))


def _selected(data: TrajectoryDataModule, longest_context: int) -> Forecasts | None:
    spans = [span for span in data.split.training if span.length > data.steps][:_SELECT_RUNS]
    if not spans or not has_room([span.length for span in spans], data.steps):
        return None
    observed = data.runs.read(spans)
    return choose(observed.runs(), data.steps, observed.input_runs(), 1.0, None, longest_context)
