"""What all networks share: a user's own, their first weights, and their calls on rows."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import torch
from torch import Tensor, nn

from torchdmd._support import memory
from torchdmd._support.module import NetworkSize

N = TypeVar("N", bound=nn.Module)
# A user's network: a module, or a class or function that makes one from (inputs, outputs).
Network: TypeAlias = nn.Module | Callable[[int, int], nn.Module]


def built(network: Network, size: NetworkSize, role: str) -> nn.Module:
    if isinstance(network, nn.Module):
        return network
    module = network(size.inputs, size.outputs) if callable(network) else network
    if not isinstance(module, nn.Module):
        raise ValueError(f"expected {role}(inputs, outputs) to give a module, got {module!r}")
    return module


def require_room(weights: int) -> None:
    memory.ensure(8 * weights, f"A network of {weights:,} weights", "Use smaller layers.")


@torch.no_grad()
def amplified(network: N, gain: float = 2.5) -> N:
    """With PyTorch's initial weights, a deep network's outputs are nearly linear in its inputs,
    and so nearly dependent. A closed-form fit inverts them, which slows the whole run."""
    for weight in network.parameters():
        weight.mul_(gain if weight.ndim == 2 else 1)
    return network


def on_rows(network: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Call it on (rows, n) whatever the leading dimensions, which layers like BatchNorm1d need."""
    if x.ndim == 2:
        return network(x)
    rows = network(x.reshape(-1, x.shape[-1]))
    return rows.reshape(*x.shape[:-1], *rows.shape[1:])
