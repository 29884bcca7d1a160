"""The noise of a history, from how much rougher it is than the training data ever was."""

import math

import torch
from torch import Tensor

from torchdmd.linalg.delays import spread_over
from torchdmd.tracking.record import Record

_STENCIL = (1, -4, 6, -4, 1)  # It is blind to cubics,
_OF_NOISE = 0.6745 * math.sqrt(70)  # and has this median size on noise of size 1.
ROWS = 12  # at the end of a history
_PLACES = 32  # at which each of those is looked at
_FEWEST = 16  # Fewer values tell nothing.
_ROUGHER = 2.0  # than any training window
_LEAST = 0.02  # in standard units. Less does no harm, and a finer pattern could look like it.


class Roughness(Record):
    """Along the features of a field, or else along the time. A median overlooks fronts."""

    columns: Tensor  # (places, 5) along the features, or (places, 1)
    unit: Tensor  # of each place
    limits: Tensor  # the usual roughness in training, and that from which on it shows noise
    _exact = ("columns", "unit", "limits")

    def take(self, windows: Tensor, unit: Tensor) -> None:
        """From some of the training data, (count, T, n), along the axis where that is smoother."""
        found = []
        for width in (1, len(_STENCIL))[: 1 + (len(unit) >= _PLACES)]:
            firsts = spread_over(torch.arange(len(unit) - width + 1, device=unit.device), _PLACES)
            columns = firsts[:, None] + torch.arange(width, device=unit.device)
            sizes = _roughness(windows, columns, unit[firsts])
            if sizes is not None:
                limits = torch.stack([sizes.median(), (_ROUGHER * sizes.max()).clamp(min=_LEAST)])
                found.append({"columns": columns, "unit": unit[firsts], "limits": limits})
        if found:  # In a tie, the features win: they need only one row.
            self.adopt(**min(reversed(found), key=lambda each: float(each["limits"][1])))

    def noise_in(self, history: Tensor) -> Tensor | None:
        """In standard units, (...), unless no history (..., T, n) shows any."""
        found = _roughness(history.detach(), self.columns, self.unit) if len(self.unit) else None
        if found is None or not (is_noisy := found > self.limits[1]).any():
            return None
        return torch.where(is_noisy, (found.square() - self.limits[0] ** 2).sqrt(), 0)


def _roughness(history: Tensor, columns: Tensor, unit: Tensor) -> Tensor | None:
    """As the size of a noise that would be as rough."""
    values = history[..., -ROWS:, columns]
    differences = values.diff(len(_STENCIL) - 1, -1 if values.shape[-1] > 1 else -3)
    sizes = (differences[..., 0].abs() / unit).flatten(-2)
    if sizes.shape[-1] < _FEWEST:
        return None
    seen = (~sizes.isnan()).sum(-1)
    return torch.where(seen >= _FEWEST, sizes.nanmedian(-1).values / _OF_NOISE, 0)
