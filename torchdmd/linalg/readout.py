"""The map from a model in other coordinates back to states."""

import torch
from torch import Tensor

from torchdmd._support.tensors import double_dtype
from torchdmd.linalg.cutoffs import energy, reciprocal
from torchdmd.linalg.snapshots import Snapshots, spans


def fit_readout(features: Snapshots, states: Snapshots, L: Tensor, ridge: float) -> Tensor:
    """D (n, r) that minimises ‖Y − D Lᵀ Φ‖² + ridge · ‖Φ‖² · ‖D Lᵀ‖², Φ being the features of X.

    When the features are the states, it is R. The theorem makes the columns of L orthogonal in
    this problem's inner product, so its normal equations lose no digits once they are scaled.
    """
    dtype = double_dtype(torch.promote_types(L.dtype, states.dtype))
    L = L.to(dtype)
    gram, cross = L.new_zeros(L.shape[1], L.shape[1]), L.new_zeros(L.shape[1], states.features)
    size = L.real.new_zeros(())
    height = max(states.block_rows(states.features + features.features), 256)
    for start, stop in spans(0, states.pairs, height):
        phi = features.read_pairs(start, stop, dtype, None)[0]
        z = phi @ L
        gram += z.mH @ z
        cross += z.mH @ states.read_pairs(start, stop, dtype, None)[1]
        size += energy(phi)
    gram += ridge * size * (L.mH @ L)
    norms = gram.diagonal().real.sqrt()
    gain = reciprocal(norms, norms > 0)[:, None]
    inverse = torch.linalg.pinv(gain * gram * gain.mT, hermitian=True, rtol=1e-12)
    return (gain * (inverse @ (gain * cross))).mT
