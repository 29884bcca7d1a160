"""Batches of windows in the data's own units, in an order that a resumed run repeats."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import torch
from lightning import Trainer
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler, RandomSampler, Sampler

from torchdmd._support.seeds import derived_seed
from torchdmd.linalg.delays import stretch_starts, stretches_at

_BATCHES_TO_SPARE_ONE = 8  # With so many, a last small batch is dropped: its fit would be poor.


class Windows(Dataset[Tensor]):
    """Every stretch of `length` snapshots, cut when it is asked for."""

    def __init__(self, trajectories: Sequence[Tensor], length: int) -> None:
        self.rows = torch.cat(list(trajectories))
        self.starts = stretch_starts([len(states) for states in trajectories], length)
        self.length = length

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: int | Tensor) -> Tensor:
        return stretches_at(self.rows, self.starts[index], self.length)

    def __getitems__(self, indices: list[int]) -> Tensor:
        return self[torch.tensor(indices)]


def batches_done(trainer: Trainer) -> int:
    """In the present epoch. A run that is resumed within an epoch starts its loader anew."""
    return trainer.fit_loop.epoch_loop.batch_idx + 1


class ResumesByProgress:
    """Tells Lightning that a loader resumes. It has no state: it asks `batches_done`."""

    def state_dict(self) -> dict[str, int]:
        return {}

    def load_state_dict(self, state: dict[str, int]) -> None:
        pass


class _ResumingLoader(ResumesByProgress, DataLoader[Tensor]):
    pass


def in_order(windows: Windows, batch_size: int) -> DataLoader[Tensor]:
    return _loader(DataLoader, windows, batch_size, sampler=None, drop_last=False)


def shuffled(
    windows: Windows, batch_size: int, seed: int, trainer: Trainer | None
) -> DataLoader[Tensor]:
    drop_last = len(windows) >= _BATCHES_TO_SPARE_ONE * batch_size
    if trainer is None:
        return _loader(DataLoader, windows, batch_size, RandomSampler(windows), drop_last)
    sampler = _ShuffledByEpoch(windows, batch_size, seed, trainer)
    return _loader(_ResumingLoader, windows, batch_size, sampler, drop_last)


def _loader(
    kind: type[DataLoader[Tensor]],
    windows: Windows,
    batch_size: int,
    sampler: Sampler[int] | None,
    drop_last: bool,
) -> DataLoader[Tensor]:
    return kind(
        windows,
        batch_size,
        sampler=sampler,
        collate_fn=_already_batched,
        drop_last=drop_last,
        generator=torch.Generator(),  # Otherwise each pass would draw from the user's.
    )


def _already_batched(batch: Any) -> Tensor:
    return batch


class _ShuffledByEpoch(DistributedSampler[int]):
    """This process's share of an order that the seed and the Trainer's epoch decide."""

    def __init__(self, windows: Windows, batch_size: int, seed: int, trainer: Trainer) -> None:
        super().__init__(windows, trainer.world_size, trainer.global_rank, seed=derived_seed(seed))
        self._batch_size = batch_size
        self._trainer = trainer

    def __iter__(self) -> Iterator[int]:
        # As a generator, it looks at the Trainer only when the first batch is due.
        self.set_epoch(self._trainer.current_epoch)
        yield from islice(super().__iter__(), batches_done(self._trainer) * self._batch_size, None)
