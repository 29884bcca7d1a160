"""Check what users pass to a fit, and present it as `Snapshots`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdmd._support import labelled
from torchdmd._support.labels import alike
from torchdmd._support.tensors import as_tensor, require_finite, working_dtype
from torchdmd._support.timeline import unbroken
from torchdmd.linalg.snapshots import Snapshots

_SHAPES = "(T, n), (N, T, n) or a list of (T_i, n)"


class _Member:
    """One trajectory of a batch on disk."""

    def __init__(self, batch: Any, index: int) -> None:
        self.batch, self.index, self.shape = batch, index, tuple(batch.shape[1:])

    def __getitem__(self, key: tuple[slice, slice]) -> Any:
        return self.batch[self.index, key[0], key[1]]


def opened(data: Any, name: str) -> Any:
    """A tensor for data in memory. A source on disk stays as it is."""
    if (axes := labelled.axes_of(data)) is not None:
        data = labelled.opened_rows(data, axes)
    in_memory = isinstance(data, Tensor | np.ndarray) and not isinstance(data, np.memmap)
    if in_memory or not hasattr(data, "shape") or hasattr(data, "iloc"):
        return as_tensor(data, name).detach()
    return data


def _is_list_of_trajectories(data: Any) -> bool:
    if not isinstance(data, list | tuple):
        return False
    return not data or hasattr(data[0], "shape") or np.ndim(data[0]) > 1


def _assemble(
    parts: Sequence[Any], lengths: list[int] | None, given: Any, device: Any, default: torch.device
) -> Snapshots:
    widths = sorted({part.shape[1] for part in parts})
    if len(widths) > 1 or widths[0] == 0:
        raise ValueError(
            f"expected every trajectory to have the same, non-zero number of features, got {widths}"
        )
    probes = [p if isinstance(p, Tensor) else as_tensor(p[:1, :1], "the snapshots") for p in parts]
    devices = {probe.device for probe in probes}
    if device is None and len(devices) > 1:
        raise ValueError(
            f"expected all snapshots on one device, got {sorted(map(str, devices))}. "
            "Move them, or pass device="
        )
    if device is None:
        device = given.device if isinstance(given, Tensor) else default
    dtype = working_dtype(*{probe.dtype for probe in probes})
    return Snapshots(parts, lengths, dtype, torch.empty(0, device=device).device)


def device_of(data: Any, default: torch.device, device: Any) -> torch.device:
    """Where a fit will run, before its data is checked."""
    first = data[0] if isinstance(data, list | tuple) and data else data
    return torch.device(device or (first.device if isinstance(first, Tensor) else default))


def from_trajectories(
    data: Any,
    default: torch.device,
    device: Any = None,
    *,
    may_be_empty: bool = False,
    by_stamps: bool = True,
) -> Snapshots:
    """The work runs on `device`; else where the tensors are; else, for arrays, on `default`.

    Labelled data is sorted and cut `by_stamps`. With inputs, pass both through `unbroken` first.
    """
    if by_stamps:
        data = unbroken(data).trajectories
    listed = _is_list_of_trajectories(data)
    parts = [opened(part, "the snapshots") for part in (alike(data) if listed else [data])]
    if not parts:
        raise ValueError(f"expected snapshots of shape {_SHAPES}, got an empty list")
    if not listed and len(parts[0].shape) == 3 and parts[0].shape[0]:
        batch = parts[0]
        lengths = [batch.shape[1]] * batch.shape[0]
        if not isinstance(batch, Tensor):
            parts = [_Member(batch, index) for index in range(batch.shape[0])]
        else:
            parts = [batch.flatten(0, 1)] if batch.is_contiguous() else list(batch)
    else:
        for part in parts:
            if len(part.shape) != 2:
                raise ValueError(
                    f"expected snapshots of shape {_SHAPES}, got {tuple(part.shape)}. Time runs "
                    "along the second-last axis: flatten a grid, and give one sensor as (T, 1)"
                )
        lengths = [part.shape[0] for part in parts]
    if may_be_empty and lengths == [0]:
        lengths = []
    for index, length in enumerate(lengths):
        if length < 2:
            raise ValueError(
                f"expected at least two snapshots in each trajectory, got {length} in trajectory "
                f"{index}. Snapshots are rows, (T, n)"
            )
    return _assemble(parts, lengths, data[0] if listed else data, device, default)


def from_pairs(x: Any, y: Any, default: torch.device, device: Any = None) -> Snapshots:
    parts = [opened(each, name) for each, name in zip(alike([x, y]), "xy", strict=True)]
    first, second = (tuple(part.shape) for part in parts)
    if first != second or len(first) != 2 or first[0] == 0:
        raise ValueError(
            "expected x and y of the same shape (m, n) with at least one pair, "
            f"got {first} and {second}"
        )
    return _assemble(parts, None, x, device, default)


def _per_trajectory(values: Any, name: str, ndim: int, snapshots: Snapshots) -> list[Tensor]:
    """One tensor of `ndim` dimensions for each trajectory."""
    is_listed = isinstance(values, list | tuple) and len(values) > 0
    if is_listed and (np.ndim(values[0]) == ndim or labelled.axes_of(values[0])):
        tensors = [as_tensor(value, name) for value in alike(values)]
    else:
        whole = as_tensor(values, name)
        tensors = list(whole) if whole.ndim == ndim + 1 else [whole]
    expected = 1 if snapshots.lengths is None else len(snapshots.lengths)
    if len(tensors) != expected or any(tensor.ndim != ndim for tensor in tensors):
        shape = "(T, inputs)" if ndim == 2 else "(T,)"
        raise ValueError(
            f"expected {name} of shape {shape} for each of {expected} trajectories, "
            f"got {len(tensors)} of shape {tuple(tensors[0].shape)}"
        )
    return [tensor.detach().to(snapshots.device) for tensor in tensors]


def pair_inputs(inputs: Any, snapshots: Snapshots) -> Tensor | None:
    """One row of control inputs for each pair."""
    if inputs is None:
        return None
    tensors = _per_trajectory(inputs, "inputs", 2, snapshots)
    counts = [length - 1 for length in snapshots.lengths or [snapshots.pairs + 1]]
    spare = int(snapshots.lengths is not None)  # The input at the last snapshot is not used.
    for tensor, count in zip(tensors, counts, strict=True):
        if not count <= len(tensor) <= count + spare:
            is_transposed = count <= tensor.shape[1] <= count + spare
            raise ValueError(
                f"expected inputs with {count} rows, one row for each step; got the shape "
                f"{tuple(tensor.shape)}{'. Time must be the first axis' if is_transposed else ''}"
            )
    if len(widths := sorted({tensor.shape[1] for tensor in tensors})) > 1:
        raise ValueError(f"expected as many inputs in every trajectory, got {widths}")
    joined = torch.cat([tensor[:count] for tensor, count in zip(tensors, counts, strict=True)])
    require_finite(joined, "inputs")
    if joined.is_complex() and not snapshots.dtype.is_complex:
        raise ValueError("expected real inputs for real snapshots, got complex ones")
    return joined.to(working_dtype(snapshots.dtype, torch.float64))


def snapshot_inputs(inputs: Any, snapshots: Snapshots) -> Tensor | None:
    """One row of control inputs for each snapshot. That of a trajectory's last one is zero."""
    by_pair = pair_inputs(inputs, snapshots)
    if by_pair is None:
        return None
    return torch.cat(_with_a_last_row(by_pair, snapshots.lengths or []))


def beside_inputs(runs: list[Tensor], inputs: Tensor | None) -> list[Tensor]:
    """Each trajectory, with its `pair_inputs` as further columns. The last row's are zero."""
    if inputs is None:
        return runs
    padded = _with_a_last_row(inputs, [len(run) for run in runs])
    return [torch.cat([x, u.to(x)], 1) for x, u in zip(runs, padded, strict=True)]


def _with_a_last_row(inputs: Tensor, lengths: Sequence[int]) -> list[Tensor]:
    by_run = inputs.split([length - 1 for length in lengths])
    return [torch.nn.functional.pad(u, (0, 0, 0, 1)) for u in by_run]


def _bare(times: Any) -> Any:
    """A time coordinate is no run of one feature."""
    if isinstance(times, list | tuple):
        return [_bare(each) for each in times]
    return times.to_numpy() if labelled.is_array(times) else times


def step_times(times: Any, snapshots: Snapshots, dt: float) -> list[Tensor] | None:
    """Time stamps in units of `dt` from the start of each trajectory."""
    if times is None:
        return None
    stamps = [tensor.double() for tensor in _per_trajectory(_bare(times), "times", 1, snapshots)]
    for tensor, length in zip(stamps, snapshots.lengths or [], strict=True):
        require_finite(tensor, "times")
        if len(tensor) != length or (tensor.diff() <= 0).any():
            raise ValueError(
                f"expected {length} strictly increasing times, one for each snapshot; got "
                f"{len(tensor)}, of which {int((tensor.diff() <= 0).sum())} do not increase"
            )
    return [(tensor - tensor[0]) / dt for tensor in stamps]


def parameter_rows(parameters: Any, runs: int, device: torch.device) -> Tensor:
    """A row of real numbers for each run, (runs, p), in double precision."""
    if isinstance(parameters, list | tuple) and parameters and isinstance(parameters[0], Tensor):
        parameters = torch.stack(list(parameters))
    known = as_tensor(parameters, "parameters").detach().to(device)
    if (
        known.ndim not in (1, 2)
        or len(known) != runs
        or runs < 2
        or not known.numel()
        or known.is_complex()
    ):
        raise ValueError(
            "expected at least two runs, and real parameters of shape (P,) or (P, d) for P runs; "
            f"got {runs} run(s) and shape {tuple(known.shape)}"
        )
    known = known.double().reshape(runs, -1).clone()
    require_finite(known, "parameters")
    return known
