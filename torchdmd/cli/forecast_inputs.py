"""The control inputs of a forecast: from a table, or from the variables of a file."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from torchdmd.cli.common import read_inputs
from torchdmd.io.contents import listing
from torchdmd.io.inputs import Driven, with_inputs
from torchdmd.io.later_inputs import LaterInputs
from torchdmd.io.layout import Layout
from torchdmd.io.recording import Ending, Recording
from torchdmd.operators.forecaster import Forecaster


def with_later_inputs(
    arguments: Namespace, about: dict[str, Any], recording: Recording, model: Forecaster
) -> Recording:
    """With the endings that are continued, and a row for each step, if the model has inputs."""
    table, later = None, None
    if not recording.input_names:
        table = _table(arguments, about, model)
        if table is None:
            return recording
        if "inputs" not in about:
            recording = _with_past_inputs(arguments, recording, table, model.context)
    elif arguments.inputs not in (None, ",".join(recording.input_names)):
        later = LaterInputs(Path(arguments.inputs), recording)
        if later.values is None:
            like = Layout((len(recording.input_names),), names=recording.input_names)
            table = read_inputs(arguments, arguments.inputs, like)

    def continued(place: Recording, ending: Ending, run: int) -> Ending:
        rows = cast(np.ndarray, ending.later_inputs if table is None else table)
        if later is not None and table is None:
            rows = later.after(place, ending, run, rows)
        return ending._replace(later_inputs=_first_rows(rows, arguments.steps, place.input_names))

    places = []
    for number, place in enumerate(recording.places if recording.batched else [recording]):
        endings = place.endings if recording.batched else place.endings[-1:]
        endings = [continued(place, ending, run) for run, ending in enumerate(endings, number)]
        places.append(replace(place, endings=endings))
    return replace(places[-1], elsewhere=places[:-1])


def _first_rows(rows: np.ndarray, steps: int, names: list[str]) -> np.ndarray:
    known = int(np.isfinite(rows).all(1).cumprod().sum())
    if known < steps:
        raise ValueError(
            f"expected {steps} rows of the inputs {listing(names)} from the last snapshot on, got "
            f"{known}. Give --inputs a file with those variables, or let them go on in DATA where "
            "the state is NaN"
        )
    return rows[:steps]


def _table(arguments: Namespace, about: dict[str, Any], model: Forecaster) -> np.ndarray | None:
    count, steps = model.controls - getattr(model, "open_parameters", 0), arguments.steps
    if bool(count) != (arguments.inputs is not None):
        raise ValueError("expected --inputs FILE exactly when the model was fitted with --inputs")
    if not count:
        return None
    if len(model.input_shape) > 1:
        raise ValueError("this law's inputs are fields: give --inputs their variables in DATA")
    names = model.input_labels.columns
    if about.get("names"):
        names = [about["names"][index] for index in about.get("inputs", ())]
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
    places = []
    for place in recording.places:
        endings = [
            each._replace(snapshots=Driven(each.snapshots, unused)) for each in place.endings
        ]
        places.append(replace(place, endings=endings))
    return replace(places[-1], elsewhere=places[:-1])
