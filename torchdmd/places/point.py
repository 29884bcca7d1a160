"""The place of a global model."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchdmd.places.place import Place

BOUND = 2  # times the largest value in the training data. Beyond that, networks only guess.


class Point(Place, name="Point"):
    """One site, whose channels are the whole latent state."""

    _arguments = ("channels",)

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.sites = []
        self.channels = channels

    def extremes(self, fields: Tensor) -> Tensor:
        """A forecast stays within ± these."""
        return BOUND * fields.abs().amax(0)

    def widest(self, extremes: Sequence[Tensor]) -> Tensor:
        return torch.stack(list(extremes)).amax(0)

    def limiter(self, extremes: Tensor, start: Tensor) -> Callable[[Tensor], Tensor]:
        return partial(torch.clamp, min=-extremes, max=extremes)
