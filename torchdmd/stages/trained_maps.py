"""The dictionary and the readout of a `KoopmanAutoencoder`: networks behind a scale."""

import torch
from torch import Tensor, nn

from torchdmd._support.module import Model
from torchdmd.networks.building import on_rows
from torchdmd.stages import Scale


class _BehindAScale(Model):
    _like: Tensor  # is empty, and has the type of the network
    casts_its_input = True

    def __init__(self) -> None:
        super().__init__()
        self.scale = Scale(center=True, fixed=True)
        self._declare("_like")

    @property
    def dtype(self) -> torch.dtype:
        return self._like.dtype

    def scale_by(self, mean: Tensor, unit: Tensor) -> None:
        self.scale.adopt(unit.to(self._like), mean.to(self._like.device, torch.float64))


class LearnedDictionary(_BehindAScale, name="LearnedDictionary"):
    """States in the user's units → the encoder's features, after the scaled state if it is kept."""

    _arguments = ("encoder", "keep_state", "constant")

    def __init__(self, encoder: nn.Module, keep_state: bool, constant: bool = False) -> None:
        super().__init__()
        self.encoder, self.keep_state, self.constant = encoder, keep_state, constant

    def scaled(self, x: Tensor) -> Tensor:
        return self.scale.encode(x).to(self.dtype)

    def forward(self, x: Tensor) -> Tensor:
        """In double precision, since learned features are often nearly dependent."""
        scaled = self.scaled(x)
        features = on_rows(self.encoder, scaled).double()
        if self.constant:
            features = nn.functional.pad(features, (0, 1), value=1.0)
        return torch.cat([scaled.double(), features], -1) if self.keep_state else features


class LearnedReadout(_BehindAScale, name="LearnedReadout"):
    """Features → states in the user's units. Without a decoder, the state is read off the front."""

    _arguments = ("decoder",)

    def __init__(self, decoder: nn.Module | None) -> None:
        super().__init__()
        self.decoder = decoder

    def scaled(self, z: Tensor) -> Tensor:
        z = z.to(self.dtype)
        return (
            z[..., : len(self.scale.unit)]
            if self.decoder is None
            else on_rows(self.decoder, z).to(z.dtype)
        )

    def forward(self, z: Tensor) -> Tensor:
        return self.scale.decode(self.scaled(z).double())
