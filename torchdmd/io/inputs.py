"""Recordings in which some columns are control inputs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdmd.io.contents import listing
from torchdmd.io.layout import Layout
from torchdmd.io.on_disk import part
from torchdmd.io.recording import Recording


class Driven:
    """A trajectory that indexes as its states, and carries the input applied at each snapshot."""

    def __init__(self, states: Any, inputs: Any) -> None:
        self.states, self.inputs, self.shape = states, inputs, states.shape

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, key: Any) -> np.ndarray:
        return self.states[key]

    def part(self, rows: slice, columns: Any) -> "Driven":
        return Driven(part(self.states, rows, columns), self.inputs[rows])


class WithHoles:
    """Filled states, which index as an array and carry where they were filled."""

    def __init__(self, states: np.ndarray, holes: Tensor) -> None:
        self.states, self.holes, self.shape = states, holes, states.shape

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, key: Any) -> np.ndarray:
        return self.states[key]

    def part(self, rows: slice, columns: Any) -> "WithHoles":
        return WithHoles(part(self.states, rows, columns), part(self.holes, rows, columns))


def with_their_holes(recording: Recording) -> list[Any]:
    """Its trajectories, of which any part can tell `holes_of`."""
    if recording.filling is None:
        return recording.trajectories
    states, inputs = undriven(recording.trajectories)
    runs = [*map(WithHoles, states, recording.filling.holes)]
    return runs if inputs is None else [*map(Driven, runs, inputs)]


def holes_of(states: Any, device: torch.device) -> Tensor | None:
    """Those of some runs, one after another; or None if they carry none."""
    if not isinstance(states, list) or not all(isinstance(run, WithHoles) for run in states):
        return None
    return torch.cat([run.holes for run in states]).to(device)


def undriven(trajectories: Sequence[Any]) -> tuple[list[Any], list[np.ndarray] | None]:
    """The states and any inputs, as `fit` takes them."""
    if not isinstance(trajectories[0], Driven):
        return list(trajectories), None
    return [rows.states for rows in trajectories], [rows.inputs for rows in trajectories]


def find_columns(layout: Layout, wanted: str, flag: str = "--inputs") -> list[int]:
    """Features from their names or numbers, separated by commas."""
    if len(layout.shape) != 1 or layout.kept is not None:
        raise ValueError(f"{flag} needs a table or a 2-D array, without empty columns")
    names = layout.names or [str(index) for index in range(layout.shape[0])]
    asked = [wanted] if wanted in names else wanted.split(",")
    if not set(asked) < set(names) or len(set(asked)) < len(asked):
        raise ValueError(
            f"expected {flag} to name some, not all, of {listing(names)}; got {wanted!r}"
        )
    return [names.index(name) for name in asked]


def other_columns(layout: Layout, columns: list[int]) -> tuple[list[int], Layout]:
    states = [index for index in range(layout.shape[0]) if index not in columns]
    names = layout.names and [layout.names[index] for index in states]
    return states, replace(layout, shape=(len(states),), names=names, places=None)


def split_inputs(recording: Recording, columns: list[int]) -> Recording:
    """The recording of the other columns, driven by these."""
    layout = recording.layout
    states, narrower = other_columns(layout, columns)

    def split(rows: Any) -> Driven:
        return Driven(np.asarray(rows)[:, states], np.asarray(rows)[:, columns])

    inputs = listing(layout.names[index] if layout.names else index for index in columns)
    return replace(
        recording,
        trajectories=[split(rows) for rows in recording.trajectories],
        layout=narrower,
        filling=recording.filling and recording.filling.of_columns(states),
        notes=[*recording.notes, f"Control inputs: {inputs}."],
        endings=[
            ending._replace(snapshots=split(ending.snapshots)) for ending in recording.endings
        ],
    )


def with_inputs(recording: Recording, inputs: np.ndarray, source: str) -> Recording:
    """The recording, driven by a table that has a row for each of its snapshots."""
    if recording.elsewhere:
        return _with_inputs_by_place(recording, inputs, source)
    lengths = [len(rows) for rows in recording.trajectories]
    if len(lengths) == 1 and len(inputs) == lengths[0] - 1:  # The last one acts on nothing.
        inputs = np.vstack([inputs, inputs[-1:]])
    if len(inputs) != sum(lengths) or len(lengths) != len(recording.endings):
        raise ValueError(
            f"expected {source} to have a row of inputs for each of {sum(lengths):,} snapshots, "
            f"with no gaps in either; got {len(inputs):,}"
        )
    places = np.argsort(np.argsort(recording.run_numbers))  # The table is in the files' order.
    tables = np.split(inputs, np.cumsum(np.array(lengths)[places.argsort()])[:-1])
    runs = [Driven(rows, tables[i]) for rows, i in zip(recording.trajectories, places, strict=True)]
    endings = [
        ending._replace(snapshots=run) for ending, run in zip(recording.endings, runs, strict=True)
    ]
    notes = [*recording.notes, f"Control inputs: {inputs.shape[1]} column(s) of {source}."]
    return replace(recording, trajectories=runs, endings=endings, notes=notes)


def _with_inputs_by_place(recording: Recording, inputs: np.ndarray, source: str) -> Recording:
    places = [*recording.elsewhere, replace(recording, elsewhere=[])]
    sizes = [sum(map(len, place.trajectories)) for place in places]
    if len(inputs) != sum(sizes):
        raise ValueError(
            f"expected {source} to have a row of inputs for each of {sum(sizes):,} snapshots, "
            f"got {len(inputs):,}"
        )
    by_place = zip(places, np.split(inputs, np.cumsum(sizes)[:-1]), strict=True)
    *elsewhere, last = (with_inputs(place, rows, source) for place, rows in by_place)
    return replace(last, elsewhere=elsewhere)
