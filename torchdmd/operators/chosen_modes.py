"""The buffers of a model of chosen modes."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdmd._support.tensors import fitting, to_double
from torchdmd.linalg.cutoffs import tolerance
from torchdmd.operators.affine_map import AffineMap
from torchdmd.solvers.modal import partners
from torchdmd.spectrum import eigensystem


class ChosenModes(NamedTuple):
    buffers: dict[str, Tensor]
    frame: Tensor  # Q: the new R is R Q
    gains: Tensor  # the new gains of the inputs are R Q times this


def mask_of(index: Any, count: int) -> np.ndarray:
    if isinstance(index, list | tuple):
        index = [each.item() if isinstance(each, Tensor) else each for each in index]
    chosen = index.numpy(force=True) if isinstance(index, Tensor) else index
    mask = np.zeros(count, bool)
    try:
        mask[chosen if isinstance(chosen, slice) else np.atleast_1d(chosen)] = True
    except IndexError as error:
        raise ValueError(
            f"expected indices of the {count} modes, or a mask of them; got {index!r}"
        ) from error
    if not mask.any():
        raise ValueError("expected at least one mode to keep, got none")
    return mask


def project(model: AffineMap, start: Tensor, index: Any) -> ChosenModes:
    """Project a fit, and its fitted `start`, on the modes and along the other ones."""
    with fitting(model.R.device):
        values, rates, vectors = eigensystem(model.S, model.generator)
        R, matrix, L = map(to_double, (model.R, model.S, model.L))
        if model.generator is not None:
            matrix, values = to_double(model.generator), rates
        mask = torch.as_tensor(mask_of(index, len(values)), device=R.device)
        mask = mask | mask[partners(values, not R.is_complex())]
        frame, dual = _subspaces(matrix, values, vectors, mask)
        new_R, new_L = R @ frame, L @ dual.mT
        new_S = new_L.mT @ new_R
        weights = torch.linalg.pinv(new_S, rtol=tolerance(model.S.dtype)) @ new_L.mT
        gains = weights @ to_double(model.gains)
        lagged, B = (new_R @ gains).tensor_split([gains.shape[1] - model.B.shape[1]], 1)
        buffers = {"R": new_R, "S": new_S, "L": new_L, "B": B}
        if model.lagged.numel():
            buffers["_lagged"] = lagged
        if model.generator is not None:
            buffers["_generator"] = dual @ matrix @ frame
        origin = R.new_zeros(len(R))
        if len(model.mean):
            rest, drift = model.rest
            buffers["offset"] = rest + new_R @ (weights @ drift - rest @ new_L)
            origin = model.mean + rest
        if start.numel():
            buffers["fitted_start"] = origin + (start - origin) @ weights.mT @ new_R.mT
        return ChosenModes({k: v.to(model.R.dtype) for k, v in buffers.items()}, frame, gains)


def _subspaces(S: Tensor, values: Tensor, vectors: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """An orthonormal basis Q of the chosen modes, and D, where Q D projects along the others."""
    frame = _span(S, values[mask], vectors[:, mask])
    both = torch.cat([frame, _span(S, values[~mask], vectors[:, ~mask])], 1)
    if torch.linalg.svdvals(both)[-1] < 1e-6:
        raise ValueError(
            "a chosen mode cannot be told from one that is left out, as with the repeated "
            "eigenvalue of a steady drift: keep both, or neither"
        )
    return frame, torch.linalg.inv(both)[: frame.shape[1]]


def _span(S: Tensor, values: Tensor, vectors: Tensor) -> Tensor:
    if not len(values):
        return S[:, :0]
    parts = vectors if S.is_complex() else torch.cat([vectors.real, vectors.imag], 1)
    u, sigma, _ = torch.linalg.svd(parts, full_matrices=False)
    if sigma[len(values) - 1] > 1e-6:
        return u[:, : len(values)]
    # A defective eigenvalue lacks eigenvectors, but the product of the S − λ vanishes on its space.
    product = eye = torch.eye(len(S), dtype=vectors.dtype, device=S.device)
    for value in values:
        product = product @ (S - value * eye)
    null = torch.linalg.svd(product if S.is_complex() else product.real).Vh.mH
    return null[:, len(S) - len(values) :]
