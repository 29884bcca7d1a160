"""The batches of `LearnedDMD`: pairs for the closed-form fit, and rollouts to judge it by."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from lightning import Trainer
from torch import Tensor

from torchdmd._support.seeds import derived_seed
from torchdmd.lightning.learning.recipe import Recipe
from torchdmd.lightning.windows import ResumesByProgress, batches_done
from torchdmd.linalg.delays import stretches_at
from torchdmd.models.encoded_runs import EncodedRuns


class Pairs(NamedTuple):
    """Encoder inputs at some snapshots and at later ones."""

    before: Tensor  # (pairs, seen)
    after: Tensor  # one stride later
    following: Tensor  # one snapshot later; it has no rows where the stride is 1
    controls: Tensor  # (pairs, c)
    targets: Tensor  # the states at the first few of `before`, for the decoder


class Rollouts(NamedTuple):
    starts: Tensor  # encoder inputs, (rollouts, seen)
    controls: Tensor  # (rollouts, steps, c)
    scored: Tensor  # the steps that count, from 0, (rollouts, k)
    targets: Tensor  # the states that those should reach, (rollouts, k, modes)


class Batch(NamedTuple):
    pairs: Pairs
    rollouts: Rollouts


class Share(NamedTuple):
    """The part of a batch that one process takes."""

    rank: int = 0
    processes: int = 1

    def of(self, rows: Tensor) -> Tensor:
        return rows[self.rank :: self.processes]


class Sampler:
    """Draws batches from encoded runs. It never waits for their device."""

    def __init__(self, runs: EncodedRuns, recipe: Recipe) -> None:
        self._runs = runs
        self._recipe = recipe
        # Rows by how many follow them, so that those which can start a rollout come first.
        rows_left, self._by_room = runs.rows_left.cpu().sort(descending=True, stable=True)
        self._longest = min(recipe.rollout_steps, int(rows_left[0]) // recipe.stride)
        if not self._longest:
            raise ValueError(
                f"expected runs of at least {recipe.delays + recipe.stride} snapshots, for "
                f"{recipe.delays} delays and a stride of {recipe.stride}"
            )
        self._starts_by_length = [
            int((rows_left >= length * recipe.stride).sum()) for length in range(self._longest + 1)
        ]

    def draw(
        self, rollouts: int, progress: float, generator: torch.Generator, share: Share
    ) -> Batch:
        """Every process draws the whole batch, and keeps its share.

        `progress` is the part of the training that is done. The rollouts grow with it.
        """
        recipe = self._recipe
        grown = min(progress / recipe.rollout_growth, 1)
        first = min(recipe.first_rollout_steps, self._longest)
        length = round(first + grown * (self._longest - first))

        pair_starts = self._random_starts(recipe.pairs, 1, generator)
        rollout_starts = self._random_starts(rollouts, length, generator)
        scored = torch.randint(length, (rollouts, recipe.scored_steps), generator=generator)
        decoded = len(share.of(pair_starts[: recipe.decoded_pairs]))
        return Batch(
            pairs=self._pairs(share.of(pair_starts), decoded),
            rollouts=_rollouts(
                self._runs, share.of(rollout_starts), length, recipe.stride, share.of(scored)
            ),
        )

    def _random_starts(self, count: int, length: int, generator: torch.Generator) -> Tensor:
        """Rows that are followed by `length` strides."""
        places = torch.randint(self._starts_by_length[length], (count,), generator=generator)
        return self._by_room[places]

    def _pairs(self, starts: Tensor, decoded: int) -> Pairs:
        runs, stride = self._runs, self._recipe.stride
        starts = starts.to(runs.rows_left.device, non_blocking=True)
        following = starts + 1 if stride > 1 else starts[:0]
        return Pairs(
            before=runs.encoder_inputs.index_select(0, starts),
            after=runs.encoder_inputs.index_select(0, starts + stride),
            following=runs.encoder_inputs.index_select(0, following),
            controls=runs.controls.index_select(0, starts),
            targets=runs.targets.index_select(0, starts[:decoded]),
        )


def _rollouts(
    runs: EncodedRuns, starts: Tensor, length: int, stride: int, scored: Tensor
) -> Rollouts:
    starts = starts.to(runs.rows_left.device, non_blocking=True)
    scored = scored.to(runs.rows_left.device, non_blocking=True)
    return Rollouts(
        starts=runs.encoder_inputs.index_select(0, starts),
        controls=stretches_at(runs.controls, starts, length, stride),
        scored=scored,
        targets=runs.targets[starts[:, None] + stride * (scored + 1)],
    )


def whole_forecasts(runs: EncodedRuns, steps: int, most_states: int) -> Rollouts:
    """From evenly spaced origins, with every step scored."""
    origins = runs.followed_by(steps)
    if not len(origins):
        raise ValueError(f"no held-out run has {steps} snapshots after the encoder's window")
    origins = origins[:: len(origins) * steps // most_states + 1]
    every_step = torch.arange(steps).expand(len(origins), -1)
    return _rollouts(runs, origins, steps, stride=1, scored=every_step)


def planned_steps(recipe: Recipe, trainer: Trainer) -> int:
    return trainer.max_steps if trainer.max_steps > 0 else recipe.training_steps


class TrainingBatches(ResumesByProgress):
    """An epoch of batches. Each depends only on the seed and on its place in the run.

    So a resumed run gets the batches of an unbroken one, and processes get their shares of the
    batch that one process would get.
    """

    def __init__(
        self, runs: EncodedRuns, recipe: Recipe, batch_size: int, seed: int, trainer: Trainer
    ) -> None:
        self._sampler = Sampler(runs, recipe)
        self._rollouts = recipe.batch_factor * batch_size * trainer.world_size
        self._seed = seed
        self._trainer = trainer
        steps = planned_steps(recipe, trainer)
        epochs = min(math.ceil(steps / recipe.shortest_epoch), recipe.epochs)
        self._in_an_epoch = math.ceil(steps / epochs) * trainer.accumulate_grad_batches
        self._steps = steps

    def __len__(self) -> int:
        return self._in_an_epoch

    def __iter__(self) -> Iterator[Batch]:
        # As a generator, it looks at the Trainer only when the first batch is due.
        trainer = self._trainer
        share = Share(trainer.global_rank, trainer.world_size)
        epoch = trainer.current_epoch
        for index in range(batches_done(trainer), len(self)):
            generator = torch.Generator().manual_seed(derived_seed(self._seed, epoch, index))
            progress = trainer.global_step / self._steps
            yield self._sampler.draw(self._rollouts, progress, generator, share)


class OneBatch:
    """A loader of it. Lightning would take a list for a list of loaders."""

    def __init__(self, batch: Rollouts) -> None:
        self._batch = batch

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Rollouts]:
        yield self._batch
