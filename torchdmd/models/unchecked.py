"""Forecasts for a fast loop, which check nothing."""

from torch import Tensor, nn

from torchdmd._support.tensors import unchecked
from torchdmd.linalg.delays import last_rows
from torchdmd.operators.forecaster import Forecaster


class Unchecked(nn.Module):
    def __init__(self, model: Forecaster) -> None:
        super().__init__()
        self.model = model
        self.context = model.context

    def forward(self, history: Tensor, steps: int = 1, *, inputs: Tensor | None = None) -> Tensor:
        window, u = start_of(history, steps, inputs, self.context)
        with unchecked():
            return self.model.rollout(window, steps, u)


def start_of(
    history: Tensor, steps: int, inputs: Tensor | None, context: int
) -> tuple[Tensor, Tensor | None]:
    """What a rollout takes of them."""
    length = history.shape[-2]
    u = None if inputs is None else inputs[..., length - context : length - 1 + steps, :]
    return last_rows(history, context), u
