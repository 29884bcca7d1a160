"""Second moments kept as square roots, which sum without squaring the condition number."""

import torch
from torch import Tensor

from torchdmd.linalg.team import Team


def square_root(rows: Tensor) -> Tensor:
    """A square F with Fᴴ F = rowsᴴ rows, for at least as many rows as columns. No gradient."""
    return torch.linalg.qr(rows, mode="r").R


def blend(old: Tensor, new: Tensor, share: Tensor) -> Tensor:
    """The square root of (1 − share) · oldᴴ old + share · newᴴ new."""
    return square_root(torch.cat([(1 - share).sqrt() * old, share.sqrt() * new]))


def pooled_root(rows: Tensor, team: Team) -> Tensor:
    """Rows whose moments are the sum of every process's, with gradients.

    With Q from a QR of the rows held constant, Qᴴ rows has their moments and the same first
    derivative of them, so the fragile backward of QR is never needed.
    """
    short = torch.linalg.qr(rows.detach()).Q.mH @ rows
    size = rows.shape[1]
    before, after = team.rank * size, (team.size - team.rank) * size - len(short)
    return team.sum(torch.nn.functional.pad(short, (0, 0, before, after)))
