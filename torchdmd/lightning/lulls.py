"""Whether a record comes and goes, as rain does, and happens to end while nothing moves."""

import torch
from torch import Tensor

from torchdmd.evaluation.splits import Span, Split, evenly_spaced
from torchdmd.lightning.runs import Runs
from torchdmd.linalg.cutoffs import reciprocal

_STRETCHES = 16  # into which the training part of a run is cut
_SAMPLED_PAIRS = 8  # of each
_QUIET = 0.1  # of the average squared change


def ends_in_a_lull(runs: Runs, split: Split) -> bool:
    """Whether the held-out ends are quiet, although such quiet has passed before.

    Those ends cannot judge a model. A record that has simply come to rest is no such case.
    """
    if not all(end.start for end in split.validation):  # Whole runs are held out.
        return False
    beginnings = [end._replace(start=0, stop=end.start) for end in split.validation]
    if min(span.length for span in beginnings + split.validation) <= _STRETCHES:
        return False
    earlier = torch.stack([_squared_changes(runs, span, _STRETCHES) for span in beginnings])
    last = torch.stack([_squared_changes(runs, end, _STRETCHES // 4) for end in split.validation])

    usual = earlier.mean((0, 1))
    moves = usual > 0
    weights = reciprocal(usual, moves) / moves.sum().clamp(min=1)
    activity = earlier @ weights  # by run and stretch; its average is 1
    has_been_quiet = (activity < _QUIET).cummax(1).values
    has_woken = (has_been_quiet & (activity > 1)).any()
    return bool(has_woken and (last @ weights).mean() < _QUIET)


def _squared_changes(runs: Runs, span: Span, stretches: int) -> Tensor:
    """The mean over a few pairs in each stretch, (stretches, n)."""
    rows = evenly_spaced(range(span.start, span.stop - 1), stretches * _SAMPLED_PAIRS)
    by_stretch = []
    for part in torch.tensor(rows).tensor_split(stretches):
        pairs = runs.read([Span(span.run, row, row + 2) for row in part.tolist()]).snapshots
        before, after = pairs.read_pairs(0, pairs.pairs, pairs.dtype, None)
        by_stretch.append((after - before).double().square().mean(0))
    return torch.stack(by_stretch)
