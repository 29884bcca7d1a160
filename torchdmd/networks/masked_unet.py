"""The dictionary of a law for any place: a U-Net to which a wall looks like an obstacle."""

from collections.abc import Sequence

from torch import Tensor

from torchdmd.linalg import grids
from torchdmd.networks.unet import Stencil, UNet


class OpenStencil(Stencil):
    """It sees zeros beyond a wall."""

    def forward(self, fields: Tensor, wraps: Sequence[bool]) -> Tensor:
        kernel = self.map.weight.view(self.kernel_shape)
        return grids.convolved_with_zeros(fields, wraps, kernel, self.map.bias)


class MaskedUNet(UNet, name="MaskedUNet"):
    """Its features are zero outside the place. The last input is the share of a site inside it."""

    stencil = OpenStencil

    def masked(self, features: Tensor, fields: Tensor) -> Tensor:
        return features * fields[..., -1:].sign()
