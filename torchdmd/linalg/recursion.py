"""The latent recursion z ← S z."""

import torch
from torch import Tensor


def unroll(S: Tensor, first: Tensor, steps: int) -> Tensor:
    """z, S z, S² z, ... as (*batch, steps, r), from z of shape (*batch, r)."""
    latent = first[..., None, :]
    power = S.mT
    if 8 * steps < S.shape[-1]:  # Squaring S would cost more than the steps.
        states = [latent]
        for _ in range(steps - 1):
            states.append(states[-1] @ power)
        return torch.cat(states, -2)
    done = 1
    while done < steps:
        count = min(done, steps - done)
        latent = torch.cat([latent, latent[..., :count, :] @ power], -2)
        done += count
        if done < steps:
            power = power @ power
    return latent


def unroll_forced(S: Tensor, first: Tensor, pushes: Tensor) -> Tensor:
    """z₁ = first and zₜ₊₁ = S zₜ + pushes[t], as (*batch, len(pushes) + 1, r)."""
    batch = torch.broadcast_shapes(first.shape[:-1], pushes.shape[:-2])
    states = [first.expand(*batch, -1)[..., None, :]]
    for push in pushes.unbind(-2):
        states.append(states[-1] @ S.mT + push[..., None, :])
    return torch.cat(states, -2)
