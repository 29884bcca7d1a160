"""The dictionary of a local model: a small U-Net with gates."""

import math
from collections.abc import Sequence
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchdmd._support.module import Model
from torchdmd.linalg import grids
from torchdmd.networks.building import amplified

_GAIN = 1.7  # See `amplified`.
_FINE_GATES = 2
_REACH = 5  # of its coarsest cells: two on the way down, and one each for pooling, gate and way up


class Stencil(nn.Module):
    """A convolution over three cells along each axis.

    Its kernel is kept as a matrix, in whose eigenbases SOAP works.
    """

    def __init__(self, dimensions: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.kernel_shape = (outputs, *[3] * dimensions, inputs)
        self.map = amplified(nn.Linear(math.prod(self.kernel_shape[1:]), outputs), _GAIN)

    def forward(self, fields: Tensor, wraps: Sequence[bool]) -> Tensor:
        pad = grids.GhostCells.apply if self.training else grids.with_ghost_cells
        kernel = self.map.weight.view(self.kernel_shape)
        return grids.convolved(pad(fields, wraps), kernel, self.map.bias)


class Gate(nn.Module):
    """Adds a stencil's result, times a bounded function of the cell itself.

    Advection is such a product: a slope times a velocity.
    """

    def __init__(self, stencil: Stencil, width: int) -> None:
        super().__init__()
        self.stencil = stencil
        self.gate = amplified(nn.Linear(width, width), 2 * _GAIN)

    def forward(self, fields: Tensor, wraps: Sequence[bool]) -> Tensor:
        factor = self.gate(fields).sigmoid() - 0.5  # as tanh, and six times as fast on a CPU
        return torch.addcmul(fields, self.stencil(fields, wraps), factor)


class UNet(Model, name="UNet"):
    """(batch, *grid, inputs) → its first and its last features, each (batch, *grid, width).

    The grid is halved `levels` times, which lets a cell feel distant ones, as through pressure.
    """

    stencil: ClassVar[type[Stencil]] = Stencil
    _arguments = ("dimensions", "inputs", "width", "coarse_width", "levels")

    def __init__(
        self, dimensions: int, inputs: int, width: int, coarse_width: int, levels: int
    ) -> None:
        super().__init__()
        self.dimensions = dimensions
        self.inputs = inputs
        self.outputs = 2 * width
        self.width = width
        self.coarse_width = coarse_width
        self.levels = levels
        stencil = partial(self.stencil, dimensions)
        self.first = stencil(inputs, width)
        widths = [width, *[coarse_width] * (levels - 1)]
        self.down = nn.ModuleList(stencil(each, coarse_width) for each in widths)
        self.up = nn.ModuleList(stencil(each, each) for each in widths[1:])
        self.coarse_gate = Gate(stencil(coarse_width, coarse_width), coarse_width)
        self.to_fine = amplified(nn.Linear(coarse_width, width), _GAIN)
        self.fine_gates = nn.ModuleList(
            Gate(stencil(width, width), width) for _ in range(_FINE_GATES)
        )

    @property
    def footprint(self) -> tuple[int, int]:
        """No feature feels a site that is further than the first. It pools blocks of the second."""
        block = 2**self.levels
        return _REACH * block, block

    def masked(self, features: Tensor, fields: Tensor) -> Tensor:
        """Those on the finest grid, as their neighbours are to see them."""
        return features

    def forward(self, fields: Tensor, wraps: Sequence[bool]) -> list[Tensor]:
        first = self.masked(silu(self.first(fields, wraps)), fields)
        by_level = [first]
        for stencil in self.down:
            by_level.append(silu(stencil(grids.coarsened(by_level[-1]), wraps)))

        coarse = by_level.pop()
        for stencil in self.up:
            finer = by_level.pop()
            coarse = finer + grids.refined(coarse, finer.shape[1:-1])
            coarse = coarse + silu(stencil(coarse, wraps))
        coarse = self.to_fine(self.coarse_gate(coarse, wraps))

        last = first + grids.refined(coarse, first.shape[1:-1])
        for gate in self.fine_gates:
            last = gate(self.masked(last, fields), wraps)
        return [first, last]
