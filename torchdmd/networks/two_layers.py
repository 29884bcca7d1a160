"""The default dictionary of a small state."""

from torch import Tensor, nn
from torch.nn.functional import linear, silu

from torchdmd._support.module import Model
from torchdmd.linalg.cutoffs import identity
from torchdmd.linalg.lifted_dynamics import Step
from torchdmd.networks.building import amplified


class TwoLayers(Model, name="TwoLayers"):
    """SiLU layers on rows. Together with the map of ψ, they have a fast rollout."""

    _arguments = ("inputs", "outputs")

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.inputs = inputs
        self.outputs = outputs
        self.first = amplified(nn.Linear(inputs, outputs))
        self.second = amplified(nn.Linear(outputs, outputs))

    def forward(self, rows: Tensor, links: object) -> list[Tensor]:
        first, second = self.first, self.second  # A module's call takes as long as its product.
        hidden = silu(linear(rows, first.weight, first.bias))
        return [silu(linear(hidden, second.weight, second.bias))]

    def fused_with(self, change: Tensor, u: Tensor, seen_u: Tensor) -> Step:
        """The step z + ψ `change` as one small network.

        The controls `u` are (steps, batch or 1, c). These layers get `seen_u` in their place.
        """
        latent, controls = change.shape[1], u.shape[-1]
        constant, of_z, of_u, of_g = change.split([1, latent, controls, self.outputs])
        from_z, from_u = self.first.weight.split([latent, controls], 1)
        return Step(
            W1=from_z.mT,
            biases=linear(seen_u, from_u) + self.first.bias,
            W2=self.second.weight.mT,
            b2=self.second.bias,
            A=of_z + identity(latent, of_z),
            G=of_g,
            drifts=u @ of_u + constant,
        )
