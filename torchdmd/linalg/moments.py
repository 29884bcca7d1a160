"""Second moments kept as square roots, which sum without squaring the condition number."""

import torch
from torch import Tensor


def square_root(rows: Tensor) -> Tensor:
    """A square F with Fᴴ F = rowsᴴ rows, for at least as many rows as columns. No gradient."""
    return torch.linalg.qr(rows, mode="r").R


def blend(old: Tensor, new: Tensor, share: Tensor) -> Tensor:
    """The square root of (1 − share) · oldᴴ old + share · newᴴ new."""
    return square_root(torch.cat([(1 - share).sqrt() * old, share.sqrt() * new]))
