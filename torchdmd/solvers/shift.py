"""The dynamics within a map from past to future."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.linalg.cutoffs import identity
from torchdmd.linalg.windows import level


class Realisation(NamedTuple):
    """z = estimatorᵀ window, and the state j + 1 steps later is output Sʲ z."""

    S: Tensor
    output: Tensor
    estimator: Tensor


def realise(R: Tensor, L: Tensor, p: int, center: bool | str) -> Realisation:
    """For states of p features. R stacks C, CS, CS², ..., so one shift of it gives S.

    A centring of each window takes one matrix from all those blocks, which is fitted too. Where R
    has too few blocks for its rank, S is the recursion that the first block makes.
    """
    blocks, rank, local = R.unflatten(0, (-1, p)), R.shape[1], isinstance(center, str)
    if local:  # Let L take the window as it is.
        lags = L.unflatten(0, (-1, p))
        weights = level(identity(len(lags), L), center)[0, :, None, None]
        estimator = (lags - weights * lags.sum(0)).flatten(0, 1)
    else:
        estimator = L
    if rank <= (len(blocks) - 1 - local) * p:
        before, after = blocks[:-1], blocks[1:]
        x, y = ((v - local * v.mean(0)).flatten(0, 1) for v in (before, after))
        S = torch.linalg.pinv(x, rtol=1e-10) @ y
        output = blocks[0]
        if local and rank:
            output = output + (after - before @ S).mean(0) @ torch.linalg.pinv(
                S - identity(rank, S), atol=1e-8
            )
        return Realisation(S, output, estimator)
    first = blocks[0] @ estimator.mT
    if local:
        first = first + (weights * identity(p, L)).flatten(0, 1).mT
    eye = identity(len(L), L)
    S = torch.cat([eye[p:], first])
    return Realisation(S, eye[-p:], S.mT)
