"""Eigenvalues and the spectral radius, with gradients that survive repeated eigenvalues.

The eigenvectors of a defective matrix have no inverse. Those of a slightly perturbed one stand in,
and the eigenvalues of a cluster share their gradient, which is right for any symmetric function.
"""

from typing import Any

import torch
from torch import Tensor

from torchdmd._support.errors import NonFiniteError
from torchdmd._support.tensors import lazy_conjugates
from torchdmd.linalg.autograd import FirstOrderOnly
from torchdmd.linalg.cutoffs import identity

_NUDGE, _CLUSTER, _WORST = 1e-9, 1e-4, 1e7
_ON_THE_HOST = 128  # up to so many rows
_library = torch.library.Library("torchdmd", "FRAGMENT")


def eig(S: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eig(_for_the_library(S))
    return values.to(S.device), vectors.to(S.device)


def eigvals(S: Tensor) -> Tensor:
    return torch.linalg.eigvals(_for_the_library(S)).to(S.device)


def _for_the_library(S: Tensor) -> Tensor:
    """On CUDA, torch 2.11 overwrites a matrix stored by columns, and is slow on a small one."""
    if not S.is_cuda:
        return S
    return S.cpu() if S.shape[-1] <= _ON_THE_HOST else S.contiguous()


def nudged(S: Tensor) -> Tensor:
    """S, perturbed in a fixed and generic way so that its eigenvalues are distinct."""
    index = torch.arange(S.shape[-1] ** 2, dtype=torch.float64, device=S.device)
    pattern = (index * (index + 1.7) + 1).sin().view(S.shape[-2:])
    return S + _NUDGE * torch.linalg.matrix_norm(S, keepdim=True) * pattern


def eigenbasis(S: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """λ, V and V⁻¹ of one matrix; or of a slightly perturbed one, if it is defective."""
    values, V = eig(S)
    inverse = torch.linalg.inv_ex(V).inverse
    if not torch.linalg.matrix_norm(inverse) < _WORST:
        values, V = eig(nudged(S))
        inverse = torch.linalg.pinv(V, rtol=1e-15)
    return values, V, inverse


def _decompose(S: Tensor) -> list[Tensor]:
    """For (B, r, r): sorted eigenvalues; and V, V⁻¹ and M, with dλ = M diag(V⁻¹ dS V)."""
    if not S.isfinite().all():
        raise NonFiniteError("expected a finite matrix, got NaN or inf")
    values, V = eig(S)
    order = values.abs().argsort(dim=-1, descending=True, stable=True)
    values, V = values.gather(-1, order), V.gather(-1, order[:, None].expand_as(V))
    inverse, mixing = torch.linalg.inv_ex(V).inverse, identity(S.shape[-1], V).repeat(len(S), 1, 1)
    bad = ~(torch.linalg.matrix_norm(inverse) < _WORST)
    if bad.any():
        moved, V[bad] = eig(nudged(S[bad]))
        inverse[bad], ours = torch.linalg.pinv(V[bad], rtol=1e-14), values[bad]
        size = torch.linalg.matrix_norm(S[bad], keepdim=True)
        close = (ours[:, :, None] - ours[:, None]).abs() <= _CLUSTER * size
        nearest = (ours[:, :, None] - moved[:, None]).abs().argmin(1, keepdim=True)
        shares = close.gather(2, nearest.expand_as(close)).to(V.dtype)
        mixing[bad] = shares / shares.real.sum(2, keepdim=True).clamp(min=1)
    return [part.contiguous() for part in (values, V, inverse, mixing)]


def _pull_back(gradient: Tensor, V: Tensor, inverse: Tensor, mixing: Tensor, real: bool) -> Tensor:
    result = (inverse.mH * (gradient[..., None, :] @ mixing)) @ V.mH
    return result.real if real else result


def _radius(S: Tensor) -> list[Tensor]:
    """The radius and its gradient, which for real S are real: compilers prefer that."""
    values, V, inverse, mixing = _decompose(S)
    first = values.sgn() * (torch.arange(S.shape[-1], device=S.device) == 0)
    slope = _pull_back(first, V, inverse, mixing, real=not S.is_complex())
    return [values[:, 0].abs(), slope.contiguous()]


def _register(name: str, function: Any, shapes: Any) -> None:
    def mapped(info: Any, dims: Any, S: Tensor) -> tuple[list[Tensor], list[int]]:
        S = S.movedim(dims[0], 0)
        parts = getattr(torch.ops.torchdmd, name)(S.flatten(0, 1))
        return [part.unflatten(0, S.shape[:2]) for part in parts], [0] * len(parts)

    _library.define(f"{name}(Tensor S) -> Tensor[]")
    _library.impl(name, lazy_conjugates()(function), "CompositeExplicitAutograd")
    torch.library.register_fake(f"torchdmd::{name}")(shapes)
    torch.library.register_vmap(f"torchdmd::{name}")(mapped)


def _decompose_shapes(S: Tensor) -> list[Tensor]:
    return [S.new_empty(shape, dtype=torch.cdouble) for shape in (S.shape[:2], *[S.shape] * 3)]


_register("decompose", _decompose, _decompose_shapes)
_register("radius", _radius, lambda S: [S.real.new_empty(S.shape[0]), S.new_empty(S.shape)])


class Eigenvalues(torch.autograd.Function):
    """(B, r, r) in double precision → (eigenvalues, ...)."""

    generate_vmap_rule = True

    @staticmethod
    def forward(S: Tensor) -> Any:
        return tuple(torch.ops.torchdmd.decompose(S))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*output)
        ctx.real = not inputs[0].is_complex()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        values, V, inverse, mixing = ctx.saved_tensors
        result = _pull_back(gradients[0], V, inverse, mixing, ctx.real)
        if torch.is_grad_enabled() and not torch.compiler.is_compiling():
            return FirstOrderOnly.apply(result, values)
        return result


def radius(S: Tensor) -> Tensor:
    """The largest modulus of an eigenvalue of (..., r, r), with its first derivative."""
    flat = S.reshape(-1, *S.shape[-2:])
    value, slope = torch.ops.torchdmd.radius(flat.detach())
    return (value + (slope.conj() * (flat - flat.detach())).real.sum((-2, -1))).view(S.shape[:-2])
