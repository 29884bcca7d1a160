"""A user's own dictionary of a small state."""

import torch
from torch import Tensor, nn

from torchdmd._support.module import Model, NetworkSize, evaluating


class UsersDictionary(Model, name="UsersDictionary"):
    """Any module (rows, inputs) → (rows, outputs)."""

    _arguments = ("dictionary", "inputs", "outputs")

    def __init__(self, dictionary: nn.Module, inputs: int, outputs: int) -> None:
        super().__init__()
        self.dictionary = dictionary
        self.inputs = inputs
        self.outputs = outputs

    @classmethod
    def of(cls, dictionary: nn.Module, inputs: int) -> "UsersDictionary":
        """It may give any number of features."""
        like = next(dictionary.parameters(), torch.zeros(0))
        expected = f"expected the dictionary to map (rows, {inputs}) to (rows, features)"
        try:
            with torch.no_grad(), evaluating(dictionary):
                features = dictionary(like.new_zeros(2, inputs))
        except RuntimeError as error:
            raise ValueError(f"{expected}, but it failed: {error}") from error
        if features.ndim != 2 or len(features) != 2:
            raise ValueError(f"{expected}, but for 2 rows it gave {tuple(features.shape)}")
        return cls(dictionary, inputs, outputs=features.shape[1])

    def users_networks(self) -> dict[str, NetworkSize]:
        return {"dictionary": NetworkSize(inputs=self.inputs, outputs=self.outputs)}

    def forward(self, rows: Tensor, links: object) -> list[Tensor]:
        return [self.dictionary(rows)]
