"""The batches of a global model: pairs for the closed-form fit, and rollouts to judge it by."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.learned.encoded_runs import EncodedRuns
from torchdmd.linalg.delays import stretches_at
from torchdmd.training.batches import Share, rollout_length
from torchdmd.training.recipe import Recipe

_FIRST_ROLLOUT = 2
_GROWTH = 0.5  # the share of the training over which the rollouts grow
_DECODED = 2 / 3  # of the pairs. They give the decoder's last layer and its error.
_LONG_ROLLOUT = 48  # A batch has half as many longer ones, since their steps take the time.
_STEPS_A_SCORE = 16  # Decoding is costly, so only one step in so many is scored,
_FEWEST_SCORED = 2  # but so many in each rollout.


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


class RowBatch(NamedTuple):
    pairs: Pairs
    rollouts: Rollouts


class RowSampler:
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
        self, batch_size: int, progress: float, generator: torch.Generator, share: Share
    ) -> RowBatch:
        recipe = self._recipe
        length = rollout_length(_FIRST_ROLLOUT, self._longest, progress / _GROWTH)
        rollouts = batch_size if recipe.rollout_steps > _LONG_ROLLOUT else 2 * batch_size
        scores = max(recipe.rollout_steps // _STEPS_A_SCORE, _FEWEST_SCORED)
        pair_starts = self._random_starts(recipe.pairs, 1, generator)
        rollout_starts = self._random_starts(rollouts, length, generator)
        scored = torch.randint(length, (rollouts, scores), generator=generator)
        decoded = len(share.of(pair_starts[: math.ceil(_DECODED * recipe.pairs)]))
        return RowBatch(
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
