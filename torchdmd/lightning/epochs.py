"""The loaders of `LearnedDMD`, for either kind of batch."""

import math
from collections.abc import Iterator
from typing import Generic

import torch
from lightning import Trainer

from torchdmd._support.seeds import derived_seed
from torchdmd.lightning.windows import ResumesByProgress, batches_done
from torchdmd.training.batches import Batch_co, Draws, Share
from torchdmd.training.recipe import Recipe
from torchdmd.training.sizes import MOST_EPOCHS


def planned_steps(recipe: Recipe, trainer: Trainer) -> int:
    return trainer.max_steps if trainer.max_steps > 0 else recipe.training_steps


class TrainingBatches(ResumesByProgress, Generic[Batch_co]):
    """An epoch of batches. Each depends only on the seed and on its place in the run.

    So a resumed run gets the batches of an unbroken one, and processes get their shares of the
    batch that one process would get.
    """

    def __init__(
        self, sampler: Draws[Batch_co], recipe: Recipe, batch_size: int, seed: int, trainer: Trainer
    ) -> None:
        self._sampler = sampler
        self._batch_size = batch_size * trainer.world_size
        self._seed = seed
        self._trainer = trainer
        steps = planned_steps(recipe, trainer)
        epochs = min(math.ceil(steps / recipe.shortest_epoch), MOST_EPOCHS)
        self._in_an_epoch = math.ceil(steps / epochs) * trainer.accumulate_grad_batches
        self._steps = steps

    def __len__(self) -> int:
        return self._in_an_epoch

    def __iter__(self) -> Iterator[Batch_co]:
        # As a generator, it looks at the Trainer only when the first batch is due.
        trainer = self._trainer
        share = Share(trainer.global_rank, trainer.world_size)
        epoch = trainer.current_epoch
        for index in range(batches_done(trainer), len(self)):
            generator = torch.Generator().manual_seed(derived_seed(self._seed, epoch, index))
            progress = trainer.global_step / self._steps
            yield self._sampler.draw(self._batch_size, progress, generator, share)


class OneBatch(Generic[Batch_co]):
    """A loader of it. Lightning would take a list for a list of loaders."""

    def __init__(self, batch: Batch_co) -> None:
        self._batch = batch

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Batch_co]:
        yield self._batch
