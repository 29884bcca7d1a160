"""The dictionary of a local model: a small U-Net with gates."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchdmd._support.module import Model
from torchdmd.linalg import grids
from torchdmd.networks.building import amplified

GAIN = 1.7  # See `amplified`.
_FINE_GATES = 2
_REACH = 5  # of its coarsest cells: two on the way down, and one each for pooling, gate and way up


class Stencil(nn.Module):
    """A convolution over three cells along each axis.

    Its kernel is kept as a matrix, in whose eigenbases SOAP works.
    """

    def __init__(self, dimensions: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.kernel_shape = (outputs, *[3] * dimensions, inputs)
        self.map = amplified(nn.Linear(math.prod(self.kernel_shape[1:]), outputs), GAIN)

    def forward(self, fields: Tensor, wraps: Sequence[bool]) -> Tensor:
        pad = grids.GhostCells.apply if self.training else grids.with_ghost_cells
        kernel = self.map.weight.view(self.kernel_shape)
        return grids.convolved(pad(fields, wraps), kernel, self.map.bias)


class Gate(nn.Module):
    """Adds a stencil's result, times a bounded function of the cell itself.

    Advection is such a product: a slope times a velocity.
    """

    def __init__(self, stencil: nn.Module, width: int) -> None:
        super().__init__()
        self.stencil = stencil
        self.gate = amplified(nn.Linear(width, width), 2 * GAIN)

    def forward(self, fields: Tensor, links: object) -> Tensor:
        factor = self.gate(fields).sigmoid() - 0.5  # as tanh, and six times as fast on a CPU
        return torch.addcmul(fields, self.stencil(fields, links), factor)


class UNet(Model, name="UNet"):
    """(batch, *grid, inputs) → its first and its last features, each (batch, *grid, width).

    The grid is halved `levels` times, which lets a cell feel distant ones, as through pressure.
    """

    stencil: ClassVar[type[nn.Module]] = Stencil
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
        self.to_fine = amplified(nn.Linear(coarse_width, width), GAIN)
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

    def coarser(self, links: Any) -> Any:
        """The links of the next level. On a grid they say which axes wrap, and so stay."""
        return links

    def coarsened(self, fields: Tensor, links: Any) -> Tensor:
        return grids.coarsened(fields)

    def refined(self, fields: Tensor, like: Tensor, links: Any) -> Tensor:
        """To the level of `like` and its `links`."""
        return grids.refined(fields, like.shape[1:-1])

    def forward(self, fields: Tensor, links: Any) -> list[Tensor]:
        first = self.masked(silu(self.first(fields, links)), fields)
        by_level = [(first, links)]
        for stencil in self.down:
            finer, there = by_level[-1]
            below = self.coarser(there)
            by_level.append((silu(stencil(self.coarsened(finer, there), below)), below))

        coarse, there = by_level.pop()
        for stencil in self.up:
            finer, there = by_level.pop()
            coarse = finer + self.refined(coarse, finer, there)
            coarse = coarse + silu(stencil(coarse, there))
        coarse = self.to_fine(self.coarse_gate(coarse, there))

        last = first + self.refined(coarse, first, links)
        for gate in self.fine_gates:
            last = gate(self.masked(last, fields), links)
        return [first, last]
