"""The window of a model's sensors, from the z at its end.

z stands for no state before the first whole window of a run, so no path could pass through those.
"""

import torch
from torch import Tensor

from torchdmd.linalg.ridge import NormalEquations
from torchdmd.stages.autoencoder import Autoencoder
from torchdmd.tracking.record import Record


class PastReadings(Record):
    """A further last layer of the decoder, in standard units."""

    layer: Tensor  # (decoder features, context, sensors)
    error: Tensor  # its RMSE for each sensor
    _exact = ("layer", "error")

    def take(self, autoencoder: Autoencoder, z: Tensor, windows: Tensor) -> None:
        features = autoencoder.decoder_features(z)
        layer = NormalEquations.of(features, windows.flatten(1)).solve()
        self.adopt(layer=layer.unflatten(1, windows.shape[1:]))
        self.adopt(error=(self.of(autoencoder, z) - windows).square().mean((0, 1)).sqrt())

    def of(self, autoencoder: Autoencoder, z: Tensor) -> Tensor:
        """(..., context, sensors)."""
        features = autoencoder.decoder_features(z.to(autoencoder.scale))
        return torch.tensordot(features.double(), self.layer, 1)
