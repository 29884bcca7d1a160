"""The stage that lays a state out as a grid of patches, each with a few channels."""

import torch
from torch import Tensor

from torchdmd.stages.features import features_of
from torchdmd.stages.observed import Observed
from torchdmd.stages.stage import Stage, fit_in_blocks, require_features


class Patches(Stage, name="Patches"):
    """A state's features, reordered to (*patches, channels) and flattened again to `size` values.

    A patch's channels are the variables at each of its cells. Masked cells, and those that fill up
    the last patches, hold zeros.
    """

    positions: Tensor  # of each feature among those values
    linear = True
    _arguments = ("size",)
    _exact = ("positions",)
    fit = fit_in_blocks

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size
        self._declare("positions")

    def adopt(self, positions: Tensor) -> None:
        self._store(positions=positions)

    def fit_encode(self, observed: Observed) -> Observed:
        require_features(self, len(self.positions), observed.snapshots)
        return Observed(features_of(self.encode, observed.snapshots))

    def encode(self, x: Tensor) -> Tensor:
        self._require_fit(self.positions)
        return x.new_zeros(*x.shape[:-1], self.size).index_copy(-1, self.positions, x)

    def decode(self, z: Tensor) -> Tensor:
        return z.index_select(-1, self.positions)

    decode_directions = decode

    def sources(self) -> Tensor:
        """For each of the values, the feature that it holds, or −1."""
        features = torch.arange(len(self.positions), device=self.positions.device)
        return features.new_full((self.size,), -1).index_copy(0, self.positions, features)
