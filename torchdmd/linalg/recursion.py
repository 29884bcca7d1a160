"""Rollouts: the latent recursion z ← S z, and forecasts that are fed back."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchdmd._support.errors import ForecastOverflowError
from torchdmd._support.tensors import holds_nan_or_inf
from torchdmd.linalg.eigen import eigenbasis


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


def unroll_forced(S: Tensor, first: Tensor, forcing: Tensor) -> Tensor:
    """z₁ = first and zₜ₊₁ = S zₜ + forcing[t], as (*batch, len(forcing) + 1, r)."""
    batch = torch.broadcast_shapes(first.shape[:-1], forcing.shape[:-2])
    states = [first.expand(*batch, -1)[..., None, :]]
    for effect in forcing.unbind(-2):
        states.append(states[-1] @ S.mT + effect[..., None, :])
    return torch.cat(states, -2)


def feed_back(
    window: Tensor, steps: int, block: Callable[[Tensor, int], Tensor], checked: bool = True
) -> Tensor:
    """Forecast `steps` states, moving the window on by those that `block(window, done)` gives."""
    parts, done = [], 0
    while done < steps:
        parts.append(block(window, done)[..., : steps - done, :])
        done += parts[-1].shape[-2]
        if done < steps:
            earlier = window.expand(*parts[-1].shape[:-2], -1, -1)
            window = torch.cat([earlier, parts[-1]], -2)[..., -window.shape[-2] :, :]
    forecast = parts[0] if len(parts) == 1 else torch.cat(parts, -2)
    if checked and holds_nan_or_inf(forecast):
        step = int((~forecast.isfinite()).movedim(-2, 0).flatten(1).any(1).nonzero()[0]) + 1
        raise ForecastOverflowError(
            f"the forecast overflows at step {step}, having left the states that the fit saw. "
            "Forecast fewer steps, or fit with a larger ridge or a bounded dictionary"
        )
    return forecast


def powers(S: Tensor, latent: Tensor, counts: Sequence[int]) -> Tensor:
    """Row i of `latent` (*batch, len(counts), r) after counts[i] steps, by repeated squaring."""
    power = S.mT
    for bit in range(max(counts).bit_length()):
        power = power @ power if bit else power
        odd = [bool(count >> bit & 1) for count in counts]
        if all(odd):
            latent = latent @ power
        elif any(odd):
            latent = torch.where(
                torch.tensor(odd, device=S.device)[:, None], latent @ power, latent
            )
    return latent


def part_of_a_step(
    S: Tensor, generator: Tensor | None, first: Tensor, offset: Tensor, shares: Tensor
) -> Tensor:
    """z after each share in (−1, 1) of a step z ← S z + offset, as (*batch, len(shares), r).

    A negative eigenvalue of a real S has no real root. It gives the real part, |λ|ᵗ cos πt.
    """
    if first.is_complex() and not S.is_complex():
        real = part_of_a_step(S, generator, first.real, offset, shares)
        return torch.complex(real, part_of_a_step(S, generator, first.imag, 0 * offset, shares))
    values, V, inverse = eigenbasis(S if generator is None else generator)
    rates, gone = values, torch.zeros_like(values.real, dtype=torch.bool)
    if generator is None:
        gone = values.abs() <= 1e-13 * values.abs().max()
        rates = torch.where(gone, 1, values).log()
    grown = torch.where(
        gone, -(shares[:, None] != 0).to(V.dtype), (shares[:, None] * rates).expm1()
    )
    whole = torch.where(gone, -1, rates.expm1())
    summed = torch.where(whole == 0, shares[:, None], grown / torch.where(whole == 0, 1, whole))
    modal = (first.to(V.dtype) @ inverse.mT)[..., None, :] * grown + summed * (
        inverse @ offset.to(V.dtype)
    )
    change = modal @ V.mT
    return first[..., None, :] + (change if S.is_complex() else change.real).to(first.dtype)
