"""Apply a map of rows, such as a dictionary, to all snapshots."""

import contextlib
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchdmd._support import memory
from torchdmd._support.tensors import as_tensor, no_autocast, require_finite, working_dtype
from torchdmd.linalg.snapshots import Snapshots, spans
from torchdmd.networks.building import on_rows

Map = Callable[[Tensor], Tensor]
_KEPT_BYTES = 2**28  # More features than this are computed again in each pass.


class _Features:
    """The features of all snapshots, as a source that is read in blocks."""

    def __init__(self, states: Snapshots, dictionary: Map) -> None:
        self.states, self.dictionary = states, dictionary
        probe = evaluate(dictionary, states.read(0, 2))
        self.shape, self.dtype = (states.rows, probe.shape[1]), working_dtype(probe.dtype)

    def __getitem__(self, key: tuple[slice, slice]) -> Tensor:
        start, stop, _ = key[0].indices(self.shape[0])
        height = self.states.block_rows(self.states.features + self.shape[1])
        blocks = [self.states.read(*span) for span in spans(start, stop, max(height, 64))]
        return torch.cat([evaluate(self.dictionary, block) for block in blocks])[:, key[1]]


def evaluate(dictionary: Map, states: Tensor) -> Tensor:
    features = apply(dictionary, states)
    require_finite(features, "the dictionary's output")
    return features


def apply(dictionary: Map, states: Tensor) -> Tensor:
    """Without a look at the values, which would make a loop wait for the device."""
    weight = next(dictionary.parameters(), None) if isinstance(dictionary, nn.Module) else None
    if weight is not None and not (states.is_complex() or hasattr(dictionary, "casts_its_input")):
        states = states.to(weight.dtype)
    # A network may use autocast or TF32, as it did in training. Plain formulas keep their digits.
    with no_autocast(states.device) if weight is None else contextlib.nullcontext():
        features = dictionary(states) if weight is None else on_rows(dictionary, states)
        features = as_tensor(features, "the dictionary's output", states.device)
    if features.shape[:-1] != states.shape[:-1] or features.ndim != states.ndim:
        raise ValueError(
            "expected the dictionary to map (..., n) to (..., d), but it mapped "
            f"{tuple(states.shape)} to {tuple(features.shape)}"
        )
    return features


def features_of(dictionary: Map, states: Snapshots) -> Snapshots:
    source = _Features(states, dictionary)
    rows, d = source.shape
    size = rows * d * source.dtype.itemsize
    if size > _KEPT_BYTES and rows > d:
        return Snapshots([source], states.lengths, source.dtype, states.device)
    memory.ensure(2 * size, f"A dictionary of {d:,} features", "Use fewer.", states.device)
    return states.like(source[:, :].to(source.dtype))
