"""Directions as their cosines and sines, in which 359° and 1° lie close together."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdmd._support.module import Model


class Compass(Model, name="Compass"):
    """Along the last axis of a state, each direction becomes its cosine, and the sines follow last.

    Args:
        positions: Those of the directions along that axis; or None if the whole state is one
            field of directions, which then gets such an axis.
        turns: The size of a whole turn of each, in its unit.
        starts: Where the values of each begin, as at 0 or at −180.
    """

    sources: Tensor  # the feature that each encoded one comes from
    places: Tensor  # where each feature, or its cosine, is among the encoded ones
    directions: Tensor  # the numbers of the features that are directions, (d,)
    sines: Tensor  # where their sines are among the encoded ones, (d,)
    circles: Tensor  # their turns and their starts, (2, d)
    _arguments = ("positions", "turns", "starts")
    _exact = ("sources", "places", "directions", "sines", "circles")

    def __init__(
        self, positions: list[int] | None, turns: list[float], starts: list[float]
    ) -> None:
        super().__init__()
        self.positions = positions
        self.turns = turns
        self.starts = starts
        self._declare(*self._exact)

    def widened(self, whole: Tensor) -> Tensor:
        """Values in the shape of one state, with those of the directions once more."""
        whole = whole[..., None] if self.positions is None else whole
        return torch.cat([whole, whole[..., self.positions or [0]]], -1)

    def widened_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        return tuple(self.widened(torch.empty(tuple(shape), device="meta")).shape)

    def narrowed(self, whole: Tensor) -> Tensor:
        """The reverse."""
        return whole[..., 0] if self.positions is None else whole[..., : -len(self.positions)]

    def lay_out(self, kept: Tensor) -> None:
        """`kept` marks the features in a whole state."""
        is_kept = self.widened(kept)
        sources = self.widened(kept.flatten().cumsum(0).view(kept.shape) - 1)[is_kept]
        width = is_kept.shape[-1]
        # For a sine, the number of its direction; and otherwise negative.
        numbers = torch.arange(width, device=kept.device) - (width - len(self.turns))
        numbers = numbers.expand_as(is_kept)[is_kept]
        sines = (numbers >= 0).nonzero()[:, 0]
        circles = torch.tensor([self.turns, self.starts], dtype=torch.float64, device=kept.device)
        self._store(
            sources=sources,
            places=(numbers < 0).nonzero()[:, 0],
            directions=sources[sines],
            sines=sines,
            circles=circles[:, numbers[sines]],
        )

    @property
    def radian(self) -> Tensor:
        """In the unit of each direction."""
        return self.circles[0] / math.tau

    def encode(self, states: Tensor) -> Tensor:
        angles = states.index_select(-1, self.directions) / self.radian.to(states.dtype)
        encoded = states.index_select(-1, self.sources)
        encoded = encoded.index_copy(-1, self.places[self.directions], angles.cos())
        return encoded.index_copy(-1, self.sines, angles.sin())

    def decode(self, encoded: Tensor) -> Tensor:
        cosines, sines = self._of_the_directions(encoded)
        turns, starts = self.circles.to(encoded.dtype)
        angles = torch.atan2(sines, cosines) * self.radian.to(encoded.dtype)
        return self._beside_the_others(starts + (angles - starts) % turns, encoded)

    def bounds(self, forecast: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """From encoded ones. Those of a direction lie up to half a turn to either side of it."""
        cosines, sines = self._of_the_directions(forecast)
        of_cosines, of_sines = self._of_the_directions((high - low) / 2)
        length = torch.hypot(cosines, sines)
        across = torch.hypot(of_cosines * sines, of_sines * cosines) / length
        angles = torch.where(across < length, (across / length).clamp(max=1).asin(), math.pi)
        middle = self.decode(forecast).index_select(-1, self.directions)
        width = angles * self.radian.to(angles.dtype)
        return self._beside_the_others(middle - width, low), self._beside_the_others(
            middle + width, high
        )

    def encode_noise(self, noise: Tensor) -> Tensor:
        in_radians = noise.index_select(-1, self.directions) / self.radian
        return noise.index_copy(-1, self.directions, in_radians).index_select(-1, self.sources)

    def decode_spread(self, mean: Tensor, spread: Tensor) -> Tensor:
        low, high = self.bounds(mean, mean - spread, mean + spread)
        return (high - low) / 2

    def decode_marks(self, marks: Tensor) -> Tensor:
        """A direction has one if its cosine or its sine has."""
        of_cosines, of_sines = self._of_the_directions(marks)
        return self._beside_the_others(of_cosines | of_sines, marks)

    def _of_the_directions(self, encoded: Tensor) -> tuple[Tensor, Tensor]:
        cosines = encoded.index_select(-1, self.places[self.directions])
        return cosines, encoded.index_select(-1, self.sines)

    def _beside_the_others(self, directions: Tensor, encoded: Tensor) -> Tensor:
        return encoded.index_select(-1, self.places).index_copy(-1, self.directions, directions)
