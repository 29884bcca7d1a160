"""Several variables of one file as one state."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from torchdmd._support import memory
from torchdmd.io.contents import Raw
from torchdmd.io.layout import Layout
from torchdmd.io.on_disk import Field


class _Stack:
    """Arrays of one shape along a new last axis. They stay on disk."""

    def __init__(self, arrays: list[Any]) -> None:
        self._arrays, self.shape = arrays, (*arrays[0].shape, len(arrays))

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        return np.stack([np.asarray(array[key[:-1]]) for array in self._arrays[key[-1]]], -1)


def joined(parts: list[Raw]) -> Raw:
    first = parts[0]
    if len(parts) == 1:
        return first
    names = [str(part.layout.variable) for part in parts]
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    units = {name: p.layout.units for name, p in zip(names, parts, strict=True) if p.layout.units}
    alike = len({part.layout.units for part in parts}) == 1
    if len({(p.time_axis is None or p.values.shape[p.time_axis], p.batched) for p in parts}) > 1:
        raise ValueError(
            f"the variables {', '.join(names)} differ in their times, so cannot be joined"
        )
    flat_runs = first.batched and len(first.layout.shape) == 1
    if len({(tuple(p.values.shape), p.time_axis) for p in parts}) > 1 or flat_runs:
        return _end_to_end(
            parts, [*notes, "Their grids differ, so they lie end to end in a state."]
        )
    layout = replace(
        first.layout,
        shape=(*first.layout.shape, len(parts)),
        variable=",".join(names),
        units=first.layout.units if alike else None,
        components=names,
        column_units=units,
        mixed=True,
    )
    if math.prod(first.layout.shape) == 1:
        layout = Layout((len(parts),), names=names, column_units=units, mixed=True)
    return replace(
        first, values=_Stack([part.values for part in parts]), layout=layout, notes=notes
    )


def _end_to_end(parts: list[Raw], notes: list[str]) -> Raw:
    first = parts[0]
    size = sum(math.prod(part.values.shape) for part in parts)
    memory.ensure(24 * size, "Joining variables on different grids", "Put them on one grid.")
    if first.batched or first.time_axis is None:
        whole = [np.asarray(p.values[(slice(None),) * len(p.values.shape)]) for p in parts]
        flat = [each.reshape(*each.shape[: 2 * first.batched], -1) for each in whole]
        values = np.concatenate(flat, -1)
        return replace(first, values=values, layout=Layout(values.shape[-1:]), notes=notes)
    length = first.values.shape[first.time_axis]
    rows = [
        Field(p.values, p.time_axis or 0, range(length), range(math.prod(p.layout.shape)))
        for p in parts
    ]
    values = np.concatenate([each[:, :] for each in rows], 1)
    return Raw(values, 0, Layout(values.shape[1:]), first.stamps, notes=notes)
