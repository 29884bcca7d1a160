"""`torchdmd forecast`: continue a file."""

import math
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchdmd._support import checks, memory
from torchdmd._support.clock import WORKING_DAY, Clock, Stamps, Step
from torchdmd.cli.console import say
from torchdmd.cli.forecast_files import ForecastFiles
from torchdmd.cli.forecast_history import read_history
from torchdmd.cli.forecast_inputs import with_later_inputs
from torchdmd.cli.laws import at_the_place_of
from torchdmd.io import model_file
from torchdmd.io.parameters import read_parameters
from torchdmd.io.recording import Ending, Recording
from torchdmd.io.writer import Forecast
from torchdmd.models.calibrated import Calibrated
from torchdmd.operators.forecaster import Forecaster
from torchdmd.tracking.estimation import EARLIER_ROWS


def run(arguments: Namespace) -> None:
    steps = checks.integer("--steps", arguments.steps)
    count = None if arguments.samples is None else checks.integer("--samples", arguments.samples)
    if count and arguments.level is not None:
        raise ValueError("--samples writes no interval: leave out --level")
    files = ForecastFiles(arguments.out)
    files.require_room(arguments)
    model, about = model_file.read(arguments.model)
    if not hasattr(model, "context"):
        raise ValueError(f"{arguments.model} holds a {type(model).__name__}, not a whole model")
    if arguments.static is not None and not getattr(model, "static_fields", 0):
        raise ValueError("got --static, but this model was fitted without static fields")
    recording, layout = read_history(arguments, about, model)
    recording = with_later_inputs(arguments, about, recording, model)
    values = _parameters(arguments, recording, model)
    say("\n".join(recording.notes))
    places = recording.places if recording.batched else [recording]
    runs = sum(len(place.endings) for place in places) if recording.batched else 1
    size = 32.0 * steps * runs * (count or 1) * math.prod(layout.shape)
    memory.ensure(size, f"A forecast of {steps:,} steps", "Forecast fewer steps.")
    stamps = _stamps(recording, about, model, steps, arguments.dt)
    by_place = []
    for number, place in enumerate(places):
        there, whole = model, layout
        if place.surroundings is not None:
            there, whole = at_the_place_of(place, model), place.layout
        if values is not None:
            there = there.model(values[number] if len(places) > 1 and values.ndim > 1 else values)
        endings = place.endings if recording.batched else place.endings[-1:]
        rows, inputs = _start(endings, there, steps, bool(arguments.noise))
        if isinstance(there, Calibrated) and stamps is not None and stamps.dated:
            dates = partial(_dates, endings[-1], rows.shape[1], stamps)
            there, inputs = there.on_dates(dates, rows.shape[1] - 1 + steps, inputs)
        by_place.append([whole.restore(each) for each in _states(arguments, there, rows, inputs)])
    fields = [np.concatenate(each) for each in zip(*by_place, strict=True)]
    fields = [each if recording.batched else each[0] for each in fields]
    if recording.stored is not None and layout is recording.layout:
        fields = [recording.stored.restore(each, len(layout.shape)) for each in fields]
        layout = recording.stored.layout
    forecasts = [
        Forecast(each, layout, stamps, recording.time_axis, recording.batched) for each in fields
    ]
    if count:
        files.write([forecasts[0]._replace(values=np.stack(fields), is_sampled=True)])
        say(f"Wrote {count:,} samples of {steps:,} steps to {arguments.out}")
        return
    files.write(forecasts)
    say(f"Wrote {steps:,} steps after the last complete snapshot to {arguments.out}")
    if len(fields) > 1:
        lower, upper = files.bounds
        say(f"Wrote their {arguments.level or 0.9:.0%} interval to {lower} and {upper}")


@torch.no_grad()
def _states(arguments: Namespace, model: Any, rows: Any, inputs: Any) -> Sequence[Tensor]:
    """The samples; or the forecast, and any bounds."""
    steps, noise = arguments.steps, arguments.noise
    if arguments.samples:
        samples = model.sample(
            rows, steps, arguments.samples, inputs, seed=arguments.seed, noise=noise
        )
        return samples.unbind()
    return [
        model.forecast(rows, steps, inputs, noise=noise),
        *_bounds(arguments, model, rows, inputs),
    ]


class _Start(NamedTuple):
    rows: np.ndarray  # (runs, T, n)
    inputs: np.ndarray | None  # from the first of those on


def _start(endings: Sequence[Ending], model: Forecaster, steps: int, has_noise: bool) -> _Start:
    before = model.context
    longest = min((len(ending.snapshots) for ending in endings), default=0)
    if longest < before:
        raise ValueError(
            f"expected the data to end with {before} complete snapshot(s), got {longest}"
        )
    count = before + EARLIER_ROWS * (has_noise or isinstance(model, Calibrated))
    if isinstance(model, Calibrated):
        count = max(count, model.rows_for_an_interval(steps))
    has_inputs = endings[0].later_inputs is not None
    if has_inputs:
        longest = min(len(ending.snapshots.inputs) for ending in endings)
    count = min(count, longest)
    rows = np.stack([np.asarray(ending.snapshots[-count:, :]) for ending in endings])
    if not has_inputs:
        return _Start(rows, None)
    inputs: list[Any] = [
        (ending.snapshots.inputs[-count:][:-1], ending.later_inputs) for ending in endings
    ]
    return _Start(rows, np.stack([np.concatenate(each) for each in inputs]))


def _dates(ending: Ending, count: int, later: Stamps) -> Any:
    """Of so many last snapshots, and of those that follow."""
    known = cast(Clock, ending.clock).stamps.values[: ending.position + 1][-count:]
    return [*known, *later.values]


def _bounds(arguments: Namespace, model: Any, start: Any, forcing: Any) -> Sequence[Tensor]:
    """A missing interval is an error if --level asked for it, and otherwise a note."""
    level = arguments.level
    if not hasattr(model, "interval"):
        if level is not None:
            raise ValueError(
                "--level needs a model from --auto or --learn, which calibrate intervals"
            )
        return ()
    try:
        share = 0.9 if level is None else level
        return model.interval(start, arguments.steps, forcing, share, noise=arguments.noise)
    except ValueError as error:
        if level is not None:
            raise
        say(f"No interval: {error}")
        return ()


def _parameters(arguments: Namespace, recording: Recording, model: Any) -> np.ndarray | None:
    """The given values, or each run's row of a table."""
    wanted = isinstance(model, Calibrated) and model.open_parameters
    if bool(wanted) != (arguments.parameters is not None):
        raise ValueError("expected --parameters exactly when the model was learned with them")
    if not wanted:
        return None
    if Path(arguments.parameters).is_file():
        runs = [name for place in recording.places for name in place.run_names]
        runs = runs if recording.batched else _last_run(recording)
        values, note = read_parameters(Path(arguments.parameters), runs, among_others=True)
        recording.notes.append(note)
        return values
    try:
        return np.array([float(text) for text in arguments.parameters.split(",")])
    except ValueError:
        raise ValueError(
            f"expected --parameters to be numbers or a table, got {arguments.parameters!r}"
        ) from None


def _last_run(recording: Recording) -> list[str]:
    return [recording.run_names[(recording.run_numbers or [-1])[-1]]]


def _stamps(
    recording: Recording, about: dict[str, Any], model: Forecaster, steps: int, asked: float | None
) -> Stamps | None:
    """Those of the forecast. The data must have the model's step, unless that was `asked` for."""
    _, clock, index, _ = recording.endings[-1]
    step = model.labels.time_step or Step(model.dt, about.get("time_unit"))
    is_known = model.labels.step is not None or about.get("own_dt", False)
    if asked is not None and not Step(asked, None).is_like(step):
        raise ValueError(f"the model steps by dt = {step}, so it cannot forecast at --dt {asked:g}")
    if clock is None:
        return None
    if recording.timed and recording.times is None:
        theirs = Step(recording.dt, recording.unit)
        is_same = is_known and theirs.is_like(step, tolerance=0.05)
        if is_known and not is_same and asked is None:
            raise ValueError(
                f"the model steps by {step}, but the data by {theirs}. Resample it, or pass "
                f"--dt {step.size:g} to forecast all the same"
            )
        if is_same and step.unit == WORKING_DAY:
            return clock.after(index, steps, *step)
        is_exact = is_same and Step(theirs.size, None).is_like(step, tolerance=0.05)
        return clock.after(index, steps, step.size if is_exact else theirs.size, clock.unit)
    if clock.stamps.dated and step.unit is None:
        return None  # Nothing tells how long a step is.
    return clock.after(index, steps, *step)
