"""Gram matrices and their Cholesky factors, at little more than the arithmetic they need."""

import math

import torch
from torch import Tensor

from torchdmd.linalg.snapshots import spans

_ROWS_PER_SQUARED_PANEL = 12
_SMALL = 256  # One product with so few rows and columns cannot keep several threads busy.
_PANEL = 192
_ONE_PANEL = 96  # With so few columns, narrower products lose more than they save.


def _panels(size: int) -> list[tuple[int, int]]:
    panels = round(math.sqrt(size / _ROWS_PER_SQUARED_PANEL)) or 1
    return spans(0, size, 8 * math.ceil(size / panels / 8))


def _shares(rows: Tensor) -> int:
    """Into how many stretches to cut long, flat products, so that each thread takes its own."""
    if rows.device.type != "cpu" or len(rows) > _SMALL:
        return 1
    return math.gcd(rows.shape[1], min(torch.get_num_threads(), rows.shape[1] // 256 or 1))


def inner(a: Tensor, b: Tensor) -> Tensor:
    """a @ bᴴ, for long rows."""
    if (shares := _shares(a)) == 1:
        return a @ b.mH
    a, b = (side.unflatten(1, (shares, -1)).transpose(0, 1) for side in (a, b))
    return (a @ b.mH).sum(0)


def mixed(weights: Tensor, rows: Tensor) -> list[Tensor]:
    """weights @ rows, for long rows, as stretches of columns that follow each other."""
    stretches = rows.unflatten(1, (_shares(rows), -1)).transpose(0, 1)
    return list(torch.bmm(weights.expand(len(stretches), -1, -1), stretches))


def add_lower(gram: Tensor, rows: Tensor) -> Tensor:
    """Add the lower triangle of rows @ rowsᴴ. torch has no `syrk`, so this works in panels."""
    if rows.is_cuda:  # One product fills it better.
        return gram.add_((rows @ rows.mH).tril_())
    product = inner if len(rows) <= _SMALL else lambda a, b: a @ b.mH
    for start, stop in _panels(len(rows)):
        gram[start:stop, :stop] += product(rows[start:stop], rows[:stop])
    return gram


def mirrored(lower: Tensor) -> Tensor:
    return lower.tril() + lower.tril(-1).mH


def of_shifted(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor] | None:
    """xᴴx and xᴴy in one batched product, if y is a view of narrow x, shifted by a row."""
    m, n = x.shape
    if not is_shift(x, y) or not x.is_contiguous() or m % 2 or n > _SMALL // 2 or x.is_cuda:
        return None
    # The even rows and the odd ones, each followed in memory by its successor.
    both = x.as_strided((2, m // 2, 2 * n), (n, 2 * n, 1))
    products = x.new_zeros(n, 2 * n)
    for start, stop in spans(0, n, n if n <= _ONE_PANEL else math.ceil(n / 2)):
        products[start:stop, start:] = (both[..., start:stop].mH @ both[..., start:]).sum(0)
    return mirrored(products[:, :n].mH), products[:, n:]


def is_shift(x: Tensor, y: Tensor) -> bool:
    return y.data_ptr() == x[1:].data_ptr() and x.stride() == y.stride() and x.shape == y.shape


class Panels:
    """A matrix in blocks of rows, each without its outer columns of zeros.

    Compressed pairs are triangles, so this halves the work of their products, or better.
    """

    def __init__(self, matrix: Tensor) -> None:
        self.matrix, blocks = matrix, matrix.split(2 * _PANEL)
        used = torch.stack(
            [(block.abs() if block.is_complex() else block).amax(0) != 0 for block in blocks]
        )
        used |= torch.stack([block.real.amin(0) != 0 for block in blocks])
        firsts, lasts = used.byte().argmax(1), used.shape[1] - used.flip(1).byte().argmax(1)
        edges = torch.stack([firsts, lasts], 1).tolist()
        self.parts = [(b[:, i:j], slice(i, j)) for b, (i, j) in zip(blocks, edges, strict=True)]

    def times(self, rows: Tensor) -> Tensor:
        """rows @ matrix."""
        result = rows.new_zeros(len(rows), self.matrix.shape[1])
        for some, (block, columns) in zip(rows.split(2 * _PANEL, 1), self.parts, strict=True):
            result[:, columns] += some @ block
        return result

    def adjoint_times(self, rows: Tensor) -> Tensor:
        """rows @ matrixᴴ."""
        return torch.cat([rows[:, columns] @ block.mH for block, columns in self.parts], 1)

    def product(self, other: "Panels") -> Tensor:
        """matrixᴴ other."""
        result = self.matrix.new_zeros(self.matrix.shape[1], other.matrix.shape[1])
        for (a, left), (b, right) in zip(self.parts, other.parts, strict=True):
            result[left, right].addmm_(a.mH, b)
        return result

    def gram(self) -> Tensor:
        """The lower triangle of matrixᴴ matrix."""
        result = self.matrix.new_zeros((self.matrix.shape[1],) * 2)
        for block, columns in self.parts:
            target = result[columns, columns]
            for first, last in spans(0, block.shape[1], _PANEL):
                target[first:last, :last].addmm_(block[:, first:last].mH, block[:, :last])
        return result


def cholesky_(lower: Tensor) -> Tensor:
    """Overwrite a lower triangle by its Cholesky factor, which holds NaN if there is none.

    In panels, nearly all of the work is in matrix products, which are faster than LAPACK's routine.
    """
    for start, stop in spans(0, len(lower), _PANEL):
        panel = lower[start:, start:stop]
        panel.addmm_(lower[start:, :start], lower[start:stop, :start].mH, alpha=-1)
        corner, info = torch.linalg.cholesky_ex(panel[: stop - start])
        corner = torch.where(info == 0, corner, math.nan)
        below = panel[stop - start :]
        below.copy_(torch.linalg.solve_triangular(corner.mH, below, upper=True, left=False))
        panel[: stop - start], lower[start:stop, stop:] = corner, 0
    return lower
