"""Find the directions among some states, and give them as cosines and sines."""

import math
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdmd._support.labels import Labels
from torchdmd._support.tensors import as_tensor
from torchdmd.data.given import Given
from torchdmd.io.layout import Layout
from torchdmd.models.compass import Compass

_DEGREES = re.compile(r"(deg(rees?)?|°)[ _]?(t|true|n|north|e|east|from north)?", re.IGNORECASE)
_RADIANS = re.compile(r"rad(ians?)?", re.IGNORECASE)
_UNIT_IN_A_NAME = re.compile(r"[(\[]([^()\[\]]+)[)\]]\s*$|[_ /](deg\w*|rad\w*)$")
_ROUNDING = 1.001  # A direction's values span no more than so many turns.


class Directions(NamedTuple):
    compass: Compass
    names: list[str]


def with_directions_encoded(given: Given) -> tuple[Given, Directions | None]:
    """A direction has the unit of an angle, stays within one turn, and jumps across its ends."""
    layout = given.layout
    names = layout.names or layout.components or given.labels.columns or _names(given.labels)
    turns = {
        position: turn
        for position, name in enumerate(names or [""])
        if (turn := _turn_in(_unit_of(name, layout, given.labels)))
    }
    if not turns:
        return given, None
    runs = [as_tensor(run[:, :], "the snapshots") for run in given.states]
    if given.filling is not None:  # Those holes were filled straight across the ends.
        by_run = zip(runs, given.filling.holes, strict=True)
        runs = [run.masked_fill(holes, math.nan) for run, holes in by_run]
    variable = layout.cells % max(len(names), 1)
    starts = {
        position: _start([run[:, variable == position] for run in runs], turn)
        for position, turn in turns.items()
    }
    found = {position: start for position, start in starts.items() if start is not None}
    if not found:
        return given, None
    sizes = [turns[position] for position in found]
    compass = Compass(list(found) if names else None, sizes, list(found.values()))
    compass.lay_out(torch.as_tensor(layout.mask, device=runs[0].device))
    encoded = replace(
        given,
        states=[*map(compass.encode, runs)],
        layout=_widened(layout, compass, names),
        filling=None,
        shapes=given.shapes and [compass.widened_shape(shape) for shape in given.shapes],
    )
    named = [repr(names[position]) for position in found] if names else ["the state"]
    return encoded, Directions(compass, named)


def _names(labels: Labels) -> list[str]:
    """Of the variables along the last axis."""
    return [name for name in (labels.coordinates or [[]])[-1] if isinstance(name, str)]


def _unit_of(name: str, layout: Layout, labels: Labels) -> str:
    stated = layout.stated_units | labels.units
    in_the_name = _UNIT_IN_A_NAME.search(name)
    written = "".join(in_the_name.groups("")) if in_the_name else ""
    return stated.get(name) or stated.get("") or written


def _turn_in(unit: str) -> float | None:
    if _DEGREES.fullmatch(unit.strip()):
        return 360.0
    return math.tau if _RADIANS.fullmatch(unit.strip()) else None


def _start(runs: list[Tensor], turn: float) -> float | None:
    """Where the values of a direction begin; or None if these are of none."""
    if not any((run.diff(dim=0).abs() > turn / 2).any() for run in runs):
        return None
    values = torch.cat([run[~run.isnan()] for run in runs])
    low, high = map(float, values.aminmax())
    if high - low > _ROUNDING * turn:
        return None
    if low >= 0 and high <= _ROUNDING * turn:
        return 0.0
    return -turn / 2 if max(-low, high) <= _ROUNDING * turn / 2 else low


def _widened(layout: Layout, compass: Compass, names: list[str]) -> Layout:
    """The two parts of a direction are named as a vector's, and so share their unit."""
    wider = list(names or ["direction"])
    for position in compass.positions or [0]:
        wider.append(f"{wider[position]}_y")
        wider[position] += "_x"
    shape = compass.widened_shape(layout.shape)
    kept = compass.widened(torch.as_tensor(layout.mask)).flatten().numpy()
    layout = replace(layout, shape=shape, kept=None if kept.all() else kept)
    if len(shape) == 1:
        return replace(layout, names=wider, places=None)
    sizes = layout.sizes
    if sizes is not None and sizes.size > math.prod(shape[:-1]):
        sizes = np.reshape(sizes, (*shape[:-1], -1))[..., 0]
    return replace(layout, components=wider, sizes=sizes)
