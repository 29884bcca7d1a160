"""Data that is still growing at its end. Networks cannot follow it, and a linear model can."""

import torch

from torchdmd.evaluation.splits import Span, evenly_spaced
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.models.learned_chain import LearnedChain

_PARTS = 4
_RISE = 1.05  # from each part of a run to the next
_MOST_RUNS = 16
_SAMPLED = 256  # rows of a part


def shows_growth(data: TrajectoryDataModule) -> bool:
    """Whether most runs move further and further from their first part, with no input to push."""
    if data.runs.input_count:
        return False
    runs = evenly_spaced([run for run in data.runs.whole if run.length >= 2 * _PARTS], _MOST_RUNS)
    return 2 * sum(_grows(data, run) for run in runs) > len(runs)


def largest_amplitude(model: LearnedChain, data: TrajectoryDataModule) -> float:
    """Of the states that its networks were trained on, in its standard units."""
    states = data.runs.read(data.split.training).snapshots
    return float(states.mapped("Measuring", model.stages[0].amplitudes).max())


def _grows(data: TrajectoryDataModule, run: Span) -> bool:
    length = run.length // _PARTS
    starts = range(run.stop - _PARTS * length, run.stop, length)
    spans = [run._replace(start=start, stop=start + length) for start in starts]
    parts = [data.runs.read([span]).snapshots.sample(_SAMPLED) for span in spans]
    origin, unit = parts[0].mean(0), data.reduction.scale.unit
    distances = torch.stack([((part - origin) / unit).norm() for part in parts])
    return bool((distances[1:] > _RISE * distances[:-1]).all())
