"""The layouts in which The Well and PDEBench keep many runs in one HDF5 file."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from torchdmd._support.time_units import is_time_name
from torchdmd.io.contents import Options, asked
from torchdmd.io.formats.variables import whole
from torchdmd.io.layout import component_names

Content = dict[str, Any]  # arrays by name
_OF_THE_WELL = re.compile(r"/?t([012])_fields/.+")  # with the order of a tensor
_OF_A_GROUP = re.compile(r"(\d+|\*)/(.+)")


def as_runs(content: Content, options: Options) -> tuple[Content, Options]:
    """Both as `from_arrays` is to take them. Other layouts stay as they are."""
    if options.snapshot or options.runs is False or options.time_axis not in (None, 1):
        return content, options
    if "dimensions/time" in content and any(map(_OF_THE_WELL.fullmatch, content)):
        return _of_the_well(content, options)
    if "t-coordinate" in content:
        return _with_a_stamp_to_spare(content, options)
    return _of_groups(content, options)


def _of_the_well(content: Content, options: Options) -> tuple[Content, Options]:
    """The components of its vectors become variables, so that they can join scalars."""
    times = whole(content["dimensions/time"])
    content = content | {"dimensions/time": np.atleast_2d(times)[0]}
    fields = [name for name in content if _OF_THE_WELL.fullmatch(name)]
    changing = [name for name in fields if content[name].attrs.get("time_varying", True)]
    names = []
    for name in changing if options.var is None else map(str, asked(options.var, content)):
        name, found = name.lstrip("/"), _OF_THE_WELL.fullmatch(name)
        order = int(found[1]) if found and name in content else 0
        if not order:
            names.append(name)
            continue
        shape = content[name].shape[-order:]
        labels = component_names(name, math.prod(shape))
        for label, index in zip(labels, np.ndindex(shape), strict=True):
            content[label] = _Component(content[name], index)
        names += labels
    return content, replace(options, var=",".join(names), runs=True)


def _with_a_stamp_to_spare(content: Content, options: Options) -> tuple[Content, Options]:
    times = whole(content["t-coordinate"])
    lengths = {each.shape[1] for each in content.values() if len(each.shape) > 2}
    if len(lengths) != 1 or len(times) - min(lengths) not in (0, 1):
        return content, options
    column = "t-coordinate" if options.time_column is None else options.time_column
    content = content | {"t-coordinate": times[: min(lengths)]}
    return content, replace(options, runs=True, time_column=column)


def _of_groups(content: Content, options: Options) -> tuple[Content, Options]:
    """Each run is a group whose name is a number."""
    found = [_OF_A_GROUP.fullmatch(name) for name in content]
    wanted = [str(name).lstrip("/") for name in asked(options.var, content) if name]
    named = [match for match in map(_OF_A_GROUP.fullmatch, wanted) if match]
    groups = {match[1] for match in named} - {"*"} or {match[1] for match in found if match}
    if not all(found):
        return content, options
    runs, joined = sorted(groups, key=int), {}
    for name in dict.fromkeys(match[2] for match in found if match):
        arrays = [content.get(f"{run}/{name}") for run in runs]
        if len({each and each.shape for each in arrays}) == 1 and arrays[0] is not None:
            joined[name] = _Runs(arrays) if len(arrays[0].shape) > 1 else arrays[0]
    has_a_clock = any(is_time_name(name) for name in joined)
    if not has_a_clock and options.runs is None:  # The groups may as well be snapshots.
        return content, options
    names = dict.fromkeys(_OF_A_GROUP.sub(r"\2", name) for name in wanted)
    return joined, replace(options, var=",".join(names) or None, runs=True)


class _Component:
    """Of an array whose last axes number those. It stays on disk."""

    def __init__(self, array: Any, index: tuple[int, ...]) -> None:
        self._array = array
        self._index = index
        self.shape, self.dtype = array.shape[: -len(index)], array.dtype

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        return self._array[(*key, *self._index)]


class _Runs:
    """Arrays of one shape along a new first axis. They stay on disk."""

    def __init__(self, arrays: list[Any]) -> None:
        self._arrays = arrays
        self.shape, self.dtype = (len(arrays), *arrays[0].shape), arrays[0].dtype

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        return np.stack([array[key[1:]] for array in self._arrays[key[0]]])
