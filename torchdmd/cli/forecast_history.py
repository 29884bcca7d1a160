"""Read the data that a forecast continues, as the model's own was read."""

import math
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchdmd.cli.common import READING
from torchdmd.io.by_place import Files
from torchdmd.io.contents import Options
from torchdmd.io.inputs import other_columns, split_inputs
from torchdmd.io.layout import Layout
from torchdmd.io.recording import Recording, layout_from
from torchdmd.operators.forecaster import Forecaster


def read_history(
    arguments: Namespace, about: dict[str, Any], model: Any
) -> tuple[Recording, Layout]:
    """The data, which may hold only a model's sensors; and the layout of a whole state."""
    base = replace(_for_holes(model, about), inputs=_input_variables(arguments, about, model))
    whole = layout_from(about, model.labels, getattr(model, "mask", None))
    is_local = getattr(model, "is_local", False)
    has_unknown_points = is_local and model.scene.graph is not None and model.labels.points is None
    if is_local and (model.lacks or model.takes_fields or has_unknown_points):
        return _read_by_place(arguments, about, model, base)
    try:
        recording = _read_like(arguments, about, whole, base)
    except ValueError as error:
        if is_local:
            return _at_another_place(arguments, about, model, base, error)
        sensors = getattr(model, "sensors", None)
        if not sensors or whole is None:
            raise
        try:
            return _read_sensors(arguments, about | {"sensors": sensors}, whole, base)
        except ValueError as other:
            raise ValueError(f"{error}. Nor does it hold just the sensors: {other}") from None
    if is_local and math.prod(recording.layout.shape) != math.prod(model.scene.shape):
        return _read_by_place(arguments, about, model, base)
    if "inputs" in about:
        recording = split_inputs(recording, about["inputs"])
    return recording, recording.layout


def _input_variables(arguments: Namespace, about: dict[str, Any], model: Any) -> str | None:
    """The names of any variables of DATA that are the model's inputs."""
    given = arguments.inputs
    if given and "inputs" not in about and not (Path(given).suffix or Path(given).exists()):
        return given
    names = about.get("input_names")
    if "shape" not in about:  # It was saved from Python.
        labels = model.input_labels
        names = labels.names or (labels.columns if getattr(model, "takes_fields", False) else [])
    return ",".join(names) if names else None


def _read_by_place(
    arguments: Namespace, about: dict[str, Any], law: Any, base: Options
) -> tuple[Recording, Layout]:
    static = arguments.static or ",".join(law.labels.static) or None
    if law.static_fields and static is None and "static" in law.lacks:
        raise ValueError("this law needs static fields: name their variables with --static")
    base = replace(base, static=static, runs_are_likely=True)
    like = _with_spacings(layout_from({}, law.labels, None), law.labels.spacings)
    if "options" not in about and law.labels.names:
        about = {"options": {"var": ",".join(law.labels.names)}}
    read = partial(Files.by_place, dt=None, uneven=True, like=like)
    recording = _with_the_flags_of_the_fit(arguments, about, base, read)
    return recording, recording.layout


def _with_spacings(layout: Layout | None, spacings: dict[str, float]) -> Layout | None:
    """Where it has no coordinates, two tell how far apart those are."""
    lines = {dim: np.array([0, step]) for dim, step in spacings.items()}
    return layout and replace(layout, coords=lines | layout.coords)


def _at_another_place(
    arguments: Namespace, about: dict[str, Any], law: Any, base: Options, error: ValueError
) -> tuple[Recording, Layout]:
    """For data that does not lie on the law's own grid, as that `error` has said."""
    try:
        recording, layout = _read_by_place(arguments, about, law, base)
    except ValueError as other:
        raise (error if law.is_tied else other) from None
    if law.is_tied and math.prod(layout.shape) == math.prod(law.scene.shape):
        raise error
    return recording, layout


def _for_holes(model: Forecaster, about: dict[str, Any]) -> Options:
    """A learned model fills its own history, unless the holes may be among its inputs."""
    if model.describe()["learned"] and hasattr(model, "interval") and "inputs" not in about:
        return Options(holes="keep")
    return Options(holes="fill", stretch=model.context + 1)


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
    base = replace(base, snapshot_size=None if layout is None else math.prod(layout.shape))
    read = partial(Files.at_one_place, dt=None, uneven=True, like=layout)
    return _with_the_flags_of_the_fit(arguments, about, base, read)


def _with_the_flags_of_the_fit(
    arguments: Namespace, about: dict[str, Any], base: Options, read: Callable[[Files], Recording]
) -> Recording:
    """Those count where none are given, unless they do not suit this file."""
    given = {name: getattr(arguments, name) for name in READING}
    given = {name: value for name, value in given.items() if value is not None}

    def attempt(flags: dict[str, Any]) -> Recording:
        options = replace(base, **flags, snapshot=arguments.snapshot_files)
        return read(Files(arguments.data, options))

    remembered = {k: v for k, v in about.get("options", {}).items() if v is not None}
    try:
        return attempt(remembered | given)
    except ValueError:
        if remembered.keys() <= given.keys():
            raise
    recording = attempt(given)
    recording.notes.append("The reading flags of the fit do not suit this file, so were not used.")
    return recording
