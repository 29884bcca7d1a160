"""The noise of a history, from how much rougher it is than the training data ever was."""

import math

import torch
from torch import Tensor

from torchdmd.linalg.delays import spread_over
from torchdmd.tracking.record import Record

ROWS = 12  # at the end of a history
_ORDER = 4  # Such differences are blind to cubics,
_OF_NOISE = 0.6745 * math.sqrt(70)  # and have this median size on noise of size 1.
_PLACES = 32  # at which each row is looked at
_FEWEST = 8  # Fewer values tell nothing.
_ROUGHER = 2.0  # than anything in training
_LEAST = 0.02  # in standard units. Less does little harm, and a finer pattern could look like it.


class Roughness(Record):
    """Along the features of a field, or else along the time. A median overlooks fronts."""

    columns: Tensor  # (places, 5) along the features, or (places, 1)
    unit: Tensor  # of each place
    limits: Tensor  # the usual roughness in training, and that from which on it shows noise
    _exact = ("columns", "unit", "limits")

    def take(self, windows: Tensor, unit: Tensor) -> None:
        """From some of the training data, (count, T, n), along the axis where that is smoother."""
        found = []
        for width in (1, _ORDER + 1)[: 1 + (len(unit) >= _PLACES)]:
            firsts = spread_over(torch.arange(len(unit) - width + 1, device=unit.device), _PLACES)
            columns = firsts[:, None] + torch.arange(width, device=unit.device)
            sizes = _sizes(windows, columns, unit[firsts])
            # Where nothing happens, as on a dry day, nothing shows how rough the data can be.
            sizes = sizes.masked_fill(sizes == 0, math.nan)
            usual = _median(sizes.flatten())
            if usual > 0:
                roughest = _median(_in_small_groups(sizes)).max().maximum(usual)
                limits = torch.stack([usual, (_ROUGHER * roughest).clamp(min=_LEAST)])
                found.append({"columns": columns, "unit": unit[firsts], "limits": limits})
        if found:  # In a tie, the features win: they need only one row.
            self.adopt(**min(reversed(found), key=lambda each: float(each["limits"][1])))

    def noise_in(self, history: Tensor) -> Tensor | None:
        """In standard units, (...), unless no history (..., T, n) shows any."""
        columns, unit, (usual, limit) = self.columns, self.unit, self.limits.tolist() or (0, 0)
        if not limit or history.is_complex():
            return None
        if columns.shape[1] > 1:  # The last row clears most fields, at little cost.
            is_smooth = _sizes(history[..., -1:, :], columns, unit) <= limit / 2
            if (is_smooth.sum(-1) > _PLACES // 2).all():
                return None
        found = _median(_sizes(history, columns, unit).flatten(-2))
        is_noisy = found > limit
        return torch.where(is_noisy, (found**2 - usual**2).sqrt(), 0) if is_noisy.any() else None


def _sizes(history: Tensor, columns: Tensor, unit: Tensor) -> Tensor:
    """(..., rows, places), as the sizes of noises that would be as rough."""
    values = history.detach()[..., -ROWS:, columns]
    differences = values.diff(_ORDER, -1 if columns.shape[1] > 1 else -3)
    return differences[..., 0].abs() / (_OF_NOISE * unit)


def _in_small_groups(sizes: Tensor) -> Tensor:
    """In groups as small as those of the shortest history that counts."""
    values = sizes.flatten(-2)
    count = max(sizes.shape[-1], _FEWEST)
    return values.unfold(-1, min(count, values.shape[-1]), count)


def _median(sizes: Tensor) -> Tensor:
    """Along the last axis, without NaN. It is 0 where too few are left."""
    if sizes.shape[-1] < _FEWEST:
        return sizes.new_zeros(sizes.shape[:-1])
    counts = (~sizes.isnan()).sum(-1, keepdim=True)
    middle = sizes.sort(-1).values.gather(-1, counts // 2)
    return torch.where(counts >= _FEWEST, middle, 0)[..., 0]
