"""From snapshots to small pairs: change basis if they are wide, then shorten them if long."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from torchdmd._support import memory
from torchdmd._support.progress import progress
from torchdmd._support.tensors import double_dtype, to_double
from torchdmd.linalg import long, wide
from torchdmd.linalg.cutoffs import energy, tolerance
from torchdmd.linalg.pairs import Pairs
from torchdmd.linalg.sketch import SketchBasis
from torchdmd.linalg.snapshots import Snapshots, age_weights, spans
from torchdmd.linalg.team import Team

FEW_FEATURES = 256
_HORIZON = 8
_WINDOWS = 128


@dataclass(frozen=True)
class Plan:
    """How to compress."""

    center: bool = False
    single: bool = False  # keep single-precision data in single precision
    sketch: int | None = None
    rank: int | None = None  # how many directions the fit will keep, if that is known
    folds: int = 1  # blocks of time to keep apart
    windows: bool = False  # also keep short stretches of each block
    shard: str | None = None

    def dtype(self, snapshots: Snapshots) -> torch.dtype:
        return snapshots.dtype if self.single else double_dtype(snapshots.dtype)

    def teams(self) -> tuple[Team, Team]:
        """The processes that share space, and those that share time."""
        return Team(self.shard == "space"), Team(self.shard == "time")


@dataclass(frozen=True)
class Summary:
    """All that a fit needs of the pairs: rows of [1, u − ū, x − x̄, y − x̄].

    The column of ones and the means exist only when centring. Ones let the means move later.
    """

    rows: Tensor
    mean: Tensor  # x̄
    input_mean: Tensor  # ū
    weight: Tensor  # how many pairs, and how many snapshots


@dataclass(frozen=True)
class Compressed:
    pairs: Pairs
    summary: Summary
    basis: wide.Basis | None = None
    lost: float = 0.0  # the squared norm of Y outside a sketch


def compress(
    snapshots: Snapshots,
    plan: Plan,
    inputs: Tensor | None = None,
    times: list[Tensor] | None = None,
) -> Compressed:
    space, time = plan.teams()
    features = sum(space.poll(snapshots.features))
    with Team(plan.shard is not None).together():
        itemsize = double_dtype(snapshots.dtype).itemsize
        ensure_memory(snapshots.rows, snapshots.features, itemsize, plan, snapshots.device)
    basis: wide.Basis | None = None
    columns = wide.Columns(snapshots, plan.dtype(snapshots), plan.center)
    is_wide = features > max(2 * snapshots.rows, FEW_FEATURES) and time.size == 1
    if plan.sketch or is_wide or space.size > 1:
        if plan.sketch:
            basis = SketchBasis(columns, plan.sketch)
        else:
            basis = wide.find_basis(columns, plan.rank, space)
        check_finite(basis.coordinates, snapshots, space)
    source = snapshots if basis is None else snapshots.like(basis.coordinates)

    mean, mass = None, columns.zeros().real + snapshots.rows
    if plan.center and basis is None:
        with time.together():
            total, mass = snapshots.total()
        mass = time.sum(mass)
        mean = time.sum(total) / mass
    counts = time.poll(source.pairs)
    count, offset = sum(counts), sum(counts[: time.rank])
    inputs = columns.zeros(source.pairs, 0) if inputs is None else inputs
    input_mean = time.sum(to_double(inputs).sum(0)) / count if plan.center else columns.zeros(0)
    side = side_columns(inputs, input_mean, plan.center)

    folds = min(plan.folds, count)
    edges = [count * fold // folds - offset for fold in range(folds + 1)]
    steps = min(_HORIZON, max(time.poll(max(source.lengths or [2]))) - 1, count // folds)
    factors, windows = [], []
    for start, stop in pairwise(edges):
        with time.together():
            factor = reduce_pairs(source, side, mean, plan.dtype(source), start, stop)
            if plan.windows:
                window = _windows(source, mean, start, stop, steps)
        factors.append(long.shorten(time.stack(factor)[0]))
        if plan.windows:
            windows.append(time.stack(window)[0])
    rows = torch.cat(factors)
    check_finite(rows, snapshots, time)

    state_mean = next(v for v in (mean, columns.mean, columns.zeros(0)) if v is not None)
    summary = Summary(rows, state_mean, input_mean, torch.stack([mass * 0 + count, mass]))

    def trajectories() -> list[Tensor]:
        size = 4 * source.rows * source.features * double_dtype(source.dtype).itemsize
        memory.ensure(size, "A method on whole trajectories", "Use method='optimal'.", rows.device)
        whole = to_double(source.read(0, source.rows)) - (0 if mean is None else mean)
        return list((whole / scale_of(rows, source.features)).split(list(source.lengths or [])))

    pairs = make_pairs(
        summary,
        source.features,
        features,
        snapshots.dtype,
        mean_norm=math.hypot(*space.poll(float(torch.linalg.vector_norm(state_mean)))),
        folds=tuple(map(len, factors)),
        windows=windows,
        trajectories=trajectories if source.lengths and time.size == 1 else None,
        times=times,
    )
    lost = 0.0
    if isinstance(basis, SketchBasis):
        losses = snapshots.like(basis.lost[:, None])
        lost = float(losses.read_pairs(0, count, losses.dtype, None)[1].sum())
    return Compressed(pairs, summary, basis, lost)


def side_columns(inputs: Tensor, input_mean: Tensor, center: bool) -> Tensor:
    """The regressors beside x: [1, u − ū] when centring, else u."""
    if not center:
        return inputs
    return torch.cat([inputs.new_ones(len(inputs), 1), inputs - input_mean], 1)


def reduce_pairs(
    source: Snapshots,
    side: Tensor,
    mean: Tensor | None,
    dtype: torch.dtype,
    start: int,
    stop: int,
    keep: float = 1.0,
) -> Tensor:
    """Short rows for those of the pairs `start` to `stop` that `source` holds.

    A pair's weight falls by the factor `keep` with every later pair.
    """
    start, stop = max(start, 0), min(stop, source.pairs)
    if start >= stop:
        width = side.shape[1] + 2 * source.features
        return side.new_zeros(0, width, dtype=double_dtype(dtype))
    height = max(source.block_rows(2 * source.features), 6 * source.features)

    def blocks() -> Iterator[tuple[Tensor, Tensor]]:
        for first, last in progress(spans(start, stop, height), "Compressing"):
            x, y = source.read_pairs(first, last, dtype, mean)
            if side.shape[1]:
                x = torch.cat([side[first:last].to(dtype), x], 1)
            if keep < 1:
                weights = age_weights(keep, stop - first, last - first, x.device)
                root = weights.sqrt().to(dtype)[:, None]
                x, y = root * x, root * y
            yield x, y

    return long.reduce(blocks, stop - start)


def scale_of(rows: Tensor, width: int) -> float:
    """A power of two near the largest entry of x and y, so that dividing by it is exact."""
    return math.ldexp(1, math.frexp(float(rows[:, -2 * width :].abs().max()))[1])


def make_pairs(
    summary: Summary,
    width: int,
    features: int,
    dtype: torch.dtype,
    *,
    mean_norm: float,
    folds: tuple[int, ...],
    windows: list[Tensor],
    trajectories: Callable[[], list[Tensor]] | None = None,
    times: list[Tensor] | None = None,
) -> Pairs:
    rows, count = summary.rows, float(summary.weight[0])
    scale = scale_of(rows, width)
    x, y = rows[:, -2 * width : -width] / scale, rows[:, -width:] / scale
    # The data was rounded before it was centred, so the mean counts towards the noise.
    offset = math.sqrt(count) * mean_norm / scale
    x_floor, y_floor = (tolerance(dtype) * math.hypot(energy(v).sqrt(), offset) for v in (x, y))
    if energy(x).sqrt() <= x_floor:
        cause = "constant, so nothing is left after centring" if mean_norm else "all zero"
        raise ValueError(f"the snapshots are {cause}: there are no dynamics to fit")
    u = rows[:, int(len(summary.mean) > 0) : -2 * width] / scale
    scaled = tuple(window / scale for window in windows)
    return Pairs(
        x, y, u, count, features, scale, x_floor, y_floor, folds, scaled, trajectories, times
    )


def _windows(source: Snapshots, mean: Tensor | None, start: int, stop: int, steps: int) -> Tensor:
    """Evenly spread stretches of `steps` steps within the pairs `start` to `stop`."""
    stride = (stop - start) // _WINDOWS + 1
    # A stride in step with the trajectories would always sample the same part of them.
    while source.lengths and math.gcd(stride, source.lengths[0] - 1) > 1 < len(source.lengths):
        stride += 1
    rows = [
        source.row_of(pair)
        for pair in range(start, stop - steps + 1, stride)
        if source.lengths and 0 <= pair < source.pairs and source.steps_after(pair) >= steps
    ]
    if not rows:
        shape = (0, steps + 1, source.features)
        return torch.zeros(shape, dtype=double_dtype(source.dtype), device=source.device)
    windows = to_double(torch.stack([source.read(row, row + steps + 1) for row in rows]))
    return windows if mean is None else windows - mean


def check_finite(small: Tensor, snapshots: Snapshots, team: Team) -> None:
    """NaN and inf always reach the compressed matrix, so the data needs no pass of its own."""
    if not all(team.poll(bool(small.isfinite().all()))):
        with team.together():
            snapshots.require_finite()
        raise ValueError("the snapshots are so large that their norm overflows: rescale them")


def ensure_memory(
    rows: int,
    features: int,
    itemsize: int = 8,
    plan: Plan | None = None,
    device: torch.device | None = None,
) -> None:
    """Refuse a fit whose small matrices, or whose model, would not fit."""
    plan = plan or Plan()
    short = plan.sketch or min(rows, 2 * features)
    memory.ensure(
        itemsize * (12 * short**2 + 3 * features * min(plan.rank or 1, short) + rows),
        f"A fit of {rows:,} snapshots of {features:,} features",
        "Use fewer snapshots or features, or a randomized fit (sketch= in Python).",
        device,
    )
