"""z′ = z + [1, z, u, g(z, u)] K, where g is a network of two SiLU layers and K is a ridge fit.

Training spends most of its time in these small products, so their gradients are written by hand.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import silu

from torchdmd._support.tensors import allow_work_in_place


class Step(NamedTuple):
    """For given inputs: h = silu(silu(z W1 + biases[t]) W2 + b2), z′ = z A + h G + drifts[t]."""

    W1: Tensor
    biases: Tensor  # (steps, batch or 1, hidden)
    W2: Tensor
    b2: Tensor
    A: Tensor
    G: Tensor
    drifts: Tensor  # (steps, batch or 1, latent)


def advance(z: Tensor, step: Step, bound: Any, tape: list[Tensor] | None = None) -> Tensor:
    """(batch, latent) → (steps, batch, latent), within ±bound. `tape` takes the activations."""
    if tape is None and allow_work_in_place(z, *step):
        return _advance_in_place(z, step, bound).clone()  # An inference tensor has no gradients.
    states, low = [], -bound
    for bias, drift in zip(step.biases.unbind(), step.drifts.unbind(), strict=True):
        first = torch.addmm(bias, z, step.W1)
        second = torch.addmm(step.b2, silu(first), step.W2)
        linear_part = torch.addmm(drift, z, step.A)
        z = torch.addmm(linear_part, silu(second), step.G).clamp(low, bound)
        states.append(z)
        if tape is not None:
            tape += (first, second)
    return torch.stack(states)


@torch.inference_mode()
def _advance_in_place(z: Tensor, step: Step, bound: Tensor) -> Tensor:
    """For a few histories, allocations and autograd's records would take most of the time."""
    if len(z) == 1:  # It seldom meets the bound, which costs a sixth of each step.
        states = _steps_in_place(z, step, None)
        if (states.abs() <= bound).all():
            return states
    return _steps_in_place(z, step, (-bound, bound))


def _steps_in_place(z: Tensor, step: Step, limits: tuple[Tensor, Tensor] | None) -> Tensor:
    shape = (len(step.biases), len(z), -1)
    sums = torch.cat([step.biases.expand(shape), step.drifts.expand(shape)], -1)
    firsts, states = sums.tensor_split([len(step.W2)], -1)
    seconds = step.b2.repeat(*shape[:2], 1)
    from_z, W2, G = torch.cat([step.W1, step.A], 1), step.W2.contiguous(), step.G.contiguous()
    silu_ = torch._C._nn.silu_  # noqa: SLF001
    for both, first, second, state in zip(sums, firsts, seconds, states, strict=True):
        both.addmm_(z, from_z)
        second.addmm_(silu_(first), W2)
        z = state.addmm_(silu_(second), G)
        if limits is not None:
            z.clamp_(*limits)
    return states


class Rollout(torch.autograd.Function):
    """`advance`. Its backward pass sums the weights' gradients over all steps in one product."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, bound: float, *parts: Tensor) -> Tensor:
        tape: list[Tensor] = []
        states = advance(z, Step(*parts), bound, tape)
        ctx.save_for_backward(z, states, torch.stack(tape[::2]), torch.stack(tape[1::2]), *parts)
        ctx.bound = bound
        return states

    @staticmethod
    def backward(ctx: Any, *outer: Tensor) -> Any:
        start, states, first, second, *parts = ctx.saved_tensors
        step, through_silu = Step(*parts), torch.ops.aten.silu_backward.default
        W1, W2, A, G = step.W1.mT, step.W2.mT, step.A.mT, step.G.mT
        free, gradient, found = states.abs() < ctx.bound, torch.zeros_like(start), []
        for direct, inside, one, two in [*zip(outer[0], free, first, second, strict=True)][::-1]:
            of_z = (gradient + direct).mul_(inside)
            of_second = through_silu(of_z @ G, two)
            of_first = through_silu(of_second @ W2, one)
            gradient = (of_z @ A).addmm_(of_first, W1)
            found.append((of_z, of_first, of_second))
        of_z, of_first, of_second = (torch.stack(each[::-1]) for each in zip(*found, strict=True))
        z = torch.cat([start[None], states[:-1]])

        def summed(rows: Tensor, gradients: Tensor) -> Tensor:
            return rows.flatten(0, 1).mT @ gradients.flatten(0, 1)

        gradients = Step(
            summed(z, of_first),
            of_first.sum_to_size(step.biases.shape),
            summed(silu(first), of_second),
            of_second.sum((0, 1)),
            summed(z, of_z),
            summed(silu(second), of_z),
            of_z.sum_to_size(step.drifts.shape),
        )
        return gradient, None, *gradients
