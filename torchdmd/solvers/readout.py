"""The map from a model in other coordinates back to states."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd._support.tensors import double_dtype
from torchdmd.linalg import long
from torchdmd.linalg.cutoffs import energy, pseudo_inverse, squared_norm, tolerance
from torchdmd.linalg.pairs import Pairs
from torchdmd.linalg.snapshots import Snapshots, spans
from torchdmd.solvers.ridge import FOLDS, choose_ridge
from torchdmd.solvers.tikhonov import Tikhonov

_SAMPLE = 4096


def linear_readout(features: Snapshots, states: Snapshots) -> Tensor:
    """The least-squares map from [features, 1] to the states of the same rows, from a sample."""
    count = max(_SAMPLE, 4 * features.features)
    z, x = (side.sample(count) for side in (features, states))
    dtype = torch.promote_types(z.dtype, x.dtype)
    z, x = z.to(double_dtype(dtype)), x.to(double_dtype(dtype))
    weights = pseudo_inverse(z - z.mean(0), max(tolerance(dtype), 1e-11)) @ (x - x.mean(0))
    return torch.cat([weights, (x.mean(0) - z.mean(0) @ weights)[None]]).to(dtype)


class Targets(NamedTuple):
    """The features Φ and inputs U at the start of each pair, and the states Y at its end."""

    features: Snapshots
    states: Snapshots
    width: int  # Y is that many of the last columns of the states.
    inputs: Tensor | None

    def readout(self, L: Tensor, ridge: float) -> Tensor:
        """[D E] that minimises ‖Y − D Lᵀ Φ − E U‖² + ridge · ‖Φ‖² · ‖D Lᵀ‖².

        When the features are the states, it is [R B].
        """
        L = L.to(self._dtype)
        size = L.real.new_zeros(())
        reduced: list[Tensor] = []
        for phi, u, y in self._blocks(0, self.states.pairs):
            size = size + squared_norm(phi)
            reduced = [long.shorten(torch.cat([*reduced, torch.cat([phi @ L, u, y], 1)]))]
        (rows,) = reduced
        penalty = (ridge * size) ** 0.5 * long.shorten(L)
        rows = torch.cat([rows, torch.nn.functional.pad(penalty, (0, rows.shape[1] - L.shape[1]))])
        return (pseudo_inverse(rows[:, : -self.width], 1e-11) @ rows[:, -self.width :]).mT

    def best_ridge(self) -> float:
        """The one that best predicts Y on held-out blocks of time."""
        count = self.states.pairs
        folds = min(FOLDS, count)
        blocks = []
        for span in pairwise(count * fold // folds for fold in range(folds + 1)):
            rows: list[Tensor] = []
            for block in self._blocks(*span):
                rows = [long.shorten(torch.cat([*rows, torch.cat(block, 1)]))]
            blocks += rows
        d = self.features.features
        x, u, y = torch.cat(blocks).tensor_split([d, -self.width], 1)
        x, y = (side / side.abs().max().clamp(min=1e-300) for side in (x, y))
        floors = (tolerance(self.features.dtype) * float(energy(side).sqrt()) for side in (x, y))
        pairs = Pairs(x, y, u, count, d, 1.0, next(floors), next(floors), tuple(map(len, blocks)))
        return choose_ridge(pairs, d, Tikhonov())

    @property
    def _dtype(self) -> torch.dtype:
        return double_dtype(torch.promote_types(self.features.dtype, self.states.dtype))

    def _blocks(self, start: int, stop: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        d = self.features.features
        height = max(self.states.block_rows(self.states.features + d), min(4 * d, 4096))
        for first, last in spans(start, stop, height):
            phi = self.features.read_pairs(first, last, self._dtype, None)[0]
            y = self.states.read_pairs(first, last, self._dtype, None)[1][:, -self.width :]
            u = y[:, :0] if self.inputs is None else self.inputs[first:last].to(self._dtype)
            yield phi, u, y
