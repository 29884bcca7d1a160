"""The theorem as one differentiable operation.

Autograd through `svd` or `eigh` divides by every gap between singular values. The operator depends
only on the kept subspace, so the backward here divides only by gaps across the cut.

The forward is a registered operator because it picks a decomposition for each member of the batch
from its values, which `torch.compile`, `vmap` and fake tensors must not look into.
"""

from typing import Any

import torch
from torch import Tensor

from torchdmd._support.errors import NonFiniteError
from torchdmd._support.tensors import lazy_conjugates
from torchdmd.linalg import theorem
from torchdmd.linalg.cutoffs import energy, identity, reciprocal
from torchdmd.linalg.whitening import whiten

_library = torch.library.Library("torchdmd", "DEF")
_library.define("solve(Tensor x, Tensor y, Tensor penalty, int rank, float rtol) -> Tensor[]")


def _solve(x: Tensor, y: Tensor, penalty: Tensor, rank: int, rtol: float) -> list[Tensor]:
    """On batches (B, m, n) and (B, m, p ≥ n): R, L, then what the backward needs."""
    x_norm, y_norm = (torch.linalg.vector_norm(side, dim=(-2, -1)) for side in (x, y))
    if not ((x_norm + y_norm + penalty).isfinite() & (penalty >= 0)).all():
        bad = (~(x_norm + y_norm).isfinite()).nonzero()
        if len(bad):
            raise NonFiniteError(
                f"expected finite snapshots, got NaN or inf in member {int(bad[0])} of the batch"
            )
        raise ValueError("expected ridge to be finite and non-negative in every member")
    m, n = x.shape[-2:]
    fit = theorem.regress(x, y, penalty, rtol * x_norm)
    if rank < y.shape[-1]:
        R, L, V = theorem.truncate(fit, rank)
    else:  # Nothing is cut, so any basis serves.
        V = identity(n, x).repeat(len(x), 1, 1)
        R, L = theorem.project(fit.W, fit.Z, V)
    # (x xᴴ + α)⁺ y Vₖ: how L answers to changes of x outside its own row space.
    # For long data it is kept as coefficients of H's columns.
    if m < n:
        dual = whiten(x.mH, penalty, rtol * x_norm).W
        outside = dual @ (dual.mH @ (y @ R.conj()))
    else:
        outside = fit.W.mH @ L
    return [part.resolve_conj().contiguous() for part in (R, L, *fit, V, outside, rtol * y_norm)]


_library.impl("solve", lazy_conjugates()(_solve), "CompositeExplicitAutograd")


@torch.library.register_fake("torchdmd::solve")
def _solve_shapes(x: Tensor, y: Tensor, penalty: Tensor, rank: int, rtol: float) -> list[Tensor]:
    batch, m, n = x.shape
    p, q = y.shape[-1], torch.sym_min(m, n)
    shapes = [(p, rank), (n, rank), (n, q), (m, q), (n, q), (q, p), (p, q), (q, rank)]
    return [*(x.new_empty(batch, *shape) for shape in shapes), penalty.new_empty(batch)]


@torch.library.register_vmap("torchdmd::solve")
def _solve_mapped(info: Any, dims: Any, *arguments: Any) -> tuple[list[Tensor], list[int]]:
    tensors = [
        tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
        for tensor, dim in zip(arguments[:3], dims, strict=False)
    ]
    parts = torch.ops.torchdmd.solve(*(tensor.flatten(0, 1) for tensor in tensors), *arguments[3:])
    return [part.unflatten(0, tensors[0].shape[:2]) for part in parts], [0] * len(parts)


class FirstOrderOnly(torch.autograd.Function):
    """Passes a gradient on, and refuses to be differentiated: the result would be wrong."""

    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, anchor: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing to save."""

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise RuntimeError("a DMD fit has first derivatives only; a second one was requested")


class Theorem(torch.autograd.Function):
    """(x, y, penalty, rank, rtol) → (R, L, ...), right for any loss that ignores the basis."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, y: Tensor, penalty: Tensor, rank: int, rtol: float) -> Any:
        return tuple(torch.ops.torchdmd.solve(x, y, penalty, rank, rtol))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(*output[2:])
        ctx.set_materialize_grads(False)  # Zeros for the other outputs would be as large as x.
        ctx.save_for_backward(inputs[1], *output)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        y, R, L, W, H, span, Z, V, outside, floor = ctx.saved_tensors
        grad_R = torch.zeros_like(R) if gradients[0] is None else gradients[0]
        grad_L = torch.zeros_like(L) if gradients[1] is None else gradients[1]
        kept, pull = R.conj(), W.mH @ grad_L
        unseen = outside @ (grad_L - span @ (span.mH @ grad_L)).mH
        if R.shape[-1] == R.shape[-2]:  # Nothing is cut: plain least squares, with Vₖ = I.
            in_space = W @ pull
            grad_y = H @ pull
            grad_x = torch.baddbmm(H @ (unseen - pull @ L.mH - Z @ in_space.mH), y, in_space.mH)
        else:
            J = _turn(Z, V, R.shape[-1], grad_R.conj() + Z.mH @ pull, floor)
            pull = pull + Z @ J
            in_space, fitted = W @ pull, Z @ kept
            grad_y = H @ (pull @ kept.mH + fitted @ J.mH)
            through_H = -(pull @ L.mH + fitted @ in_space.mH)
            # The products are ordered so that the long side is met as seldom as possible.
            if y.shape[-2] < L.shape[-2]:
                grad_x = (y @ J) @ L.mH + (y @ kept) @ in_space.mH + H @ through_H + unseen
            else:
                grad_x = torch.baddbmm(H @ (through_H + unseen), y, J @ L.mH + kept @ in_space.mH)
        results = [grad_x, grad_y, -(in_space.conj() * L).real.sum((-2, -1))]
        if torch.is_grad_enabled() and not torch.compiler.is_compiling():
            results = [FirstOrderOnly.apply(result, L) for result in results]
        return *results, None, None


def _turn(Z: Tensor, V: Tensor, rank: int, gradient: Tensor, floor: Tensor) -> Tensor:
    """J such that the loss changes by Re⟨J, d(ZᴴZ) Vₖ⟩ as the kept subspace turns.

    A tie across the cut has no derivative, and contributes zero.
    """
    sigma = energy(Z @ V, -2).sqrt()
    floor = floor[..., None, None]
    inside, beyond = sigma[..., None, :rank], sigma[..., rank:, None]
    along = V.mH @ gradient
    gain = reciprocal(inside**2 - beyond**2, inside - beyond > floor)
    J = V[..., rank:] @ (along[..., rank:, :] * gain)
    if V.shape[-1] < V.shape[-2]:  # Wide data: the rest of space has singular value zero.
        J = J + (gradient - V @ along) * reciprocal(inside**2, inside > floor)
    return J
