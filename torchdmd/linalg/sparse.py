"""Products with a fixed sparse matrix, on any device, with gradients and in an export."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchdmd._support.lazy import scipy
from torchdmd._support.tensors import has_values


class SparseMap:
    """As an `embedding_bag`, whose kernel is twice as fast as that of torch's sparse tensors."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = scipy.sparse.csr_array(matrix)
        self._tensors: dict[tuple[torch.device, torch.dtype], list[Tensor]] = {}

    @cached_property
    def transposed(self) -> "SparseMap":
        return SparseMap(self._matrix.T)

    def __call__(self, values: Tensor) -> Tensor:
        """(columns, ...) → (rows, ...)."""
        flat = values.flatten(1)
        is_recorded = flat.requires_grad and has_values(flat)
        product = _Product.apply(flat, self) if is_recorded else self.times(flat)
        return product.unflatten(1, values.shape[1:])

    def times(self, dense: Tensor) -> Tensor:
        columns, starts, weights = self._like(dense)
        return embedding_bag(
            columns, dense.contiguous(), starts, mode="sum", per_sample_weights=weights
        )

    def _like(self, dense: Tensor) -> list[Tensor]:
        key, matrix = (dense.device, dense.dtype), self._matrix
        if key in self._tensors:
            return self._tensors[key]
        with torch.inference_mode(False):
            numbers = (matrix.indices, matrix.indptr[:-1])
            tensors = [torch.as_tensor(each, device=dense.device).int() for each in numbers]
            tensors.append(torch.as_tensor(matrix.data, device=dense.device).to(dense.dtype))
        if has_values(dense):
            self._tensors[key] = tensors
        return tensors


class _Product(torch.autograd.Function):
    """The backward pass of an `embedding_bag` would sort the entries anew each time."""

    @staticmethod
    def forward(ctx: Any, dense: Tensor, matrix: SparseMap) -> Tensor:
        ctx.matrix = matrix
        return matrix.times(dense)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return ctx.matrix.transposed(gradients[0]), None


def with_unit_rows(matrix: Any) -> Any:
    """Each row sums to 1."""
    return scipy.sparse.diags_array(1 / matrix.sum(1).clip(1e-300)) @ matrix
