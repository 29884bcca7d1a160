"""An encoder, a layer and a readout as one model of states."""

from collections.abc import Iterable
from typing import NamedTuple

from torch import Tensor

from torchdmd._support.module import evaluating
from torchdmd.linalg import batched
from torchdmd.linalg.delays import windows
from torchdmd.linalg.recursion import feed_back
from torchdmd.models.recipes import ExtendedDMD
from torchdmd.operators.layer import DMDLayer
from torchdmd.stages import trajectories as data
from torchdmd.stages.observed import Observed
from torchdmd.stages.trained_maps import LearnedDictionary, LearnedReadout


class Parts(NamedTuple):
    dictionary: LearnedDictionary
    layer: DMDLayer
    readout: LearnedReadout
    delays: int
    input_mean: Tensor

    @property
    def features(self) -> int:
        return len(self.dictionary.scale.unit) // self.delays

    def observe(self, batch: Tensor) -> tuple[Tensor, Tensor | None]:
        """States beside inputs, (..., T, n + c) → the features, and the inputs between them."""
        states, u = batch.tensor_split([self.features], -1)
        if u.shape[-1] * self.delays != self.layer.inputs or batch.shape[-2] <= self.delays:
            raise ValueError(
                f"expected batches (N, T, {self.features + self.layer.inputs // self.delays}) "
                f"with T above {self.delays}, got {tuple(batch.shape)}"
            )
        forcing = self._stacked(u[..., :-1, :]) if u.shape[-1] else None
        return self.dictionary(windows(states, self.delays)), forcing

    def fit(self, batches: Iterable[Tensor]) -> None:
        with evaluating(self.dictionary):
            self.layer.recompute(map(self.observe, batches))

    def forecast(self, window: Tensor, steps: int, u: Tensor | None, relift: bool) -> Tensor:
        """With gradients. `u` starts where the window does."""
        if u is not None and u.shape[-2] < self.delays - 1 + steps:
            raise ValueError(
                f"expected {self.delays - 1 + steps} rows of inputs, got {u.shape[-2]}"
            )
        forcing = None if u is None else self._stacked(u)
        layer, n = self.layer, self.features
        if not relift or (forcing is None) == bool(layer.inputs):  # The layer refuses a mismatch.
            with evaluating(layer):
                start = self.dictionary(window.flatten(-2))[..., None, :]
                return self.readout(layer(start, steps, inputs=forcing))[..., -n:]
        factors = batched.Fit(layer.R, layer.S, layer.L, layer.B)

        def block(past: Tensor, done: int) -> Tensor:
            row = None if forcing is None else forcing[..., done : done + 1, :]
            ahead = batched.forecast(factors, self.dictionary(past.flatten(-2)), 1, row)
            return self.readout(ahead)[..., -n:]

        return feed_back(window, steps, block, checked=False)

    def export(self, dt: float, relift: bool) -> ExtendedDMD:
        """It shares the networks."""
        layer = self.layer
        if not layer.running_weight:
            raise ValueError("this module has seen no data yet: fit it with a Trainer first")
        model = ExtendedDMD(
            self.dictionary,
            layer.rank,
            layer.ridge,
            dt,
            decoder=self.readout,
            delays=self.delays,
            relift=relift,
        )
        x, y, u = layer.running_root.split([layer.features, layer.features, layer.inputs], 1)
        past = layer.inputs - layer.inputs // self.delays
        pairs = data.from_pairs(x, y, x.device)
        model.operator.fit_observed(Observed(pairs, u if layer.inputs else None, past=past))
        if self.input_mean.any():
            model.operator.input_mean = self.input_mean.to(model.operator.B)
        model.stages[-1].expect(self.delays, self.features)
        model.mark_fitted(self.features, layer.inputs - past, self.readout.dtype, x.device)
        return model.eval().requires_grad_(False)

    def _stacked(self, u: Tensor) -> Tensor:
        centred = u - self.input_mean if u.shape[-1] == len(self.input_mean) else u
        return windows(centred.double(), self.delays)
