"""Spans of runs, made ready for cropping."""

import torch
from torch import Tensor

from torchdmd._support.memory import Collector
from torchdmd._support.tensors import OnDisk
from torchdmd.evaluation.splits import Span
from torchdmd.lightning.learning.local.crops import CroppedRun
from torchdmd.lightning.runs import Runs
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.models.local import LocalModel

_IN_MEMORY = 2**25  # So few values are read at once, since a compressed file is slow to crop.
_QUIET_ODDS = 0.1  # of a frame in which nothing changes, against the average


def runs_to_crop(runs: Runs, spans: list[Span], model: LocalModel) -> list[CroppedRun]:
    """Frames that have just changed much are drawn more often: they have more to teach."""
    is_small = sum(span.length for span in spans) * runs.features <= _IN_MEMORY
    snapshots = [runs.read([span]).snapshots for span in spans]
    changes = [_recent_changes(states, model.stages[0].unit) for states in snapshots]
    floor = _QUIET_ODDS * torch.cat(changes).mean() + torch.finfo(torch.float32).tiny
    ready = []
    for span, states, change in zip(spans, snapshots, changes, strict=True):
        source: Tensor | OnDisk = states.read(0, span.length) if is_small else states.parts[0]
        controls = model.scaled_controls(runs.controls(span).to(model.device), span.length)
        ready.append(CroppedRun(source, controls, activity=change + floor))
    return ready


def _recent_changes(states: Snapshots, unit: Tensor) -> Tensor:
    """For each row, the size of the step that led to it. The first takes the second's."""
    unit = unit.to(states.device, states.dtype)
    sizes = Collector(states.pairs)
    for start in range(0, states.pairs, states.block_rows()):
        rows = states.read(start, min(start + states.block_rows() + 1, states.rows))
        sizes.append((rows.diff(dim=0) / unit).norm(dim=1))
    changes = sizes.joined().cpu()
    return torch.cat([changes[:1], changes])
