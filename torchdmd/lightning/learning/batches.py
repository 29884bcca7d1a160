"""The batches of a global model: pairs for the closed-form fit, and rollouts to judge it by."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd.lightning.learning.epochs import Share, rollout_length
from torchdmd.lightning.learning.recipe import Recipe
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
        recipe = self._recipe
        length = rollout_length(recipe, progress, self._longest)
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
