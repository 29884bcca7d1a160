"""From snapshots to small pairs: change basis if they are wide, then summarise them in time."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdmd._support import memory
from torchdmd._support.tensors import double_dtype, to_double
from torchdmd.linalg import wide
from torchdmd.linalg.cutoffs import tolerance
from torchdmd.linalg.pairs import Pairs
from torchdmd.linalg.plan import Plan
from torchdmd.linalg.sketch import SketchBasis, whole_span
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.linalg.summary import Summary, check_finite, summarise

FEW_FEATURES = 256


@dataclass(frozen=True)
class Compressed:
    pairs: Pairs
    summary: Summary  # in the coordinates of the basis, if there is one
    mean: Tensor  # of the features; empty without centring
    basis: wide.Basis | None = None
    lost: float = 0.0  # the squared norm of Y outside a sketch


def compress(snapshots: Snapshots, plan: Plan, inputs: Tensor | None = None) -> Compressed:
    plan.ensure_memory(snapshots)
    columns = wide.Columns(snapshots, plan.dtype(snapshots), plan.center)
    if not plan.sketch and snapshots.features <= max(2 * snapshots.rows, FEW_FEATURES):
        if span := whole_span(columns):
            return in_basis(span, columns, plan, inputs)
        summary = summarise(snapshots, plan, inputs)
        spare = snapshots.features > FEW_FEATURES
        return _with_trajectories(from_summary(summary, snapshots, spare), snapshots)
    if not plan.sketch:
        return in_basis(wide.find_basis(columns, plan.rank), columns, plan, inputs)
    sketch = SketchBasis(columns, plan.sketch)
    losses = snapshots.like(sketch.lost[:, None])
    lost = float(losses.read_pairs(0, losses.pairs, losses.dtype, None)[1].sum())
    return replace(in_basis(sketch, columns, plan, inputs), lost=lost)


def from_summary(summary: Summary, snapshots: Snapshots, spare: bool = False) -> Compressed:
    """For a summary in the features of `snapshots`, which may cover more pairs than theirs.

    The pairs take over the rows of a `spare` summary.
    """
    n, norm = snapshots.features, float(torch.linalg.vector_norm(summary.mean))
    pairs = _pairs(summary, n, n, snapshots.dtype, norm, spare)
    return Compressed(pairs, replace(summary, blocks=()) if spare else summary, summary.mean)


def in_basis(
    basis: wide.Basis,
    columns: wide.Columns,
    plan: Plan,
    inputs: Tensor | None,
    whole: tuple[int, float] | None = None,
) -> Compressed:
    """`whole` is the number of features and the norm of their mean, if `columns` are only some."""
    snapshots = columns.snapshots
    check_finite(basis.coordinates, snapshots)
    source = snapshots.like(basis.coordinates)
    summary = summarise(source, plan, inputs)
    features, norm = whole or columns.extent()
    pairs = _pairs(summary, source.features, features, snapshots.dtype, norm, False)
    mean = summary.mean if columns.mean is None else columns.mean
    return _with_trajectories(Compressed(pairs, summary, mean, basis), source)


def _with_trajectories(compressed: Compressed, source: Snapshots) -> Compressed:
    """Let methods that need time read it."""
    mean, scale = compressed.summary.mean, compressed.pairs.scale

    def trajectories() -> list[Tensor]:
        size = 4 * source.rows * source.features * double_dtype(source.dtype).itemsize
        memory.ensure(size, "A method on whole trajectories", "Use method='optimal'.", mean.device)
        whole = to_double(source.read(0, source.rows)) - (mean if len(mean) else 0)
        return list((whole / scale).split(list(source.lengths or [])))

    pairs = replace(compressed.pairs, trajectories=trajectories if source.lengths else None)
    return replace(compressed, pairs=pairs)


def _pairs(
    summary: Summary, width: int, features: int, dtype: torch.dtype, mean_norm: float, spare: bool
) -> Pairs:
    rows, count = summary.rows, float(summary.weight[0])
    # A power of two near the largest entry of x and y, so that dividing by it is exact.
    states = rows[:, -2 * width :]
    states = states.abs() if states.is_complex() else states
    scale = math.ldexp(1, math.frexp(float(torch.maximum(states.amax(), -states.amin())))[1])
    u, x, y = (rows.div_(scale) if spare else rows / scale).tensor_split([-2 * width, -width], 1)
    sizes = torch.stack([torch.linalg.vector_norm(side) for side in (x, y)]).tolist()
    # The data was rounded before it was centred, so the mean counts towards the noise.
    offset = math.sqrt(count) * mean_norm / scale
    x_floor, y_floor = (tolerance(dtype) * math.hypot(size, offset) for size in sizes)
    if sizes[0] <= x_floor:
        cause = "constant, so nothing is left after centring" if mean_norm else "all zero"
        raise ValueError(f"the snapshots are {cause}: there are no dynamics to fit")
    return Pairs(
        x,
        y,
        u,
        count,
        features,
        scale,
        x_floor,
        y_floor,
        folds=tuple(map(len, summary.blocks)),
        windows=tuple(window / scale for window in summary.windows),
        centred=len(summary.mean) > 0,
    )
