"""An encoder of pictures, and its decoder. Both take and give flat vectors."""

import math
from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn

from torchdmd._support import checks
from torchdmd._support.module import Model
from torchdmd.networks.building import require_room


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
        require_room(kernels + math.prod(self._coarse) * self.latent)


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
