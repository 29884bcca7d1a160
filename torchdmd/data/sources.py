"""Where a DataModule's runs come from: a simulation, files, or the user's arrays."""

import cmath
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchdmd._support.tensors import Trajectories
from torchdmd.io.by_place import of_several_places
from torchdmd.io.inputs import find_columns
from torchdmd.io.layout import Layout
from torchdmd.io.reader import read
from torchdmd.io.recording import Recording
from torchdmd.systems import SYSTEMS, fields, simulate_wake
from torchdmd.systems.fields import FIELDS

Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
_RUNS_OF_A_SYSTEM = 3000


@dataclass(frozen=True)
class Source:
    """Trajectories, and all else that their source knows."""

    trajectories: Trajectories | Recording
    inputs: np.ndarray | None = None
    parameters: np.ndarray | None = None
    dt: float | None = None
    steps: int | None = None  # that a simulated run has
    true_eigenvalues: list[complex] | None = None
    is_simulated: bool = False
    about: dict[str, Any] = field(default_factory=dict)  # for a model file
    notes: list[str] = field(default_factory=list)


def open_source(
    source: Paths | Trajectories | Recording, count: int | None, seed: int, reading: dict[str, Any]
) -> Source:
    """`reading` has the options of `torchdmd.read`."""
    if isinstance(source, str) and source in SYSTEMS:
        return _system(source, count, seed, reading["var"])
    if isinstance(source, str) and source in FIELDS:
        runs = simulated_field(source, count)
        return Source(runs.states, runs.inputs, runs.parameters, is_simulated=True)
    if isinstance(source, str) and source == "wake":
        wake = simulate_wake() if count is None else simulate_wake(count)
        return Source(wake.vorticity[None], dt=wake.dt, is_simulated=True)
    first = source[0] if isinstance(source, list | tuple) and source else source
    if isinstance(first, str | os.PathLike):
        source = read(source, **reading)  # type: ignore[arg-type]
    elif isinstance(first, Recording) and first is not source:
        source = of_several_places(source)  # type: ignore[arg-type]
    if isinstance(source, Recording):
        options = {name: value for name, value in reading.items() if name != "dt"}
        return Source(source, about=source.about(options), notes=source.notes)
    return Source(source)  # type: ignore[arg-type]


def simulated_field(name: str, count: int | None) -> fields.Runs:
    return FIELDS[name](count) if count else FIELDS[name]()


def with_noise(runs: list[Tensor], layout: Layout, noise: float, seed: int) -> list[Tensor]:
    """Add so many standard deviations: those of each column, or of a field as a whole."""
    rows = torch.cat(runs)
    generator = torch.Generator().manual_seed(seed)
    draws = torch.randn(rows.shape, dtype=rows.dtype, generator=generator).to(rows.device)
    spread = rows.std() if layout.is_field else rows.std(0)
    return list((rows + noise * spread * draws).split([len(run) for run in runs]))


def _system(name: str, count: int | None, seed: int, seen: str | None) -> Source:
    system = SYSTEMS[name]
    states = system.simulate(count or _RUNS_OF_A_SYSTEM, seed)
    if seen is not None:
        states = states[..., find_columns(Layout(states.shape[2:]), seen, "var")]
    return Source(
        states,
        dt=system.dt,
        steps=system.steps,
        true_eigenvalues=[cmath.exp(rate * system.dt) for rate in system.rates] or None,
        is_simulated=True,
    )
