"""A small network that stands in for an encoder, where a kernel fit is too coarse."""

import torch
from torch import Tensor, nn

from torchdmd._support.seeds import seeded
from torchdmd.linalg.whitening import partial_whitener
from torchdmd.networks.mlp import MLP
from torchdmd.solvers.soap import soap, zero_bad_gradients
from torchdmd.solvers.warm_cosine import warm_cosine

_WEAKEST = 1e-3  # of the first component's variance
_WIDTHS = (64, 64, 64, 64)  # Two wider layers take as long, and miss by up to twice as much.
_FEWEST_STEPS = 100  # Between these two, there is a step for each row.
_MOST_STEPS = 1200
_BATCH = 256
_LEARNING_RATE = 0.02
_WARMUP = 0.05  # of the steps
_TINY = 1e-30


class SensorNetwork:
    """It is trained to take rows x, on the CPU, to y. The same data gives the same network."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self._mean = x.mean(0)
        self._whitening = partial_whitener(x, _WEAKEST, share=1.0)
        self._lowest, self._highest = y.double().aminmax(dim=0)
        with seeded(0, x.device), torch.enable_grad():
            self._network = _WithALinearPath(x.shape[1], y.shape[1]).float()
            self._train(self._whitened(x).float(), y.float())
        self._network.double().requires_grad_(False)

    def at(self, rows: Tensor) -> Tensor:
        return self._network(self._whitened(rows)).clamp(self._lowest, self._highest)

    def _whitened(self, rows: Tensor) -> Tensor:
        return (rows - self._mean) @ self._whitening

    def _train(self, x: Tensor, y: Tensor) -> None:
        steps = min(max(len(x), _FEWEST_STEPS), _MOST_STEPS)
        optimizer = soap(self._network.parameters(), _LEARNING_RATE, vectors=False)
        schedule = warm_cosine(optimizer, steps, _WARMUP * steps)
        for _ in range(steps):
            rows = torch.randint(len(x), (_BATCH,))
            error = (self._network(x[rows]) - y[rows]).square().mean()
            optimizer.zero_grad()
            (error + _TINY).log().backward()
            zero_bad_gradients(self._network.parameters())
            optimizer.step()
            schedule.step()


class _WithALinearPath(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.layers = MLP(inputs, outputs, _WIDTHS)
        self.linear_path = nn.Linear(inputs, outputs)

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x) + self.linear_path(x)
