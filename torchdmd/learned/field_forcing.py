"""Inputs that are fields on the grid."""

import math

import torch
from torch import Tensor

from torchdmd.learned.forcing import BUFFERS, Forcing, held_up_to
from torchdmd.places.cells import patch_counts
from torchdmd.places.scene import Scene

_BLOCK_VALUES = 2**21  # that are scaled at once, in double precision


class FieldForcing(Forcing):
    """A row of inputs has the values of one cell inside the place after another.

    Each field has one unit, and the parameters become uniform fields beside them.
    """

    inside: Tensor  # whether each cell of the grid is
    cells: Tensor  # the numbers of those that are
    positions: Tensor  # of each control of those cells, among the controls of all sites
    _exact = (*BUFFERS, "inside", "cells", "positions")

    def __init__(self, patch: list[int]) -> None:
        super().__init__()
        self.patch = patch

    @property
    def input_shape(self) -> list[int]:
        return [self.input_count, *self.inside.shape]

    @property
    def input_columns(self) -> int:
        return self.input_count * len(self.cells)

    def lay_out(self, scene: Scene) -> None:
        count, inside = len(self.mean), scene.inside
        positions = scene.of_fields(count).among_patches(scene.grid, self.patch, count)
        self._store(
            inside=inside,
            cells=inside.flatten().nonzero()[:, 0],
            positions=torch.as_tensor(positions, device=inside.device),
        )

    def flat(self, inputs: Tensor) -> Tensor:
        axes = self.inside.ndim
        if inputs.ndim <= axes or inputs.shape[-axes:] != self.inside.shape:
            return inputs
        fields = inputs.flatten(-axes)
        if fields.ndim < 3 or fields.shape[-2] != self.input_count:
            if self.input_count > 1:
                return inputs
            fields = fields.unsqueeze(-2)
        return fields.index_select(-1, self.cells).mT.flatten(-2)

    def scaled(self, u: Tensor | None, rows: int) -> Tensor:
        """Site after site; but without `u`, those of any one site."""
        if u is None or not u.shape[-2]:
            return super().scaled(None, rows).repeat_interleave(math.prod(self.patch), -1)
        blocks = held_up_to(u, rows).split(_BLOCK_VALUES // u.shape[-1] + 1, -2)
        return torch.cat([self._on_the_sites(block) for block in blocks], -2)

    def warn_of_strong_inputs(self, u: Tensor) -> None:
        by_cell = self._by_cell(u.detach())
        super().warn_of_strong_inputs(torch.stack([by_cell.amin(-2), by_cell.amax(-2)], -2))

    def _on_the_sites(self, u: Tensor) -> Tensor:
        by_cell = self._by_cell(u)
        scaled = super().scaled(by_cell, by_cell.shape[-2]).to(u.dtype)
        by_row = scaled.unflatten(-2, (u.shape[-2], -1)).flatten(-2)
        sites = math.prod(patch_counts(self.inside.shape, self.patch))
        size = sites * len(self.mean) * math.prod(self.patch)
        return by_row.new_zeros(*by_row.shape[:-1], size).index_copy_(-1, self.positions, by_row)

    def _by_cell(self, u: Tensor) -> Tensor:
        return rows_by_cell(u, len(self.cells), self.input_count)


def rows_by_cell(u: Tensor, cells: int, fields: int) -> Tensor:
    """(..., T, cells × fields + p) → (..., T × cells, fields + p)."""
    values = u[..., : cells * fields].unflatten(-1, (cells, fields))
    if u.shape[-1] == cells * fields:
        return values.flatten(-3, -2)
    parameters = u[..., None, cells * fields :].expand(*values.shape[:-1], -1)
    return torch.cat([values, parameters], -1).flatten(-3, -2)
