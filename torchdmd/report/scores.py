"""Forecast errors of any of our models, beside those of repeating the last state."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdmd._support.errors import ForecastOverflowError
from torchdmd._support.progress import progress
from torchdmd._support.tensors import as_tensor, to_double
from torchdmd.io.inputs import Driven
from torchdmd.io.on_disk import part
from torchdmd.linalg.cutoffs import energy
from torchdmd.linalg.snapshots import spans
from torchdmd.modules.delay import DelayDMD
from torchdmd.modules.low_rank import LowRankDMD
from torchdmd.spectrum import Spectrum, residuals_of

_BLOCK_ELEMENTS = 2**22


class Score(NamedTuple):
    """‖forecast − truth‖ / ‖truth‖. It is inf if the forecast overflows or the truth is zero."""

    model: float
    persistence: float


class _Cases(NamedTuple):
    """A block of forecasts to make."""

    origins: Tensor
    last: Tensor  # the last snapshot of each origin
    truth: Tensor
    inputs: Tensor | None


def context(model: Any) -> int:
    """How many snapshots a forecast starts from."""
    return model.delays if isinstance(model, DelayDMD) else 1


def split_tail(
    trajectories: Sequence[Any], share: float, before: int = 1
) -> tuple[list[Any], list[Any]]:
    """The earlier pairs, and the last `share` with the `before` snapshots that they start from."""
    counts = [max(len(rows) - before, 0) for rows in trajectories]
    left = sum(counts) - (max(round(share * sum(counts)), 1) if share else 0)
    head, tail = [], []
    for rows, count in zip(trajectories, counts, strict=True):
        taken = min(count, left)
        left -= taken
        if taken > 0:
            head.append(part(rows, slice(taken + before)))
        if taken < count:
            tail.append(part(rows, slice(max(taken, 0), None)))
    return head, tail


def look_ahead(tail: Sequence[Any], before: int = 1) -> int:
    """Ten steps, or half of the longest held-out run."""
    return max(min(10, (max(map(len, tail)) - before) // 2), 1)


def _read(rows: Any, start: int, stop: int, model: Any) -> Tensor:
    return as_tensor(rows[start:stop, :], "the snapshots").to(model.R.device)


def _origins(model: Any, block: Tensor) -> Tensor:
    """Every initial state in consecutive snapshots."""
    return block.unfold(0, model.delays, 1).mT if isinstance(model, DelayDMD) else block


def _cases(model: Any, trajectories: Sequence[Any], steps: int) -> Iterator[_Cases]:
    before = context(model)
    size = _BLOCK_ELEMENTS // max(len(model.R), trajectories[0].shape[1]) + 1
    work = [(r, span) for r in trajectories for span in spans(0, len(r) - before - steps + 1, size)]
    for rows, (start, stop) in progress(work, "Scoring"):
        block = _read(rows, start, stop + before - 1, model)
        truth = _read(rows, start + before - 1 + steps, stop + before - 1 + steps, model)
        inputs = None
        if isinstance(rows, Driven):
            inputs = _read(rows.inputs, start, stop + steps - 1, model).unfold(0, steps, 1).mT
        yield _Cases(_origins(model, block), block[before - 1 :], truth, inputs)


def score(model: Any, trajectories: Sequence[Any], steps: int = 1) -> Score:
    """The error exactly `steps` ahead. For a centred model the truth is measured from its mean."""
    linear = model if isinstance(model, LowRankDMD) else model.latent
    ours = theirs = size = 0.0
    for origins, last, truth, inputs in _cases(model, trajectories, steps):
        truth = to_double(truth)
        mean = linear.mean[-truth.shape[1] :] if len(linear.mean) else 0
        size, theirs = (
            math.hypot(size, _norm(truth - mean)),
            math.hypot(theirs, _norm(last - truth)),
        )
        try:
            if inputs is None:
                forecast = model.at(origins, steps)
            else:
                forecast = model(origins, steps, inputs=inputs)[:, -1]
            ours = math.hypot(ours, _norm(forecast - truth))
        except ForecastOverflowError:
            ours = math.inf
    return Score(
        *(error / size if size else math.inf if error else 0.0 for error in (ours, theirs))
    )


def _norm(values: Tensor) -> float:
    scale = float(values.abs().max())
    return scale * math.sqrt(energy(values / scale)) if 0 < scale < math.inf else scale


def residuals(model: Any, spectrum: Spectrum, trajectories: Sequence[Any]) -> Tensor:
    """`Spectrum.residuals` over all pairs of the trajectories, read in blocks."""
    before, after = [], []
    for origins, _, truth, inputs in _cases(model, trajectories, 1):
        if inputs is not None:
            push = model._inputs(inputs, 1)[:, 0]
            truth = truth - push.to(model.B.dtype) @ model.B.mT
        if isinstance(model, DelayDMD):
            truth = torch.cat([origins[:, 1:], truth[:, None]], 1)
        before.append(spectrum.amplitudes(origins))
        after.append(spectrum.amplitudes(truth))
    return residuals_of(spectrum.eigenvalues, torch.cat(before), torch.cat(after))


def typical_amplitudes(model: Any, spectrum: Spectrum, trajectories: Sequence[Any]) -> Tensor:
    """The root mean square of each mode's amplitude over the snapshots."""
    values = torch.cat(
        [spectrum.amplitudes(case.origins) for case in _cases(model, trajectories, 1)]
    )
    return torch.linalg.vector_norm(to_double(values), dim=0) / math.sqrt(len(values))


def example(model: Any, trajectories: Sequence[Any], most: int = 200) -> tuple[Tensor, Tensor]:
    """One forecast along the longest trajectory, and the truth. It stops before any overflow."""
    rows, before = max(trajectories, key=len), context(model)
    steps = min(len(rows) - before, most, max(_BLOCK_ELEMENTS // rows.shape[1], 3))
    radius = max(model.spectrum().eigenvalues.abs().tolist(), default=0)
    steps = min(steps, max(int(10 / math.log10(radius)), 1)) if radius > 1.001 else steps
    block = _read(rows, 0, before + steps, model)
    forcing = {"inputs": rows.inputs[:steps]} if isinstance(rows, Driven) else {}
    return model(_origins(model, block[:before])[0], steps, **forcing), block[before:]
