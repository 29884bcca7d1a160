"""Sums over processes, for forecasts and for the layer. Gradients pass through them."""

import contextlib

import torch
from torch import Tensor

from torchdmd._support.tensors import to_double, working_dtype
from torchdmd.distributed.team import Team, distributed


def total(tensor: Tensor) -> Tensor:
    return Team(True, tensor.device).sum(tensor)


def joined(rows: Tensor) -> Tensor:
    """All processes' rows, in order of rank."""
    return Team(True, rows.device).stack(rows)[0]


class Pool:
    """The pairs of every process, if `wanted` and there is a process group; else our own."""

    def __init__(self, wanted: bool, device: torch.device) -> None:
        self._team = Team(wanted and distributed(), device)

    def together(self) -> contextlib.AbstractContextManager[None]:
        return self._team.together()

    def dtype(self, ours: torch.dtype) -> torch.dtype:
        return working_dtype(*self._team.poll(ours))

    def pairs(self, rows: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
        """Rows whose moments are the sum of every process's, and how many pairs they stand for.

        With Q from a QR of the rows held constant, Qᴴ rows has their moments and the same first
        derivative of them, so the fragile backward of QR is never needed.
        """
        team = self._team
        if team.size == 1:
            return rows, count
        rows = to_double(rows)
        short = torch.linalg.qr(rows.detach()).Q.mH @ rows
        size = rows.shape[1]
        before, after = team.rank * size, (team.size - team.rank) * size - len(short)
        return team.sum(torch.nn.functional.pad(short, (0, 0, before, after))), team.sum(count)
