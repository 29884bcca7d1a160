"""The operator of a global learned model, whose state is a few numbers."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from torchdmd._support.errors import ForecastOverflowError
from torchdmd._support.module import NetworkSize, evaluating, frozen
from torchdmd._support.tensors import holds_nan_or_inf, no_autocast, require_finite, times
from torchdmd.linalg.cutoffs import identity
from torchdmd.linalg.lifted_dynamics import Rollout, Step, advance
from torchdmd.linalg.recursion import unroll
from torchdmd.linalg.snapshots import spans
from torchdmd.operators.learned_operator import LatentPairs, LearnedOperator, with_held_controls
from torchdmd.spectrum import Spectrum
from torchdmd.stages.features import on_rows
from torchdmd.stages.networks import amplified
from torchdmd.stages.observed import Observed

BLOCK_ROWS = 8192  # that pass through a network at once, outside training
_ANCHORS = 1024
_BOUND = 2  # times the largest value of z in the training data


class LiftedDynamics(LearnedOperator, name="LiftedDynamics"):
    """A = R Lᵀ advances the features ψ = [1, z, u, g(z, u)] of a latent state z, with u held.

    With `relift`, a forecast takes only z from each step, and lifts it again.

    Args:
        features: The size of z.
        controls: The size of u.
        width: How many features g gives.
        ridge: The relative penalty of the fit.
        dt: The time between snapshots.
        relift: See above.
        dictionary: g, as any module (rows, features + controls) → (rows, width). The default is
            two SiLU layers, whose rollout has a fast backward pass.
    """

    bound: Tensor  # Forecasts of z stay within ± this, so that none can overflow.
    anchors: Tensor  # a sample of the training rows [z, u]
    _arguments = ("features", "controls", "width", "ridge", "dt", "relift", "dictionary")
    _settings = ("dt", "relift")
    _exact = ("R", "S", "L", "_scores")

    def __init__(
        self,
        features: int,
        controls: int,
        width: int,
        ridge: float,
        dt: float,
        relift: bool = True,
        dictionary: nn.Module | None = None,
    ) -> None:
        super().__init__(dt)
        self.features = features
        self.controls = controls
        self.width = width
        self.ridge = ridge
        self.relift = relift
        self.dictionary = dictionary
        if dictionary is None:
            self.first = amplified(nn.Linear(features + controls, width))
            self.second = amplified(nn.Linear(width, width))
        self._declare("bound", "anchors", *self._exact)

    def users_networks(self) -> dict[str, NetworkSize]:
        return {"dictionary": NetworkSize(inputs=self.features + self.controls, outputs=self.width)}

    @property
    def size(self) -> int:
        return self._given + self.width

    def lift(self, z: Tensor, u: Tensor) -> Tensor:
        """ψ."""
        arguments = torch.cat([z, u.expand(*z.shape[:-1], -1)], -1)
        if self.dictionary is None:
            learned = silu(self.second(silu(self.first(arguments))))
        else:
            learned = on_rows(self.dictionary, arguments)
        return torch.cat([torch.ones_like(z[..., :1]), arguments, learned], -1)

    def training_paths(self, z: Tensor, change: Tensor, u: Tensor, bound: float) -> Tensor:
        """Re-lifted steps z′ = z + ψ `change`, for a loss: (batch, m) → (steps, batch, m).

        `u` is (steps, batch, c). Every state stays within ± `bound`.
        """
        if self.dictionary is None:
            return Rollout.apply(z, bound, *self._step(change, u))
        return self._paths(z, change, u, bound)

    def solve(self, pairs: LatentPairs) -> None:
        """Fit A."""
        self._fit(pairs)
        rows = torch.cat([pairs.before, pairs.controls], 1)
        self._store(
            bound=_BOUND * pairs.before.abs().amax(0),
            anchors=rows[:: len(rows) // _ANCHORS + 1],
        )

    def fit_observed(self, observed: Observed) -> None:
        """Fit A to latent states. The dictionary stays as it was trained."""
        states = observed.snapshots
        if self.controls or observed.inputs is not None:
            raise ValueError(
                "only the learned model knows how to scale this operator's inputs and parameters. "
                "Put the whole model into your chain instead, as its operator="
            )
        if states.features != self.features:
            raise ValueError(f"expected {self.features} latent variables, got {states.features}")
        self._require_fit()
        before, after = states.read_pairs(0, states.pairs, self.bound.dtype, None)
        require_finite(before + after, "the latent states")
        self.solve(LatentPairs(before, before[:, :0], after))

    def anchor_pairs(self, held: Tensor | None = None) -> LatentPairs:
        z, u = self.anchors.split([self.features, self.controls], 1)
        u = with_held_controls(u, held)
        with evaluating(self.dictionary):
            after = self._paths(z, self._change(self.features, z.dtype), u[None], self.bound)[0]
        return LatentPairs(z, u, after)

    def rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        z = window[..., 0, :].to(self.bound.dtype)
        u = z.new_zeros(steps, 0) if u is None else u.to(z.dtype)
        batch = torch.broadcast_shapes(z.shape[:-1], u.shape[:-2])
        z = z.expand(*batch, -1)
        with no_autocast(z.device), evaluating(self.dictionary):
            if not self.relift:
                return self._linear_rollout(z, steps, u[..., 0, :])
            by_history = u[None] if u.ndim == 2 else u.expand(*batch, -1, -1).flatten(0, -3)
            starts = z.reshape(-1, self.features)
            paths = self._paths(
                starts, self._change(self.features, z.dtype), by_history.transpose(0, 1), self.bound
            )
        return paths.transpose(0, 1).reshape(*batch, steps, self.features)

    def spectrum(self, readout: Tensor | None = None) -> Spectrum:
        """That of A. `readout` takes ψ to what the modes are to show, which is z by default."""
        self._require_fit()
        if readout is None:
            readout = self.R[1 : 1 + self.features]
        observe = _lifting_at_mean_controls(frozen(self).eval())
        return Spectrum(self.R, self.S, self.L, self.dt, observe=observe, readout=readout)

    @property
    def _given(self) -> int:
        return 1 + self.features + self.controls

    def _linear_rollout(self, z: Tensor, steps: int, u: Tensor) -> Tensor:
        first = times(self.lift(z, u), self.L)
        features = unroll(self.S, first, steps)
        states = features[..., 1 : 1 + self.features].to(z.dtype)
        if holds_nan_or_inf(states):
            raise ForecastOverflowError("the forecast overflows: forecast fewer steps")
        return states.clamp(-self.bound, self.bound)

    def _paths(self, z: Tensor, change: Tensor, u: Tensor, bound: Tensor | float) -> Tensor:
        if self.dictionary is None:
            return advance(z, self._step(change, u), bound)
        states = []
        for controls in u:
            z = z + self.lift(z, controls) @ change
            z = z.clamp(-bound, bound)  # type: ignore[arg-type]
            states.append(z)
        return torch.stack(states)

    def _step(self, change: Tensor, u: Tensor) -> Step:
        """The default dictionary and `change` as one small network."""
        constant, of_z, of_u, of_g = change.split([1, self.features, self.controls, self.width])
        from_z, from_u = self.first.weight.split([self.features, self.controls], 1)
        return Step(
            W1=from_z.mT,
            biases=linear(u, from_u) + self.first.bias,
            W2=self.second.weight.mT,
            b2=self.second.bias,
            A=of_z + identity(self.features, of_z),
            G=of_g,
            drifts=u @ of_u + constant,
        )

    def _lifted(self, pairs: LatentPairs) -> Iterator[tuple[Tensor, Tensor]]:
        for start, stop in spans(0, len(pairs.before), BLOCK_ROWS):
            before, controls, after = (part[start:stop] for part in pairs)
            yield self.lift(before, controls), self.lift(after, controls)


def _lifting_at_mean_controls(operator: LiftedDynamics) -> Callable[[Tensor], Tensor]:
    def lift(z: Tensor) -> Tensor:
        z = z.to(operator.bound.dtype)
        with no_autocast(z.device):
            return operator.lift(z, z.new_zeros(operator.controls)).detach()

    return lift
