"""The networks of a global learned model. Where rows are few, it has several sets of them."""

import torch
from torch import Tensor

from torchdmd._support.module import Model, evaluating
from torchdmd._support.tensors import require_finite
from torchdmd.models.encoded_runs import EncodedRuns
from torchdmd.operators.learned_operator import LatentPairs
from torchdmd.operators.lifted_dynamics import BLOCK_ROWS, LiftedDynamics
from torchdmd.stages.autoencoder import Autoencoder


class Member(Model, name="Member"):
    """All members of a model take the same encoder inputs, and give the same coordinates."""

    _arguments = ("autoencoder", "operator")

    def __init__(self, autoencoder: Autoencoder, operator: LiftedDynamics) -> None:
        super().__init__()
        self.autoencoder = autoencoder
        self.operator = operator

    def targets_after(self, z: Tensor, controls: Tensor) -> Tensor:
        """The re-lifted forecast, with a step for each row of the scaled controls."""
        paths = self.operator.rollout(z, controls.shape[-2], controls, relift=True)
        return self.autoencoder.decode(paths)

    def solve(self, runs: EncodedRuns, starts: Tensor) -> LatentPairs:
        """Fit the change of z and the decoder's last layer, to the pairs at these rows."""
        blocks = torch.cat([starts, starts + 1]).split(BLOCK_ROWS)
        with evaluating(self):
            z = self.autoencoder.standardise_on(runs.encoder_inputs[rows] for rows in blocks)
        require_finite(z, "the latent states")
        before, after = z.chunk(2)
        pairs = LatentPairs(before, runs.controls[starts], after)
        self.operator.solve(pairs)
        targets = (runs.targets[rows] for rows in blocks)
        self.autoencoder.fit_last_layer(zip(z.split(BLOCK_ROWS), targets, strict=True))
        return pairs


def combined(forecasts: Tensor) -> Tensor:
    """The mean of the middle half along the first axis, which one stray member cannot spoil."""
    dropped = (len(forecasts) + 1) // 4
    return forecasts.sort(0).values[dropped : len(forecasts) - dropped].mean(0)
