"""Encoders and decoders. All take and give flat vectors with any leading dimensions."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TypeAlias, TypeVar

import torch
from torch import Tensor, nn

from torchdmd._support import checks, memory
from torchdmd._support.module import Model, NetworkSize
from torchdmd.stages.features import on_rows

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


def _require_room(weights: int) -> None:
    memory.ensure(8 * weights, f"A network of {weights:,} weights", "Use smaller layers.")


@torch.no_grad()
def amplified(network: N, gain: float = 2.5) -> N:
    """With PyTorch's initial weights, a deep network's outputs are nearly linear in its inputs,
    and so nearly dependent. A closed-form fit inverts them, which slows the whole run."""
    for weight in network.parameters():
        weight.mul_(gain if weight.ndim == 2 else 1)
    return network


class MLP(Model, name="MLP"):
    """SiLU layers of the `hidden` sizes: (..., inputs) → (..., outputs)."""

    _arguments = ("inputs", "outputs", "hidden")

    def __init__(self, inputs: int, outputs: int, hidden: Sequence[int] = (64, 64)) -> None:
        super().__init__()
        sizes = [checks.integer("a layer's size", size) for size in (inputs, *hidden, outputs)]
        self.inputs, *self.hidden, self.outputs = sizes
        _require_room(sum(a * b for a, b in pairwise(sizes)))
        layers = [part for a, b in pairwise(sizes) for part in (nn.Linear(a, b), nn.SiLU())]
        self.layers = nn.Sequential(*layers[:-1])

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x)


class _Convolutional(Model):
    _arguments = ("shape", "latent", "channels")

    def __init__(self, shape: Sequence[int], latent: int, channels: Sequence[int]) -> None:
        super().__init__()
        if len(shape) != 3:
            raise ValueError(f"expected shape to be (channels, height, width), got {shape}")
        self.shape = [checks.integer("a size in shape", size) for size in shape]
        self.channels = [checks.integer("a channel count", count) for count in channels]
        self.latent = checks.integer("latent", latent)
        self._widths = [self.shape[0], *self.channels]
        self._coarse = [self._widths[-1], *(-(-size >> len(channels)) for size in self.shape[1:])]
        kernels = sum(16 * a * b for a, b in pairwise(self._widths))
        _require_room(kernels + math.prod(self._coarse) * self.latent)


class ConvEncoder(_Convolutional, name="ConvEncoder"):
    """Fields of `shape` (channels, height, width), flattened, → (..., latent).

    Each entry of `channels` is a convolution that halves the grid.
    """

    def __init__(
        self, shape: Sequence[int], latent: int, channels: Sequence[int] = (8, 16, 16)
    ) -> None:
        super().__init__(shape, latent, channels)
        layers: list[nn.Module] = []
        for a, b in pairwise(self._widths):
            layers += [nn.Conv2d(a, b, 3, stride=2, padding=1), nn.SiLU()]
        self.layers = nn.Sequential(
            *layers, nn.Flatten(), nn.Linear(math.prod(self._coarse), latent)
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x.reshape(-1, *self.shape)).reshape(*x.shape[:-1], self.latent)


class ConvDecoder(_Convolutional, name="ConvDecoder"):
    """The mirror of `ConvEncoder`: (..., latent) → flattened fields of `shape`."""

    def __init__(
        self, shape: Sequence[int], latent: int, channels: Sequence[int] = (8, 16, 16)
    ) -> None:
        super().__init__(shape, latent, channels)
        layers: list[nn.Module] = [
            nn.Linear(latent, math.prod(self._coarse)),
            nn.Unflatten(1, self._coarse),
        ]
        for a, b in pairwise(reversed(self._widths)):
            layers += [nn.SiLU(), nn.ConvTranspose2d(a, b, 4, stride=2, padding=1)]
        self.layers = nn.Sequential(*layers)

    def forward(self, z: Tensor) -> Tensor:
        fields = self.layers(z.reshape(-1, self.latent))[..., : self.shape[1], : self.shape[2]]
        return fields.reshape(*z.shape[:-1], math.prod(self.shape))


class _Scaled(Model):
    """A network that works on (state − shift) / scale. The shift keeps all its digits.

    It is a second to `stages.Scale`, because released checkpoints name these buffers, and because
    callbacks that average weights need buffers that keep their shapes.
    """

    shift: Tensor
    scale: Tensor
    _exact = ("shift",)
    casts_its_input = True

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("shift", torch.zeros(()))
        self.register_buffer("scale", torch.ones(()))

    def scale_by(self, shift: Tensor, scale: Tensor) -> None:
        self._store(shift=shift.to(self.shift.device, torch.float64), scale=scale.to(self.scale))


class LearnedDictionary(_Scaled, name="LearnedDictionary"):
    """States in the user's units → the encoder's features, after the scaled state if it is kept."""

    _arguments = ("encoder", "keep_state", "constant")

    def __init__(self, encoder: nn.Module, keep_state: bool, constant: bool = False) -> None:
        super().__init__()
        self.encoder, self.keep_state, self.constant = encoder, keep_state, constant

    def scaled(self, x: Tensor) -> Tensor:
        return ((x - self.shift) / self.scale).to(self.scale.dtype)

    def forward(self, x: Tensor) -> Tensor:
        """In double precision, since learned features are often nearly dependent."""
        scaled = self.scaled(x)
        features = on_rows(self.encoder, scaled).double()
        if self.constant:
            features = nn.functional.pad(features, (0, 1), value=1.0)
        return torch.cat([scaled.double(), features], -1) if self.keep_state else features


class LearnedReadout(_Scaled, name="LearnedReadout"):
    """Features → states in the user's units. Without a decoder, the state is read off the front."""

    _arguments = ("decoder",)

    def __init__(self, decoder: nn.Module | None) -> None:
        super().__init__()
        self.decoder = decoder

    def scaled(self, z: Tensor) -> Tensor:
        z = z.to(self.scale.dtype)
        return (
            z[..., : len(self.shift)]
            if self.decoder is None
            else on_rows(self.decoder, z).to(z.dtype)
        )

    def forward(self, z: Tensor) -> Tensor:
        return self.scaled(z) * self.scale + self.shift
