"""`torchdmd forecast`: continue a file."""

import math
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdmd._support import checks, memory
from torchdmd._support.clock import WORKING_DAY, Stamps, Step
from torchdmd.cli.common import READING, read_inputs
from torchdmd.cli.console import say
from torchdmd.cli.forecast_files import ForecastFiles
from torchdmd.io import model_file
from torchdmd.io.contents import Options
from torchdmd.io.inputs import Driven, other_columns, split_inputs, with_inputs
from torchdmd.io.layout import Layout
from torchdmd.io.parameters import read_parameters
from torchdmd.io.reader import read_like
from torchdmd.io.recording import Ending, Recording, layout_from
from torchdmd.io.writer import Forecast
from torchdmd.models.calibrated import Calibrated
from torchdmd.operators.forecaster import Forecaster


def run(arguments: Namespace) -> None:
    steps = checks.integer("--steps", arguments.steps)
    files = ForecastFiles(arguments.out)
    files.require_room(arguments)
    model, about = model_file.read(arguments.model)
    if not hasattr(model, "forecast"):
        raise ValueError(f"{arguments.model} holds a {type(model).__name__}, not a whole model")
    recording, layout = _read(arguments, about, model)
    forcing = _inputs(arguments, about, steps)
    if forcing is not None and "inputs" not in about:
        recording = _with_past_inputs(arguments, recording, forcing, model.context)
    model = _at_parameters(arguments, recording, model)
    say("\n".join(recording.notes))
    endings = recording.endings if recording.batched else recording.endings[-1:]
    before = model.context
    longest = min((len(ending.snapshots) for ending in endings), default=0)
    if longest < before:
        raise ValueError(
            f"expected the data to end with {before} complete snapshot(s), got {longest}"
        )
    rows = before
    if isinstance(model, Calibrated):
        rows = max(before + model.earlier_rows, model.rows_for_an_interval(steps))
    if forcing is not None:
        longest = min(len(ending.snapshots.inputs) for ending in endings)
    rows = min(rows, longest)
    start = _last_rows(endings, rows)
    size = 32.0 * steps * len(endings) * math.prod(layout.shape)
    memory.ensure(size, f"A forecast of {steps:,} steps", "Forecast fewer steps.")
    stamps = _stamps(recording, about, model, steps, arguments.dt)
    if forcing is not None:  # The data has the inputs up to its last snapshot.
        earlier = [ending.snapshots.inputs[-rows:][:-1] for ending in endings]
        forcing = np.stack([np.concatenate([past, forcing]) for past in earlier])
    with torch.no_grad():
        states = [model.forecast(start, steps, forcing), *_bounds(arguments, model, start, forcing)]
    fields = [layout.restore(each if recording.batched else each[0]) for each in states]
    if recording.stored is not None and layout is recording.layout:
        fields = [recording.stored.restore(each, len(layout.shape)) for each in fields]
        layout = recording.stored.layout
    files.write(
        [Forecast(each, layout, stamps, recording.time_axis, recording.batched) for each in fields]
    )
    say(f"Wrote {steps:,} steps after the last complete snapshot to {arguments.out}")
    if len(states) > 1:
        lower, upper = files.bounds
        say(f"Wrote their {arguments.level or 0.9:.0%} interval to {lower} and {upper}")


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
        return model.interval(start, arguments.steps, forcing, 0.9 if level is None else level)
    except ValueError as error:
        if level is not None:
            raise
        say(f"No interval: {error}")
        return ()


def _last_rows(endings: Sequence[Ending], count: int) -> np.ndarray:
    return np.stack([np.asarray(ending.snapshots[-count:, :]) for ending in endings])


def _for_holes(model: Forecaster, about: dict[str, Any]) -> Options:
    """A learned model fills its own history, unless the holes may be among its inputs."""
    if getattr(model, "fills_holes", False) and "inputs" not in about:
        return Options(holes="keep")
    return Options(holes="fill", stretch=model.context + 1)


def _read(
    arguments: Namespace, about: dict[str, Any], model: Forecaster
) -> tuple[Recording, Layout]:
    """The data, which may hold only a model's sensors; and the layout of a whole state."""
    base = _for_holes(model, about)
    whole = layout_from(about, model.labels, getattr(model, "mask", None))
    try:
        recording = _read_like(arguments, about, whole, base)
    except ValueError as error:
        sensors = getattr(model, "sensors", None)
        if not sensors or whole is None:
            raise
        try:
            return _read_sensors(arguments, about | {"sensors": sensors}, whole, base)
        except ValueError as other:
            raise ValueError(f"{error}. Nor does it hold just the sensors: {other}") from None
    if "inputs" in about:
        recording = split_inputs(recording, about["inputs"])
    return recording, recording.layout


def _read_sensors(
    arguments: Namespace, about: dict[str, Any], whole: Layout, base: Options
) -> tuple[Recording, Layout]:
    """Without names, the file has the sensors in their order, and then any inputs."""
    inputs = about.get("inputs", [])
    states = other_columns(whole, inputs)[0] if inputs else whole.cells.tolist()
    columns = [*(states[index] for index in about["sensors"]), *inputs]
    few = Layout((len(columns),), names=whole.names and [whole.names[i] for i in columns])
    recording = _read_like(arguments, about | {"options": {}}, few, base)
    if inputs:
        recording = split_inputs(recording, list(range(len(columns) - len(inputs), len(columns))))
        whole = other_columns(whole, inputs)[1]
    return recording, whole


def _read_like(
    arguments: Namespace, about: dict[str, Any], layout: Layout | None, base: Options
) -> Recording:
    """With the flags of the fit where none are given; if those do not suit this file, without."""
    given = {name: getattr(arguments, name) for name in READING}
    given = {name: value for name, value in given.items() if value is not None}

    def attempt(flags: dict[str, Any]) -> Recording:
        options = replace(base, **flags, snapshot=arguments.snapshot_files)
        return read_like(arguments.data, options, None, True, layout)

    remembered = {k: v for k, v in about.get("options", {}).items() if v is not None}
    try:
        return attempt(remembered | given)
    except ValueError:
        if remembered.keys() <= given.keys():
            raise
    recording = attempt(given)
    recording.notes.append("The reading flags of the fit do not suit this file, so were not used.")
    return recording


def _inputs(arguments: Namespace, about: dict[str, Any], steps: int) -> np.ndarray | None:
    """Those from the last snapshot on, for a model that was fitted with them."""
    count = len(about["inputs"]) if "inputs" in about else about.get("input_count", 0)
    if bool(count) != (arguments.inputs is not None):
        raise ValueError("expected --inputs FILE exactly when the model was fitted with --inputs")
    if not count:
        return None
    names = about["names"] and [about["names"][index] for index in about.get("inputs", ())]
    rows = read_inputs(arguments, arguments.inputs, Layout((count,), names=names or None))
    if len(rows) < steps:
        raise ValueError(f"expected {arguments.inputs} to hold {steps} rows of inputs with no gap")
    return rows[:steps]


def _with_past_inputs(
    arguments: Namespace, recording: Recording, future: np.ndarray, context: int
) -> Recording:
    if arguments.past_inputs is not None:
        past = read_inputs(arguments, arguments.past_inputs, Layout(future.shape[1:]))
        return with_inputs(recording, past, Path(arguments.past_inputs).name)
    if context > 1:
        raise ValueError(
            f"this model looks {context} snapshots back, so it needs the inputs during DATA too: "
            "give --past-inputs FILE"
        )
    unused = np.zeros((1, future.shape[1]))
    endings = [e._replace(snapshots=Driven(e.snapshots, unused)) for e in recording.endings]
    return replace(recording, endings=endings)


def _at_parameters(arguments: Namespace, recording: Recording, model: Any) -> Any:
    """The model for the given values, or for each run's row of a table."""
    wanted = isinstance(model, Calibrated) and model.open_parameters
    if bool(wanted) != (arguments.parameters is not None):
        raise ValueError("expected --parameters exactly when the model was learned with them")
    if not wanted:
        return model
    if Path(arguments.parameters).is_file():
        runs = recording.run_names if recording.batched else _last_run(recording)
        values, note = read_parameters(Path(arguments.parameters), runs, among_others=True)
        recording.notes.append(note)
        return model.model(values)
    try:
        numbers = [float(text) for text in arguments.parameters.split(",")]
    except ValueError:
        raise ValueError(
            f"expected --parameters to be numbers or a table, got {arguments.parameters!r}"
        ) from None
    return model.model(numbers)


def _last_run(recording: Recording) -> list[str]:
    return [recording.run_names[(recording.run_numbers or [-1])[-1]]]


def _stamps(
    recording: Recording, about: dict[str, Any], model: Forecaster, steps: int, asked: float | None
) -> Stamps | None:
    """Those of the forecast. The data must have the model's step, unless that was `asked` for."""
    _, clock, index = recording.endings[-1]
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
