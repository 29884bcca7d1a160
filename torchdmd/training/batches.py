"""What the batches of both kinds share."""

import math
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from torchdmd.training.recipe import Recipe

Batch_co = TypeVar("Batch_co", covariant=True)


class Share(NamedTuple):
    """The part of a batch that one process takes."""

    rank: int = 0
    processes: int = 1

    def of(self, rows: Tensor) -> Tensor:
        return rows[self.rank :: self.processes]


class Draws(Protocol[Batch_co]):
    def draw(
        self, batch_size: int, progress: float, generator: torch.Generator, share: Share
    ) -> Batch_co:
        """Every process draws the whole batch, and keeps its share.

        `batch_size` is the DataModule's, for all processes. `progress` is the part of the
        training that is done.
        """


def rollout_length(first: int, longest: int, grown: float) -> int:
    """Short rollouts come first, since an untrained model loses long ones. `grown` rises to 1."""
    first = min(first, longest)
    return round(first + min(grown, 1) * (longest - first))


def split_windows(windows: Tensor, recipe: Recipe) -> tuple[Tensor, Tensor | None]:
    """The states, and any controls, of a batch (N, T, n + c)."""
    features, controls = math.prod(recipe.shape), recipe.inputs + recipe.parameters
    fewest = recipe.delays + recipe.stride
    if recipe.static_fields or recipe.input_fields:
        raise ValueError("plain batches hold no fields: give the Trainer a TrajectoryDataModule")
    if not isinstance(windows, Tensor):
        raise ValueError(f"expected each batch to be one tensor, got {type(windows).__name__}")
    if windows.ndim != 3 or windows.shape[2] != features + controls or windows.shape[1] < fewest:
        raise ValueError(
            f"expected batches (N, T, {features + controls}) with T of at least {fewest}, "
            f"got {tuple(windows.shape)}"
        )
    return windows[..., :features], windows[..., features:] if controls else None
