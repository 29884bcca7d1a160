"""The stage that applies a dictionary."""

import copy

from torch import Tensor

from torchdmd._support.tensors import as_tensor
from torchdmd.solvers.readout import linear_readout
from torchdmd.stages.dictionaries import Dictionary
from torchdmd.stages.features import Map, apply, features_of
from torchdmd.stages.observed import Observed
from torchdmd.stages.stage import Stage, fit_in_blocks


class Lift(Stage, name="Lift"):
    """Features of each row, in which nonlinear dynamics can be linear.

    Args:
        dictionary: Any map (..., n) → (..., d): one of `torchdmd.dictionaries`, a module or a
            function.
        decoder: A map from features back. By default a linear one is fitted.
    """

    _like: Tensor  # is empty, of shape (0, delays, n) for rows that stack so many states
    _arguments = ("dictionary", "decoder")
    fit = fit_in_blocks

    def __init__(self, dictionary: Map, decoder: Map | None = None) -> None:
        super().__init__()
        for name, value in (("dictionary", dictionary), ("decoder", decoder or dictionary)):
            if not callable(value):
                raise ValueError(f"expected {name} to be callable, got {value!r}")
        self.dictionary, self.decoder = dictionary, decoder
        self._declare("_like")

    @property
    def has_decoder(self) -> bool:
        return self.decoder is not None

    @property
    def comparable(self) -> bool:
        """Whether the sizes of the features mean something."""
        return isinstance(self.dictionary, Dictionary) and self.dictionary.comparable

    def fit_encode(self, observed: Observed) -> Observed:
        states = observed.snapshots
        states.require_finite()
        if isinstance(self.dictionary, Dictionary):  # A copy, since models may share a dictionary.
            self.dictionary = copy.deepcopy(self.dictionary).to(states.device)
            features = self.dictionary.fit_lift(states)
        else:
            features = features_of(self.dictionary, states)
            self._store(_readout=linear_readout(features, states))
        self.expect(observed.delays, states.features // observed.delays)
        return Observed(features)

    def expect(self, delays: int, features: int) -> None:
        """Rows will stack so many states of so many features."""
        self._store(_like=self._readout.new_empty(0, delays, features))

    def encode(self, x: Tensor) -> Tensor:
        return apply(self.dictionary, x)

    def decode(self, z: Tensor) -> Tensor:
        if self.decoder is None:
            return self.decode_directions(z) + (self._readout[-1] if len(self._readout) else 0)
        states = as_tensor(self.decoder(z), "the decoder's output")
        _, delays, n = self._like.shape
        if states.shape[:-1] != z.shape[:-1] or states.shape[-1] not in (n, delays * n):
            raise ValueError(
                f"expected the decoder to map (..., d) to (..., {n}), but it mapped "
                f"{tuple(z.shape)} to {tuple(states.shape)}"
            )
        return states.tile(delays * n // states.shape[-1])  # Only the newest state is ever used.

    def decode_directions(self, z: Tensor) -> Tensor:
        if isinstance(self.dictionary, Dictionary):
            return self.dictionary.invert(z, self._like.shape[1:].numel())
        return super().decode_directions(z)
