"""Estimates for the NaN in one run (T, n), whose columns are centred and of like size.

Each function leaves the values that were seen as they are.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchdmd._support.errors import NonFiniteError
from torchdmd.linalg.cutoffs import identity, reciprocal
from torchdmd.linalg.delays import spread_over, stretch_starts, stretches_at
from torchdmd.linalg.snapshots import spans

LEAST_SEEN = 0.2  # of a row. With less, the rest would be a guess.

_MOST_WINDOW_MODES = 256
_WINDOWS_A_MODE = 8  # With fewer, modes would learn the estimates that they are to mend.
_LONGEST_WINDOW = 16
_SHORTEST_FIELD_WINDOW = 3
_LONGEST_FIELD_WINDOW = 7
_SAMPLED_WINDOWS = 8192
_LEAST_NOISE = 1e-6
_NOISE_MARGIN = 3.0  # What modes leave out is not white, and misleads more than noise would.

_FRAMES_AT_ONCE = 8
_MOST_ITERATIONS = 300
_CONVERGED = 1e-4


def has_enough(missing: Tensor, columns: int) -> Tensor:
    """Whether rows with so many values missing can be filled."""
    return columns - missing >= LEAST_SEEN * columns


def require_fillable(rows: Tensor, name: str, first: int = 0) -> None:
    """`rows` are (..., T, n). `first` is the number of the first of them, for the message."""
    infinite = rows.isinf().nonzero()
    if len(infinite):
        *_, row, column = infinite[0].tolist()
        raise NonFiniteError(
            f"expected {name} to be finite, got inf at snapshot {first + row}, feature {column}. "
            "Only NaN marks a missing value"
        )
    missing = rows.isnan().sum(-1)
    empty = (~has_enough(missing, rows.shape[-1])).nonzero()
    if len(empty):
        raise NonFiniteError(
            f"expected at least {LEAST_SEEN:.0%} of each snapshot of {name} to be finite, but in "
            f"snapshot {first + int(empty[0, -1])}, {int(missing[*empty[0]])} of {rows.shape[-1]} "
            "values are NaN. Split the run there"
        )


def filled_in_time(rows: Tensor) -> Tensor:
    """By straight lines between the values that were seen; a column with none gets 0."""
    is_seen = ~rows.isnan()
    length = len(rows)
    times = torch.arange(length, device=rows.device)[:, None]
    earlier = torch.where(is_seen, times, -1).cummax(0).values
    later = torch.where(is_seen, times, length).flip(0).cummin(0).values.flip(0)
    earlier, later = (
        torch.where(earlier < 0, later, earlier),
        torch.where(later == length, earlier, later),
    )
    values = rows.nan_to_num(0.0)
    ends = [values.gather(0, index.clamp(0, length - 1)) for index in (earlier, later)]
    share = (times - earlier) / (later - earlier).clamp(min=1) * (later > earlier)
    return torch.lerp(ends[0], ends[1], share.to(rows.dtype))


def filled_by_splines(rows: Tensor, degree: int) -> Tensor:
    """By smooth curves through each column's values, as sensors that are read in turn need."""
    from scipy.interpolate import make_interp_spline  # It takes long to import.

    whole, values = filled_in_time(rows), rows.numpy()
    for column in rows.isnan().any(0).nonzero()[:, 0].tolist():
        seen = (~rows[:, column].isnan()).nonzero()[:, 0].numpy()
        if len(seen) > degree:
            curve = make_interp_spline(seen, values[seen, column], degree)
            first, last = max(seen[0] - seen[1] + seen[0], 0), 2 * seen[-1] - seen[-2]
            reached = torch.arange(first, min(last, len(rows)))
            whole[reached, column] = torch.from_numpy(curve(reached.numpy())).to(whole)
    return torch.where(rows.isnan(), whole, rows)


def window_modes(runs: list[Tensor], features: int, lost: float | None) -> Tensor:
    """The principal components of short windows of complete runs, (rows, k, modes).

    Each is weighted by the root of the share of it that is not noise. The runs are a table's own
    columns; or, given the variance that those have `lost`, the POD coordinates of a field.
    """
    rows, lengths = torch.cat(runs).double(), [len(run) for run in runs]
    most = max(min(len(rows) // _WINDOWS_A_MODE, _MOST_WINDOW_MODES), 1)
    length = min(max(most // rows.shape[1], 1), _LONGEST_WINDOW)
    if lost is not None:
        length = min(max(length, _SHORTEST_FIELD_WINDOW), _LONGEST_FIELD_WINDOW)
    length = min(length, max(max(lengths) // 2, 1))

    starts = spread_over(stretch_starts(lengths, length), _SAMPLED_WINDOWS).to(rows.device)
    windows = stretches_at(rows, starts, length).flatten(1)
    variances, vectors = torch.linalg.eigh(windows.mT @ windows / len(windows))
    variances = variances.clamp(min=0)
    count = min(len(variances), most if lost is not None else max(most, rows.shape[1]))
    left_out = (lost or 0.0) + variances[: len(variances) - count].sum() / length
    noise = _NOISE_MARGIN * left_out / features + _LEAST_NOISE
    kept = variances[-count:]
    return (vectors[:, -count:] * (kept / (kept + noise)).sqrt()).unflatten(0, (length, -1))


def filled_by_modes(rows: Tensor, modes: Tensor, basis: Tensor | None) -> Tensor:
    """The mean of each row, given what was seen in a window around it, if windows are Gaussian.

    `modes` are the `window_modes`, and `basis` (n, k) is a field's POD basis.
    """
    length = len(modes)
    if length > len(rows):  # Of the rows before the run, nothing was seen.
        absent, modes = modes.split([length - len(rows), len(rows)])
        free = identity(modes.shape[2], modes) - absent.flatten(0, 1).mT @ absent.flatten(0, 1)
        length = len(rows)
    else:
        free = identity(modes.shape[2], modes)
    holes = rows.isnan()
    values = rows.nan_to_num(0.0)
    coordinates = (values if basis is None else values.to(basis.dtype) @ basis).double()
    has_holes = holes.any(1).tolist()

    blocks = []
    at_once = max(length // 2, 1)
    for start, stop in spans(0, len(rows), at_once):
        block = values[start:stop]
        if any(has_holes[start:stop]):
            first = min(max(start - (length - at_once) // 2, 0), len(rows) - length)
            window = slice(first, first + length)
            loads = _loads(holes[window], modes, basis)
            along = coordinates[window].flatten() @ modes.flatten(0, 1)
            estimates = loads @ torch.linalg.solve(free - loads.mT @ loads, along)
            earlier = int(holes[first:start].sum())
            block = block.masked_scatter(holes[start:stop], estimates[earlier:].to(block.dtype))
        blocks.append(block)
    return torch.cat(blocks)


def _loads(holes: Tensor, modes: Tensor, basis: Tensor | None) -> Tensor:
    """The values of the modes at the holes of a window, in their order, (holes, modes)."""
    if basis is None:
        return modes[holes]
    return torch.cat([basis[row].double() @ part for row, part in zip(holes, modes, strict=True)])


def filled_smoothly(rows: Tensor, neighbours: Tensor, are_apart: bool = False) -> Tensor:
    """So that the field bends least in space, and changes least in time.

    Each of the two counts by the inverse of its mean square where it was seen. `neighbours` is
    (sides, n), and names a cell itself at a wall. Rows that `are_apart` do not follow each other.
    """
    if are_apart:
        return _smoothest(rows, neighbours, 0.0)
    blocks = []
    for start, stop in spans(0, len(rows), _FRAMES_AT_ONCE):
        block = rows[start:stop]
        if block.isnan().any():
            first = max(start - 1, 0)
            block = _smoothest(rows[first : stop + 1], neighbours)[start - first : stop - first]
        blocks.append(block)
    return torch.cat(blocks)


def _smoothest(rows: Tensor, neighbours: Tensor, weight: float | None = None) -> Tensor:
    """The changes in time have that `weight`."""

    def bending(field: Tensor) -> Tensor:
        total = -len(neighbours) * field
        for side in neighbours:
            total = total + field.index_select(1, side)
        return total

    if weight is None:
        seen = rows.detach()
        weight = float(bending(seen).square().nanmean() / seen.diff(dim=0).square().nanmean())
        weight = min(max(weight, 1e-4), 1e4) if math.isfinite(weight) else 1.0
    holes = rows.isnan()

    def slope(field: Tensor) -> Tensor:
        """Of that sum of squares, at the holes."""
        in_time = field.diff(dim=0, prepend=field[:1], append=field[-1:]).diff(dim=0)
        return holes * (bending(bending(field)) - weight * in_time)

    start = filled_in_time(rows)
    return start - _conjugate_gradients(slope, slope(start))


def _conjugate_gradients(times: Callable[[Tensor], Tensor], target: Tensor) -> Tensor:
    solution = torch.zeros_like(target)
    residual = direction = target
    first = size = residual.square().sum()
    for _ in range(_MOST_ITERATIONS):
        if size <= _CONVERGED**2 * first:
            break
        image = times(direction)
        curvature = (direction * image).sum()
        step = size * reciprocal(curvature, curvature > 0)
        solution = solution + step * direction
        residual = residual - step * image
        size, before = residual.square().sum(), size
        direction = residual + size / before * direction
    return solution
