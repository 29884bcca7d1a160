"""What `fit --learn` adds to `fit`: parameters, sensors, and the call of `learn`."""

from argparse import Namespace
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import torchdmd
from torchdmd._support.atomic import UNFINISHED
from torchdmd.io.contents import listing
from torchdmd.io.inputs import Driven, undriven
from torchdmd.io.parameters import read_parameters
from torchdmd.io.recording import Recording


class Learner(NamedTuple):
    """Stands for a model until `fit` has learned one. Parameters follow the inputs' columns."""

    arguments: Namespace
    recording: Recording
    parameters: int
    sensors: list[int] | None
    context: int = 1

    @property
    def fewest(self) -> int:
        return (self.arguments.steps + 1) * (1 if len(self.recording.trajectories) > 2 else 2)

    def fit(self, trajectories: Any, *, inputs: Any, device: Any) -> Any:
        flags, values = self.arguments, None
        if self.parameters:
            values = np.stack([rows[0, -self.parameters :] for rows in inputs])
            inputs = [rows[:, : -self.parameters] for rows in inputs] if flags.inputs else None
        return torchdmd.learn(
            replace(self.recording, trajectories=trajectories),
            flags.steps,
            inputs,
            parameters=values,
            sensors=self.sensors,
            effort=flags.effort or 1.0,
            fallback=not flags.no_fallback,
            seed=flags.seed or 0,
            logdir=flags.out / UNFINISHED / "tensorboard",
            device=device,
        )


def prepare(
    arguments: Namespace, recording: Recording, about: dict[str, Any]
) -> tuple[Recording, Learner]:
    count, sensors = 0, None
    if arguments.parameters is not None:
        table, note = read_parameters(arguments.parameters, recording.run_names)
        recording, count = _with_parameters(recording, table[recording.run_numbers]), table.shape[1]
        recording.notes.append(note)
    if arguments.sensors is not None:
        sensors = _sensors(arguments.sensors, recording)
        about["sensors"] = sensors
    return recording, Learner(arguments, recording, count, sensors)


def _with_parameters(recording: Recording, values: np.ndarray) -> Recording:
    """The runs nearest to the middle of the range come last, so that those are held out."""
    states, inputs = undriven(recording.trajectories)
    spans = np.ptp(values, axis=0)
    distances = np.abs((2 * (values - values.min(0)) - spans) / np.where(spans, spans, 1)).max(1)
    order, runs = np.argsort(-distances, kind="stable"), []
    for run in order:
        fixed = np.tile(values[run], (len(states[run]), 1))
        runs.append(
            Driven(states[run], fixed if inputs is None else np.hstack([inputs[run], fixed]))
        )
    return replace(recording, trajectories=runs, stamps=[recording.stamps[run] for run in order])


def _sensors(wanted: str, recording: Recording) -> list[int]:
    names, found = recording.layout.feature_names or [], []
    for name in (each.strip() for each in wanted.split(",")):
        if name not in names and not name.lstrip("-").isdigit():
            known = f", or names among {listing(names)}" if names else ""
            raise ValueError(f"expected --sensors to be column numbers{known}; got {name!r}")
        found.append(names.index(name) if name in names else int(name))
    return found
