"""The dictionary of a law on meshes: the U-Net, with fixed derivatives in place of its stencils."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdmd.networks.building import amplified
from torchdmd.networks.unet import GAIN, UNet
from torchdmd.places.mesh_levels import Level, stencil_size


class MeshStencil(nn.Module):
    """A linear map of each node's values and their derivatives."""

    def __init__(self, dimensions: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.size = stencil_size(dimensions)
        gain = GAIN * math.sqrt(self.size / 2)  # Derivatives are mostly far smaller than values.
        self.map = amplified(nn.Linear(self.size * inputs, outputs), gain)

    def forward(self, fields: Tensor, level: Level) -> Tensor:
        blocks = [self._mapped(derivatives(fields)) for derivatives in level.derivatives]
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks)

    def _mapped(self, derivatives: Tensor) -> Tensor:
        return self.map(derivatives.unflatten(0, (-1, self.size)).transpose(1, 2).flatten(2))


class MeshUNet(UNet, name="MeshUNet"):
    """Within it, fields are (nodes, batch, channels), so that one product serves a whole batch."""

    stencil = MeshStencil

    def forward(self, fields: Tensor, links: Sequence[Level]) -> list[Tensor]:
        """`links` has one mesh for all fields, or one for each."""
        if all(level is links[0] for level in links):
            return self._on_one_mesh(fields, links[0])
        apart = map(self._on_one_mesh, fields.split(1), links)
        return [torch.cat(each) for each in zip(*apart, strict=True)]

    def coarser(self, links: Level) -> Level:
        return links.coarser

    def coarsened(self, fields: Tensor, links: Level) -> Tensor:
        return links.down(fields)

    def refined(self, fields: Tensor, like: Tensor, links: Level) -> Tensor:
        return links.up(fields)

    def _on_one_mesh(self, fields: Tensor, level: Level) -> list[Tensor]:
        nodes = len(level.sizes)
        features = super().forward(fields.transpose(0, 1)[:nodes], level)
        return [pad(each.transpose(0, 1), [0, 0, 0, fields.shape[1] - nodes]) for each in features]
