"""`fit` under torchrun: every process opens the files and takes its share."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as dist

from torchdmd.io.inputs import Driven
from torchdmd.io.on_disk import part
from torchdmd.linalg.team import Team
from torchdmd.modules.low_rank import LowRankDMD


@contextlib.contextmanager
def launched(device: str) -> Iterator[tuple[Team, str]]:
    """The processes that were started together, and this one's device."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Team(), device
        return
    if device == "cuda":
        device = f"cuda:{os.environ.get('LOCAL_RANK', '0')}"
    if device.startswith("cuda"):
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.startswith("cuda") else "gloo")
    try:
        yield Team(True), device
    finally:
        dist.destroy_process_group()


def fit_shared(model: Any, trajectories: list[Any], team: Team, device: str) -> LowRankDMD:
    """Slices of space if the data is wide, else whole trajectories. All get the whole model."""
    if not isinstance(model, LowRankDMD) or isinstance(trajectories[0], Driven):
        raise ValueError("--delays, --kernel, --dictionary and --inputs run in one process only")
    features = trajectories[0].shape[1]
    wide = features >= max(sum(map(len, trajectories)), team.size)
    total = features if wide else len(trajectories)
    ours = slice(total * team.rank // team.size, total * (team.rank + 1) // team.size)
    if wide:
        share = [part(rows, columns=ours) for rows in trajectories]
        return model.fit(share, device=device, shard="space").gather()
    share = trajectories[ours] or [trajectories[0][:0, :]]
    return model.fit(share, device=device, shard="time")
