"""A plain stack of layers."""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn

from torchdmd._support import checks
from torchdmd._support.module import Model
from torchdmd.networks.building import require_room


class MLP(Model, name="MLP"):
    """SiLU layers of the `hidden` sizes: (..., inputs) → (..., outputs)."""

    _arguments = ("inputs", "outputs", "hidden")

    def __init__(self, inputs: int, outputs: int, hidden: Sequence[int] = (64, 64)) -> None:
        super().__init__()
        sizes = [checks.integer("a layer's size", size) for size in (inputs, *hidden, outputs)]
        self.inputs, *self.hidden, self.outputs = sizes
        require_room(sum(a * b for a, b in pairwise(sizes)))
        layers = [part for a, b in pairwise(sizes) for part in (nn.Linear(a, b), nn.SiLU())]
        self.layers = nn.Sequential(*layers[:-1])

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x)
