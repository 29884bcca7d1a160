"""A command under torchrun: every process opens the files and takes its share."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.distributed as dist

from torchdmd.distributed.team import Team


class Launch:
    """The processes that were started together, and this one's device."""

    def __init__(self, device: str, shared: bool = False) -> None:
        self._team, self.device = Team(shared), device
        self.alone, self.leading = self._team.size == 1, self._team.rank == 0

    def together(self) -> contextlib.AbstractContextManager[None]:
        return self._team.together()

    def fit(self, model: Any, trajectories: list[Any], columns: Callable[[Any, slice], Any]) -> Any:
        """Share out space if the data is wide, else whole trajectories. All get the whole model."""
        size, rank, features = self._team.size, self._team.rank, trajectories[0].shape[1]
        wide = features >= max(sum(map(len, trajectories)), size)
        total = features if wide else len(trajectories)
        ours = slice(total * rank // size, total * (rank + 1) // size)
        if wide:
            share = [columns(rows, ours) for rows in trajectories]
            if isinstance(model.scale, torch.Tensor):
                model.scale = model.scale[ours]
            return model.fit(share, device=self.device, shard="space").gather()
        share = trajectories[ours] or [trajectories[0][:0, :]]
        return model.fit(share, device=self.device, shard="time")


def is_first_process() -> bool:
    """By the variables that torchrun and Lightning set, before there is a process group."""
    return all(os.environ.get(name, "0") == "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK"))


@contextlib.contextmanager
def launched_by_lightning(device: str) -> Iterator[Launch]:
    """Each process works alone until a Trainer joins them. Only the first one writes."""
    launch = Launch(device)
    launch.leading = is_first_process()
    yield launch


@contextlib.contextmanager
def launched(device: str) -> Iterator[Launch]:
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Launch(device)
        return
    if device == "cuda":
        device = f"cuda:{os.environ.get('LOCAL_RANK', '0')}"
    if device.startswith("cuda"):
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.startswith("cuda") else "gloo")
    try:
        yield Launch(device, shared=True)
    finally:
        # In torch 2.5, gloo deadlocks here if its threads still need the GIL to free a tensor.
        time.sleep(0.5)
        dist.destroy_process_group()
