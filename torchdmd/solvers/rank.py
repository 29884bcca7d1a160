"""Turn a `rank` setting into a number, from the singular values of the theorem's Z."""

import math

import torch

from torchdmd.linalg.cutoffs import energy
from torchdmd.linalg.pairs import Pairs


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
        noise = math.sqrt(float(energy(pairs.y - fit.H[0] @ fit.Z[0])) / (n * (m - q)))
        threshold = noise * (math.sqrt(n) + math.sqrt(q))
    elif q > 2:
        # The fit interpolates, so only the spectrum can tell: Gavish and Donoho's hard threshold.
        aspect = q / n
        factor = 0.56 * aspect**3 - 0.95 * aspect**2 + 1.82 * aspect + 1.43
        threshold = factor * float(sigma[:q].median())
    else:
        threshold = 0.0
    return max(int((sigma > max(threshold, pairs.y_floor)).sum()), 1)
