"""Turn a `rank` setting into a number, from the singular values of the theorem's Z."""

import math

import torch
from torch import Tensor

from torchdmd.linalg.cutoffs import energy
from torchdmd.linalg.pairs import Pairs

_HANKEL = 1.1  # Shifted copies of one noise reach a little further than independent ones.
_CLIFF = 30.0


def _cliff(sigma: Tensor) -> float:
    """A level just above a flat floor, where the spectrum falls steeply onto one; else inf.

    The median lies in the signal when that fills more than half of the spectrum.
    """
    drops = sigma[:-2] / sigma[1:-1]
    flat = sigma[1:-1] < _CLIFF * sigma[-2]
    drop, index = (drops * flat).max(0)
    return float(2 * sigma[index + 1]) if drop > _CLIFF else math.inf


def choose_rank(pairs: Pairs, rank: int | float | str | None) -> int:
    most = min(pairs.x.shape)
    if rank is None or isinstance(rank, int):
        return min(rank or most, most)
    fit = pairs.regression(0.0)
    sigma = torch.linalg.svdvals(fit.Z[0])
    if isinstance(rank, float):
        shares = (sigma**2).cumsum(0)
        return min(int((shares < rank * shares[-1]).sum()) + 1, most)
    q, m, n = round(float(energy(fit.span[0]))), pairs.count, pairs.features
    if m - q >= 1:
        # The residual measures the noise. Keep what stands above the edge of a q × n noise matrix.
        residual = float(energy(pairs.y - fit.H[0] @ fit.Z[0]))
        noise = math.sqrt(residual * pairs.delays / (n * (m - q)))
        threshold = noise * (math.sqrt(n) + math.sqrt(q))
        if pairs.delays > 1:
            # Stacked states pass their noise on from x to y, so all m rows of it look predictable.
            threshold = _HANKEL * noise * (math.sqrt(n) + math.sqrt(m))
    elif q > 2:
        # The fit interpolates, so only the spectrum can tell: Gavish and Donoho's hard threshold.
        aspect = q / n
        factor = 0.56 * aspect**3 - 0.95 * aspect**2 + 1.82 * aspect + 1.43
        threshold = min(factor * float(sigma[:q].median()), _cliff(sigma[:q]))
    else:
        threshold = 0.0
    return max(int((sigma > max(threshold, pairs.y_floor)).sum()), 1)
