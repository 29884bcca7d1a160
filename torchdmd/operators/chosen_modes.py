"""The buffers of a model of chosen modes."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdmd._support.tensors import to_double
from torchdmd.linalg import affine
from torchdmd.linalg.cutoffs import tolerance
from torchdmd.solvers.modal import partners


class Kept(NamedTuple):
    buffers: dict[str, Tensor]
    frame: Tensor  # Q: the new R is R Q
    pushes: Tensor  # the new gains of the inputs are R Q times this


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


def of(model: Any, index: Any) -> Kept:
    """Project a `LowRankDMD` on the modes, along the other ones."""
    spectrum, real, generated = model.spectrum(), not model.S.is_complex(), len(model._generator)
    mask = torch.as_tensor(mask_of(index, len(spectrum)), device=model.S.device)
    mask = mask | mask[partners(spectrum._rates if generated else spectrum._values, real)]
    R, S, L = map(to_double, (model.R, model.S, model.L))
    matrix = to_double(model._generator) if generated else S
    values = spectrum._rates if generated else spectrum._values
    frame, dual = _subspaces(matrix, values, spectrum._vectors, mask)
    new_R, new_L = R @ frame, L @ dual.mT
    new_S = new_L.mT @ new_R
    weights = torch.linalg.pinv(new_S, rtol=tolerance(model.S.dtype)) @ new_L.mT
    pushes = weights @ to_double(model._gains)
    buffers = {"R": new_R, "S": new_S, "L": new_L}
    buffers["B"] = new_R @ (weights @ to_double(model.B))
    if model._lagged.numel():
        buffers["_lagged"] = new_R @ (weights @ to_double(model._lagged))
    if generated:
        buffers["_generator"] = dual @ matrix @ frame
    origin = R.new_zeros(len(R))
    if len(model.mean):
        rest, drift = affine.rest(R, L, to_double(model.offset), tolerance(model.R.dtype))
        buffers["offset"] = rest + new_R @ (weights @ drift - rest @ new_L)
        origin = model.mean + rest
    if model.fitted_start.numel():
        buffers["fitted_start"] = origin + (model.fitted_start - origin) @ weights.mT @ new_R.mT
    return Kept({name: value.to(model.R.dtype) for name, value in buffers.items()}, frame, pushes)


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
