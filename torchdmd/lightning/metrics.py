"""A trained model's errors on held-out windows, beside baselines fitted to the same data."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torchdmd._support.errors import ForecastOverflowError, NumericalWarning
from torchdmd.evaluation.selection.choice import choose, has_room
from torchdmd.lightning.data import TrajectoryDataModule, Windows
from torchdmd.models.recipes import DelayDMD, ExtendedDMD

_SELECT_RUNS = 100


def mse(model: Any, data: TrajectoryDataModule, seen: list[Tensor], truth: list[Tensor]) -> float:
    """Over every window of `seen`, against the same window of `truth`. None repeats the state."""
    n, back = len(data.shift), data.delays if model is None else max(model.context, data.delays)
    given, wanted = (Windows(part, back + data.steps) for part in (seen, truth))
    total = 0.0
    for index in torch.arange(len(given)).split(4 * data.batch_size):
        states, u = given[index].double().tensor_split([n], -1)
        try:
            forecast = states[:, back - 1, None]
            if model is not None:
                forecast = model.forecast(
                    states[:, :back], data.steps, u if data.controls else None
                )
        except ForecastOverflowError:
            return math.inf
        total += float((forecast - wanted[index][:, back:, :n]).square().mean()) * len(index)
    return total / len(given)


class _Linear:
    """DMD of the scaled states, with the same delays and inputs."""

    def __init__(self, data: TrajectoryDataModule, rank: int) -> None:
        self.data, self.context = data, data.delays
        states, inputs = _apart(data, [rows for rows in data.train if len(rows) > data.delays])
        scaled = [(rows - data.shift) / data.scale for rows in states]
        self.model = DelayDMD(data.delays, rank, "auto").fit(scaled, inputs=inputs)

    def forecast(self, history: Tensor, steps: int, inputs: Tensor | None) -> Tensor:
        shift, scale = self.data.shift, self.data.scale
        return self.model.forecast((history - shift) / scale, steps, inputs) * scale + shift


def _apart(data: TrajectoryDataModule, runs: list[Tensor]) -> tuple[list[Tensor], Any]:
    n = len(data.shift)
    return [x[:, :n] for x in runs], [x[:, n:] for x in runs] if data.controls else None


def _select_mse(data: TrajectoryDataModule) -> float | None:
    """Of the same forecasts. Where earlier states exist, `select` may look at them too."""
    runs = [rows for rows in data.train if len(rows) > data.steps][:_SELECT_RUNS]
    if not has_room([*map(len, runs)], data.steps):
        return None
    states, inputs = _apart(data, runs)
    if data.whole is None:
        return mse(
            choose(states, data.steps, inputs, 1.0, None, data.delays), data, data.test, data.truth
        )
    wholes = [rows for rows in data.whole if round(data.holdout * len(rows)) > 1]
    parts = [(w, t) for w, t in zip(wholes, data.truth, strict=True) if len(t) >= data.length]
    model = choose(states, data.steps, inputs, 1.0, None, min(len(w) - len(t) for w, t in parts))
    extra = max(model.context - data.delays, 0)
    seen = [whole[-len(test) - extra :] for whole, test in parts]
    truth = [torch.cat([rows[:extra], test]) for rows, (_, test) in zip(seen, parts, strict=True)]
    return mse(model, data, seen, truth)


def evaluate(model: ExtendedDMD, data: TrajectoryDataModule) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)
        linear = _Linear(data, len(model.S))
    models = {"test_mse": model, "linear_dmd_mse": linear, "persistence_mse": None}
    spectrum = model.spectrum()
    return {name: mse(each, data, data.test, data.truth) for name, each in models.items()} | {
        "select_mse": _select_mse(data),
        "rank": len(spectrum),
        "linear_dmd_rank": len(linear.model.S),
        "steps": data.steps,
        "relift": model.relift,
        "frequency": spectrum.frequency.tolist(),
        "growth_rate": spectrum.growth_rate.tolist(),
    }
